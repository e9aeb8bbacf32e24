"""`fabtir site`: put an edited site file or method file in force, and list the past edits."""

import argparse
import json
import sys
import time

from fabtir.api import MethodEdit, SiteChange, SiteStanding, SiteVersion
from fabtir.client import Client
from fabtir.errors import InputError
from fabtir_cli.arguments.subcommands import (
    TIME_HELP,
    add_command,
    add_commands,
    run_subcommand,
    show,
)
from fabtir_cli.output.checks import utc
from fabtir_cli.output.terminal import print_line, print_table

_IN_PART_STATUS = 3  # as `fabtir status --check` has it: the command worked, and not all is well
_WAIT_S = 60.0  # for instruments to finish their scans; the change goes on after that
_LOOK_S = 0.5


def configure(parser: argparse.ArgumentParser) -> None:
    commands = add_commands(parser)

    summary = "show what the edited site file and method files change, and put that in force"
    command = add_command(commands, "apply", summary, _apply)
    command.add_argument("--dry-run", action="store_true", help="only show it")
    command.add_argument("--start", help=f"an earlier time from which it acts, {TIME_HELP}")
    command.add_argument("--reason", help="for the audit log; required with --start")
    command.add_argument("--force", action="store_true", help="take a method that fails validation")
    command.epilog = (
        "It takes the files that the site was started with. "
        f"The status is {_IN_PART_STATUS} if a service or a key is not yet as they have it."
    )

    add_command(commands, "history", "every version of the site file, oldest first", _history)


def run(args: argparse.Namespace) -> int | None:
    return run_subcommand(args)


def _apply(client: Client, args: argparse.Namespace) -> int:
    if args.start and not args.reason:
        raise InputError("--start changes totals of the past, so it needs a --reason")
    is_readable = args.format == "table"
    order = {"start": args.start, "reason": args.reason, "force": args.force}
    try:
        change = client.add_site_version(dry_run=True, **order)
    except InputError as error:
        raise InputError(f"{error}\nNothing was changed.") from None
    if is_readable:
        _print_change(change)
    standing = None
    if not args.dry_run:
        sys.stdout.flush()
        change = client.add_site_version(token=change.token, **order)
        standing = _wait_for_services(client)

    if not is_readable:
        answer = change.model_dump(mode="json")
        print(json.dumps(answer | {"standing": standing and standing.model_dump(mode="json")}))
    elif standing:
        _print_outcome(change, standing)
    elif change.version or change.methods:
        print("This was a dry run, so nothing was changed.")
    return _IN_PART_STATUS if standing and not _is_whole(standing) else 0


def _wait_for_services(client: Client) -> SiteStanding:
    deadline = time.monotonic() + _WAIT_S
    while True:
        standing = client.site_standing()
        is_under_way = any(service.state == "taking" for service in standing.services)
        if not is_under_way or time.monotonic() > deadline:
            return standing
        time.sleep(_LOOK_S)


def _is_whole(standing: SiteStanding) -> bool:
    return not standing.needs_restart and all(one.state == "taken" for one in standing.services)


def _print_change(change: SiteChange) -> None:
    if not change.version and not change.methods:
        print("The files are as they are in force.")
    if change.version:
        print("The site file:")
        for line in change.differences:
            print_line(f"  {line}")
    for method in change.methods:
        _print_method(method)
    if change.effects:
        rows = (
            (
                one.id or one.of,
                one.gas,
                one.before_kg,
                one.after_kg,
                one.before_co2e_kg,
                one.after_co2e_kg,
            )
            for one in change.effects
        )
        print("\nThe totals since the start that you gave:")
        print_table(("of", "gas", "kg before", "kg after", "kg CO2e before", "kg CO2e after"), rows)
    for key in change.needs_restart:
        print(f"{key} cannot change while the site runs; it acts at the next `fabtir up`.")
    for note in change.notes:
        print_line(f"Note: {note}.")


def _print_method(method: MethodEdit) -> None:
    if method.version == method.active_version:
        print(f"Method {method.method}: its file now gives the version that is active.")
        return
    verdict = "FAILS validation, and is forced" if method.failures else "passes validation"
    before = f" in place of {method.active_version}" if method.active_version else ""
    print(f"Method {method.method}: version {method.version}{before}, which {verdict}:")
    for line in (*method.differences, *method.failures):
        print_line(f"  {line}")


def _print_outcome(change: SiteChange, standing: SiteStanding) -> None:
    print()
    if change.version:
        since = utc(change.version.start)
        print(f"Version {change.version.number} of the site acts from {since} UTC.")
    for method in change.methods:
        print(f"Method {method.method} is at version {method.version}.")
    words = {"taken": "yes", "taking": "not yet", "behind": "NO", "absent": "NO"}
    rows = ((one.label, words[one.state], one.detail) for one in standing.services)
    print_table(("service", "has taken it", "remarks"), rows)
    if not _is_whole(standing):
        print("It is in force only in part. `fabtir status` says what is left.")


def _history(client: Client, args: argparse.Namespace) -> None:
    show(args, client.site_versions(), _print_versions)


def _print_versions(versions: list[SiteVersion]) -> None:
    for version in versions:
        since = f"from {utc(version.start)} UTC" if version.start else "for all earlier time"
        if version.replaces:
            since += f", in place of version {version.replaces}"
        stored = f"stored {utc(version.stored_at)} UTC by {version.author}"
        print_line(f"Version {version.number}, {since}; {stored}")
        if version.reason:
            print_line(f"  Reason: {version.reason}")
        for line in version.differences:
            print_line(f"  {line}")
