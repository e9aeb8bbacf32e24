"""One row of a vendor's results table, in ppm, kelvin, kPa and metres."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import NamedTuple

from fabtir.errors import InputError
from fabtir.flow import Basis
from fabtir.formats import timestamps, units
from fabtir.formats.delimited import MISSING, Numbers
from fabtir.formats.hints import DateOrder
from fabtir.formats.results_header import Channel, TableLayout
from fabtir.spectroscopy.data import Cell
from fabtir.text.wording import excerpt

_BASES: dict[str, Basis] = {"wet": "wet", "dry": "dry"}
_GOOD_STATUS = ("", "ok", "0", "good", "valid", "normal")
# By field of `Cell`.
_CONVERTERS: dict[str, Callable[[float, str], float | None]] = {
    "temperature_k": units.kelvin,
    "pressure_kpa": units.kilopascals,
    "path_m": units.metres,
}
_MAX_PPM = 1.1e6  # a pure gas, with room for the analyser's error


@dataclass(frozen=True)
class Row:
    """The vendor's result for one spectrum. A gas whose cell is empty is absent from `ppm`."""

    line: int
    time: datetime  # local, unless the table gives a zone
    ppm: dict[str, float]
    basis: dict[str, Basis]  # where the table says
    residual: dict[str, float]  # of each gas's fit, where the table says
    status: str  # in the vendor's words
    cell: Cell
    spectrum_file: str

    @property
    def ok(self) -> bool:
        """False if the vendor's software reported anything but success."""
        return self.status.casefold().rstrip(".") in _GOOD_STATUS


class _GasEntry(NamedTuple):
    """What one row says of one gas."""

    ppm: float  # NaN if its cell is empty
    basis: Basis | None
    residual: float | None


class _UnusableGasError(Exception):
    """A setting of the vendor's rules a gas out. It would cost every row, so it costs none."""


def stamp(cells: list[str], layout: TableLayout) -> str:
    """The text of a row's date and time."""
    return " ".join(cells[column] for column in layout.time_columns if column < len(cells))


def parse_row(
    line: int, cells: list[str], layout: TableLayout, numbers: Numbers, order: DateOrder | None
) -> tuple[Row, list[str]]:
    """The row, and why any of its gases were left out.

    Raises InputError if it has the wrong width, a bad time, a bad concentration, or none at all.
    """
    if len(cells) < layout.width or any(cells[layout.width :]):
        raise InputError(f"has {len(cells)} cells, but the header has {layout.width}")
    time = timestamps.parse(stamp(cells, layout), order)
    if layout.is_utc and time.tzinfo is None:
        time = time.replace(tzinfo=UTC)

    ppm = {}
    basis = {}
    residual = {}
    left_out = []
    for gas, channel in layout.gases.items():
        try:
            entry = _gas_entry(gas, cells, channel, numbers)
        except _UnusableGasError as error:
            left_out.append(str(error))
            continue
        if math.isnan(entry.ppm):
            continue
        ppm[gas] = entry.ppm
        if entry.basis is not None:
            basis[gas] = entry.basis
        if entry.residual is not None:
            residual[gas] = entry.residual
    left_out += _unknown_gases(cells, layout)
    if not ppm:
        raise InputError("; ".join(left_out) or "has no concentration")

    row = Row(
        line=line,
        time=time,
        ppm=ppm,
        basis=basis,
        residual=residual,
        status=_text(cells, layout.roles.get("status")),
        cell=_gas_cell(cells, layout, numbers),
        spectrum_file=_text(cells, layout.roles.get("spectrum_file")),
    )
    return row, left_out


def _text(cells: list[str], column: int | None) -> str:
    """The text in a column that the table may not have."""
    return "" if column is None else cells[column]


def _attribute(cells: list[str], channel: Channel, name: str) -> str:
    return _text(cells, channel.attributes.get(name))


def _unit(cells: list[str], channel: Channel) -> str:
    """The channel's unit: the row's own, or else the header's."""
    return _attribute(cells, channel, "unit") or channel.unit


def _gas_entry(gas: str, cells: list[str], channel: Channel, numbers: Numbers) -> _GasEntry:
    unit = _unit(cells, channel)
    ppm_per_unit = units.ppm(1, unit)
    if ppm_per_unit is None:
        raise _UnusableGasError(f"{gas} has the unit {excerpt(unit)}; it must be ppm, ppb or vol-%")

    # Calcmet's word for the basis. It may also say that a value was corrected for oxygen.
    compensation = _attribute(cells, channel, "compensation").casefold().rstrip(".")
    compensation = compensation or channel.basis
    if compensation not in _BASES and compensation not in MISSING:
        raise _UnusableGasError(
            f"{gas} has the compensation {excerpt(compensation)}; it must be wet or dry"
        )

    return _GasEntry(
        ppm=_ppm(gas, cells[channel.column], ppm_per_unit, numbers),
        basis=_BASES.get(compensation),
        residual=_optional(_attribute(cells, channel, "residual"), numbers),
    )


def _ppm(gas: str, text: str, ppm_per_unit: float, numbers: Numbers) -> float:
    is_percent = ppm_per_unit == units.PPM_PER_PERCENT
    number = text.removesuffix("%").strip() if is_percent else text
    try:
        value = ppm_per_unit * numbers.read(number)
    except InputError as error:
        raise InputError(f"{gas}: {error}") from None
    if abs(value) > _MAX_PPM:
        raise InputError(f"{gas}: {excerpt(text)} is {value:g} ppm, which is more than a pure gas")
    return value


def _unknown_gases(cells: list[str], layout: TableLayout) -> list[str]:
    """A message for each column that has a concentration's unit, and names no known gas."""
    return [
        f"{excerpt(channel.name)} is not a gas that fabtir knows, so it is in no total; "
        "head a fluorinated gas's column with its plain formula, such as C3HF7"
        for channel in layout.unknown
        if units.is_concentration(_unit(cells, channel))
    ]


def _optional(text: str, numbers: Numbers) -> float | None:
    """A value that no concentration depends on, and so is not worth losing the row for."""
    try:
        value = numbers.read(text)
    except InputError:
        return None
    return value if math.isfinite(value) else None


def _gas_cell(cells: list[str], layout: TableLayout, numbers: Numbers) -> Cell:
    """The conditions that the row gives in a known unit, and with a possible value."""
    conditions = {}
    for key, channel in layout.conditions.items():
        reading = _optional(cells[channel.column], numbers)
        if reading is None:
            continue
        value = _CONVERTERS[key](reading, _unit(cells, channel))
        if value is not None and value > 0:
            conditions[key] = value
    return Cell(**conditions)
