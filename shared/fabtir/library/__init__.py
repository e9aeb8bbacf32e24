"""Reference spectra and line lists: reading, checking and comparing them, and built-in models."""

from fabtir.library.absorbers import load_absorber
from fabtir.library.contents import Contents, inspect_reference
from fabtir.library.modelled import (
    BUILTIN_GASES,
    builtin_absorber,
    builtin_model,
    builtin_reference,
)
from fabtir.library.reference import Metadata, ReferenceFile

__all__ = [
    "BUILTIN_GASES",
    "Contents",
    "Metadata",
    "ReferenceFile",
    "builtin_absorber",
    "builtin_model",
    "builtin_reference",
    "inspect_reference",
    "load_absorber",
]
