"""Matches the keys and choices that a person typed to a model's own, in any letter case."""

import os
import re
import types
import typing
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from enum import Enum
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BaseModel

from fabtir.errors import InputError
from fabtir.text.decoding import plain

_DRIVE_OR_SHARE = re.compile(r"[A-Za-z]:[\\/]|\\\\")
_SLASH_OR_SUFFIX = re.compile(r"[\\/]|\.\w+\Z")


def fold(word: str) -> str:
    """A key or a choice in the form for comparing: lower case, with `_` for any kind of gap."""
    return re.sub(r"[\s_-]+", "_", plain(word).strip().casefold())


def respell(value: Any, annotations: Iterable[Any], key: str = "") -> Any:
    """`value` with its keys and choices spelt as in the types that it may have.

    Users' own names and ids stay as they are, and so does whatever fits none of `annotations`:
    validation refuses that later. `key` is the value's place in the file, for messages.
    """
    kinds = [kind for annotation in annotations for kind in _alternatives(annotation)]
    if not kinds or Any in kinds:
        return value
    if isinstance(value, Mapping):
        return _table(value, kinds, key)
    if isinstance(value, list):
        return _list(value, kinds, key)
    if isinstance(value, str):
        return _text(value, kinds, key)
    if isinstance(value, bool) and bool not in kinds and (float in kinds or int in kinds):
        return str(value).lower()  # to be refused, where it would pass for 0 or 1
    return value


def local_path(text: str) -> Path:
    """A path as typed on any system. A Windows drive or share is refused where there are none."""
    if os.name == "nt":
        return Path(text)
    if _DRIVE_OR_SHARE.match(text):
        raise InputError(
            f"'{text}' is a Windows drive or share; "
            "give the path where it is mounted on this machine"
        )
    return Path(text.replace("\\", "/"))


def _alternatives(annotation: Any) -> Iterator[Any]:
    """The members of a union, without their `Annotated` wrappers."""
    origin = typing.get_origin(annotation)
    if origin is Annotated:
        yield from _alternatives(typing.get_args(annotation)[0])
    elif origin in (typing.Union, types.UnionType):
        for argument in typing.get_args(annotation):
            yield from _alternatives(argument)
    else:
        yield annotation


def _table(table: Mapping[Any, Any], kinds: list[Any], key: str) -> dict[Any, Any]:
    """A table that stands for a model, whose keys are fixed, or else for a mapping."""
    field_kinds: dict[str, list[Any]] = defaultdict(list)
    key_kinds = []
    value_kinds = []
    for kind in kinds:
        if isinstance(kind, type) and issubclass(kind, BaseModel):
            for name, field in kind.model_fields.items():
                field_kinds[field.alias or name].append(field.annotation)
        elif typing.get_origin(kind) in (dict, Mapping):
            key_kind, value_kind = typing.get_args(kind)
            key_kinds.append(key_kind)
            value_kinds.append(value_kind)

    respelt = {}
    for typed, value in table.items():
        name = _choice(typed, field_kinds) if field_kinds else respell(typed, key_kinds)
        place = f"{key}.{name}".lstrip(".")
        if name in respelt:
            raise InputError(f"{place} is given twice, the second time as {typed!r}")
        respelt[name] = respell(value, field_kinds.get(name) or value_kinds, place)
    return respelt


def _list(items: list[Any], kinds: list[Any], key: str) -> list[Any]:
    item_kinds: list[Any] = []
    for kind in kinds:
        if typing.get_origin(kind) is not Literal:
            item_kinds += typing.get_args(kind)
    return [
        respell(item, item_kinds, f"{key}[{position}]")
        for position, item in enumerate(items, start=1)
    ]


def _text(text: str, kinds: list[Any], key: str) -> str:
    """Text that stands for a path, for free text, or for one of a fixed set."""
    if Path in kinds:
        try:
            return str(local_path(text)) if text else text
        except InputError as error:
            raise InputError(f"{key}: {error}") from None
    if str in kinds:
        # Accents and spaces can be stored in two ways. A file's name must keep the disk's way.
        if _SLASH_OR_SUFFIX.search(text):
            return text
        return unicodedata.normalize("NFC", text).replace("\xa0", " ")
    return _choice(text, _fixed_choices(kinds))


def _fixed_choices(kinds: list[Any]) -> list[str]:
    choices: list[object] = []
    for kind in kinds:
        if typing.get_origin(kind) is Literal:
            choices += typing.get_args(kind)
        elif isinstance(kind, type) and issubclass(kind, Enum):
            choices += [member.value for member in kind]
    return [choice for choice in choices if isinstance(choice, str)]


def _choice(typed: str, allowed: Iterable[str]) -> str:
    """The one allowed spelling of what was typed; if there are none or several, what was typed."""
    matching = [choice for choice in allowed if fold(choice) == fold(str(typed))]
    return matching[0] if len(matching) == 1 else typed
