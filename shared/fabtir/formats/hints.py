"""What a user says about a file that does not say it itself."""

import codecs
from typing import Literal

from pydantic import Field, field_validator

from fabtir.config.tomlfile import Table

AxisUnit = Literal["cm-1", "um", "nm", "points"]
ValueUnit = Literal[
    "absorbance", "transmittance", "percent-transmittance", "single-beam", "interferogram"
]
DateOrder = Literal["dmy", "mdy", "ymd"]


class Hints(Table):
    """Each is a key in a site file's `hints` table, and a flag of the commands that read spectra."""

    decimal: Literal[".", ","] | None = Field(
        None, description="the decimal mark of numbers in text"
    )
    axis_unit: AxisUnit | None = Field(None, description="the unit of the first column or x axis")
    quantity: ValueUnit | None = Field(None, description="what the values are")
    encoding: str | None = Field(
        None, description="the code page of text that is not Unicode, such as cp1251"
    )
    column: int | str | None = Field(
        None, description="the column of text to read: its heading, or its number from 1"
    )
    date_order: DateOrder | None = Field(
        None, description="the order of day, month and year in a results table"
    )

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str | None) -> str | None:
        try:
            if name is not None:
                b"text".decode(codecs.lookup(name).name, errors="replace")
        except (LookupError, ValueError):
            raise ValueError(
                "must name a text encoding, such as utf-8, cp1252 or shift-jis"
            ) from None
        return name


def specify(key: str, choices: str) -> str:
    """The end of a message about an ambiguous file."""
    return f"specify --{key.replace('_', '-')} (`{key}` in a site file's hints): {choices}"
