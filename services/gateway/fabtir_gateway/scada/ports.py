"""Tries a port before a library does, which would hide the cause or be slow to find it."""

import socket

from fabtir.errors import InputError


def require_free(host: str, port: int) -> None:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        socket.create_server((host, port), family=family).close()
    except OSError as error:
        raise InputError(f"cannot listen: {error}; choose another port or host") from None
