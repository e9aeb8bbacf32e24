"""Carries a measurement's optics and cell in a file's free text, so that converting keeps both."""

import json
from collections.abc import Mapping
from dataclasses import asdict

from pydantic import BaseModel, ConfigDict, ValidationError

from fabtir.errors import InputError
from fabtir.spectroscopy.data import Cell, Optics

KEY = "$FABTIR"  # JCAMP-DX leaves labels that start with $ to each program
_VERSION = 1


class EmbeddedSettings(BaseModel):
    """What fabtir adds to the JCAMP-DX and SPC files that it writes."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    version: int = _VERSION
    optics: Optics = Optics()
    cell: Cell = Cell()


def dump(optics: Optics, cell: Cell) -> str:
    """The text to store under `KEY`: JSON, without the values that are unknown."""
    return json.dumps({"version": _VERSION, "optics": _known(optics), "cell": _known(cell)})


def _known(part: Optics | Cell) -> dict[str, object]:
    return {key: value for key, value in asdict(part).items() if value is not None}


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
