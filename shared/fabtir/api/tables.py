"""Totals as a table: the words and the CSV that the gateway and the commands share."""

from datetime import datetime

from fabtir.api.emissions import Boundary, Emissions, Total
from fabtir.text.spreadsheet import csv_lines

# Every table of totals says one of these.
ABATEMENT: dict[Boundary, str] = {
    "fab": "after abatement",
    "tool": "before abatement",
    "point": "before abatement at tools and inlets, after it at outlets and stacks",
}

# What a row can be of, in the order of the columns.
_KEYS = ("start", "stack", "tool", "point", "run", "gas")
_TOTAL_FIELDS = [name for name in Total.model_fields if name != "sigma_parts_kg"]
# A program may read by position, so fields that came after `marks` go to the end of a line.
_FIRST_FIELDS = _TOTAL_FIELDS[: _TOTAL_FIELDS.index("marks") + 1]
_ADDED_FIELDS = _TOTAL_FIELDS[len(_FIRST_FIELDS) :]


def keys_of(emissions: Emissions) -> list[str]:
    """The keys that need a column: those grouped by, and any other that a row has."""
    return [
        key
        for key in _KEYS
        if key in emissions.group_by or any(getattr(row, key) for row in emissions.rows)
    ]


def emissions_csv(emissions: Emissions, line_end: str = "\r\n") -> str:
    """A header and a line for each row. The answer's notes stand at the end of the first row."""
    zone = emissions.zone
    keys = [key for key in keys_of(emissions) if key != "start"]
    header = ["start", "end", *keys, *_FIRST_FIELDS, "gwp", "gwp_set", "gwp_source"]
    header += ["counted", *_ADDED_FIELDS, "closed_periods", "notes"]

    records = []
    for row in emissions.rows:
        record = dict(row)
        record["start"] = (row.start or emissions.start).astimezone(zone)
        record["end"] = (row.end or emissions.end).astimezone(zone)
        record["gwp_set"] = emissions.gwp_set
        record["counted"] = ABATEMENT[emissions.boundary]
        record["closed_periods"] = _states(emissions, record["start"], record["end"])
        records.append(record)
    if not records and emissions.closed_periods:  # a line with no figures, for what was filed
        records.append({"closed_periods": _states(emissions, emissions.start, emissions.end)})
    if records:
        records[0]["notes"] = " ".join(emissions.notes)
    lines = [[record.get(name) for name in header] for record in records]
    return csv_lines([header, *lines], line_end)


def _states(emissions: Emissions, start: datetime, end: datetime) -> str:
    """How the closed periods that touch a row stand, such as `2025 changed`."""
    touched = (each for each in emissions.closed_periods if each.start < end and each.end > start)
    return "; ".join(f"{closed.period} {closed.state}" for closed in touched)
