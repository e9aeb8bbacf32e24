"""Reference spectra and line lists: reading, checking and comparing them, and the built-in modelled library."""

from fabtir.library.absorbers import load_absorber
from fabtir.library.contents import Contents, inspect_reference
from fabtir.library.reference import Metadata, ReferenceFile

__all__ = ["Contents", "Metadata", "ReferenceFile", "inspect_reference", "load_absorber"]
