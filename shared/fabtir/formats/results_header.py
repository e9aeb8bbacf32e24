"""What the columns of a vendor's results table mean, from its header and the user's keys.

A column is one of three things:

- It has a *role*, such as the time or the status.
- It is a *channel*: the values of a gas, of a condition in the cell, or of something unknown.
- It is an *attribute* of the channel beside it, such as Calcmet's `Unit`.
"""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

from fabtir.config.spelling import fold
from fabtir.formats import delimited, units
from fabtir.formats import results_headings as headings
from fabtir.formats.results_keys import IGNORE, Column
from fabtir.gases import find_gas
from fabtir.text.wording import excerpt

# The key `columns`, in a form that a cache can hold.
ColumnKeys = tuple[tuple[str, Column], ...]

_DELIMITERS = "\t;,|"
_MAX_HEADER_LENGTH = 50_000  # bounds the time that a line takes which is no header
# Calcmet repeats these after each channel.
ATTRIBUTES = ("unit", "compensation", "residual")
# By field of `Cell`. The first that a table has is taken. A portable analyser's cell is at the
# ambient pressure.
_CONDITIONS = {
    "temperature_k": (r"(sample|gas)?celltemp(erature)?", r"(sample|gas)?temp(erature)?"),
    "pressure_kpa": (r"(sample|gas)?cellpressure", r"(sample|gas)?pressure", r"ambientpressure"),
    "path_m": (r"(cell)?path(length)?",),
}
# MKS writes its calibrations, then these two, then derived values and diagnostics.
_MKS_CONDITIONS = ("tempc", "pressureatm")
_HOW_TO_MAP = f'give its gas and unit in the driver\'s `columns`, or "{IGNORE}"'


@dataclass(frozen=True)
class Channel:
    """A column of values.

    Its unit and basis stand in the header, or in the `attributes` columns of each row.
    """

    column: int  # from 0
    heading: str
    name: str  # the heading, less its unit and basis
    unit: str
    basis: str  # "wet", "dry" or empty
    range_top_ppm: float | None = None  # of an MKS calibration
    is_derived: bool = False  # MKS worked it out from other columns
    stated: Column = field(default_factory=Column)  # what the user says, which outranks the table
    attributes: dict[str, int] = field(default_factory=dict)  # the column of each


@dataclass(frozen=True)
class TableLayout:
    """Where each value stands in the rows under one header."""

    delimiter: str
    headings: tuple[str, ...]
    time_columns: tuple[int, ...]  # which, joined, give the date and the time of day
    time_label: str  # their headings and units, which may name a zone
    roles: dict[str, int]  # the column of each
    gases: dict[str, tuple[Channel, ...]]  # by fabtir's name for the gas; lowest range first
    unknown: tuple[Channel, ...]  # perhaps of gases, if a row gives a concentration's unit
    derived: tuple[Channel, ...]
    conditions: dict[str, Channel]  # by field of Cell
    faults: dict[int, str]  # by column: why one that may be a gas cannot be used
    unread: tuple[int, ...]  # the columns that nothing is known or said about
    unmatched_keys: tuple[str, ...]  # those of `columns` that name no column

    @property
    def width(self) -> int:
        return len(self.headings)


class _Sorted(NamedTuple):
    """The channels, by what becomes of them."""

    gases: dict[str, tuple[Channel, ...]]
    unknown: list[Channel]
    faults: dict[int, str]


def parse_header(names: str, unit_row: str = "", keys: ColumnKeys = ()) -> TableLayout | None:
    """The layout, if the line `names` is a header: it has a time column and may name a gas."""
    if len(names) > _MAX_HEADER_LENGTH:
        return None
    # Every line is asked, so most must be turned away at little cost.
    if not headings.mentions_time(names) and not _has_stated_time(names, keys):
        return None
    return _parse_header(names, unit_row, keys)


def is_unit_row(cells: Sequence[str]) -> bool:
    """Whether a line under a header gives units: it has no number, and a concentration's unit."""
    if any(delimited.is_number(cell) for cell in cells):
        return False
    return any(units.is_concentration(cell.strip("[]")) for cell in cells)


def unknown_gas(channel: Channel) -> str:
    """The message for a concentration of something that is no known gas."""
    return (
        f"{excerpt(channel.name)} is not a gas that fabtir knows, so column {channel.column + 1} "
        f'is in no total; give its formula in the driver\'s `columns`, or "{IGNORE}"'
    )


def _has_stated_time(names: str, keys: ColumnKeys) -> bool:
    return any(
        stated.use in ("date", "time") and not key.isdigit() and fold(key) in fold(names)
        for key, stated in keys
    )


