"""`fabtir method`: draft, validate, activate and roll back the methods of a running site."""

import argparse
import sys
from pathlib import Path

from fabtir.api import MethodState, MethodVersion, Validation
from fabtir.client import Client
from fabtir.client.workflows import draft_from_file
from fabtir.errors import InputError
from fabtir.text.wording import one_of
from fabtir_cli.arguments.subcommands import (
    TIME_HELP,
    add_command,
    add_commands,
    first,
    identifier,
    run_subcommand,
    show,
)
from fabtir_cli.output.checks import failed, print_figures, print_findings, utc
from fabtir_cli.output.drift import print_drift, print_run
from fabtir_cli.output.terminal import print_line, print_table

_VALIDATED = {True: "passed", False: "FAILED", None: "not run"}


def configure(parser: argparse.ArgumentParser) -> None:
    commands = add_commands(parser)
    add_command(commands, "list", "every method, with its versions and activations", _list)

    command = add_command(commands, "show", "print a version as a method file", _show)
    _add_version(command, "the active one")

    command = add_command(
        commands, "draft", "store a new version; nothing uses it until it is activated", _draft
    )
    command.add_argument("method", type=identifier, help="its id in the site file")
    command.add_argument(
        "file",
        nargs="?",
        type=Path,
        help="a method file; default: the active version, with today's library",
    )

    command = add_command(
        commands, "validate", "cross-talk, linearity and the worst-case mixture", _validate
    )
    _add_version(command, "the newest that is for all its instruments")
    command.add_argument(
        "--range",
        nargs=3,
        action="append",
        default=[],
        metavar=("GAS", "LEAST", "MOST"),
        help="a gas's least and most, in ppm; repeatable",
    )
    command.add_argument(
        "--max-opd-cm",
        type=float,
        help="about 1 / resolution; default: the last scan's, or the method's",
    )
    command.add_argument(
        "--path-m",
        type=float,
        help="the optical path; default: the instrument's first cell, or the method's",
    )

    command = add_command(commands, "audit", "audit a version's references", _audit)
    _add_version(command, "the active one")

    command = add_command(
        commands,
        "activate",
        "analyse with a version from a stated time, with no restart",
        _activate,
    )
    command.add_argument("method", type=identifier, help="its id in the site file")
    command.add_argument("version", type=identifier, help="as `fabtir method list` shows it")
    command.add_argument(
        "--force", action="store_true", help="activate it although it has not passed validation"
    )
    _add_change(command)

    command = add_command(
        commands, "rollback", "go back to the version before the last activation", _roll_back
    )
    command.add_argument("method", type=identifier, help="its id in the site file")
    _add_change(command)

    command = add_command(
        commands,
        "characterize",
        "learn an instrument's steady traits from its archived scans, and draft what is new",
        _characterize,
    )
    command.add_argument("instrument", type=identifier, help="its id in the site file")
    command.add_argument("--start", help=f"{TIME_HELP}; default: as for a scheduled run")
    command.add_argument("--end", help="the end of the scans to take; default: now")
    command.add_argument("--no-wait", action="store_true", help="return once it is queued")

    command = add_command(commands, "traits", "what each characterization found", _traits)
    command.add_argument(
        "instrument", nargs="?", type=identifier, help="only this instrument; default: all"
    )
    command.add_argument("--limit", type=int, default=20, help="the newest so many; 0: all")


def run(args: argparse.Namespace) -> int | None:
    return run_subcommand(args)


def _add_version(command: argparse.ArgumentParser, default: str) -> None:
    command.add_argument("method", type=identifier, help="its id in the site file")
    command.add_argument("version", nargs="?", type=identifier, help=f"its id; default: {default}")


def _add_change(command: argparse.ArgumentParser) -> None:
    command.add_argument("--start", help=f"{TIME_HELP}; default: now")
    command.add_argument("--reason", required=True, help="why, for the audit log")


def _newest_version(client: Client, method_id: str) -> str:
    """The newest that is for all instruments, since the others are drafted unasked."""
    versions = _method(client, method_id).versions
    return [version for version in versions if version.instrument is None][-1].version


def _active_version(client: Client, method_id: str) -> str:
    """The active version, or the newest of a method that has none active."""
    method = _method(client, method_id)
    return method.active_version or method.versions[-1].version


def _method(client: Client, method_id: str) -> MethodState:
    known = {method.id: method for method in client.methods() if method.versions}
    if method_id not in known:
        raise InputError(f"there is no method {method_id!r}; {one_of(method_id, list(known))}")
    return known[method_id]


def _list(client: Client, args: argparse.Namespace) -> None:
    show(args, client.methods(), _print_methods)


def _show(client: Client, args: argparse.Namespace) -> None:
    version = args.version or _active_version(client, args.method)
    detail = client.method_version(args.method, version)
    show(args, detail, lambda _: print(detail.toml, end=""))


def _draft(client: Client, args: argparse.Namespace) -> None:
    if args.file:
        draft = draft_from_file(client, args.method, args.file)
    else:
        draft = client.draft_method(args.method)
    names = f"{args.method} {draft.version}"
    show(args, draft, lambda _: print(f"Drafted {names}. Next: fabtir method validate {names}"))


