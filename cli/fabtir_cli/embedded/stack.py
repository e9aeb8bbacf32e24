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
from fabtir.runtime.settings import is_setting
from fabtir.runtime.tls import server_context
from fabtir.site import Site, in_force
from fabtir.site.model import MAX_ANALYZERS
from fabtir_cli.embedded.child import Child, free_port, http_get, kill_tree
from fabtir_cli.embedded.nats import Nats, buffer_shortage
from fabtir_cli.embedded.postgres import RECOVERY_TIMEOUT_S, Postgres
from fabtir_cli.embedded.state import ProcessId, StackFile, write_secret
from fabtir_cli.embedded.supervisor import Watched

_SERVICES = ("gateway", "calibrator", "analyzer", "acquirer")
_INSTRUMENTS_PER_ANALYZER = 100  # fewer gives more headroom, at a process's memory each
_TEND_EVERY_S = 0.2  # how soon a child's end is noticed
_LOOPBACK_FOR = {"0.0.0.0": "127.0.0.1", "::": "::1"}  # a browser cannot open "any address"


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
        if previous:
            _kill_leftovers(previous)
        yield
    finally:
        lock.release()


def _kill_leftovers(previous: StackFile) -> None:
    for leftover in previous.children.values():
        process = leftover.find()
        if process:
            kill_tree(process)


def count_analyzers(site: Site) -> int:
    """As many as the site file asks for; else enough for its instruments, at most one a core."""
    if site.server.analyzers:
        return site.server.analyzers
    wanted = math.ceil(len(site.instruments) / _INSTRUMENTS_PER_ANALYZER)
    return max(1, min(wanted, os.cpu_count() or 1, MAX_ANALYZERS))


