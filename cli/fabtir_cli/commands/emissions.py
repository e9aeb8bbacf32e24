"""`fabtir emissions`: totals from a running site."""

import argparse
import sys

from fabtir.api import Emissions
from fabtir.api.tables import ABATEMENT, emissions_csv
from fabtir.text.wording import printable
from fabtir_cli.arguments import totals
from fabtir_cli.arguments.remote import add_server_arguments, connect
from fabtir_cli.output.terminal import print_line
from fabtir_cli.output.totals import headline, local, print_notes, print_totals, rules_line

_PLACES = ("point", "tool", "stack")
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
    parser.add_argument(
        "--format", choices=("table", "csv", "json"), default="table", help="how to print it"
    )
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
        sys.stdout.write(emissions_csv(emissions, line_end="\n"))
        for note in emissions.notes:
            print(printable(note), file=sys.stderr)
    else:
        _print_readable(emissions)


def _print_readable(emissions: Emissions) -> None:
    zone = emissions.zone
    start = local(emissions.start, zone)
    end = local(emissions.end, zone)
    where = f"{_WHERE[emissions.boundary]}, {ABATEMENT[emissions.boundary]}"
    print(f"Gas {where}, {start} to {end} ({zone.key})")
    print(rules_line(emissions), end="\n\n")
    if changed := [each.period for each in emissions.closed_periods if each.state == "changed"]:
        print(f"NO LONGER AS FILED: {', '.join(changed)}. The notes below say how, and why.\n")
    if emissions.total.unaccounted_s:
        print("INCOMPLETE: some time is unaccounted for. A note below says how much.\n")
    if emissions.rows:
        print(headline(emissions.total), end="\n\n")
        print_totals(emissions)
    else:
        print("No readings count in this range. That is not a measurement of zero.")
    print_notes(emissions.notes, emissions.recomputing)
    if emissions.gases_without_gwp:
        gases = ", ".join(emissions.gases_without_gwp)
        print_line(f"No GWP, so not in any CO2e: {gases}.")
