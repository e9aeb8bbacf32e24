"""The rows of a vendor's results table, in ppm, kelvin, kPa and metres."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import NamedTuple

from fabtir.errors import InputError
from fabtir.flow import Basis
from fabtir.formats import results_headings, timestamps, units
from fabtir.formats.delimited import MISSING, Numbers
from fabtir.formats.hints import DateOrder
from fabtir.formats.results_header import Channel, TableLayout, unknown_gas
from fabtir.formats.results_keys import TableKeys
from fabtir.formats.results_values import NO_LIMIT, Value, of_best_range, ordinary_ppm, read_value
from fabtir.spectroscopy.data import Cell
from fabtir.text.wording import excerpt

_BASES: dict[str, Basis] = {"wet": "wet", "dry": "dry"}
_GOOD_STATUS = ("", "ok", "0", "good", "valid", "normal", "正常", "정상")
_UNKNOWN_CELL = Cell()
# By field of `Cell`.
_CONVERTERS: dict[str, Callable[[float, str], float | None]] = {
    "temperature_k": units.kelvin,
    "pressure_kpa": units.kilopascals,
    "path_m": units.metres,
}


@dataclass(frozen=True)
class Row:
    """The vendor's result for one spectrum.

    A gas whose cell is empty or bad is absent from `ppm`. A non-detect is 0 there, and has a limit
    or the flag "no_limit".
    """

    line: int
    time: datetime  # local, unless the table gives a zone
    ppm: dict[str, float]
    basis: dict[str, Basis]  # where the table says
    residual: dict[str, float]  # of each gas's fit, where the table says
    status: str  # in the vendor's words
    cell: Cell
    spectrum_file: str
    detection_limit_ppm: dict[str, float] = field(default_factory=dict)  # where it is known
    gas_flags: dict[str, tuple[str, ...]] = field(default_factory=dict)  # of those that have any
    sample_line: str = ""  # in the vendor's words

    @property
    def ok(self) -> bool:
        """False if the vendor's software reported anything but success."""
        return self.status.casefold().rstrip(".") in _GOOD_STATUS

    def on_one_basis(self, unstated: Basis) -> tuple["Row", Basis]:
        """The row with all its gases on one basis, and which. `unstated` is the table's habit.

        They are made wet if the row says how much water there is, and water is a share of the wet
        gas unless the table itself says otherwise. With no water, a dry gas among wet ones keeps
        its value, and is flagged.
        """
        dry_gases = [
            gas for gas in self.ppm if gas != "H2O" and self.basis.get(gas, unstated) == "dry"
        ]
        if not dry_gases:
            return self, "wet"
        if len(dry_gases) == len(self.ppm):
            return self, "dry"
        if "H2O" not in self.ppm:
            flagged = {gas: (*self.gas_flags.get(gas, ()), "dry_basis") for gas in dry_gases}
            return replace(self, gas_flags=self.gas_flags | flagged), "wet"

        water = 1e-6 * self.ppm["H2O"]
        dry_share = 1 - water
        if self.basis.get("H2O") == "dry":
            dry_gases.append("H2O")
            dry_share = 1 / (1 + abs(water))

        def made_wet(by_gas: dict[str, float]) -> dict[str, float]:
            return by_gas | {gas: by_gas[gas] * dry_share for gas in dry_gases if gas in by_gas}

        limits_ppm = made_wet(self.detection_limit_ppm)
        return replace(self, ppm=made_wet(self.ppm), detection_limit_ppm=limits_ppm), "wet"


class _Scale(NamedTuple):
    """What a channel's numbers mean. Either may be unknown."""

    ppm_per_unit: float | None
    basis: Basis | None


_NO_SCALE = _Scale(None, None)


def stamp(cells: list[str], layout: TableLayout) -> str:
    """The text of a row's date and time."""
    return " ".join([cells[column] for column in layout.time_columns if column < len(cells)])


