"""The drivers for real spectrometers and their files, one module each."""
