"""`fabtir scada`: the Modbus register and the OPC UA node of every live value."""

import argparse

from fabtir.api import ScadaMap, ScadaTag
from fabtir.text.spreadsheet import csv_lines
from fabtir_cli.arguments.remote import add_server_arguments, connect
from fabtir_cli.output.notices import say
from fabtir_cli.output.terminal import print_table


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--format", choices=("table", "csv", "json"), default="table", help="csv suits a tag import"
    )
    add_server_arguments(parser)


def run(args: argparse.Namespace) -> int:
    with connect(args) as client:
        found = client.scada()
    columns = list(ScadaTag.model_fields)
    rows = [[getattr(tag, column) for column in columns] for tag in found.tags]
    if args.format == "json":
        print(found.model_dump_json())
    elif args.format == "csv":
        print(csv_lines([columns, *rows], "\n"), end="")
    else:
        print_table(columns, [list(map(_plain, row)) for row in rows])
    _say_states(found)
    return int(any(server.problem for server in found.servers))


def _plain(cell: object) -> str:
    """With no thousands marks or rounding, since addresses and constants are copied from here."""
    if cell is None:
        return ""
    return f"{cell:.10g}" if isinstance(cell, float) else str(cell)


def _say_states(found: ScadaMap) -> None:
    if not found.servers:
        say("no server is on; add [scada.modbus] or [scada.opcua] to the site file")
    for server in found.servers:
        state = f"is not serving: {server.problem}" if server.problem else "is serving"
        say(f"{server.protocol} on {server.host}:{server.port} {state}")
    if any(tag.address is None for tag in found.tags):
        say("Modbus has no more registers, so the values with no address are only in OPC UA")