def _validate(client: Client, args: argparse.Namespace) -> int:
    try:
        range_ppm = {gas: (float(least), float(most)) for gas, least, most in args.range}
    except ValueError as error:
        raise InputError(f"--range takes a gas and two numbers: {error}") from None
    version = args.version or _newest_version(client, args.method)
    validation = client.validate_method(
        args.method, version, range_ppm=range_ppm, max_opd_cm=args.max_opd_cm, path_m=args.path_m
    )
    show(args, validation, _print_validation)
    return 0 if validation.passed else 1


def _audit(client: Client, args: argparse.Namespace) -> int:
    version = args.version or _active_version(client, args.method)
    findings = client.audit_method(args.method, version)
    show(args, findings, print_findings)
    return 1 if failed(findings) else 0


def _activate(client: Client, args: argparse.Namespace) -> None:
    method = client.activate_method(
        args.method, args.version, args.start, reason=args.reason, force=args.force
    )
    show(args, method, lambda _: _print_methods([method]))


def _roll_back(client: Client, args: argparse.Namespace) -> None:
    method = client.roll_back_method(args.method, args.start, reason=args.reason)
    show(args, method, lambda _: _print_methods([method]))


def _characterize(client: Client, args: argparse.Namespace) -> int:
    run = client.start_characterization(args.instrument, args.start, args.end)
    if not args.no_wait:
        print(f"Waiting for run {run.id}; it goes on if you stop waiting.", file=sys.stderr)
        run = client.wait_for_characterization(run.id)
    show(args, run, print_run)
    return 1 if run.outcome in ("too-few-scans", "failed") else 0


def _traits(client: Client, args: argparse.Namespace) -> None:
    runs = first(args.limit, client.characterizations, instrument=args.instrument)
    show(args, runs, print_drift)


def _print_methods(methods: list[MethodState]) -> None:
    _print_versions(methods)
    print()
    _print_activations(methods)
    for method in methods:
        if method.problem:
            print_line(f"The file of {method.id} was refused: {method.problem}")


def _print_versions(methods: list[MethodState]) -> None:
    header = (
        "method",
        "version",
        "",
        "validation",
        "drafted (UTC)",
        "by",
        "modelled references",
        "analysis revision",
    )
    rows = []
    for method in methods:
        for version in method.versions:
            row = (
                method.id,
                version.version,
                _standing(method, version),
                _VALIDATED[version.validated],
                utc(version.at),
                version.actor,
                " ".join(gas.name for gas in version.gases if gas.modelled),
                version.revision,
            )
            rows.append(row)
    print_table(header, rows)


def _standing(method: MethodState, version: MethodVersion) -> str:
    if version.instrument is None:
        return "active" if version.version == method.active_version else ""
    in_use = method.instrument_versions.get(version.instrument, method.active_version)
    return f"{'active ' if version.version == in_use else ''}for {version.instrument}"


def _print_activations(methods: list[MethodState]) -> None:
    rows = []
    for method in methods:
        for activation in method.activations:
            start = utc(activation.start) or "all time"
            reason = activation.reason
            if activation.rollback:
                reason = f"rollback: {reason}"
            if activation.instrument:
                reason = f"for {activation.instrument}: {reason}"
            rows.append((method.id, activation.version, start, activation.actor, reason))
    print_table(("method", "activated", "from (UTC)", "by", "reason"), rows)


def _print_validation(validation: Validation) -> None:
    _print_cross_talk(validation)
    print()
    _print_accuracy(validation)
    failures = failed(validation.figures)
    if failures:
        print()
        print_figures(failures)
    print()
    print_findings(
        finding
        for finding in validation.findings
        if not finding.passed and finding.rule not in ("note", "modelled")
    )
    modelled = [str(finding.gas) for finding in validation.findings if finding.rule == "modelled"]
    if modelled:
        print_line(f"Modelled, not measured: {' '.join(modelled)}")
    print(f"\nVersion {validation.version} {_VALIDATED[validation.passed]}.")


def _print_cross_talk(validation: Validation) -> None:
    print(
        "Cross-talk: what is read of each gas, in % of its least of interest, "
        "with one other alone at its most"
    )
    rows = []
    for present, (_, most_ppm) in validation.range_ppm.items():
        read_ppm = validation.cross_talk_ppm[present]
        percents = [
            None if gas == present else round(100 * read_ppm[gas] / least_ppm)
            for gas, (least_ppm, _) in validation.range_ppm.items()
        ]
        rows.append((f"{present} at {most_ppm:g} ppm", *percents))
    print_table(("", *validation.range_ppm), rows)


def _print_accuracy(validation: Validation) -> None:
    header = (
        "gas",
        "least ppm",
        "most ppm",
        "uncertainty ppm",
        "worst non-linearity %",
        "read in the mixture, ppm",
    )
    values = {
        (figure.name, figure.gas): float(f"{figure.value:.4g}") for figure in validation.figures
    }
    rows = []
    for gas, (least_ppm, most_ppm) in validation.range_ppm.items():
        uncertainty_ppm = values.get(("uncertainty", gas))
        non_linearity_percent = round(values["linearity", gas], 2) + 0  # adding 0 turns -0 into 0
        mixture_ppm = values["mixture", gas]
        rows.append((gas, least_ppm, most_ppm, uncertainty_ppm, non_linearity_percent, mixture_ppm))
    print_table(header, rows)
