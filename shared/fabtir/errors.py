"""Exceptions, sorted by what the caller should do next."""

from fabtir.spectroscopy.errors import FabtirError, InputError

__all__ = ["ConflictError", "FabtirError", "InputError", "NotFoundError", "UnavailableError"]


class NotFoundError(InputError):
    """The thing that was asked for does not exist."""


class ConflictError(InputError):
    """The request is well formed, but the present state does not allow it."""


class UnavailableError(FabtirError):
    """Something is away or has not arrived yet; the same call may work later."""
