"""`fabtir emissions`: totals from a running site."""

import argparse
import sys
from zoneinfo import ZoneInfo

from fabtir.api.emissions import EmissionRow, Emissions, Total
from fabtir.text.spreadsheet import csv_lines
from fabtir_cli.arguments import totals
from fabtir_cli.arguments.remote import add_server_arguments, connect
from fabtir_cli.output.terminal import print_table, say
from fabtir_cli.output.totals import interval, local, print_notes, rounded

_PLACES = ("point", "tool", "stack")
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
        help="gas (the default), point, tool or stack, and one of hour, day, month, year and run; such as month,gas",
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
    options = totals.rules_from(args) | {key: getattr(args, key) for key in (*_PLACES, "boundary")}
    with connect(args) as client:
        group_by = [key.lower() for key in args.group_by or ["gas"]]
        answer = client.emissions(*totals.range_from(args), group_by=group_by, **options)
    if args.format == "json":
        print(answer.model_dump_json())
    elif args.format == "csv":
        _print_csv(answer)
    else:
        _print(answer)


def _keys(answer: Emissions) -> list[str]:
    return [
        key
        for key in _KEYS
        if key in answer.group_by or any(getattr(row, key) for row in answer.rows)
    ]


def _print_csv(answer: Emissions) -> None:
    zone, keys = ZoneInfo(answer.timezone), [key for key in _keys(answer) if key != "start"]
    columns = [*keys, *(name for name in Total.model_fields if name != "sigma_parts_kg"), "gwp"]
    lines: list[list[object]] = [["start", "end", *columns, "gwp_set"]]
    for row in answer.rows:
        times = (
            time.astimezone(zone) for time in (row.start or answer.start, row.end or answer.end)
        )
        lines.append([*times, *(getattr(row, name) for name in columns), answer.gwp_set])
    sys.stdout.write(csv_lines(lines).replace("\r\n", "\n"))
    for note in answer.notes:
        print(note, file=sys.stderr)


def _print(answer: Emissions) -> None:
    zone, keys = ZoneInfo(answer.timezone), _keys(answer)
    print(
        f"Gas {_WHERE[answer.boundary]}, {local(answer.start, zone)} to {local(answer.end, zone)} ({zone.key})"
    )
    print(
        f"GWPs {answer.gwp_set}; gaps {answer.gaps}; non-detects {answer.non_detects}; ± is two standard deviations\n"
    )

    def labels(row: EmissionRow) -> list[object]:
        return [local(row.start, zone) if key == "start" else getattr(row, key) for key in keys]

    if answer.rows:
        rows = [[*labels(row), *_figures(row)] for row in answer.rows]
        total = ["total", *[""] * (len(keys) - 1), *_figures(answer.total)]
        print_table([*keys, *_FIGURES], [*rows, total] if keys else rows)
    else:
        print("No readings count in this range. That is not a measurement of zero.")
    print_notes(answer.notes, answer.recomputing)
    if answer.gases_without_gwp:
        say(f"No {answer.gwp_set} GWP, so not in any CO2e: {', '.join(answer.gases_without_gwp)}.")


def _figures(total: Total) -> list[object]:
    masses = map(rounded, (total.measured_kg, total.estimated_kg, total.mass_kg))
    co2e = "no GWP" if total.co2e_kg is None else rounded(total.co2e_kg / 1000)
    coverage, marks = round(100 * total.coverage, 1), " ".join(total.marks)
    return [
        *masses,
        interval(total.sigma_kg),
        co2e,
        interval(total.sigma_co2e_kg, 1e-3),
        coverage,
        marks,
    ]
