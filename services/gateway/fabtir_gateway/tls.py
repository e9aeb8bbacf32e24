"""Serves the certificate that is in its files now, so that a renewal needs no restart."""

import logging
import ssl
from datetime import UTC, datetime
from pathlib import Path

from fabtir.errors import InputError
from fabtir.runtime.tls import WARN_BEFORE, server_context

log = logging.getLogger(__name__)


class RenewingContext:
    """`context` is for the listener. Each handshake moves on to the newest good certificate."""

    def __init__(self, cert_file: Path, key_file: Path) -> None:
        self._files = (cert_file, key_file)
        self._seen = self._stamps()
        self.context = self._newest = self._load()
        self.context.sni_callback = self._choose  # it is called with or without a server name

    def _choose(self, connection: ssl.SSLObject | ssl.SSLSocket, *_: object) -> None:
        stamps = self._stamps()
        if stamps != self._seen:
            self._seen = stamps
            try:
                self._newest = self._load()
            except InputError as error:
                log.error("%s; the last certificate stays in use", error)
        connection.context = self._newest

    def _load(self) -> ssl.SSLContext:
        context, expires_at = server_context(*self._files)
        is_near = expires_at - datetime.now(UTC) < WARN_BEFORE
        level = logging.WARNING if is_near else logging.INFO
        log.log(level, "serving TLS with a certificate that expires on %s", expires_at.date())
        return context

    def _stamps(self) -> list[tuple[int, int]]:
        try:
            return [(stat.st_ino, stat.st_ctime_ns) for stat in map(Path.stat, self._files)]
        except OSError:
            return []
