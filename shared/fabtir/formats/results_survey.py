"""Says in words how each column of a results table is read."""

from pathlib import Path
from typing import NamedTuple

from fabtir.flow import Basis
from fabtir.formats import delimited, results_headings
from fabtir.formats.hints import Hints
from fabtir.formats.results import first_lines
from fabtir.formats.results_header import ATTRIBUTES, Channel, TableLayout, unknown_gas
from fabtir.formats.results_keys import TableKeys
from fabtir.formats.results_lines import Habits, LineReader
from fabtir.formats.results_rows import basis_of, fault_of, unit_of

_ROLES = {
    "status": "the status",
    "spectrum_file": "the spectrum's file",
    "line": "the sample line",
}
_CONDITIONS = {
    "temperature_k": "the cell's temperature",
    "pressure_kpa": "the cell's pressure",
    "path_m": "the cell's path",
}


class ColumnReading(NamedTuple):
    """How one column is read."""

    number: int  # from 1
    heading: str
    meaning: str
    is_fault: bool  # it may be a gas, and is in no total


def survey(
    path: Path, hints: Hints, keys: TableKeys, unstated_basis: Basis, site_zone: str
) -> list[ColumnReading]:
    """Each column under the table's first header, less those that only describe their neighbour.

    Some tables give units in each row, so there is nothing to say until there is one.
    """
    reader = LineReader(Habits(), hints, keys, site_zone)
    lines = reader.data_lines(first_lines(path, hints), 1)
    if not lines:
        return []
    layout = lines[0].parser.layout
    cells = delimited.padded(lines[0].cells, layout.width)
    meanings = _meanings_of_other_columns(layout, site_zone)
    faults = dict(layout.faults)
    for channel in layout.unknown:
        if results_headings.is_unit_of_gas(unit_of(channel, cells)):
            faults[channel.column] = unknown_gas(channel)
    for gas, channels in layout.gases.items():
        for channel in channels:
            if fault := fault_of(gas, channel, cells):
                faults[channel.column] = fault
            meanings[channel.column] = _gas_meaning(gas, channel, cells, unstated_basis)

    meanings |= faults
    return [
        ColumnReading(column + 1, heading, meanings.get(column, "not read"), column in faults)
        for column, heading in enumerate(layout.headings)
        if results_headings.letters(heading) not in ATTRIBUTES or column in meanings
    ]


def _meanings_of_other_columns(layout: TableLayout, site_zone: str) -> dict[int, str]:
    zone = results_headings.zone(layout.time_label, site_zone) or site_zone
    meanings = {channel.column: "not read: MKS derives it" for channel in layout.derived}
    meanings |= dict.fromkeys(layout.time_columns, f"the time, in {zone} unless it names a zone")
    meanings |= {layout.roles[role]: text for role, text in _ROLES.items() if role in layout.roles}
    for key, channel in layout.conditions.items():
        meanings[channel.column] = _CONDITIONS[key]
    return meanings


def _gas_meaning(gas: str, channel: Channel, cells: list[str], unstated_basis: Basis) -> str:
    basis = basis_of(channel, cells)
    if basis not in ("wet", "dry"):
        basis = "wet" if gas == "H2O" else unstated_basis
    meaning = f"{gas} in {unit_of(channel, cells)}, {basis}"
    if channel.range_top_ppm:
        meaning += f", up to {channel.range_top_ppm:g} ppm"
    return meaning
