"""Reads the TOML files that people write, and words their mistakes."""
