"""FTIR monitoring of a fab's exhaust.

The names in `__all__` are the public interface, with the bodies in `fabtir.api`. See
docs/python.md.
"""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from fabtir.analysis import Analysis, Analyzer, Background, Concentration, Curves
    from fabtir.client import Client
    from fabtir.errors import (
        ConflictError,
        FabtirError,
        InputError,
        NotFoundError,
        UnavailableError,
    )
    from fabtir.formats import Document, Hints, read
    from fabtir.methods import Method, load_method
    from fabtir.spectroscopy.data import Cell, Interferogram, Optics, Spectrum

__version__: str

__all__ = [
    "Analysis",
    "Analyzer",
    "Background",
    "Cell",
    "Client",
    "Concentration",
    "ConflictError",
    "Curves",
    "Document",
    "FabtirError",
    "Hints",
    "InputError",
    "Interferogram",
    "Method",
    "NotFoundError",
    "Optics",
    "Spectrum",
    "UnavailableError",
    "load_method",
    "read",
]

_HOMES = {
    "analysis": ("Analysis", "Analyzer", "Background", "Concentration", "Curves"),
    "client": ("Client",),
    "errors": ("ConflictError", "FabtirError", "InputError", "NotFoundError", "UnavailableError"),
    "formats": ("Document", "Hints", "read"),
    "methods": ("Method", "load_method"),
    "spectroscopy.data": ("Cell", "Interferogram", "Optics", "Spectrum"),
}

# Hidden from type checkers, which would otherwise let any misspelt name pass.
if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        """Import a name on its first use.

        Every command imports this package, and must set numpy's threads before numpy loads.
        """
        if name == "__version__":
            return importlib.import_module("importlib.metadata").version(__name__)
        if name == "api":
            return importlib.import_module(f"{__name__}.api")
        for module, names in _HOMES.items():
            if name in names:
                return getattr(importlib.import_module(f"{__name__}.{module}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__, "__version__"})
