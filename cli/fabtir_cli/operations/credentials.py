"""A deployment's secrets, in one folder for each party that needs some. What exists is kept."""

import json
import os
import secrets
from collections.abc import Callable, Sequence
from pathlib import Path

from fabtir.errors import InputError
from fabtir.messages import instrument as instrument_messages
from fabtir.messages.base import SITE, Request
from fabtir_cli.operations import certificates

SERVICES_USER = "fabtir"
INSTRUMENT_USER_PREFIX = "instrument-"

_LOCAL_HOSTS = ("nats", "localhost", "127.0.0.1")
_COMMANDS = sorted(
    kind.KIND
    for kind in vars(instrument_messages).values()
    if isinstance(kind, type) and issubclass(kind, Request) and kind.KIND
)


def generate(folder: Path, instruments: Sequence[str], hosts: Sequence[str]) -> None:
    """`hosts` are the names by which other machines reach NATS; acquirers are told the first."""
    if SITE in instruments:
        raise InputError(
            f"instrument.id = {SITE!r} would get the messages of the whole site; choose another id"
        )
    for host in hosts:
        certificates.host_name(host)
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    services, grafana = folder / "services", folder / "grafana"
    authority = _certificates(folder, [*_LOCAL_HOSTS, *hosts])
    _write(services / "ca.pem", authority)
    _write(services / "database_password", _keep(folder / "database" / "password", _password))
    _write(services / "reader_password", _keep(grafana / "reader_password", _password))
    _keep(services / "admin_key", lambda: f"fabtir_{secrets.token_hex(24)}")
    _keep(grafana / "admin_password", _password)
    _keep(grafana / "secret_key", _password)

    users: list[dict[str, object]] = [
        {"user": SERVICES_USER, "password": _keep(services / "nats_password", _password)}
    ]
    for instrument in instruments:
        own, user = instrument_folder(folder, instrument), INSTRUMENT_USER_PREFIX + instrument
        password = _keep(own / "nats_password", _password)
        users.append(
            {"user": user, "password": password, "permissions": _permissions(instrument, user)}
        )
        _write(own / "ca.pem", authority)
        _write(
            own / "acquirer.env", _environment(instrument, user, hosts[0] if hosts else "localhost")
        )
    _write(
        folder / "nats" / "users.conf",
        f"authorization: {json.dumps({'users': users}, indent=2, ensure_ascii=False)}",
    )


def instrument_folder(folder: Path, instrument: str) -> Path:
    return folder / "private" / "instruments" / instrument


def _permissions(instrument: str, user: str) -> dict[str, object]:
    """What an instrument may use: its own subjects, and its answers to commands.

    With no JetStream API, it cannot read or change a stream.
    """
    publish = [f"fabtir.{kind}.{instrument}" for kind in ("scan", "dead", "heartbeat")]
    publish += [f"fabtir.result.{instrument}.*", f"fabtir.blob.{instrument}.>"]
    subscribe = [*(f"fabtir.{kind}.{instrument}" for kind in _COMMANDS), f"_INBOX.{user}.>"]
    return {
        "publish": {"allow": publish},
        "subscribe": {"allow": subscribe},
        "allow_responses": True,
    }


def _environment(instrument: str, user: str, host: str) -> str:
    """Paths are relative to the folder, which is the acquirer's working directory."""
    variables = {
        "INSTRUMENTS": instrument,
        "NATS_URL": f"tls://{f'[{host}]' if ':' in host else host}:4222",
        "NATS_USER": user,
        "NATS_PASSWORD_FILE": "nats_password",
        "NATS_CA_FILE": "ca.pem",
    }
    return "\n".join(f"FABTIR_{name}={value}" for name, value in variables.items())


def _certificates(folder: Path, hosts: Sequence[str]) -> str:
    """Gives the authority's certificate."""
    key_path, path = folder / "private" / "ca.key", folder / "private" / "ca.pem"
    if not _read(key_path):
        path.unlink(missing_ok=True)
    authority_key = _keep(key_path, certificates.new_key)
    authority = _keep(path, lambda: certificates.authority(authority_key))
    key, server = (
        _keep(folder / "nats" / "server.key", certificates.new_key),
        folder / "nats" / "server.pem",
    )
    if not certificates.still_serves(_read(server), key, hosts, authority):
        _write(server, certificates.server(key, hosts, authority, authority_key))
    return authority


def _password() -> str:
    return f"p{secrets.token_hex(24)}"


def _read(path: Path) -> str:
    return path.read_text(encoding="utf-8", errors="replace").strip() if path.exists() else ""


def _keep(path: Path, make: Callable[[], str]) -> str:
    if not _read(path):
        _write(path, make())
    return _read(path)


def _write(path: Path, text: str) -> None:
    """In one step. The group may read it, since each container runs as a user of its own."""
    path.parent.mkdir(mode=0o750, parents=True, exist_ok=True)
    draft = path.with_name(f"{path.name}.new")
    draft.unlink(missing_ok=True)
    with open(
        draft, "x", encoding="utf-8", opener=lambda name, flags: os.open(name, flags, 0o640)
    ) as file:
        file.write(f"{text.strip()}\n")
        file.flush()
        os.fsync(file.fileno())  # a database password that is lost cannot be made again
    draft.replace(path)
