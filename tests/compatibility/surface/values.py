"""Writes a default as JSON that is the same on every machine, and names no class."""

import dataclasses
from collections.abc import Mapping, Set
from datetime import date, timedelta
from pathlib import PurePath
from typing import Any

from pydantic import BaseModel


def plain(value: Any) -> Any:
    """Convert a value. A record keeps only the fields that differ from their own defaults."""
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, PurePath):
        return value.as_posix()
    if isinstance(value, bytes | date | timedelta):
        return str(value)
    if isinstance(value, Mapping):
        return {str(key): plain(inner) for key, inner in value.items()}
    if isinstance(value, Set):
        return sorted(plain(item) for item in value)
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, BaseModel):
        return value.model_dump(mode="json", exclude_defaults=True)
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return _changed_fields(value)
    return "(an object)"


def field_default(field: dataclasses.Field[Any]) -> Any:
    if field.default_factory is dataclasses.MISSING:
        return field.default
    return field.default_factory()


def _changed_fields(record: Any) -> dict[str, Any]:
    changed = {}
    for field in dataclasses.fields(record):
        value = plain(getattr(record, field.name))
        if value != plain(field_default(field)):
            changed[field.name] = value
    return changed
