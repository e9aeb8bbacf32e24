"""A deployment's secrets, in one folder for each party that needs some. What exists is kept."""

import json
import os
import secrets
from collections.abc import Callable, Sequence
from pathlib import Path

from fabtir.bus.backlog import QUEUE_SUBJECT, SCAN_QUEUE_SUBJECT
from fabtir.errors import InputError
from fabtir.messages import instrument as instrument_messages
from fabtir.messages.base import SITE, Request
from fabtir.messages.site import RollCall
from fabtir.runtime import roles
from fabtir_cli.operations import certificates

SERVICES_USER = "fabtir"
INSTRUMENT_USER_PREFIX = "instrument-"

_LOCAL_HOSTS = ("nats", "localhost", "127.0.0.1")  # within compose, and on the server itself
_ROLE_FILES = {
    roles.GATEWAY: "gateway/database_password",
    roles.CALIBRATOR: "calibrator/database_password",
    roles.READER: "grafana/reader_password",
}
# The kinds of request that an instrument answers.
_COMMANDS = sorted(
    kind.KIND
    for kind in vars(instrument_messages).values()
    if isinstance(kind, type) and issubclass(kind, Request) and kind.KIND
)


def generate(
    folder: Path, instruments: Sequence[str], hosts: Sequence[str], *, with_roles: bool = False
) -> None:
    """Make whichever secrets are missing, and write each party's files.

    `hosts` are the names by which other machines reach NATS; acquirers are told the first.
    """
    if SITE in instruments:
        raise InputError(
            f"instrument.id = {SITE!r} would get the messages of the whole site; choose another id"
        )
    for host in hosts:
        certificates.host_name(host)  # refuses a bad one before anything is written
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    services = folder / "services"
    grafana = folder / "grafana"
    authority = _certificates(folder, [*_LOCAL_HOSTS, *hosts])
    _write(services / "ca.pem", authority)
    _database_passwords(folder, with_roles)
    _keep(services / "admin_key", lambda: f"fabtir_{secrets.token_hex(24)}")
    _keep(grafana / "admin_password", _password)
    _keep(grafana / "secret_key", _password)

    nats_password = _keep(services / "nats_password", _password)
    users: list[dict[str, object]] = [{"user": SERVICES_USER, "password": nats_password}]
    nats_host = hosts[0] if hosts else "localhost"
    for instrument in instruments:
        users.append(_enrol(folder, instrument, authority, nats_host))
    authorization = json.dumps({"users": users}, indent=2, ensure_ascii=False)
    _write(folder / "nats" / "users.conf", f"authorization: {authorization}")


def _database_passwords(folder: Path, with_roles: bool) -> None:
    """Without roles, the services share the superuser's password, and let Grafana in themselves."""
    shared = {
        "database_password": _keep(folder / "database" / "password", _password),
        "reader_password": _keep(folder / _ROLE_FILES[roles.READER], _password),
    }
    for name, password in shared.items():
        if with_roles:
            (folder / "services" / name).unlink(missing_ok=True)
        else:
            _write(folder / "services" / name, password)
    if with_roles:
        for file in _ROLE_FILES.values():
            _keep(folder / file, _password)


def role_passwords(folder: Path) -> dict[str, str]:
    """Each database role's password."""
    passwords = {role: _read(folder / file) for role, file in _ROLE_FILES.items()}
    for role, password in passwords.items():
        if not password:
            raise InputError(
                f"{folder / _ROLE_FILES[role]} is missing or empty; "
                f"`fabtir secrets {folder} --roles` makes it"
            )
    return passwords


def _enrol(folder: Path, instrument: str, authority: str, nats_host: str) -> dict[str, object]:
    """Write an instrument's own files, and return its entry among NATS's users."""
    own_folder = instrument_folder(folder, instrument)
    user = INSTRUMENT_USER_PREFIX + instrument
    password = _keep(own_folder / "nats_password", _password)
    _write(own_folder / "ca.pem", authority)
    _write(own_folder / "acquirer.env", _environment(instrument, user, nats_host))
    return {"user": user, "password": password, "permissions": _permissions(instrument, user)}


def instrument_folder(folder: Path, instrument: str) -> Path:
    return folder / "private" / "instruments" / instrument


def _permissions(instrument: str, user: str) -> dict[str, object]:
    """What an instrument may use: its own subjects, its answers to commands, and roll calls.

    Of JetStream's API it may only ask how many messages wait: it cannot read or change a stream.
    """
    publish = [f"fabtir.{kind}.{instrument}" for kind in ("scan", "dead", "heartbeat", "presence")]
    publish += [f"fabtir.result.{instrument}.*", f"fabtir.blob.{instrument}.>"]
    publish += [QUEUE_SUBJECT, SCAN_QUEUE_SUBJECT]
    subscribe = [f"fabtir.{kind}.{instrument}" for kind in _COMMANDS]
    subscribe += [f"fabtir.{RollCall.KIND}.>", f"_INBOX.{user}.>"]
    return {
        "publish": {"allow": publish},
        "subscribe": {"allow": subscribe},
        "allow_responses": True,
    }


def _environment(instrument: str, user: str, host: str) -> str:
    """An acquirer's variables. Paths are relative to the folder, its working directory."""
    if ":" in host:
        host = f"[{host}]"
    variables = {
        "INSTRUMENTS": instrument,
        "NATS_URL": f"tls://{host}:4222",
        "NATS_USER": user,
        "NATS_PASSWORD_FILE": "nats_password",
        "NATS_CA_FILE": "ca.pem",
    }
    return "\n".join(f"FABTIR_{name}={value}" for name, value in variables.items())


def _certificates(folder: Path, hosts: Sequence[str]) -> str:
    """Make or renew the authority's and the server's certificates, and return the authority's."""
    authority_key_path = folder / "private" / "ca.key"
    authority_path = folder / "private" / "ca.pem"
    if not _read(authority_key_path):
        authority_path.unlink(missing_ok=True)  # it would not fit the new key
    authority_key = _keep(authority_key_path, certificates.new_key)
    authority = _keep(authority_path, lambda: certificates.authority(authority_key))
    server_key = _keep(folder / "nats" / "server.key", certificates.new_key)
    server_path = folder / "nats" / "server.pem"
    if not certificates.still_serves(_read(server_path), server_key, hosts, authority):
        _write(server_path, certificates.server(server_key, hosts, authority, authority_key))
    return authority


def _password() -> str:
    return f"p{secrets.token_hex(24)}"


def _read(path: Path) -> str:
    return path.read_text(encoding="utf-8", errors="replace").strip() if path.exists() else ""


def _keep(path: Path, make: Callable[[], str]) -> str:
    """The secret in a file, which is made first if it is missing or empty."""
    if not _read(path):
        _write(path, make())
    return _read(path)


def _write(path: Path, text: str) -> None:
    """Replace the file in one step. The group may read it: each container has its own user."""
    path.parent.mkdir(mode=0o750, parents=True, exist_ok=True)
    draft = path.with_name(f"{path.name}.new")
    draft.unlink(missing_ok=True)
    with open(draft, "x", encoding="utf-8", opener=_open_for_group) as file:
        file.write(f"{text.strip()}\n")
        file.flush()
        os.fsync(file.fileno())  # a database password that is lost cannot be made again
    draft.replace(path)


def _open_for_group(name: str, flags: int) -> int:
    return os.open(name, flags, 0o640)
