"""Starts the two servers and the four services on one data folder, and stops them in order."""

import contextlib
import math
import os
import secrets
import signal
import sys
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Self
from urllib.parse import urlsplit

import filelock

from fabtir.errors import FabtirError, InputError
from fabtir.site import Site
from fabtir.site.model import MAX_ANALYZERS
from fabtir_cli.embedded.child import Child, free_port, http_get, kill_tree
from fabtir_cli.embedded.nats import Nats, buffer_shortage
from fabtir_cli.embedded.postgres import Postgres
from fabtir_cli.embedded.state import ProcessId, StackFile, write_secret
from fabtir_cli.embedded.supervisor import Watched

_SERVICES = ("gateway", "calibrator", "analyzer", "acquirer")
_INSTRUMENTS_PER_ANALYZER = 100


@contextlib.contextmanager
def claim(data_dir: Path) -> Iterator[None]:
    """Hold the folder against a second stack, and end whatever a killed one left running on it."""
    data_dir.mkdir(mode=0o700, parents=True, exist_ok=True)
    lock = filelock.FileLock(data_dir / "stack.lock", blocking=False)
    previous = StackFile.read(data_dir)
    try:
        lock.acquire()
    except filelock.Timeout:
        where = f" at {previous.url}" if previous else ""
        raise InputError(
            f"fabtir is already running on {data_dir}{where}; stop it, or use another folder"
        ) from None
    try:
        for leftover in previous.children.values() if previous else ():
            if process := leftover.find():
                kill_tree(process)
        yield
    finally:
        lock.release()


def count_analyzers(site: Site) -> int:
    wanted = math.ceil(len(site.instruments) / _INSTRUMENTS_PER_ANALYZER)
    return site.server.analyzers or max(1, min(wanted, os.cpu_count() or 1, MAX_ANALYZERS))


