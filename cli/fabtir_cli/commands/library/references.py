"""The list of `fabtir library`'s commands, and those that ask a site about its references."""

import argparse
from pathlib import Path

from fabtir.api import Reference
from fabtir.client import Client
from fabtir.client.workflows import audit_gases, imported_gases
from fabtir_cli.arguments.subcommands import (
    add_command,
    add_commands,
    follow_check,
    identifier,
    run_subcommand,
    show,
)
from fabtir_cli.commands.library import builtin, importing, judging, writing
from fabtir_cli.output.checks import failed, print_findings
from fabtir_cli.output.references import print_reference, print_references
from fabtir_cli.output.terminal import print_line


def configure(parser: argparse.ArgumentParser) -> None:
    commands = add_commands(parser)

    command = add_command(commands, "import", "add files or folders to a site", importing.run)
    importing.configure(command)

    command = add_command(commands, "list", "a site's references", _list)
    command.add_argument("gas", nargs="?", help="only this gas; default: all")

    command = add_command(commands, "show", "how one was recorded, and what its audit found", _show)
    command.add_argument("id", type=identifier, help="as `fabtir library list` shows it")
    command.add_argument(
        "--save", type=Path, metavar="FILE", help="write the file as it was imported"
    )

    command = add_command(commands, "audit", "audit a site's preferred references", _audit)
    command.add_argument("gas", nargs="?", help="only this gas; default: all")
    command.add_argument(
        "--engine",
        choices=("forward", "cls"),
        default="forward",
        help="cls adds the protocol's rules",
    )

    command = add_command(
        commands, "record", "record a reference from a cylinder, on the instrument itself", _record
    )
    command.add_argument("instrument", help="its id in the site file")
    command.add_argument("cylinder", help="one of the instrument's, with a single gas")
    command.add_argument("--cell", help="the cell to use; default: the first")
    command.add_argument(
        "--scans", type=int, help="scans of the gas, and as many of zero gas; default: 16"
    )
    command.add_argument("--no-wait", action="store_true", help="return once it is queued")

    for name, verb in (("prefer", "use"), ("withdraw", "no longer use")):
        summary = f"{verb} a reference in drafts that name none for its gas"
        command = add_command(commands, name, summary, _set_preference)
        command.set_defaults(preferred=name == "prefer")
        command.add_argument("id", type=identifier, help="as `fabtir library list` shows it")
        command.add_argument("--reason", required=True, help="why, for the audit log")

    builtin.add_commands(commands)
    judging.add_commands(commands)
    writing.add_commands(commands)


def run(args: argparse.Namespace) -> int | None:
    return run_subcommand(args)


def _list(client: Client, args: argparse.Namespace) -> None:
    references = sorted(client.references(gas=args.gas), key=_imported_first)
    show(args, references, print_references)


def _imported_first(reference: Reference) -> tuple[bool, str | None]:
    return reference.kind == "modelled", reference.gas


def _show(client: Client, args: argparse.Namespace) -> None:
    if args.save:
        content = client.reference_file(args.id)
        with args.save.open("xb") as file:
            file.write(content)
    show(args, client.reference(args.id), print_reference)


def _audit(client: Client, args: argparse.Namespace) -> int:
    gases = [args.gas] if args.gas else imported_gases(client)
    findings = audit_gases(client, gases, args.engine)
    if gases:
        show(args, findings, print_findings)
    else:
        show(args, findings, lambda _: print("Nothing has been imported: all is modelled."))
    return 1 if failed(findings) else 0


def _record(client: Client, args: argparse.Namespace) -> int:
    queued = client.record_reference(
        args.instrument, args.cylinder, cell=args.cell, scans=args.scans
    )
    return follow_check(client, args, queued)


def _set_preference(client: Client, args: argparse.Namespace) -> None:
    if args.preferred:
        reference = client.prefer_reference(args.id, reason=args.reason)
    else:
        reference = client.withdraw_reference(args.id, reason=args.reason)
    show(args, reference, _print_preference)


def _print_preference(reference: Reference) -> None:
    print_references([reference])
    print_line("Running methods are unchanged; `fabtir method draft METHOD` takes this up.")
