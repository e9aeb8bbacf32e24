"""What a user says about a file that does not say it itself."""

import codecs
from typing import Literal

from pydantic import Field, field_validator

from fabtir.config.tomlfile import Table

AxisUnit = Literal["cm-1", "um", "nm", "points"]
ValueUnit = Literal[
    "absorbance", "transmittance", "percent-transmittance", "single-beam", "interferogram"
]
Use = Literal["spectrum", "interferograms"]
DateOrder = Literal["dmy", "mdy", "ymd"]


class Hints(Table):
    """What a file leaves open, for `read`. The message about an ambiguous file names the hint.

    Give only those that are needed, as in `Hints(decimal=",", quantity="absorbance")`. A hint
    overrides a text file's own labels. Each is also a key in a driver's `hints` table in the site
    file, and all but `date_order` are flags of the commands that read spectra.

    Attributes:
        decimal: "." or ",", where no number shows whether 1,234 has a decimal mark.
        axis_unit: "cm-1", "um" or "nm", where the axis has no unit and its range does not tell.
        quantity: "absorbance", "transmittance", "percent-transmittance", "single-beam" or
            "interferogram", where the values have no label and no telling baseline.
        encoding: A code page such as "cp932", for text that is neither Unicode nor Western.
        column: The heading of the column to read, or its number from 1, where text has several.
        date_order: "dmy", "mdy" or "ymd", where a results table has only dates like 01/02/2024.
        use: "spectrum" or "interferograms": which to analyse, where a file holds both.
    """

    decimal: Literal[".", ","] | None = Field(
        None, description="the decimal mark of numbers in text, where none of them shows it"
    )
    axis_unit: AxisUnit | None = Field(
        None, description="the unit of the first column or x axis, where its range does not tell"
    )
    quantity: ValueUnit | None = Field(
        None, description="what the values are, where no label or baseline tells"
    )
    encoding: str | None = Field(
        None,
        description="the code page of text that is neither Unicode nor Western, such as cp1251",
    )
    column: int | str | None = Field(
        None, description="the column of text to read: its heading, or its number from 1"
    )
    date_order: DateOrder | None = Field(
        None, description="the order of day, month and year, for a table with dates like 01/02/2024"
    )
    use: Use | None = Field(None, description="which to analyse, where a file holds both")

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str | None) -> str | None:
        if name is None:
            return None
        try:
            # Python also has codecs that are not for text, such as base64. Decoding refuses them.
            b"text".decode(codecs.lookup(name).name, errors="replace")
        except (LookupError, ValueError):
            raise ValueError(
                "must name a text encoding, such as utf-8, cp1252 or shift-jis"
            ) from None
        return name


def specify(key: str, choices: str) -> str:
    """The end of a message about an ambiguous file."""
    flag = key.replace("_", "-")
    return f"specify --{flag} (`{key}` in a site file's hints): {choices}"


SPECIFY_AXIS_UNIT = specify("axis_unit", "cm-1, um or nm")
