"""What the columns of a vendor's results table mean, from its header."""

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
_MAX_LINE = 50_000
_MENTIONS_TIME = re.compile(r"date|time|datum|zeit", re.IGNORECASE)
_BRACKETED = re.compile(r"[(\[]([^()\[\]]*)[)\]]")
_BASIS = re.compile(r"(?<![a-z])(wet|dry)(?![a-z])", re.IGNORECASE)
# Headings, in lower case and without anything but letters.
_ROLES = {
    "stamp": r"(local|utc)?(date(and)?time|timestamp)(local|utc)?",
    "date": r"(local|utc)?(date|datum)(local|utc)?",
    "time": r"(local|utc)?(time|zeit|uhrzeit)(local|utc)?",
    "status": r"status",
    "spectrum_file": r"spectrum(file)?(name)?",
    "other": r"line|libraryfile",
}
# Columns that have a concentration's unit and are no concentration. Calcmet gives even its GPS position in ppm.
_NOT_A_GAS = re.compile(
    r"(?<![a-z])(sigma|err|std|sd\b|uncert|lod|loq|mdl|limit|resid|gps|humidity)", re.IGNORECASE
)
_ATTRIBUTES = ("unit", "compensation", "residual")  # Calcmet repeats these after each channel
# The first that a table has is taken. A portable analyser's cell is at the ambient pressure.
_CONDITIONS = {
    "temperature_k": (r"(sample|gas)?celltemp(erature)?", r"(sample|gas)?temp(erature)?"),
    "pressure_kpa": (r"(sample|gas)?cellpressure", r"(sample|gas)?pressure", r"ambientpressure"),
    "path_m": (r"(cell)?path(length)?",),
}


@dataclass(frozen=True)
class Channel:
    """A column of values. Its unit and basis stand in the header, or in the `attributes` columns of each row."""

    column: int
    name: str
    unit: str
    basis: str
    attributes: dict[str, int] = field(default_factory=dict)


@dataclass(frozen=True)
class TableLayout:
    delimiter: str
    width: int
    time_columns: tuple[int, ...]
    is_utc: bool
    roles: dict[str, int]
    gases: dict[str, Channel]
    unknown: tuple[Channel, ...]  # perhaps of gases, if their unit is a concentration's
    conditions: dict[str, Channel]  # by field of Cell
    faults: tuple[str, ...]  # gas columns that cannot be used, and why


@lru_cache(maxsize=64)
def layout(names: str, unit_row: str = "") -> TableLayout | None:
    """The layout, if the line `names` is a header: it has a time column and names a gas."""
    if len(names) > _MAX_LINE or not _MENTIONS_TIME.search(names):
        return None
    delimiter = max(_DELIMITERS, key=lambda candidate: len(delimited.cells(names, candidate)))
    headings = delimited.cells(names.lstrip("#"), delimiter)
    while headings and not headings[-1]:
        headings.pop()
    below = [*delimited.cells(unit_row, delimiter), *[""] * len(headings)]
    roles: dict[str, int] = {}
    for column, heading in enumerate(headings):
        if role := _role(heading):
            roles.setdefault(role, column)
    wanted = ("stamp",) if "stamp" in roles else ("date", "time")
    times = tuple(roles[role] for role in wanted if role in roles)
    channels = _channels(headings, below)
    gases, faults = _gases(channels)
    if not times or not (gases or faults):
        return None
    is_utc = any("utc" in (headings[column] + below[column]).casefold() for column in times)
    conditions = {
        key: channel
        for key, patterns in _CONDITIONS.items()
        for pattern in reversed(patterns)
        for channel in reversed(channels)
        if re.fullmatch(pattern, _letters(channel.name))
    }
    unknown = tuple(
        channel
        for channel in channels
        if not _gas_name(channel) and not _NOT_A_GAS.search(channel.name)
    )
    return TableLayout(
        delimiter, len(headings), times, is_utc, roles, gases, unknown, conditions, tuple(faults)
    )