class EmbeddedStack:
    """Within `claim(data_dir)`: `with Stack(...) as stack: stack.run(headline)`."""

    def __init__(
        self, site: Site, data_dir: Path, *, port: int | None = None, anonymous_reads: bool = False
    ) -> None:
        self.data_dir = data_dir.absolute()
        self.logs = self.data_dir / "logs"
        self._site = site
        self._host = site.server.host
        self._port = self._choose_port(port or site.server.port)
        self._anonymous_reads = anonymous_reads
        self._services = (
            *_SERVICES,
            *(f"analyzer-{number}" for number in range(2, count_analyzers(site) + 1)),
        )
        self._watched: list[Watched] = []
        self._environment: dict[str, str] = {}
        self._stopping = threading.Event()
        self._cleanup = contextlib.ExitStack()
        self.key_path = self.data_dir / "admin.key"
        if not (self.key_path.exists() and self.key_path.read_text().strip()):
            write_secret(self.key_path, f"fabtir_{secrets.token_hex(24)}\n")
        self.admin_key = self.key_path.read_text().strip()

    @property
    def url(self) -> str:
        host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(self._host, self._host)
        return f"http://{f'[{host}]' if ':' in host else host}:{self._port}"

    def __enter__(self) -> Self:
        for name in ("SIGINT", "SIGTERM", "SIGHUP"):
            # An ignored SIGHUP is nohup's doing.
            if (number := getattr(signal, name, None)) and (
                name != "SIGHUP" or signal.getsignal(number) != signal.SIG_IGN
            ):
                previous = signal.signal(number, lambda *_: self._stopping.set())
                self._cleanup.callback(signal.signal, number, previous)
        return self

    def __exit__(self, *_: object) -> None:
        with self._cleanup:
            services = [w.child for w in self._watched if w.child.name in self._services]
            for child in services:
                child.ask_to_stop()
            for watched in reversed(self._watched):
                watched.child.stop()

    def run(self, headline: str, companion: str | None = None) -> None:
        """Start everything, say where to look once the gateway is ready, and supervise.

        It returns on a signal. `companion` names a module to run beside the services, with their
        settings, once the gateway is ready.
        """
        self._start()
        ready = outdated = False
        while not self._stopping.wait(0.2):
            if not ready:
                self._fail_on_refusal()
                if ready := self._gateway_ready():
                    if companion:
                        self._launch_python(companion.rpartition(".")[2], [companion], {})
                        self._record()
                    self._announce(headline)
            if sum(watched.tend() for watched in self._watched) or outdated:
                outdated = True
                with contextlib.suppress(OSError):  # on a full disk, until there is room
                    self._record()
                    outdated = False

    def _start(self) -> None:
        self.logs.mkdir(mode=0o700, exist_ok=True)
        nats = Nats(self.data_dir / "nats", self.logs / "nats.log")
        if shortage := buffer_shortage(self.data_dir / "nats", self._site.server.scan_buffer_mb):
            print(
                f"warning: {shortage}; free some, or lower server.scan_buffer_mb",
                file=sys.stderr,
                flush=True,
            )
        self._launch(nats.child)
        postgres = Postgres(self.data_dir / "postgres", self.logs / "postgres.log")
        self._cleanup.callback(postgres.close)
        self._launch(postgres.child)
        self._environment = {
            "FABTIR_SITE": str(self._site.path),
            "FABTIR_DATA_DIR": str(self.data_dir),
            "FABTIR_NATS_URL": nats.url,
            "FABTIR_NATS_USER": nats.user,
            "FABTIR_NATS_PASSWORD": nats.password,
            "FABTIR_SCAN_BUFFER_MB": str(self._site.server.scan_buffer_mb),
            "FABTIR_DATABASE_URL": postgres.url(),
            "FABTIR_ADMIN_KEY": self.admin_key,
            "FABTIR_ANONYMOUS_READS": str(self._anonymous_reads),
        }
        self._record()
        nats.child.wait_until(nats.ready)
        postgres.child.wait_until(
            postgres.ready, timeout_s=3600
        )  # recovery after a crash can be long
        ports = {"gateway": self._port}
        if first := self._site.server.metrics_port:
            ports |= {name: first + offset for offset, name in enumerate(self._services[1:])}
        for name in self._services:
            address = (
                {"FABTIR_HOST": self._host, "FABTIR_PORT": str(ports[name])}
                if name in ports
                else {}
            )
            self._launch_python(name, ["fabtir_cli", name.partition("-")[0]], address)
        self._record()

    def _launch_python(self, name: str, arguments: list[str], variables: dict[str, str]) -> None:
        # Stray settings meant for another deployment must not reach this one.
        inherited = {
            k: v
            for k, v in os.environ.items()
            if not k.startswith("FABTIR_") or k == "FABTIR_LOG_LEVEL"
        }
        options = {"env": inherited | self._environment | variables}
        # -P keeps files in the working folder from shadowing our modules.
        self._launch(
            Child(
                name, [sys.executable, "-P", "-m", *arguments], self.logs / f"{name}.log", options
            )
        )

    def _announce(self, headline: str) -> None:
        print(
            f"{headline}\n\n"
            f"  Console    {self.url}/\n"
            f"  API        {self.url}/docs\n"
            f"  Admin key  {self.admin_key}\n"
            f"  Data       {self.data_dir}\n"
            f"  Logs       {self.logs}\n\n"
            "Ctrl-C stops it.",
            flush=True,
        )

    def _launch(self, child: Child) -> None:
        self._watched.append(Watched(child))
        self._watched[-1].start()

    def _record(self) -> None:
        children = {
            w.child.name: ProcessId.of(w.child.process.pid)
            for w in self._watched
            if w.child.process and w.child.running
        }
        supervisor = ProcessId.of(os.getpid())
        StackFile(
            url=self.url, environment=self._environment, supervisor=supervisor, children=children
        ).write(self.data_dir)

    def _fail_on_refusal(self) -> None:
        """A service that turns down its settings would do so at every restart."""
        for child in (watched.child for watched in self._watched):
            if child.process and not child.running and child.process.returncode > 0:
                raise FabtirError(
                    f"the {child.name} did not start. "
                    f"The end of {child.log_path}:\n{child.log_tail()}"
                )

    def _gateway_ready(self) -> bool:
        answer = http_get(urlsplit(self.url).netloc, "/readyz")
        return answer is not None and answer[0] == 200

    def _choose_port(self, wanted: int | None) -> int:
        if wanted is None and (previous := StackFile.read(self.data_dir)):
            # The last start's port keeps bookmarks working.
            with contextlib.suppress(OSError):
                return free_port(self._host, urlsplit(previous.url).port or 0)
        try:
            return free_port(self._host, wanted or 0)
        except (OSError, OverflowError) as error:
            cause = str(error).partition(" (while")[0]
            raise InputError(
                f"cannot listen on {self._host}, port {wanted or 'any'}: {cause}; choose another"
            ) from None
