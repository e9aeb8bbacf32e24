"""Carries a measurement's optics and cell in a file's free text fields, so that converting loses neither."""

import json
from collections.abc import Mapping
from dataclasses import asdict

from pydantic import BaseModel, ConfigDict, ValidationError

from fabtir.errors import InputError
from fabtir.spectroscopy.data import Cell, Optics

KEY = "$FABTIR"
_VERSION = 1


class EmbeddedSettings(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    version: int = _VERSION
    optics: Optics = Optics()
    cell: Cell = Cell()


def dump(optics: Optics, cell: Cell) -> str:
    parts = {"optics": asdict(optics), "cell": asdict(cell)}
    known = {
        name: {key: value for key, value in part.items() if value is not None}
        for name, part in parts.items()
    }
    return json.dumps({"version": _VERSION} | known)


def load(fields: Mapping[str, str]) -> EmbeddedSettings | None:
    """What `dump` wrote under `KEY`, if this file came from fabtir."""
    if KEY not in fields:
        return None
    try:
        settings = EmbeddedSettings.model_validate_json(fields[KEY])
    except ValidationError:
        raise InputError(f"its {KEY} field is corrupt, or was written by a newer fabtir") from None
    if settings.version > _VERSION:
        raise InputError(
            f"its {KEY} field has version {settings.version}; upgrade fabtir to read it"
        )
    return settings