@lru_cache(maxsize=64)
def _parse_header(names: str, unit_row: str, keys: ColumnKeys) -> TableLayout | None:
    delimiter = max(_DELIMITERS, key=lambda candidate: len(delimited.cells(names, candidate)))
    cells = delimited.without_empty_end(delimited.cells(names.lstrip("#"), delimiter))
    texts = [cell[: headings.MAX_HEADING_LENGTH] for cell in cells]
    unit_cells = delimited.padded(delimited.cells(unit_row, delimiter), len(texts))
    stated, unmatched_keys = _stated_columns(texts, keys)

    column_roles = [_role(text, stated.get(column)) for column, text in enumerate(texts)]
    roles = _first_of_each_role(column_roles, stated)
    time_columns = _time_columns(roles, stated)
    if not time_columns or any(texts[column][:1].isdigit() for column in time_columns):
        return None
    channels = _channels(texts, column_roles, unit_cells, stated)
    conditions = _conditions(channels)
    gases, unknown, faults = _sort(channels)
    if not (gases or faults):
        return None
    unstated_times = [column for column in time_columns if column not in stated]
    return TableLayout(
        delimiter=delimiter,
        headings=tuple(texts),
        time_columns=time_columns,
        time_label=" ".join(f"{texts[column]} ({unit_cells[column]})" for column in unstated_times),
        roles=roles,
        gases=gases,
        unknown=tuple(unknown),
        derived=tuple(channel for channel in channels if channel.is_derived),
        conditions=conditions,
        faults=faults,
        unread=tuple(channel.column for channel in channels if _is_unread(channel, faults)),
        unmatched_keys=tuple(unmatched_keys),
    )


def _stated_columns(texts: list[str], keys: ColumnKeys) -> tuple[dict[int, Column], list[str]]:
    """What the user says of each column, and the keys that name none."""
    stated: dict[int, Column] = {}
    unmatched_keys = []
    folded = [fold(text) for text in texts]
    for key, column_key in keys:
        named = [column for column, text in enumerate(folded) if text == fold(key)]
        numbered = [column for column in range(len(texts)) if key == str(column + 1)]
        stated |= dict.fromkeys(named or numbered, column_key)
        if not (named or numbered) and column_key.use != IGNORE:
            unmatched_keys.append(key)
    return stated, unmatched_keys


def _role(text: str, stated: Column | None) -> str | None:
    if stated is None:
        return headings.role(text)
    # An ignored column stays a channel, so that its attributes do not pass to its neighbour.
    return None if stated.use in ("gas", IGNORE) else stated.use


def _first_of_each_role(
    column_roles: list[str | None], stated: dict[int, Column]
) -> dict[str, int]:
    """The column that has each role: the one that the user names, or else the first."""
    roles: dict[str, int] = {}
    for column in (*stated, *range(len(column_roles))):
        if role := column_roles[column]:
            roles.setdefault(role, column)
    return roles


def _time_columns(roles: dict[str, int], stated: dict[int, Column]) -> tuple[int, ...]:
    parts = tuple(roles[role] for role in ("date", "time") if role in roles)
    if "stamp" in roles and not any(column in stated for column in parts):
        return (roles["stamp"],)
    return parts


def _channels(
    texts: list[str],
    column_roles: list[str | None],
    unit_cells: list[str],
    stated: dict[int, Column],
) -> list[Channel]:
    """Every column that has a heading and no role, with the attributes that go with it."""
    names = [headings.letters(text) for text in texts]
    mks_end = _end_of_mks_calibrations(texts, names)
    columns = list(range(len(texts)))
    if _attributes_come_first(names, column_roles):
        columns.reverse()
    channels: list[Channel] = []
    for column in columns:
        if names[column] in ATTRIBUTES and column not in stated:
            if channels and abs(column - channels[-1].column) <= len(ATTRIBUTES):
                channels[-1].attributes.setdefault(names[column], column)
        elif (texts[column] or column in stated) and not column_roles[column]:
            channel = _channel(column, texts[column], unit_cells[column], mks_end)
            if column in stated:
                channel = replace(channel, stated=stated[column], is_derived=False)
            channels.append(channel)
    return [channel for channel in channels if channel.stated.use != IGNORE]


def _end_of_mks_calibrations(texts: list[str], names: list[str]) -> int | None:
    """The column of the cell's temperature, if the table is MKS's."""
    for column, pair in enumerate(pairwise(names)):
        if pair == _MKS_CONDITIONS:
            is_named_so = any(headings.take_apart(text).is_calibration for text in texts[:column])
            return column if is_named_so or names[0] == "spectrum" else None
    return None


