"""What the columns of a vendor's results table mean, from its header.

A column is one of three things:

- It has a *role*, such as the time or the status.
- It is a *channel*: the values of a gas, of a condition in the cell, or of something unknown.
- It is an *attribute* of the channel beside it, such as Calcmet's `Unit`.
"""

import contextlib
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache

from fabtir.errors import InputError
from fabtir.formats import delimited, units
from fabtir.gases import find_gas, get_gas
from fabtir.text.wording import excerpt

_DELIMITERS = "\t;,|"
# These bound the time that the patterns take on a line that is no header.
_MAX_HEADER_LENGTH = 50_000
_MAX_HEADING_LENGTH = 200

_MENTIONS_TIME = re.compile(r"date|time|datum|zeit", re.IGNORECASE)
_BRACKETED = re.compile(r"[(\[]([^()\[\]]*)[)\]]")
_BASIS = re.compile(r"(?<![a-z])(wet|dry)(?![a-z])", re.IGNORECASE)
# As in `SF6_ppb`, `CF4 in ppm` and `H2O%`.
_NAME_AND_UNIT = re.compile(r"(?P<name>.*?[^ _/])(?:[ _/]+(?:in )?|(?=%))(?P<unit>[^ _]+)")
_CONCENTRATION_SUFFIX = re.compile(r"[ _]conc(entration)?\.?$", re.IGNORECASE)
_FLUORINE = re.compile(r".F(?![a-z])")
# Columns that have a concentration's unit and are no concentration. Calcmet gives even its GPS
# position in ppm.
_NOT_A_GAS = re.compile(
    r"(?<![a-z])(sigma|err|std|sd\b|uncert|lod|loq|mdl|limit|resid|gps|humidity)", re.IGNORECASE
)

# The headings in these three tables are in lower case, and without anything but letters.
_ROLES = {
    "stamp": r"(local|utc)?(date(and)?time|timestamp)(local|utc)?",
    "date": r"(local|utc)?(date|datum)(local|utc)?",
    "time": r"(local|utc)?(time|zeit|uhrzeit)(local|utc)?",
    "status": r"status",
    "spectrum_file": r"spectrum(file)?(name)?",
    "other": r"line|libraryfile",
}
# Calcmet repeats these after each channel.
_ATTRIBUTES = ("unit", "compensation", "residual")
# By field of `Cell`. The first that a table has is taken. A portable analyser's cell is at the
# ambient pressure.
_CONDITIONS = {
    "temperature_k": (r"(sample|gas)?celltemp(erature)?", r"(sample|gas)?temp(erature)?"),
    "pressure_kpa": (r"(sample|gas)?cellpressure", r"(sample|gas)?pressure", r"ambientpressure"),
    "path_m": (r"(cell)?path(length)?",),
}


@dataclass(frozen=True)
class Channel:
    """A column of values.

    Its unit and basis stand in the header, or in the `attributes` columns of each row.
    """

    column: int  # from 0
    name: str  # the heading, less its unit and basis
    unit: str
    basis: str  # "wet", "dry" or empty
    attributes: dict[str, int] = field(default_factory=dict)  # the column of each


@dataclass(frozen=True)
class TableLayout:
    """Where each value stands in the rows under one header."""

    delimiter: str
    width: int  # the number of columns
    time_columns: tuple[int, ...]  # which, joined, give the date and the time of day
    is_utc: bool  # the heading says so
    roles: dict[str, int]  # the column of each
    gases: dict[str, Channel]  # by fabtir's name for the gas
    unknown: tuple[Channel, ...]  # perhaps of gases, if their unit is a concentration's
    conditions: dict[str, Channel]  # by field of Cell
    faults: tuple[str, ...]  # gas columns that cannot be used, and why


# Every row asks for its header's layout.
@lru_cache(maxsize=64)
def parse_header(names: str, unit_row: str = "") -> TableLayout | None:
    """The layout, if the line `names` is a header: it has a time column and names a gas."""
    if len(names) > _MAX_HEADER_LENGTH or not _MENTIONS_TIME.search(names):
        return None
    delimiter = max(_DELIMITERS, key=lambda candidate: len(delimited.cells(names, candidate)))
    headings = delimited.without_empty_end(delimited.cells(names.lstrip("#"), delimiter))
    unit_cells = delimited.padded(delimited.cells(unit_row, delimiter), len(headings))

    roles = _roles(headings)
    time_columns = _time_columns(roles)
    channels = _channels(headings, unit_cells)
    gases, faults = _gases(channels)
    if not time_columns or not (gases or faults):
        return None
    time_labels = [headings[column] + unit_cells[column] for column in time_columns]
    return TableLayout(
        delimiter=delimiter,
        width=len(headings),
        time_columns=time_columns,
        is_utc=any("utc" in label.casefold() for label in time_labels),
        roles=roles,
        gases=gases,
        unknown=tuple(filter(_is_unknown, channels)),
        conditions=_conditions(channels),
        faults=tuple(faults),
    )


def is_unit_row(cells: Sequence[str]) -> bool:
    """Whether a line under a header gives units: it has no number, and a concentration's unit."""
    if any(delimited.is_number(cell) for cell in cells):
        return False
    return any(units.is_concentration(cell.strip("[]")) for cell in cells)


def _letters(text: str) -> str:
    return re.sub(r"[^a-z]", "", text.casefold())


def _role(heading: str) -> str | None:
    name = _letters(_BRACKETED.sub("", heading))
    for role, pattern in _ROLES.items():
        if re.fullmatch(pattern, name):
            return role
    return None


