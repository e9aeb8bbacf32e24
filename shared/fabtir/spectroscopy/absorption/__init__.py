"""Gases' cross-sections: from line lists, measured spectra or band constants."""
