"""`fabtir method`: draft, validate, activate and roll back the methods of a running site."""

import argparse
from pathlib import Path

from fabtir.config import tomlfile
from fabtir.config.spelling import local_path
from fabtir.errors import InputError
from fabtir.library import ReferenceFile, inspect_reference
from fabtir.methods import MethodDefinition
from fabtir.text.decoding import decode
from fabtir.text.wording import one_of
from fabtir_cli.arguments.subcommands import TIME_HELP, Remote, add_command, identifier
from fabtir_cli.output.checks import Json, failed, print_figures, print_findings, utc
from fabtir_cli.output.terminal import print_table, say

_VALIDATED = {True: "passed", False: "FAILED", None: "not run"}


def configure(parser: argparse.ArgumentParser) -> None:
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    add_command(commands, "list", "every method, with its versions and activations", _list)

    _add_version(
        add_command(commands, "show", "print a version as a method file", _show), "the active one"
    )

    command = add_command(
        commands, "draft", "store a new version; nothing uses it until it is activated", _draft
    )
    command.add_argument("method", type=identifier, help="its id in the site file")
    command.add_argument(
        "file", nargs="?", type=Path, help="default: the active version, with today's library"
    )

    command = add_command(
        commands, "validate", "cross-talk, linearity and the worst-case mixture", _validate
    )
    _add_version(command, "the newest")
    command.add_argument(
        "--range",
        nargs=3,
        action="append",
        default=[],
        metavar=("GAS", "LEAST", "MOST"),
        help="in ppm; repeatable",
    )
    command.add_argument(
        "--max-opd-cm", type=float, help="default: the last scan's, or the method's"
    )
    command.add_argument(
        "--path-m", type=float, help="default: the instrument's first cell, or the method's"
    )

    _add_version(
        add_command(commands, "audit", "audit a version's references", _audit), "the active one"
    )

    command = add_command(
        commands,
        "activate",
        "analyse with a version from a stated time, with no restart",
        _activate,
    )
    command.add_argument("method", type=identifier, help="its id in the site file")
    command.add_argument("version", type=identifier, help="as `fabtir method list` shows it")
    command.add_argument(
        "--force", action="store_true", help="although it has not passed validation"
    )
    _add_change(command)

    command = add_command(
        commands, "rollback", "go back to the version before the last activation", _roll_back
    )
    command.add_argument("method", type=identifier, help="its id in the site file")
    _add_change(command)


def run(args: argparse.Namespace) -> int | None:
    status: int | None = args.command(args)
    return status


def _add_version(command: argparse.ArgumentParser, default: str) -> None:
    command.add_argument("method", type=identifier, help="its id in the site file")
    command.add_argument("version", nargs="?", type=identifier, help=f"default: {default}")


def _add_change(command: argparse.ArgumentParser) -> None:
    command.add_argument("--start", help=f"{TIME_HELP}; default: now")
    command.add_argument("--reason", required=True, help="for the audit log")


def _route(remote: Remote, args: argparse.Namespace, newest: bool = False) -> str:
    version = args.version
    if version is None:
        known = {
            state["id"]: state for state in remote.get("methods")["items"] if state["versions"]
        }
        if args.method not in known:
            raise InputError(
                f"there is no method {args.method!r}; {one_of(args.method, list(known))}"
            )
        state = known[args.method]
        version = (not newest and state["active_version"]) or state["versions"][-1]["version"]
    return f"methods/{args.method}/versions/{version}"


def _list(remote: Remote, _: argparse.Namespace) -> None:
    remote.show(remote.get("methods")["items"], _print_methods)


def _print_methods(states: list[Json]) -> None:
    def row(state: Json, version: Json) -> tuple[object, ...]:
        modelled = " ".join(gas["name"] for gas in version["gases"] if gas["modelled"])
        active = "active" if version["version"] == state["active_version"] else ""
        drafted = utc(version["at"]), version["actor"]
        return (
            state["id"],
            version["version"],
            active,
            _VALIDATED[version["validated"]],
            *drafted,
            modelled,
        )

    header = ("method", "version", "", "validation", "drafted (UTC)", "by", "modelled references")
    print_table(header, (row(state, version) for state in states for version in state["versions"]))
    print()
    rows = (
        (
            state["id"],
            a["version"],
            utc(a["start"]) or "all time",
            a["actor"],
            "rollback: " * a["rollback"] + a["reason"],
        )
        for state in states
        for a in state["activations"]
    )
    print_table(("method", "activated", "from (UTC)", "by", "reason"), rows)
    for state in (state for state in states if state["problem"]):
        say(f"The file of {state['id']} was refused: {state['problem']}")


