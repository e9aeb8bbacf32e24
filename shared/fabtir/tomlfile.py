"""`Table`, at the path where drivers written for 0.1.0 import it."""

from fabtir.config.tomlfile import Table

__all__ = ["Table"]