class RowParser:
    """Reads the rows under one header.

    `limits_ppm` holds the last limit that the table stated for each gas, and is kept up to date.
    """

    def __init__(
        self,
        layout: TableLayout,
        keys: TableKeys,
        site_zone: str | None,
        limits_ppm: dict[str, float],
    ) -> None:
        self.layout = layout
        self._codes = keys.missing
        self._zone = results_headings.zone(layout.time_label, site_zone)
        self._limits_ppm = limits_ppm
        # By column, where no row can change it.
        self._fixed_scales = {
            channel.column: _scale(channel, [])
            for channels in layout.gases.values()
            for channel in channels
            if not channel.attributes
        }
        # The gases whose cell, if it holds an ordinary number, is all that there is to read.
        self._plain_scales = {
            gas: self._fixed_scales[channels[0].column]
            for gas, channels in layout.gases.items()
            if not keys.missing and _is_plain(channels)
        }

    def parse(
        self, line: int, cells: list[str], numbers: Numbers, order: DateOrder | None
    ) -> tuple[Row, list[str]]:
        """The row, which may have no gas, and what is wrong with any of its gases.

        Raises InputError if it has the wrong width or a bad time.
        """
        layout = self.layout
        if len(cells) < layout.width or any(cells[layout.width :]):
            raise InputError(f"has {len(cells)} cells, but the header has {layout.width}")
        time = timestamps.parse(stamp(cells, layout), order)
        if self._zone and time.tzinfo is None:
            time = time.replace(tzinfo=self._zone)

        row = Row(
            line=line,
            time=time,
            ppm={},
            basis={},
            residual={},
            status=_text(cells, layout.roles.get("status")),
            cell=_gas_cell(cells, layout, numbers),
            spectrum_file=_text(cells, layout.roles.get("spectrum_file")),
            sample_line=_text(cells, layout.roles.get("line")),
        )
        faults: list[str] = []
        for gas, channels in layout.gases.items():
            if not self._add_ordinary(row, gas, cells[channels[0].column], numbers):
                self._add_gas(row, gas, channels, cells, numbers, faults)
        for channel in layout.unknown:
            if results_headings.is_unit_of_gas(unit_of(channel, cells)):
                faults.append(unknown_gas(channel))
        if not row.ppm and not faults:
            faults.append("has no concentration")
        return row, faults

    def _add_ordinary(self, row: Row, gas: str, text: str, numbers: Numbers) -> bool:
        """Put a gas into the row by a short way, which serves nearly every cell, if it can."""
        ppm_per_unit, basis = self._plain_scales.get(gas, _NO_SCALE)
        ppm = ordinary_ppm(text, ppm_per_unit, numbers) if ppm_per_unit else None
        if ppm is None:
            return False
        row.ppm[gas] = ppm
        if basis:
            row.basis[gas] = basis
        return True

    def _add_gas(
        self,
        row: Row,
        gas: str,
        channels: tuple[Channel, ...],
        cells: list[str],
        numbers: Numbers,
        faults: list[str],
    ) -> None:
        """Put a gas into the row if it has a value, and add to `faults` whatever is wrong."""
        channel = channels[0]
        if channel.attributes and (fault := fault_of(gas, channel, cells)):
            faults.append(fault)
            return
        if len(channels) == 1 and channel.range_top_ppm is None:
            value = self._value(gas, channel, cells, numbers, faults)
        else:
            values = [self._value(gas, ranged, cells, numbers, faults) for ranged in channels]
            value = of_best_range(values, [ranged.range_top_ppm for ranged in channels])
        if value is None:
            return

        row.ppm[gas] = value.ppm
        if value.limit_ppm:
            row.detection_limit_ppm[gas] = value.limit_ppm
        if value.flags:
            row.gas_flags[gas] = value.flags
        if basis := self._scale_of(channel, cells).basis:
            row.basis[gas] = basis
        if "residual" in channel.attributes:
            residual = _optional(cells[channel.attributes["residual"]], numbers)
            if residual is not None:
                row.residual[gas] = residual

    def _scale_of(self, channel: Channel, cells: list[str]) -> _Scale:
        return self._fixed_scales.get(channel.column) or _scale(channel, cells)

    def _value(
        self, gas: str, channel: Channel, cells: list[str], numbers: Numbers, faults: list[str]
    ) -> Value | None:
        """One cell's value, with the best limit that is known for it."""
        ppm_per_unit = self._scale_of(channel, cells).ppm_per_unit
        if ppm_per_unit is None:
            return None
        try:
            value = read_value(cells[channel.column], ppm_per_unit, numbers, self._codes)
        except InputError as error:
            faults.append(f"{gas}: {error}")
            return None
        if value is None:
            return None
        if value.limit_ppm:
            self._limits_ppm[gas] = value.limit_ppm
            return value
        limit_ppm = channel.stated.detection_limit_ppm
        if NO_LIMIT in value.flags:
            limit_ppm = limit_ppm or self._limits_ppm.get(gas)
            return Value(0.0, limit_ppm) if limit_ppm else value
        return value._replace(limit_ppm=limit_ppm) if limit_ppm else value


def fault_of(gas: str, channel: Channel, cells: list[str]) -> str | None:
    """Which of the vendor's settings, as this row states them, rules a gas out."""
    unit = unit_of(channel, cells)
    if not units.is_concentration(unit):
        return f"{gas} has the unit {excerpt(unit)}; it must be ppm, ppb or vol-%"
    basis = basis_of(channel, cells)
    if basis not in _BASES and basis not in MISSING:
        return f"{gas} has the compensation {excerpt(basis)}; it must be wet or dry"
    return None


def unit_of(channel: Channel, cells: list[str]) -> str:
    """The channel's unit: the user's, the row's own, or else the header's."""
    return channel.stated.unit or _text(cells, channel.attributes.get("unit")) or channel.unit


def basis_of(channel: Channel, cells: list[str]) -> str:
    """The channel's basis, likewise. Calcmet's word may also tell of a correction for oxygen."""
    if channel.stated.basis:
        return channel.stated.basis
    compensation = _text(cells, channel.attributes.get("compensation")).casefold().rstrip(".")
    return compensation or channel.basis or units.basis(unit_of(channel, cells))


def _is_plain(channels: tuple[Channel, ...]) -> bool:
    """Whether a gas has one column, with no range, limit or further columns to heed."""
    channel, *others = channels
    has_bounds = channel.range_top_ppm is not None or channel.stated.detection_limit_ppm
    return not (others or channel.attributes or has_bounds)


def _scale(channel: Channel, cells: list[str]) -> _Scale:
    return _Scale(units.ppm(1, unit_of(channel, cells)), _BASES.get(basis_of(channel, cells)))


def _text(cells: list[str], column: int | None) -> str:
    """The text in a column that the table may not have."""
    return "" if column is None else cells[column]


def _optional(text: str, numbers: Numbers) -> float | None:
    """A value that no concentration depends on, and so is not worth a word."""
    try:
        value = numbers.read(text)
    except InputError:
        return None
    return value if math.isfinite(value) else None


def _gas_cell(cells: list[str], layout: TableLayout, numbers: Numbers) -> Cell:
    """The conditions that the row gives in a known unit, and with a possible value."""
    if not layout.conditions:
        return _UNKNOWN_CELL
    conditions = {}
    for key, channel in layout.conditions.items():
        reading = _optional(cells[channel.column], numbers)
        if reading is None:
            continue
        value = _CONVERTERS[key](reading, unit_of(channel, cells))
        if value is not None and 0 < value < math.inf:
            conditions[key] = value
    return Cell(**conditions)
