"""FTIR monitoring of fab exhaust. The names in `__all__` are the public interface; see `docs/python.md`."""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from fabtir.analysis import Analysis, Analyzer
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
    from fabtir.spectroscopy.data import Cell

__all__ = [
    "Analysis",
    "Analyzer",
    "Cell",
    "Client",
    "ConflictError",
    "Document",
    "FabtirError",
    "Hints",
    "InputError",
    "Method",
    "NotFoundError",
    "UnavailableError",
    "load_method",
    "read",
]

_HOMES = {
    "analysis": ("Analysis", "Analyzer"),
    "client": ("Client",),
    "errors": ("ConflictError", "FabtirError", "InputError", "NotFoundError", "UnavailableError"),
    "formats": ("Document", "Hints", "read"),
    "methods": ("Method", "load_method"),
    "spectroscopy.data": ("Cell",),
}

# Hidden from type checkers, which would otherwise let any misspelt name pass.
if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        """Import on first use: every command imports this package, and must set numpy's threads before numpy loads."""
        for module, names in _HOMES.items():
            if name in names:
                return getattr(importlib.import_module(f"{__name__}.{module}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
