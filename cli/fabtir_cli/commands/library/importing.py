"""`fabtir library import`: files and folders into a site's library, and on into its methods."""

import argparse
import sys
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NotRequired, TypedDict

from fabtir.api import Reference
from fabtir.client import Client
from fabtir.client.workflows import MethodUpdate, import_file, update_methods
from fabtir.errors import InputError
from fabtir.library import ReferenceFile, inspect_reference
from fabtir.library.contents import completed_from_name
from fabtir.library.folders import files_in, read_in_folder
from fabtir.library.reference import MetadataValues
from fabtir.messages.library import MAX_IMPORT_BYTES
from fabtir_cli.arguments.subcommands import show
from fabtir_cli.commands.library.flags import STATED_FLAGS, add_levels, flag, given, stated_of_each
from fabtir_cli.output.checks import failed, print_findings
from fabtir_cli.output.notices import say
from fabtir_cli.output.references import short_id
from fabtir_cli.output.terminal import print_line, print_table, progress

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


@dataclass(frozen=True)
class _FileReport:
    """One file in the outcome: the `id` that it is stored under, or else its `problem`."""

    path: str
    id: str | None = None
    problem: str | None = None


@dataclass
class _Outcome:
    """What an import did. The fields are those of `--format json`."""

    imported: list[Reference] = field(default_factory=list)
    methods: list[_MethodReport] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)
    files: list[_FileReport] = field(default_factory=list)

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
    add_levels(parser)
    group = parser.add_argument_group(
        "how the files were recorded, where their headers do not say or are wrong"
    )
    for key, options in _IMPORT_FLAGS.items():
        group.add_argument(flag(key), **options)


def run(client: Client, args: argparse.Namespace) -> int:
    paths: list[Path] = []
    for named in args.paths:
        paths += files_in(named) if named.is_dir() else [named]
    stated = stated_of_each(paths, given(args, _IMPORT_FLAGS), args.level)

    # A file that was named itself may be asked about, and a bar would hide the question.
    has_named_file = any(path in stated for path in args.paths)
    outcome = _Outcome()
    for path in stated if has_named_file else progress(stated, len(stated), "importing"):
        try:
            reference = _upload(client, _read(path, stated[path], was_named=path in args.paths))
        except InputError as error:
            outcome.problems.append(str(error))
            outcome.files.append(_FileReport(str(path), problem=str(error)))
        else:
            outcome.imported.append(reference)
            outcome.files.append(_FileReport(str(path), reference.id))
    if not args.no_activate:
        preferred = [reference for reference in outcome.imported if reference.preferred]
        gases = {reference.gas for reference in preferred if reference.gas}
        outcome.methods = [_report(update) for update in update_methods(client, gases)]
    show(args, outcome, _print_outcome)
    for problem in outcome.problems:
        say(f"not imported: {problem}")
    return 0 if outcome.is_whole() else 1


def _read(path: Path, stated: MetadataValues, *, was_named: bool) -> ReferenceFile:
    """Read a file. For one that was named itself, ask at a terminal for each fact that it lacks."""
    if was_named:
        file = completed_from_name(ReferenceFile.read(path, **stated))
    else:
        file = read_in_folder(path, stated)
    lacking = _lacking(file)
    if lacking and not (was_named and sys.stdin.isatty()):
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


def _upload(client: Client, file: ReferenceFile) -> Reference:
    if len(file.data) > MAX_IMPORT_BYTES:
        raise InputError(
            f"{file.name}: larger than the limit of {MAX_IMPORT_BYTES // 2**20} MiB for an import"
        )
    return import_file(client, file)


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
    stored = {reference.id: reference for reference in outcome.imported}
    header = ("file", "outcome", "id", "gas", "ppm", "path m", "K", "kPa")
    print_table(header, (_row(report, stored.get(report.id or "")) for report in outcome.files))
    remarks = []
    for reference in outcome.imported:
        for finding in reference.findings:
            if finding.rule == "note" or finding.passed is False:
                remarks.append(finding)
    if remarks:
        print()
        print_findings(remarks)
    print(f"\nTaken: {len(outcome.imported)} of {len(outcome.files)} files.")
    for reference in outcome.imported:
        if not reference.preferred:
            print_line(
                f"{reference.name} is stored but not used; "
                f"if it is right, run `fabtir library prefer {short_id(reference)}`."
            )
    for report in outcome.methods:
        print_line(f"Method {report['method']} {report['detail']}.")


def _row(report: _FileReport, reference: Reference | None) -> tuple[object, ...]:
    if reference is None:
        return (report.path, "not taken", *[None] * 6)
    outcome = "in use" if reference.preferred else "stored, not used"
    if reference.preferred and failed(reference.findings):
        outcome += ", with a failed check"
    return (
        report.path,
        outcome,
        short_id(reference),
        reference.gas,
        reference.concentration_ppm,
        reference.path_m,
        reference.temperature_k,
        reference.pressure_kpa,
    )