def _attributes_come_first(names: list[str], column_roles: list[str | None]) -> bool:
    """Whether attributes stand before their channel: the first has none to its left."""
    for column, name in enumerate(names):
        if name in ATTRIBUTES:
            return column == 0 or column_roles[column - 1] is not None
    return False


def _channel(column: int, text: str, unit_cell: str, mks_end: int | None) -> Channel:
    heading = headings.take_apart(text, is_calibration=mks_end is not None and column < mks_end)
    implied_unit = "ppm" if heading.is_calibration else ""
    unit = heading.unit or unit_cell.strip("[]") or implied_unit
    is_after_conditions = mks_end is not None and column >= mks_end + len(_MKS_CONDITIONS)
    return Channel(
        column=column,
        heading=text,
        name=heading.name,
        unit=unit,
        basis=heading.basis,
        range_top_ppm=heading.range_top and units.ppm(heading.range_top, unit),
        is_derived=is_after_conditions and not heading.is_calibration,
    )


def _has_concentration_unit(channel: Channel) -> bool:
    """Whether its unit is a concentration's, or is left to each row."""
    unit = channel.stated.unit or channel.unit
    return "unit" in channel.attributes or units.is_concentration(unit)


def _gas_name(channel: Channel) -> str | None:
    if channel.stated.gas:
        return channel.stated.gas
    if channel.name == "No" and not channel.unit:
        return None  # a row's number, and not nitric oxide
    is_calcmet = bool(channel.attributes) and not headings.is_about_a_gas(channel.name)
    has_unit = _has_concentration_unit(channel)
    return headings.gas_name(channel.name, has_concentration_unit=has_unit, is_calcmet=is_calcmet)


def _sort(channels: list[Channel]) -> _Sorted:
    """Find each gas's channels, and a word for every other channel that may be a gas."""
    candidates: dict[str, list[Channel]] = {}
    unknown = []
    faults = {}
    for channel in channels:
        if channel.is_derived:
            continue
        gas = _gas_name(channel)
        if gas and _has_concentration_unit(channel):
            candidates.setdefault(gas, []).append(channel)
        elif not gas and headings.is_about_a_gas(channel.heading):
            continue
        elif not gas and "unit" in channel.attributes:
            unknown.append(channel)
        elif fault := _fault(channel, gas):
            faults[channel.column] = fault

    gases = {}
    for gas, own in candidates.items():
        tops_ppm = {channel.range_top_ppm for channel in own}
        if len(own) == 1 or (None not in tops_ppm and len(tops_ppm) == len(own)):
            gases[gas] = tuple(sorted(own, key=lambda channel: channel.range_top_ppm or 0))
            continue
        fault = (
            f"columns {own[0].column + 1} and {own[1].column + 1} both give {gas}; "
            f'set all but one to "{IGNORE}" in the driver\'s `columns`'
        )
        faults |= {channel.column: fault for channel in own}
    return _Sorted(gases, unknown, faults | _lone_derived_gases(channels, candidates))


def _is_unread(channel: Channel, faults: Collection[int]) -> bool:
    is_known = channel.unit or channel.attributes or channel.is_derived or _gas_name(channel)
    return not is_known and channel.column not in faults


def _fault(channel: Channel, gas: str | None) -> str | None:
    """Why a channel cannot be used, if it may be a gas."""
    number = channel.column + 1
    if gas:
        unit = f"the unit {excerpt(channel.unit)}" if channel.unit else "no unit"
        return f"column {number} ({gas}) has {unit}; it must be ppm, ppb or vol-%: {_HOW_TO_MAP}"
    if _has_concentration_unit(channel):
        return unknown_gas(channel)
    if headings.may_be_gas(f"{channel.heading} {channel.unit}") or channel.stated != Column():
        return f"column {number}, {excerpt(channel.heading)}, may be a gas: {_HOW_TO_MAP}"
    return None


def _lone_derived_gases(channels: list[Channel], read: Collection[str]) -> dict[int, str]:
    """A word for each derived column whose gas no calibration gives."""
    faults = {}
    for channel in channels:
        first_word = re.split("[ _%]", channel.name)[0]
        gas = find_gas(first_word) if channel.is_derived else None
        if gas and gas.name not in read:
            faults[channel.column] = (
                f"column {channel.column + 1}, {excerpt(channel.heading)}, is one that MKS "
                f"derives, and no calibration gives {gas.name}: {_HOW_TO_MAP}"
            )
    return faults


def _conditions(channels: list[Channel]) -> dict[str, Channel]:
    conditions: dict[str, Channel] = {}
    for key, patterns in _CONDITIONS.items():
        for pattern in patterns:
            for channel in channels:
                if re.fullmatch(pattern, headings.letters(channel.name)):
                    conditions.setdefault(key, channel)
    return conditions
