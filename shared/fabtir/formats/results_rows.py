"""One row of a vendor's results table, in ppm, kelvin, kPa and metres."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime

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
    residual: dict[str, float]
    status: str
    cell: Cell
    spectrum_file: str

    @property
    def ok(self) -> bool:
        """False if the vendor's software reported anything but success."""
        return self.status.casefold().rstrip(".") in _GOOD_STATUS


def stamp(cells: list[str], layout: TableLayout) -> str:
    return " ".join(cells[column] for column in layout.time_columns if column < len(cells))


def parse_row(
    line: int, cells: list[str], layout: TableLayout, numbers: Numbers, order: DateOrder | None
) -> tuple[Row, list[str]]:
    """The row, and why any of its gases were left out."""
    if len(cells) < layout.width or any(cells[layout.width :]):
        raise InputError(f"has {len(cells)} cells, but the header has {layout.width}")
    time = timestamps.parse(stamp(cells, layout), order)
    ppm, basis, residual, faults = {}, {}, {}, []
    for gas, channel in layout.gases.items():
        unit = _attribute(cells, channel, "unit") or channel.unit
        compensation = (
            _attribute(cells, channel, "compensation").casefold().rstrip(".") or channel.basis
        )
        # These two are the vendor's settings, and so would cost every row.
        if (ppm_per_unit := units.ppm(1, unit)) is None:
            faults.append(f"{gas} has the unit {excerpt(unit)}; it must be ppm, ppb or vol-%")
        elif compensation not in _BASES and compensation not in MISSING:
            faults.append(
                f"{gas} has the compensation {excerpt(compensation)}; it must be wet or dry"
            )
        elif not math.isnan(value := _ppm(gas, cells[channel.column], ppm_per_unit, numbers)):
            ppm[gas] = value
            if compensation in _BASES:
                basis[gas] = _BASES[compensation]
            if (size := _optional(_attribute(cells, channel, "residual"), numbers)) is not None:
                residual[gas] = size
    for channel in layout.unknown:
        if units.ppm(1, _attribute(cells, channel, "unit") or channel.unit):
            faults.append(
                f"{excerpt(channel.name)} is not a gas that fabtir knows, so it is in no total; "
                "head a fluorinated gas's column with its plain formula, such as C3HF7"
            )
    if not ppm:
        raise InputError("; ".join(faults) or "has no concentration")
    status, spectrum_file = (
        cells[layout.roles[r]] if r in layout.roles else "" for r in ("status", "spectrum_file")
    )
    time = time.replace(tzinfo=UTC) if layout.is_utc and time.tzinfo is None else time
    return Row(
        line, time, ppm, basis, residual, status, _cell(cells, layout, numbers), spectrum_file
    ), faults


def _attribute(cells: list[str], channel: Channel, name: str) -> str:
    return cells[channel.attributes[name]] if name in channel.attributes else ""


def _ppm(gas: str, text: str, ppm_per_unit: float, numbers: Numbers) -> float:
    try:
        value = ppm_per_unit * numbers.read(
            text.removesuffix("%").strip() if ppm_per_unit == 1e4 else text
        )
    except InputError as error:
        raise InputError(f"{gas}: {error}") from None
    if abs(value) > _MAX_PPM:
        raise InputError(f"{gas}: {excerpt(text)} is {value:g} ppm, which is more than a pure gas")
    return value


def _optional(text: str, numbers: Numbers) -> float | None:
    """A value that no concentration depends on, and so is not worth losing the row for."""
    try:
        value = numbers.read(text)
    except InputError:
        return None
    return value if math.isfinite(value) else None


def _cell(cells: list[str], layout: TableLayout, numbers: Numbers) -> Cell:
    values = {}
    for key, channel in layout.conditions.items():
        if (reading := _optional(cells[channel.column], numbers)) is not None:
            value = _CONVERTERS[key](reading, _attribute(cells, channel, "unit") or channel.unit)
            values[key] = value if value and value > 0 else None
    return Cell(**values)
