"""Opening a port, with a clear error if it cannot be had."""

import socket

from fabtir.errors import InputError


def listen_on(host: str, port: int) -> socket.socket:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        return socket.create_server((host, port), family=family)
    except OSError as error:
        raise InputError(
            f"cannot listen on {host}:{port}: {error}; choose another port or host"
        ) from None