def is_unit_row(cells: Sequence[str]) -> bool:
    return not any(map(delimited.is_number, cells)) and any(
        units.ppm(1, cell.strip("[]")) for cell in cells
    )


def _letters(text: str) -> str:
    return re.sub(r"[^a-z]", "", text.casefold())


def _role(heading: str) -> str | None:
    name = _letters(_BRACKETED.sub("", heading))
    return next((role for role, pattern in _ROLES.items() if re.fullmatch(pattern, name)), None)


def _channels(headings: list[str], below: list[str]) -> list[Channel]:
    columns = list(enumerate(headings))
    first = next((column for column, heading in columns if _letters(heading) in _ATTRIBUTES), None)
    if first is not None and (first == 0 or _role(headings[first - 1])):
        columns.reverse()  # here each channel's attributes stand before it
    channels: list[Channel] = []
    for column, heading in columns:
        attribute = _letters(heading)
        if attribute in _ATTRIBUTES:
            if channels and abs(column - channels[-1].column) <= len(_ATTRIBUTES):
                channels[-1].attributes.setdefault(attribute, column)
        elif heading and not _role(heading):
            channel = _channel(column, heading)
            channels.append(replace(channel, unit=channel.unit or below[column].strip("[]")))
    return channels


def _channel(column: int, heading: str) -> Channel:
    basis = _BASIS.search(heading)
    name = _BASIS.sub("", heading).strip(" _,")
    unit = next(
        (
            text.strip(" ,")
            for text in _BRACKETED.findall(name)
            if text.strip() and not find_gas(text)
        ),
        "",
    )
    name = _BRACKETED.sub(lambda match: f" {match[1]}" if find_gas(match[1]) else "", name).strip(
        " _"
    )
    if not unit and (
        suffix := re.fullmatch(r"(.*?[^ _/])(?:[ _/]+(?:in )?|(?=%))([^ _]+)", name[:200])
    ):
        converters = (units.ppm, units.kelvin, units.kilopascals, units.metres)
        if any(convert(1, suffix[2]) is not None for convert in converters) or "g/" in suffix[2]:
            name, unit = suffix[1], suffix[2]
    return Channel(column, name, unit, basis[1].casefold() if basis else "")


def _gas_name(channel: Channel) -> str | None:
    name = re.sub(r"(?i)[ _]conc(entration)?\.?$", "", channel.name)
    if gas := find_gas(name):
        return gas.name
    # `ID`, `P1` and `CH1` (a channel) would pass for formulas too, so it must hold fluorine.
    if re.search(r".F(?![a-z])", name) and (
        "unit" in channel.attributes or units.ppm(1, channel.unit)
    ):
        with contextlib.suppress(InputError):
            return get_gas(name).name
    # Calcmet writes "Methane CH4". Elsewhere the words before a formula may be "detection limit".
    words, _, formula = name.replace("_", " ").rpartition(" ")
    gas = find_gas(formula) if words else None
    return gas.name if gas and (channel.attributes or find_gas(words.strip()) == gas) else None


def _gases(channels: list[Channel]) -> tuple[dict[str, Channel], list[str]]:
    found: dict[str, list[Channel]] = {}
    faults = []
    for channel in channels:
        if not (gas := _gas_name(channel)):
            continue
        if "unit" in channel.attributes or units.ppm(1, channel.unit):
            found.setdefault(gas, []).append(channel)
        elif channel.unit or channel.name != "No":  # a row's number, not nitric oxide
            unit = f"the unit {excerpt(channel.unit)}" if channel.unit else "no unit"
            faults.append(
                f"column {channel.column + 1} ({gas}) has {unit}; it must be ppm, ppb or vol-%"
            )
    for gas, same in found.items():
        if len(same) > 1:
            faults.append(
                f"columns {same[0].column + 1} and {same[1].column + 1} both give {gas}; export only one"
            )
    return {gas: same[0] for gas, same in found.items() if len(same) == 1}, faults