def _roles(headings: list[str]) -> dict[str, int]:
    """The first column that has each role."""
    roles: dict[str, int] = {}
    for column, heading in enumerate(headings):
        if role := _role(heading):
            roles.setdefault(role, column)
    return roles


def _time_columns(roles: dict[str, int]) -> tuple[int, ...]:
    if "stamp" in roles:
        return (roles["stamp"],)
    return tuple(roles[role] for role in ("date", "time") if role in roles)


def _channels(headings: list[str], unit_cells: list[str]) -> list[Channel]:
    """Every column that has a heading and no role, with the attributes that go with it."""
    columns = list(enumerate(headings))
    if _attributes_come_first(headings):
        columns.reverse()
    channels: list[Channel] = []
    for column, heading in columns:
        attribute = _letters(heading)
        if attribute in _ATTRIBUTES:
            if channels and abs(column - channels[-1].column) <= len(_ATTRIBUTES):
                channels[-1].attributes.setdefault(attribute, column)
        elif heading and not _role(heading):
            channel = _channel(column, heading)
            if not channel.unit:
                channel = replace(channel, unit=unit_cells[column].strip("[]"))
            channels.append(channel)
    return channels


def _attributes_come_first(headings: list[str]) -> bool:
    """Whether attributes stand before their channel: the first has none to its left."""
    for column, heading in enumerate(headings):
        if _letters(heading) in _ATTRIBUTES:
            return column == 0 or _role(headings[column - 1]) is not None
    return False


def _channel(column: int, heading: str) -> Channel:
    """Take apart a heading such as `CF4 (ppm dry)`, `Methane (CH4) [ppb]` or `SF6_ppb`."""
    basis_word = _BASIS.search(heading)
    basis = basis_word[1].casefold() if basis_word else ""
    text = _BASIS.sub("", heading).strip(" _,")

    unit = _unit_in_brackets(text)
    name = _BRACKETED.sub(_keep_if_gas, text).strip(" _")
    if not unit:
        parts = _NAME_AND_UNIT.fullmatch(name[:_MAX_HEADING_LENGTH])
        if parts and _is_unit(parts["unit"]):
            name = parts["name"]
            unit = parts["unit"]
    return Channel(column, name, unit, basis)


def _unit_in_brackets(heading: str) -> str:
    """What the first brackets hold that is not the name of a gas."""
    for bracketed in _BRACKETED.finditer(heading):
        content = bracketed[1]
        if content.strip() and not find_gas(content):
            return content.strip(" ,")
    return ""


def _keep_if_gas(bracketed: re.Match[str]) -> str:
    content = bracketed[1]
    return f" {content}" if find_gas(content) else ""


def _is_unit(word: str) -> bool:
    # A mass concentration, such as mg/m3, is recognised so that it can be refused by name.
    if "g/" in word:
        return True
    converters = (units.ppm, units.kelvin, units.kilopascals, units.metres)
    return any(convert(1, word) is not None for convert in converters)


def _may_be_concentration(channel: Channel) -> bool:
    """Whether its unit is a concentration's, or is left to each row."""
    return "unit" in channel.attributes or units.is_concentration(channel.unit)


def _gas_name(channel: Channel) -> str | None:
    """fabtir's name for the channel's gas, if it has one.

    The heading is a listed gas, the formula of a fluorinated one, or words and then a listed gas.
    """
    name = _CONCENTRATION_SUFFIX.sub("", channel.name)
    if gas := find_gas(name):
        return gas.name

    # `ID`, `P1` and `CH1` (a channel) would pass for formulas too, so it must hold fluorine.
    if _FLUORINE.search(name) and _may_be_concentration(channel):
        with contextlib.suppress(InputError):
            return get_gas(name).name

    words, _, formula = name.replace("_", " ").rpartition(" ")
    gas = find_gas(formula) if words else None
    if gas is None:
        return None
    # Calcmet writes "Methane CH4". Elsewhere the words before a formula may be "detection limit".
    is_calcmet = bool(channel.attributes)
    return gas.name if is_calcmet or find_gas(words.strip()) == gas else None


def _gases(channels: list[Channel]) -> tuple[dict[str, Channel], list[str]]:
    """The channel of each gas, and why any other channel of a gas cannot be used."""
    candidates: dict[str, list[Channel]] = {}
    faults = []
    for channel in channels:
        gas = _gas_name(channel)
        is_row_number = channel.name == "No" and not channel.unit  # and not nitric oxide
        if gas and _may_be_concentration(channel):
            candidates.setdefault(gas, []).append(channel)
        elif gas and not is_row_number:
            unit = f"the unit {excerpt(channel.unit)}" if channel.unit else "no unit"
            faults.append(
                f"column {channel.column + 1} ({gas}) has {unit}; it must be ppm, ppb or vol-%"
            )

    gases = {}
    for gas, (first, *others) in candidates.items():
        if others:
            faults.append(
                f"columns {first.column + 1} and {others[0].column + 1} both give {gas}; "
                "export only one"
            )
        else:
            gases[gas] = first
    return gases, faults


def _is_unknown(channel: Channel) -> bool:
    return not _gas_name(channel) and not _NOT_A_GAS.search(channel.name)


def _conditions(channels: list[Channel]) -> dict[str, Channel]:
    conditions: dict[str, Channel] = {}
    for key, patterns in _CONDITIONS.items():
        for pattern in patterns:
            for channel in channels:
                if re.fullmatch(pattern, _letters(channel.name)):
                    conditions.setdefault(key, channel)
    return conditions