class EmbeddedStack:
    """A site's servers and services, as children of this process.

    Within `claim(data_dir)`: `with EmbeddedStack(...) as stack: stack.run(headline)`.
    """

    def __init__(
        self, site: Site, data_dir: Path, *, port: int | None = None, anonymous_reads: bool = False
    ) -> None:
        self.data_dir = data_dir.absolute()
        self.logs = self.data_dir / "logs"
        self._site = site
        self._host = site.server.host
        self._tls = _tls_variables(site)
        self._port = self._choose_port(port or site.server.port)
        self._anonymous_reads = anonymous_reads
        more_analyzers = [f"analyzer-{number}" for number in range(2, count_analyzers(site) + 1)]
        self._services = (*_SERVICES, *more_analyzers)
        self._watched: list[Watched] = []
        self._record_is_outdated = False
        self._environment: dict[str, str] = {}
        self._database_urls: dict[str, str] = {}  # of the services that need one
        self._stopping = threading.Event()
        self._cleanup = contextlib.ExitStack()
        self.key_path = self.data_dir / "admin.key"
        if not (self.key_path.exists() and self.key_path.read_text().strip()):
            write_secret(self.key_path, f"fabtir_{secrets.token_hex(24)}\n")
        self.admin_key = self.key_path.read_text().strip()

    @property
    def url(self) -> str:
        host = _LOOPBACK_FOR.get(self._host, self._host)
        if ":" in host:
            host = f"[{host}]"
        scheme = "https" if self._tls else "http"
        return f"{scheme}://{host}:{self._port}"

    def __enter__(self) -> Self:
        for number in _stop_signals():
            previous = signal.signal(number, lambda *_: self._stopping.set())
            self._cleanup.callback(signal.signal, number, previous)
        return self

    def __exit__(self, *_: object) -> None:
        with self._cleanup:
            # The services wind down side by side. The servers, which they need, stop last.
            for watched in self._watched:
                if watched.child.name in self._services:
                    watched.child.ask_to_stop()
            for watched in reversed(self._watched):
                watched.child.stop()

    def run(self, headline: str, companion: str | None = None) -> None:
        """Start everything, say where to look once the gateway is ready, and supervise.

        It returns on a signal. `companion` names a module to run beside the services, with their
        settings, once the gateway is ready.
        """
        self._start_servers()
        self._start_services()
        ready = False
        while not self._stopping.wait(_TEND_EVERY_S):
            if not ready:
                self._fail_on_refusal()
                ready = self._gateway_ready()
                if ready:
                    self._start_companion(companion)
                    self._announce(headline)
            self._tend()

    def _tend(self) -> None:
        """Start again each child that has ended, and keep the stack's file up to date."""
        for watched in self._watched:
            if watched.tend():
                self._record_is_outdated = True
        if self._record_is_outdated:
            with contextlib.suppress(OSError):  # on a full disk, until there is room
                self._record()
                self._record_is_outdated = False

    def _start_servers(self) -> None:
        """Start NATS and PostgreSQL side by side, and wait for both."""
        self.logs.mkdir(mode=0o700, exist_ok=True)
        nats = Nats(self.data_dir / "nats", self.logs / "nats.log")
        shortage = buffer_shortage(self.data_dir / "nats", self._site.server.scan_buffer_mb)
        if shortage:
            warning = f"warning: {shortage}; free some, or lower server.scan_buffer_mb"
            print(warning, file=sys.stderr, flush=True)
        self._launch(nats.child)
        postgres = Postgres(self.data_dir / "postgres", self.logs / "postgres.log")
        self._cleanup.callback(postgres.close)
        self._launch(postgres.child)
        self._environment = {
            "FABTIR_SITE": str(self._site.path),
            "FABTIR_DATA_DIR": str(self.data_dir),
            "FABTIR_SUPERVISED": "true",
            "FABTIR_NATS_URL": nats.url,
            "FABTIR_NATS_USER": nats.user,
            "FABTIR_NATS_PASSWORD": nats.password,
            "FABTIR_SCAN_BUFFER_MB": str(self._site.server.scan_buffer_mb),
            "FABTIR_DATABASE_URL": postgres.url(),
            "FABTIR_ADMIN_KEY": self.admin_key,
            "FABTIR_ANONYMOUS_READS": str(self._anonymous_reads),
            **self._tls,
        }
        self._record()
        nats.child.wait_until(nats.ready)
        postgres.child.wait_until(postgres.ready, timeout_s=RECOVERY_TIMEOUT_S)
        self._database_urls = postgres.let_services_in()

    def _start_services(self) -> None:
        # This start takes an edited site file. A child that is started again does not.
        in_force.start_on_purpose(self.data_dir)
        ports = self._service_ports()
        for name in self._services:
            address = {}
            if name in ports:
                address = {"FABTIR_HOST": self._host, "FABTIR_PORT": str(ports[name])}
            command = name.partition("-")[0]  # analyzer-2 runs `fabtir analyzer`
            self._launch_python(name, ["fabtir_cli", command], address)
        self._record()

    def _service_ports(self) -> dict[str, int]:
        """The gateway's port, and if the site wants metrics, consecutive ones for the others."""
        gateway, *others = self._services
        ports = {gateway: self._port}
        first_port = self._site.server.metrics_port
        if first_port:
            for offset, name in enumerate(others):
                ports[name] = first_port + offset
        return ports

    def _start_companion(self, module: str | None) -> None:
        if module:
            name = module.rpartition(".")[2]
            self._launch_python(name, [module], {})
            self._record()

    def _launch_python(self, name: str, arguments: list[str], variables: dict[str, str]) -> None:
        # Stray settings meant for another deployment must not reach this one.
        inherited = {
            key: value
            for key, value in os.environ.items()
            if not is_setting(key) or key == "FABTIR_LOG_LEVEL"
        }
        environment = inherited | self._environment | variables
        del environment["FABTIR_DATABASE_URL"]  # the superuser's is for commands such as `restore`
        if name in self._database_urls:
            environment["FABTIR_DATABASE_URL"] = self._database_urls[name]
        options = {"env": environment}
        # -P keeps files in the working folder from shadowing our modules.
        command = [sys.executable, "-P", "-m", *arguments]
        self._launch(Child(name, command, self.logs / f"{name}.log", options))

    def _announce(self, headline: str) -> None:
        print(
            f"{headline}\n\n"
            f"  Console    {self._site.console_url or self.url}/\n"
            f"  API        {self.url}/docs\n"
            f"  Admin key  {self.admin_key}\n"
            f"  Data       {self.data_dir}\n"
            f"  Logs       {self.logs}\n\n"
            "Ctrl-C stops it.",
            flush=True,
        )

    def _launch(self, child: Child) -> None:
        watched = Watched(child)
        self._watched.append(watched)
        watched.start()

    def _record(self) -> None:
        """Write the stack's file, by which other commands find it and its processes."""
        children = {}
        for watched in self._watched:
            child = watched.child
            if child.process and child.running:
                children[child.name] = ProcessId.of(child.process.pid)
        record = StackFile(
            url=self.url,
            environment=self._environment,
            supervisor=ProcessId.of(os.getpid()),
            children=children,
        )
        record.write(self.data_dir)

    def _fail_on_refusal(self) -> None:
        """Give up if a service has turned down its settings, as it would at every restart."""
        for watched in self._watched:
            child = watched.child
            if child.process and not child.running and child.process.returncode > 0:
                raise FabtirError(
                    f"the {child.name} did not start. "
                    f"The end of {child.log_path}:\n{child.log_tail()}"
                )

    def _gateway_ready(self) -> bool:
        answer = http_get(urlsplit(self.url).netloc, "/readyz", tls=bool(self._tls))
        return answer is not None and answer[0] == 200

    def _choose_port(self, wanted: int | None) -> int:
        previous = StackFile.read(self.data_dir) if wanted is None else None
        if previous:
            # The last start's port keeps bookmarks working.
            with contextlib.suppress(OSError):
                return free_port(self._host, urlsplit(previous.url).port or 0)
        try:
            return free_port(self._host, wanted or 0)
        except (OSError, OverflowError) as error:
            cause = str(error).partition(" (while")[0]  # the rest repeats the address
            raise InputError(
                f"cannot listen on {self._host}, port {wanted or 'any'}: {cause}; choose another"
            ) from None


def _tls_variables(site: Site) -> dict[str, str]:
    """The gateway's settings for TLS, if the site has it. A bad pair is refused at once."""
    if not (site.server.tls_cert_file and site.server.tls_key_file):
        return {}
    cert_file = site.resolve(site.server.tls_cert_file)
    key_file = site.resolve(site.server.tls_key_file)
    server_context(cert_file, key_file)
    return {"FABTIR_TLS_CERT_FILE": str(cert_file), "FABTIR_TLS_KEY_FILE": str(key_file)}


def _stop_signals() -> list[signal.Signals]:
    """The signals that stop a stack. Windows has no SIGHUP, and nohup has it ignored."""
    numbers = [signal.SIGINT, signal.SIGTERM]
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
        numbers.append(signal.SIGHUP)
    return numbers
