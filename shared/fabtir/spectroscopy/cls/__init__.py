"""The CLS engine: classical least squares on absorbance, and the searches built on it."""
