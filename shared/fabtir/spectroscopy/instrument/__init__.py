"""What a spectrometer does to a spectrum: apodization, line shape and sampling."""
