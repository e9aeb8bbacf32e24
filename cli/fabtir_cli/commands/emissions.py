"""`fabtir emissions`: totals from a running site."""

import argparse
import sys
from zoneinfo import ZoneInfo

from fabtir.api import EmissionRow, Emissions, Total
from fabtir.text.spreadsheet import csv_lines
from fabtir_cli.arguments import totals
from fabtir_cli.arguments.remote import add_server_arguments, connect
from fabtir_cli.output.terminal import print_line, print_table
from fabtir_cli.output.totals import interval, local, print_notes, rounded

_PLACES = ("point", "tool", "stack")
# What a row can be of, in the order of the columns.
_KEYS = ("start", "stack", "tool", "point", "run", "gas")
_FIGURES = (
    "measured kg",
    "estimated kg",
    "total kg",
    "± kg",
    "t CO2e",
    "± t",
    "coverage %",
    "marks",
)
_WHERE = {"fab": "leaving the fab", "tool": "leaving the tools", "point": "at each point"}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--group-by",
        "--by",
        action="extend",
        type=totals.names,
        help="gas (the default), point, tool or stack, and one of hour, day, month, year and run; "
        "such as month,gas",
    )
    for place in _PLACES:
        parser.add_argument(
            f"--{place}", action="extend", type=totals.names, help=f"only these {place}s"
        )
    parser.add_argument("--boundary", choices=tuple(_WHERE), help="where gas is counted")
    parser.add_argument("--format", choices=("table", "csv", "json"), default="table")
    totals.add_range_arguments(parser)
    totals.add_rule_arguments(parser)
    add_server_arguments(parser)


def run(args: argparse.Namespace) -> None:
    group_by = [key.lower() for key in args.group_by or ["gas"]]
    with connect(args) as client:
        start, end = totals.range_from(args)
        emissions = client.emissions(
            start,
            end,
            group_by=group_by,
            point=args.point,
            tool=args.tool,
            stack=args.stack,
            boundary=args.boundary,
            **totals.rules_from(args),
        )
    if args.format == "json":
        print(emissions.model_dump_json())
    elif args.format == "csv":
        _print_csv(emissions)
    else:
        _print_readable(emissions)


def _keys(emissions: Emissions) -> list[str]:
    """The keys that need a column: those grouped by, and any other that a row has."""
    return [
        key
        for key in _KEYS
        if key in emissions.group_by or any(getattr(row, key) for row in emissions.rows)
    ]


def _print_csv(emissions: Emissions) -> None:
    zone = ZoneInfo(emissions.timezone)
    keys = [key for key in _keys(emissions) if key != "start"]
    figures = [name for name in Total.model_fields if name != "sigma_parts_kg"]
    columns = [*keys, *figures, "gwp"]
    lines: list[list[object]] = [["start", "end", *columns, "gwp_set", "gwp_source"]]
    for row in emissions.rows:
        start = (row.start or emissions.start).astimezone(zone)
        end = (row.end or emissions.end).astimezone(zone)
        values = [getattr(row, name) for name in columns]
        lines.append([start, end, *values, emissions.gwp_set, row.gwp_source])
    sys.stdout.write(csv_lines(lines).replace("\r\n", "\n"))
    for note in emissions.notes:
        print(note, file=sys.stderr)


def _print_readable(emissions: Emissions) -> None:
    zone = ZoneInfo(emissions.timezone)
    start = local(emissions.start, zone)
    end = local(emissions.end, zone)
    print(f"Gas {_WHERE[emissions.boundary]}, {start} to {end} ({zone.key})")
    print(
        f"GWPs {emissions.gwp_set}; gaps {emissions.gaps}; non-detects {emissions.non_detects}; "
        "± is two standard deviations\n"
    )
    if emissions.rows:
        _print_rows(emissions, zone)
    else:
        print("No readings count in this range. That is not a measurement of zero.")
    print_notes(emissions.notes, emissions.recomputing)
    if emissions.gases_without_gwp:
        gases = ", ".join(emissions.gases_without_gwp)
        print_line(f"No GWP, so not in any CO2e: {gases}.")


def _print_rows(emissions: Emissions, zone: ZoneInfo) -> None:
    keys = _keys(emissions)
    rows = [[*_labels(row, keys, zone), *_figures(row)] for row in emissions.rows]
    if keys:  # with none, the only row is the total
        blanks = [""] * (len(keys) - 1)
        rows.append(["total", *blanks, *_figures(emissions.total)])
    print_table([*keys, *_FIGURES], rows)


def _labels(row: EmissionRow, keys: list[str], zone: ZoneInfo) -> list[object]:
    return [local(row.start, zone) if key == "start" else getattr(row, key) for key in keys]


def _figures(total: Total) -> list[object]:
    """The cells under `_FIGURES`."""
    co2e_tonnes = "no GWP" if total.co2e_kg is None else rounded(total.co2e_kg / 1000)
    return [
        rounded(total.measured_kg),
        rounded(total.estimated_kg),
        rounded(total.mass_kg),
        interval(total.sigma_kg),
        co2e_tonnes,
        interval(total.sigma_co2e_kg, 1e-3),
        round(100 * total.coverage, 1),
        " ".join(total.marks),
    ]
