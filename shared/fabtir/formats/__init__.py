"""Spectrometers' files, in and out. `read` finds the format from the content."""

from fabtir.formats.detection import parse, read
from fabtir.formats.document import Document
from fabtir.formats.hints import Hints

__all__ = ["Document", "Hints", "parse", "read"]
