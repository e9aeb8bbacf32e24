"""Secrets in a site file. A secret `KEY` may be given as `KEY_env` or `KEY_file` instead."""

import ipaddress
import os
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Annotated, NamedTuple
from urllib.parse import urlsplit

from pydantic import AfterValidator, BaseModel, SecretStr

from fabtir.config.tomlfile import Table
from fabtir.errors import InputError

HIDDEN = "hidden-"  # in a stored site, this and a hash stand for a secret, so that a change shows

_MAX_FILE_BYTES = 2**14  # far more than any password or address


def _check_variable(name: str) -> str:
    if not re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]{0,199}", name):
        raise ValueError("must be the name of a variable, such as FAB_SECRET, and not its value")
    return name


Variable = Annotated[str, AfterValidator(_check_variable)]


def count_sources(table: Table, key: str) -> int:
    """In how many of its three ways a secret is given."""
    return sum(bool(getattr(table, name)) for name in (key, f"{key}_env", f"{key}_file"))


class Key(NamedTuple):
    """One key of one of a site's tables."""

    table: BaseModel
    name: str
    value: object
    path: tuple[str | int, ...]  # to its place in a dump by alias


def every_key(value: object, path: tuple[str | int, ...] = ()) -> Iterator[Key]:
    """The keys of a table, and of all the tables within it."""
    if isinstance(value, tuple):
        for index, item in enumerate(value):
            yield from every_key(item, (*path, index))
    elif isinstance(value, BaseModel):
        for name, field in type(value).model_fields.items():
            key = Key(value, name, getattr(value, name), (*path, field.alias or name))
            yield key
            yield from every_key(key.value, key.path)


def outside_sources(site: Table) -> Iterator[str]:
    """Each variable and file that a site takes a secret from, as `KEY = VALUE`."""
    for key in every_key(site):
        secret_name, _, kind = key.name.rpartition("_")
        if key.value and kind in ("env", "file") and hasattr(key.table, secret_name):
            yield f"{key.name} = {str(key.value)!r}"


def is_hidden(secret: SecretStr) -> bool:
    """Whether it is only what a stored site has in a secret's place."""
    return bool(re.fullmatch(f"{HIDDEN}[0-9a-f]{{16}}", secret.get_secret_value()))


def read_secret(table: Table, key: str, resolve: Callable[[Path], Path]) -> str | None:
    """A secret as it is now, or `None` if the table gives none. `resolve` is the site's."""
    written: SecretStr | None = getattr(table, key)
    variable: str | None = getattr(table, f"{key}_env")
    path: Path | None = getattr(table, f"{key}_file")
    if written and is_hidden(written):
        raise InputError(f"`{key}` is not in this gateway's site file; copy the newest one there")
    if written:
        return written.get_secret_value()
    if variable:
        if not os.environ.get(variable):
            raise InputError(f"the environment has no {variable}, which `{key}_env` names")
        return os.environ[variable]
    return _read_file(resolve(path), f"{key}_file") if path else None


def _read_file(path: Path, key: str) -> str:
    # The messages leave out the path, in case the secret itself was written in its place.
    try:
        with path.open("rb") as file:
            secret = file.read(_MAX_FILE_BYTES).decode("utf-8-sig").strip()
    except OSError as error:
        raise InputError(f"the file that `{key}` names cannot be read: {error.strerror}") from None
    except ValueError:
        raise InputError(f"the file that `{key}` names is not UTF-8 text") from None
    if not secret:
        raise InputError(f"the file that `{key}` names is empty")
    return secret


def is_loopback(host: str | None) -> bool:
    try:
        return host == "localhost" or ipaddress.ip_address(host or "").is_loopback
    except ValueError:
        return False


def is_private_link(url: str) -> bool:
    """Whether a secret may be sent to this address: over TLS, or within this machine."""
    try:
        parts = urlsplit(url)
        if not parts.hostname or parts.port == 0:
            return False
    except ValueError:
        return False
    return parts.scheme == "https" or (parts.scheme == "http" and is_loopback(parts.hostname))