def _show(remote: Remote, args: argparse.Namespace) -> None:
    remote.show(remote.get(_route(remote, args)), lambda version: print(version["toml"], end=""))


def _draft(remote: Remote, args: argparse.Namespace) -> None:
    text, files = None, {}
    if args.file:
        definition = tomlfile.validate(MethodDefinition, tomlfile.read(args.file), str(args.file))
        text = decode(args.file.read_bytes())
        for gas in definition.gas:
            stated = gas.recorded.model_dump(exclude_none=True)
            for name in (name for name in gas.references if not name.startswith("library:")):
                file = ReferenceFile.read(args.file.parent / local_path(name), **stated)
                # Stating no more than is needed keeps the version equal to that of the same file used offline.
                file = file if inspect_reference(file).metadata.gas else file.stating(gas=gas.name)
                params = {"name": file.name, "preferred": False, **file.known()}
                files[name] = remote.call("POST", "references", params=params, content=file.data)[
                    "id"
                ]
    version = remote.post(f"methods/{args.method}/versions", toml=text, files=files)
    names = f"{args.method} {version['version']}"
    remote.show(version, lambda _: print(f"Drafted {names}. Next: fabtir method validate {names}"))


def _validate(remote: Remote, args: argparse.Namespace) -> int:
    try:
        ranges = {gas: (float(least), float(most)) for gas, least, most in args.range}
    except ValueError as error:
        raise InputError(f"--range takes a gas and two numbers: {error}") from None
    route = f"{_route(remote, args, newest=True)}/validation"
    report = remote.post(route, range_ppm=ranges, max_opd_cm=args.max_opd_cm, path_m=args.path_m)
    remote.show(report, _print_validation)
    return int(not report["passed"])


def _print_validation(report: Json) -> None:
    ranges, matrix = report["range_ppm"], report["cross_talk_ppm"]
    print(
        "Cross-talk: what is read of each gas, in % of its least of interest, with one other alone at its most"
    )
    rows = (
        (
            f"{gas} at {most:g} ppm",
            *(None if to == gas else round(100 * matrix[gas][to] / ranges[to][0]) for to in ranges),
        )
        for gas, (_, most) in ranges.items()
    )
    print_table(("", *ranges), rows)
    values = {(one["name"], one["gas"]): float(f"{one['value']:.4g}") for one in report["figures"]}
    print()
    print_table(
        (
            "gas",
            "least ppm",
            "most ppm",
            "uncertainty ppm",
            "worst non-linearity %",
            "read in the mixture, ppm",
        ),
        (
            (
                gas,
                *span,
                values.get(("uncertainty", gas)),
                round(values["linearity", gas], 2) + 0,
                values["mixture", gas],
            )
            for gas, span in ranges.items()
        ),
    )
    if failures := failed(report["figures"]):
        print()
        print_figures(failures)
    print()
    print_findings(
        one
        for one in report["findings"]
        if not one["passed"] and one["rule"] not in ("note", "modelled")
    )
    if modelled := [one["gas"] for one in report["findings"] if one["rule"] == "modelled"]:
        say(f"Modelled, not measured: {' '.join(modelled)}")
    print(f"\nVersion {report['version']} {_VALIDATED[report['passed']]}.")


def _audit(remote: Remote, args: argparse.Namespace) -> int:
    findings = remote.get(f"{_route(remote, args)}/audit")["items"]
    remote.show(findings, print_findings)
    return int(bool(failed(findings)))


def _activate(remote: Remote, args: argparse.Namespace) -> None:
    order = {key: getattr(args, key) for key in ("version", "start", "reason", "force")}
    remote.show(
        remote.post(f"methods/{args.method}/activations", **order),
        lambda state: _print_methods([state]),
    )


def _roll_back(remote: Remote, args: argparse.Namespace) -> None:
    answer = remote.post(f"methods/{args.method}/rollback", start=args.start, reason=args.reason)
    remote.show(answer, lambda state: _print_methods([state]))
