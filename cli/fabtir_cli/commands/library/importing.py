"""`fabtir library import`: files and folders into a site's library, and on into its methods."""

import argparse
import sys
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NotRequired, TypedDict

from fabtir.api import Reference
from fabtir.client import Client
from fabtir.client.workflows import MethodUpdate, import_file, update_methods
from fabtir.errors import InputError
from fabtir.library import Metadata, ReferenceFile, inspect_reference
from fabtir.library.folders import Found, find_references
from fabtir.messages.library import MAX_IMPORT_BYTES
from fabtir_cli.arguments.subcommands import show
from fabtir_cli.commands.library.flags import STATED_FLAGS, flag, given
from fabtir_cli.output.checks import print_findings
from fabtir_cli.output.notices import say
from fabtir_cli.output.references import print_references, short_id
from fabtir_cli.output.terminal import print_line, progress

_IMPORT_FLAGS: dict[str, dict[str, Any]] = STATED_FLAGS | {
    "cas": {"help": "its CAS number"},
    "relative_uncertainty": {"type": float, "help": "one standard deviation, as a fraction"},
    "source": {"help": "who measured it"},
}


class _MethodReport(TypedDict):
    """One method in the outcome. It has no `version` if the site refused a step."""

    method: str
    version: NotRequired[str]
    activated: bool
    detail: str


@dataclass
class _Outcome:
    """What an import did. The fields are those of `--format json`."""

    imported: list[Reference] = field(default_factory=list)
    methods: list[_MethodReport] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)

    def is_whole(self) -> bool:
        """Whether there were files, and every one is stored, preferred and taken up."""
        if self.problems or not self.imported:
            return False
        all_preferred = all(reference.preferred for reference in self.imported)
        return all_preferred and all(report["activated"] for report in self.methods)


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "paths", nargs="+", type=Path, metavar="PATH", help="a reference file, or a folder of them"
    )
    parser.add_argument(
        "--no-activate", action="store_true", help="leave the running methods as they are"
    )
    group = parser.add_argument_group(
        "how the files were recorded, where their headers do not say or are wrong"
    )
    for key, options in _IMPORT_FLAGS.items():
        group.add_argument(flag(key), **options)


def run(client: Client, args: argparse.Namespace) -> int:
    stated = Metadata(**given(args, _IMPORT_FLAGS))
    outcome = _Outcome()
    for path in args.paths:
        for found in _find(path, stated):
            try:
                outcome.imported.append(_upload(client, found))
            except InputError as error:
                outcome.problems.append(str(error))
    if not args.no_activate:
        preferred = [reference for reference in outcome.imported if reference.preferred]
        gases = {reference.gas for reference in preferred if reference.gas}
        outcome.methods = [_report(update) for update in update_methods(client, gases)]
    show(args, outcome, _print_outcome)
    for problem in outcome.problems:
        say(f"not imported: {problem}")
    return 0 if outcome.is_whole() else 1


def _find(path: Path, stated: Metadata) -> Iterable[Found]:
    """A folder's files, or one file. Only for a single file is the user asked for what it lacks."""
    if path.is_dir():
        return progress(find_references(path, **stated.known()), None, "importing")
    try:
        return [Found(path, _read_whole(path, stated))]
    except InputError as error:
        return [Found(path, problem=str(error))]


def _read_whole(path: Path, stated: Metadata) -> ReferenceFile:
    """Read a file, and ask at a terminal for each fact that an import needs and it lacks."""
    file = ReferenceFile.read(path, **stated.known())
    lacking = _lacking(file)
    if lacking and not sys.stdin.isatty():
        flags = ", ".join(map(flag, lacking))
        raise InputError(
            f"{path}: the file does not give its {', '.join(lacking)}; specify {flags}"
        )
    while lacking:
        file = _ask(file, lacking[0])
        lacking = _lacking(file)  # an answer, such as the unit, can change what else is needed
    return file


def _lacking(file: ReferenceFile) -> tuple[str, ...]:
    contents = inspect_reference(file)
    if contents.metadata.gas:
        return contents.missing
    return ("gas", *contents.missing)


def _ask(file: ReferenceFile, key: str) -> ReferenceFile:
    """Ask until the answer is plausible. An empty one gives up."""
    options = _IMPORT_FLAGS[key]
    convert = options.get("type", str)
    choices = f" ({', '.join(options['choices'])})" if "choices" in options else ""
    prompt = f"{file.name} does not give its {key}{choices}: "
    while True:
        print(prompt, end="", file=sys.stderr, flush=True)
        answer = sys.stdin.readline().strip()
        if not answer:
            raise InputError(f"{file.name}: no {key} was given")
        try:
            return file.stating(**{key: convert(answer)})
        except (InputError, ValueError) as error:
            print(error, file=sys.stderr)


def _upload(client: Client, found: Found) -> Reference:
    if found.file is None:
        raise InputError(found.problem)
    if len(found.file.data) > MAX_IMPORT_BYTES:
        raise InputError(
            f"{found.path}: larger than the limit of {MAX_IMPORT_BYTES // 2**20} MiB for an import"
        )
    return import_file(client, found.file)


def _report(update: MethodUpdate) -> _MethodReport:
    if update.version is None:
        detail = f"is unchanged: {update.refusal}"
        return _MethodReport(method=update.method, activated=False, detail=detail)
    if update.activated:
        detail = f"uses them from now on, as version {update.version}"
    else:
        detail = (
            "is unchanged, since its draft failed validation; "
            f"see `fabtir method validate {update.method} {update.version}`"
        )
    return _MethodReport(
        method=update.method, version=update.version, activated=update.activated, detail=detail
    )


def _print_outcome(outcome: _Outcome) -> None:
    if outcome.imported:
        print_references(outcome.imported)
    remarks = []
    for reference in outcome.imported:
        for finding in reference.findings:
            if finding.rule == "note" or finding.passed is False:
                remarks.append(finding)
    if remarks:
        print()
        print_findings(remarks)
    for reference in outcome.imported:
        if not reference.preferred:
            print_line(
                f"{reference.name} is stored but not used; "
                f"if it is right, run `fabtir library prefer {short_id(reference)}`."
            )
    for report in outcome.methods:
        print_line(f"Method {report['method']} {report['detail']}.")
