"""Reads site and method files, and words their mistakes.

Each message gives the file, the key, the value and what is allowed.
"""

import re
import typing
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, SecretStr, ValidationError
from pydantic.fields import FieldInfo
from pydantic_core import ErrorDetails

from fabtir.config import toml_repair
from fabtir.config.spelling import fold, respell
from fabtir.errors import InputError
from fabtir.text.wording import one_of

MAX_BYTES = 4 * 2**20  # a larger file is of another kind, and is refused before it fills memory
# A message must fit on a screen.
_MAX_MISTAKES_SHOWN = 10
_MAX_VALUE_SHOWN = 80

_Model = TypeVar("_Model", bound=BaseModel)


class Table(BaseModel):
    """Base of every table in a file that people write. An unknown key is a mistake."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


def _fold_options(options: Any) -> Any:
    if not isinstance(options, Mapping):
        return options
    folded = {fold(str(key)): value for key, value in options.items()}
    if len(folded) < len(options):
        raise ValueError("has a key twice, in different letter case")
    kind = folded.get("kind")
    if isinstance(kind, str):
        folded["kind"] = kind.strip().casefold()
    return folded


# A table with a `kind`, whose other keys are checked later by whatever that names.
Options = Annotated[dict[str, Any], BeforeValidator(_fold_options)]


def read(path: Path) -> dict[str, Any]:
    """The content of a TOML file, not yet checked against any model."""
    return parse(read_bytes(path), str(path))


def read_bytes(path: Path) -> bytes:
    """A file's bytes, or as many as `parse` needs to refuse it."""
    try:
        with path.open("rb") as file:
            return file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from error


def parse(data: bytes, source: str) -> dict[str, Any]:
    """As `read`, for a file's bytes. `source` is only for messages."""
    if len(data) > MAX_BYTES:
        raise InputError(f"{source}: larger than the limit of {MAX_BYTES // 2**20} MiB")
    try:
        return toml_repair.load(data)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None


def validate(model: type[_Model], data: Mapping[str, Any], source: str, prefix: str = "") -> _Model:
    """Check `data` against `model`. `prefix` is the key under which `data` stands in the file.

    Keys, and values that are one of a fixed set, may be in any letter case.
    """
    try:
        return model.model_validate(respell(data, [model], prefix))
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    except ValidationError as error:
        mistakes = [f"{source}: {_explain(model, detail, prefix)}" for detail in error.errors()]
        lines = mistakes[:_MAX_MISTAKES_SHOWN]
        if len(mistakes) > len(lines):
            lines.append(f"and {len(mistakes) - len(lines)} more")
        raise InputError("\n".join(lines)) from None


def _explain(model: type[BaseModel], detail: ErrorDetails, prefix: str) -> str:
    """One of pydantic's errors, in the terms of the file."""
    location = detail["loc"]
    key = _key(prefix, location)
    value = detail["input"]
    is_shown = not (isinstance(value, Mapping) or _may_be_secret(model, location, value))
    entry = f"{key} = {_shorten(repr(value))}" if is_shown else key
    if detail["type"] == "missing":
        return f"{key} is required but missing"
    if detail["type"] == "extra_forbidden":
        allowed = _keys_at(model, location[:-1])
        return f"{entry}: unknown key; {one_of(str(location[-1]), allowed)}"
    if detail["type"] == "model_type":
        allowed = _keys_at(model, location)
        return f"{entry}: must be a table, whose keys are {', '.join(allowed)}"
    message = detail["msg"].removeprefix("Value error, ").replace("Input should", "must")
    if _has_decimal_comma(detail):
        message += "; write numbers with a decimal point and no thousands separator"
    return f"{entry}: {message}" if key else message


def _may_be_secret(model: type[BaseModel], location: Sequence[int | str], value: object) -> bool:
    """Whether a wrong value may hold a secret, perhaps under a misspelt key or for a table."""
    keys = [part for part in location if isinstance(part, str)]
    if not keys:
        return False
    if any(map(toml_repair.SECRET_KEY.search, [keys[-1], *_inner_keys(value)])):
        return True
    fields = dict(_fields(_models_at(model, keys[:-1])))
    if keys[-1] not in fields:
        return _has_secret(_models_at(model, keys[:-1]))
    return _has_secret(list(_models_in(fields[keys[-1]].annotation)))


def _inner_keys(value: object) -> Iterator[str]:
    if isinstance(value, Mapping):
        yield from map(str, value)
        value = list(value.values())
    if isinstance(value, list):
        for item in value:
            yield from _inner_keys(item)


def _has_secret(models: Sequence[type[BaseModel]]) -> bool:
    return any(SecretStr in typing.get_args(field.annotation) for _, field in _fields(models))


def _key(prefix: str, location: Sequence[int | str]) -> str:
    """A key such as `point[1].flow`. Entries count from 1, as a person counts [[tables]]."""
    key = prefix
    for part in location:
        key += f"[{part + 1}]" if isinstance(part, int) else f".{part}"
    return key.lstrip(".")


def _has_decimal_comma(detail: ErrorDetails) -> bool:
    value = detail["input"]
    if detail["type"] == "too_long" and isinstance(value, list):
        return all(isinstance(item, int) for item in value)  # [850,5, 1300] is three numbers
    if detail["type"] in ("float_parsing", "int_parsing"):
        return bool(re.search(r"\d,\d", str(value)))
    return False


def _shorten(text: str) -> str:
    if len(text) <= _MAX_VALUE_SHOWN:
        return text
    return text[: _MAX_VALUE_SHOWN - 3] + "..."


def _keys_at(model: type[BaseModel], location: Sequence[int | str]) -> list[str]:
    """The keys that the table at `location` may have."""
    return list(dict.fromkeys(key for key, _ in _fields(_models_at(model, location))))


def _models_at(model: type[BaseModel], location: Sequence[int | str]) -> list[type[BaseModel]]:
    """The models that the table at `location` may stand for."""
    models = [model]
    for part in location:
        inner_models: list[type[BaseModel]] = []
        for key, field in _fields(models):
            if key == part:
                inner_models += _models_in(field.annotation)
        # A list's index, or a mapping's key, is no field and leads to the same models.
        models = inner_models or models
    return models


def _fields(models: Sequence[type[BaseModel]]) -> Iterator[tuple[str, FieldInfo]]:
    """Every field of the models, with the key that it has in a file."""
    for model in models:
        for name, field in model.model_fields.items():
            yield field.alias or name, field


def _models_in(annotation: Any) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in typing.get_args(annotation):
        yield from _models_in(argument)
