"""Reads site and method files, and words their mistakes: the file, the key, the value and what is allowed."""

import re
import typing
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationError
from pydantic_core import ErrorDetails

from fabtir.config import toml_repair
from fabtir.config.spelling import fold, respell
from fabtir.errors import InputError
from fabtir.text.wording import one_of

MAX_BYTES = 4 * 2**20
_MAX_MISTAKES_SHOWN = 10

_Model = TypeVar("_Model", bound=BaseModel)


class Table(BaseModel):
    """Base of every table in a file that people write: an unknown key is a mistake, not ignored."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


def _fold_options(options: Any) -> Any:
    if not isinstance(options, Mapping):
        return options
    folded = {fold(str(key)): value for key, value in options.items()}
    if len(folded) < len(options):
        raise ValueError("has a key twice, in different letter case")
    return folded | (
        {"kind": kind.strip().casefold()} if isinstance(kind := folded.get("kind"), str) else {}
    )


# A table with a `kind`, whose other keys are checked later by whatever that names.
Options = Annotated[dict[str, Any], BeforeValidator(_fold_options)]


def read(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from error
    return parse(data, str(path))


def parse(data: bytes, source: str) -> dict[str, Any]:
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
        hidden = len(mistakes) - _MAX_MISTAKES_SHOWN
        more = [f"and {hidden} more"] if hidden > 0 else []
        raise InputError("\n".join(mistakes[:_MAX_MISTAKES_SHOWN] + more)) from None


def _explain(model: type[BaseModel], detail: ErrorDetails, prefix: str) -> str:
    location = detail["loc"]
    # Entries count from 1, as a person counts the [[tables]] in a file.
    key = (
        prefix
        + "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in location)
    ).lstrip(".")
    value = detail["input"]
    shown = "" if isinstance(value, Mapping) else f" = {_shorten(repr(value))}"
    if detail["type"] == "missing":
        return f"{key} is required but missing"
    if detail["type"] == "extra_forbidden":
        return f"{key}{shown}: unknown key; {one_of(str(location[-1]), _keys_at(model, location[:-1]))}"
    if detail["type"] == "model_type":
        return (
            f"{key}{shown}: must be a table, whose keys are {', '.join(_keys_at(model, location))}"
        )
    message = detail["msg"].removeprefix("Value error, ").replace("Input should", "must")
    if _has_decimal_comma(detail):
        message += "; write numbers with a decimal point and no thousands separator"
    return f"{key}{shown}: {message}" if key else message


def _has_decimal_comma(detail: ErrorDetails) -> bool:
    value = detail["input"]
    if detail["type"] == "too_long" and isinstance(value, list):
        return all(isinstance(item, int) for item in value)  # [850,5, 1300] is three numbers
    return detail["type"] in ("float_parsing", "int_parsing") and bool(
        re.search(r"\d,\d", str(value))
    )


def _shorten(text: str) -> str:
    return text if len(text) <= 80 else text[:77] + "..."


def _keys_at(model: type[BaseModel], location: Sequence[int | str]) -> list[str]:
    models = [model]
    for part in location:
        fields = [
            f for m in models for name, f in m.model_fields.items() if (f.alias or name) == part
        ]
        models = [inner for f in fields for inner in _models_in(f.annotation)] or models
    return list(
        dict.fromkeys(f.alias or name for m in models for name, f in m.model_fields.items())
    )


def _models_in(annotation: Any) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in typing.get_args(annotation):
        yield from _models_in(argument)
