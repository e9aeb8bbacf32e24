"""FTIR monitoring of fab exhaust."""
