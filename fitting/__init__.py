"""Fits the built-in library's constants to measured spectra. See docs/builtin.md."""
