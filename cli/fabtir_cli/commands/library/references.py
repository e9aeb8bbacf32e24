"""`fabtir library`: the references of a running site, and the commands that work on local files."""

import argparse
from pathlib import Path

from fabtir_cli.arguments.subcommands import Remote, add_command, identifier
from fabtir_cli.commands.library import importing, offline
from fabtir_cli.output.checks import Json, failed, print_check, print_findings
from fabtir_cli.output.terminal import print_table, say


def configure(parser: argparse.ArgumentParser) -> None:
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    importing.configure(
        add_command(commands, "import", "add files or folders to a site", importing.run)
    )

    command = add_command(commands, "list", "a site's references", _list)
    command.add_argument("gas", nargs="?", help="default: all")

    command = add_command(commands, "show", "how one was recorded, and what its audit found", _show)
    command.add_argument("id", type=identifier, help="as `fabtir library list` shows it")
    command.add_argument(
        "--save", type=Path, metavar="FILE", help="write the file as it was imported"
    )

    command = add_command(commands, "audit", "audit a site's preferred references", _audit)
    command.add_argument("gas", nargs="?", help="default: all")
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
    command.add_argument("--cell", help="default: the first")
    command.add_argument(
        "--scans", type=int, help="of the gas, and as many of zero gas; default: 16"
    )
    command.add_argument("--no-wait", action="store_true", help="return once it is queued")

    for name, summary in (("prefer", "use"), ("withdraw", "no longer use")):
        command = add_command(
            commands, name, f"{summary} a reference in drafts that name none for its gas", _prefer
        )
        command.set_defaults(preferred=name == "prefer")
        command.add_argument("id", type=identifier, help="as `fabtir library list` shows it")
        command.add_argument("--reason", required=True, help="for the audit log")

    offline.add_commands(commands)


def run(args: argparse.Namespace) -> int | None:
    status: int | None = args.command(args)
    return status


def _list(remote: Remote, args: argparse.Namespace) -> None:
    found = sorted(
        remote.pages("references", gas=args.gas),
        key=lambda one: (one["kind"] == "modelled", one["gas"]),
    )
    remote.show(found, importing.print_references)


def _show(remote: Remote, args: argparse.Namespace) -> None:
    def page(reference: Json) -> None:
        facts = (
            (key, str(value)) for key, value in reference.items() if value and key != "findings"
        )
        print_table(("key", "value"), facts)
        print()
        print_findings(reference["findings"])

    if args.save:
        content = remote.client.request("GET", f"/api/v1/references/{args.id}/file").content
        with args.save.open("xb") as file:
            file.write(content)
    remote.show(remote.get(f"references/{args.id}"), page)


def _audit(remote: Remote, args: argparse.Namespace) -> int:
    # A gas at a time, since a large library would take longer than one request may.
    stored = (
        one["gas"]
        for one in remote.pages("references")
        if one["preferred"] and one["kind"] != "modelled"
    )
    gases = [args.gas] if args.gas else sorted(set(stored))
    findings = [
        one
        for gas in gases
        for one in remote.get("references/audit", gas=gas, engine=args.engine)["items"]
    ]
    remote.show(
        findings,
        print_findings if gases else lambda _: print("Nothing has been imported: all is modelled."),
    )
    return int(bool(failed(findings)))


def _record(remote: Remote, args: argparse.Namespace) -> int:
    recording = {key: getattr(args, key) for key in ("instrument", "cylinder", "cell", "scans")}
    check = remote.post("references/recordings", **recording)
    if not args.no_wait:
        return remote.follow(check)
    remote.show(check, print_check)
    return 0


def _prefer(remote: Remote, args: argparse.Namespace) -> None:
    def page(reference: Json) -> None:
        importing.print_references([reference])
        say("Running methods are unchanged; `fabtir method draft METHOD` takes this up.")

    remote.show(
        remote.post(
            f"references/{args.id}/preference", preferred=args.preferred, reason=args.reason
        ),
        page,
    )
