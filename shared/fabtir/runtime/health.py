"""`/healthz`, `/readyz` and `/metrics` for a service that has no other HTTP server."""

import asyncio
import contextlib
import socket
import threading
from collections.abc import Callable, Iterator
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from fabtir.errors import InputError

_STUCK_S = 5.0  # a loop that is merely busy comes round far sooner

# What this process waits for -> whether it is there.
needs: dict[str, Callable[[], bool]] = {}


@contextlib.contextmanager
def serving(host: str, port: int) -> Iterator[None]:
    """Answer probes and scrapes for as long as the block lasts. Call it within the event loop.

    A thread answers, so that a loop that is stuck can be reported.
    """
    loop = asyncio.get_running_loop()

    class Handler(BaseHTTPRequestHandler):
        timeout = 10  # seconds, so that a silent client cannot keep a thread

        def do_GET(self) -> None:
            path = self.path.partition("?")[0]
            if path == "/metrics":
                status = 200
                body = generate_latest()
                content_type = CONTENT_TYPE_LATEST
            else:
                status, body = _probe(loop, path)
                content_type = "text/plain"
            with contextlib.suppress(OSError):  # the client has hung up
                self.send_response(status)
                self.send_header("Content-Type", content_type)
                self.send_header("Content-Length", str(len(body)))
                self.end_headers()
                self.wfile.write(body)

        def log_message(self, *_: object) -> None:
            """Probes would fill the log, and not as JSON."""

    class Server(ThreadingHTTPServer):
        address_family = socket.AF_INET6 if ":" in host else socket.AF_INET

    try:
        server = Server((host, port), Handler)
    except OSError as error:
        raise InputError(
            f"cannot listen on {host}:{port}: {error}; choose another FABTIR_PORT"
        ) from None
    with server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield
        finally:
            server.shutdown()


def _probe(loop: asyncio.AbstractEventLoop, path: str) -> tuple[int, bytes]:
    """A probe's status and body. Healthy: the loop turns. Ready: all of `needs` are there, too."""
    if path not in ("/healthz", "/readyz"):
        return 404, b"there are /healthz, /readyz and /metrics\n"
    turned = threading.Event()
    loop.call_soon_threadsafe(turned.set)
    if not turned.wait(_STUCK_S):
        return 503, b"the event loop is stuck\n"
    if path == "/readyz":
        # A copy, since the loop's thread may change `needs` meanwhile.
        missing = [name for name, is_there in list(needs.items()) if not is_there()]
        if missing:
            return 503, f"waiting for {' and '.join(missing)}\n".encode()
    return 200, b"ok\n"
