"""Matches the keys and choices that a person typed to a model's own, whatever their letter case."""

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


def fold(word: str) -> str:
    """What is left of a key or a choice when case, and the kind of gap between its words, do not count."""
    return re.sub(r"[\s_-]+", "_", plain(word).strip().casefold())


def respell(value: Any, annotations: Iterable[Any], key: str = "") -> Any:
    """`value` with keys and choices spelt as in `annotations`. Users' own names and ids stay as they are."""
    kinds = [kind for annotation in annotations for kind in _alternatives(annotation)]
    if not kinds or Any in kinds:
        return value
    if isinstance(value, Mapping):
        return _table(value, kinds, key)
    if isinstance(value, list):
        items = [
            item
            for kind in kinds
            if typing.get_origin(kind) is not Literal
            for item in typing.get_args(kind)
        ]
        return [
            respell(item, items, f"{key}[{position}]")
            for position, item in enumerate(value, start=1)
        ]
    if isinstance(value, bool) and bool not in kinds and (float in kinds or int in kinds):
        return str(value).lower()  # to be refused, where it would pass for 0 or 1
    return _text(value, kinds, key) if isinstance(value, str) else value


def local_path(text: str) -> Path:
    """A path as typed on any system. Raises InputError for a Windows drive or share where there are none."""
    if os.name == "nt":
        return Path(text)
    if re.match(r"[A-Za-z]:[\\/]|\\\\", text):
        raise InputError(
            f"'{text}' is a Windows drive or share; give the path where it is mounted on this machine"
        )
    return Path(text.replace("\\", "/"))


def _alternatives(annotation: Any) -> Iterator[Any]:
    origin = typing.get_origin(annotation)
    if origin is Annotated:
        yield from _alternatives(typing.get_args(annotation)[0])
    elif origin in (typing.Union, types.UnionType):
        for argument in typing.get_args(annotation):
            yield from _alternatives(argument)
    else:
        yield annotation


def _table(table: Mapping[Any, Any], kinds: list[Any], key: str) -> dict[Any, Any]:
    fields: dict[str, list[Any]] = defaultdict(list)
    for model in (kind for kind in kinds if isinstance(kind, type) and issubclass(kind, BaseModel)):
        for name, field in model.model_fields.items():
            fields[field.alias or name].append(field.annotation)
    mappings = [
        typing.get_args(kind) for kind in kinds if typing.get_origin(kind) in (dict, Mapping)
    ]
    result = {}
    for typed, value in table.items():
        name = _choice(typed, fields) if fields else respell(typed, [keys for keys, _ in mappings])
        place = f"{key}.{name}".lstrip(".")
        if name in result:
            raise InputError(f"{place} is given twice, the second time as {typed!r}")
        result[name] = respell(value, fields.get(name) or [values for _, values in mappings], place)
    return result


def _text(text: str, kinds: list[Any], key: str) -> str:
    if Path in kinds:
        try:
            return str(local_path(text)) if text else text
        except InputError as error:
            raise InputError(f"{key}: {error}") from None
    if str in kinds:
        # Accents and spaces can be stored in two ways. A file's name must keep the way that the disk has.
        return (
            text
            if re.search(r"[\\/]|\.\w+\Z", text)
            else unicodedata.normalize("NFC", text).replace("\xa0", " ")
        )
    choices = [
        choice
        for kind in kinds
        if typing.get_origin(kind) is Literal
        for choice in typing.get_args(kind)
    ]
    choices += [
        item.value
        for kind in kinds
        if isinstance(kind, type) and issubclass(kind, Enum)
        for item in kind
    ]
    return _choice(text, [choice for choice in choices if isinstance(choice, str)])


def _choice(typed: str, allowed: Iterable[str]) -> str:
    matching = [choice for choice in allowed if fold(choice) == fold(str(typed))]
    return matching[0] if len(matching) == 1 else typed
