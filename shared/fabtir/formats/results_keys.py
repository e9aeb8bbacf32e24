"""What a user says about a results table: the keys `columns`, `lines` and `missing`."""

from typing import Any, Literal, Self, get_args

from pydantic import Field, field_validator, model_validator

from fabtir.config.spelling import fold
from fabtir.config.tomlfile import Table
from fabtir.errors import InputError
from fabtir.flow import Basis
from fabtir.formats import units
from fabtir.gases import get_gas

IGNORE = "ignore"
ColumnUse = Literal["gas", "ignore", "date", "time", "line", "status"]


class Column(Table):
    """How to read one column. What it leaves open is taken from the heading.

    A plain word stands for `use`, or else for `gas`.
    """

    use: ColumnUse = Field(
        default="gas",
        description=(
            "What the column holds. `line` names the sample line, and a row whose `status` is not "
            "OK does not count."
        ),
    )
    gas: str | None = Field(
        default=None, description="The gas, where the heading does not give it."
    )
    unit: str | None = Field(
        default=None,
        description="`ppm`, `ppb`, `ppt` or `vol-%`, where the heading does not give it.",
    )
    basis: Basis | None = Field(
        default=None,
        description=(
            "Whether its values are shares of the wet or the dry gas, where the heading does not "
            "say."
        ),
    )
    detection_limit_ppm: float | None = Field(
        default=None,
        gt=0,
        le=1e6,
        description="The limit for cells such as `ND`, and for values below it.",
    )

    @model_validator(mode="before")
    @classmethod
    def _from_word(cls, given: Any) -> Any:
        if not isinstance(given, str):
            return given
        return {"use": fold(given)} if fold(given) in get_args(ColumnUse) else {"gas": given}

    @field_validator("gas")
    @classmethod
    def _known_gas(cls, name: str | None) -> str | None:
        try:
            return None if name is None else get_gas(name).name
        except InputError as error:
            raise ValueError(f'{error}; or write "{IGNORE}"') from None

    @field_validator("unit")
    @classmethod
    def _known_unit(cls, unit: str | None) -> str | None:
        if unit is not None and not units.is_concentration(unit):
            raise ValueError("must be ppm, ppb, ppt or vol-%")
        return unit

    @model_validator(mode="after")
    def _only_for_a_gas(self) -> Self:
        if self.use != "gas" and any((self.gas, self.unit, self.basis, self.detection_limit_ppm)):
            raise ValueError(f'use = "{self.use}" takes no other key')
        return self


class TableKeys(Table):
    """What a table's own header leaves open."""

    columns: dict[str, Column] = Field(
        default_factory=dict,
        description=(
            "How to read a results table's columns, each by its heading or its number from 1. This "
            "outranks the table's own words. On a site, a change applies from the next row on."
        ),
    )
    lines: dict[str, str] = Field(
        default_factory=dict,
        description=(
            'The point of each sample line in a results table, or `"ignore"`. A table with several '
            "lines is refused until each is here. A campaign's points are `exhaust` and `outlet`."
        ),
    )
    missing: tuple[float, ...] = Field(
        default=(),
        description="A logger's codes for no value, beyond the usual ones, such as `[-1]`.",
    )

    def point_of(self, sample_line: str) -> str | None:
        """What `lines` says of a sample line, in any letter case; None if it says nothing."""
        for name, point in self.lines.items():
            if fold(name) == fold(sample_line):
                return point
        return None
