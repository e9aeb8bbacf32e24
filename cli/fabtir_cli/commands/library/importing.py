"""`fabtir library import`: files and folders into a site's library, and from there into its methods."""

import argparse
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from fabtir.errors import InputError
from fabtir.gases import same_gas
from fabtir.library import Metadata, ReferenceFile, inspect_reference
from fabtir.library.folders import Found, find_references
from fabtir.messages.library import MAX_IMPORT_BYTES
from fabtir_cli.arguments.subcommands import Remote
from fabtir_cli.commands.library.offline import STATED_FLAGS
from fabtir_cli.output.checks import Json, failed, print_findings
from fabtir_cli.output.terminal import print_table, progress, say

_STATED: dict[str, dict[str, Any]] = STATED_FLAGS | {
    "cas": {"help": "its CAS number"},
    "relative_uncertainty": {"type": float, "help": "one standard deviation, as a fraction"},
    "source": {"help": "who measured it"},
}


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
    for key, options in _STATED.items():
        group.add_argument(_flag(key), **options)


def run(remote: Remote, args: argparse.Namespace) -> int:
    stated = Metadata(**{key: getattr(args, key) for key in _STATED}).known()
    imported, problems = [], []
    for path in args.paths:
        files = (
            progress(find_references(path, **stated), None, "importing")
            if path.is_dir()
            else [_one(path, stated)]
        )
        for found in files:
            try:
                imported.append(_upload(remote, found))
            except InputError as error:
                problems.append(str(error))
    gases = {reference["gas"] for reference in imported if reference["preferred"]}
    methods = [] if args.no_activate else list(_update_methods(remote, gases))
    remote.show({"imported": imported, "methods": methods, "problems": problems}, _print_outcome)
    for problem in problems:
        print(f"fabtir: not imported: {problem}", file=sys.stderr)
    whole = all(one["preferred"] for one in imported) and all(one["activated"] for one in methods)
    return int(bool(problems) or not imported or not whole)


def _one(path: Path, stated: dict[str, Any]) -> Found:
    try:
        file = ReferenceFile.read(path, **stated)
        while lacking := _lacking(file):
            if not sys.stdin.isatty():
                flags = ", ".join(map(_flag, lacking))
                raise InputError(
                    f"{path}: the file does not give its {', '.join(lacking)}; specify {flags}"
                )
            file = _ask(file, lacking[0])
    except InputError as error:
        return Found(path, problem=str(error))
    return Found(path, file)


def _lacking(file: ReferenceFile) -> tuple[str, ...]:
    contents = inspect_reference(file)
    return (() if contents.metadata.gas else ("gas",)) + contents.missing


def _ask(file: ReferenceFile, key: str) -> ReferenceFile:
    choices = f" ({', '.join(_STATED[key]['choices'])})" if "choices" in _STATED[key] else ""
    while True:
        print(
            f"{file.name} does not give its {key}{choices}: ", end="", file=sys.stderr, flush=True
        )
        if not (answer := sys.stdin.readline().strip()):
            raise InputError(f"{file.name}: no {key} was given")
        try:
            return file.stating(**{key: _STATED[key].get("type", str)(answer)})
        except (InputError, ValueError) as error:
            print(error, file=sys.stderr)


def _upload(remote: Remote, found: Found) -> Json:
    if found.file is None:
        raise InputError(found.problem)
    if len(found.file.data) > MAX_IMPORT_BYTES:
        raise InputError(
            f"{found.path}: larger than the limit of {MAX_IMPORT_BYTES // 2**20} MiB for an import"
        )
    params = {"name": found.file.name, **found.file.known()}
    return remote.call("POST", "references", params=params, content=found.file.data)


def _update_methods(remote: Remote, gases: set[str]) -> Iterator[Json]:
    """Draft, validate and activate each running method that leaves one of these gases to the library."""
    for state in remote.get("methods")["items"]:
        id_, active = state["id"], state["active_version"]
        measured = [
            gas["name"]
            for one in state["versions"]
            if one["version"] == active
            for gas in one["gases"]
        ]
        if not any(same_gas(name, gas) for name in measured for gas in gases):
            continue
        try:
            version = remote.post(f"methods/{id_}/versions")["version"]
            if version != active:
                yield _validate_and_activate(remote, id_, version)
        except InputError as error:
            yield {"method": id_, "activated": False, "detail": f"is unchanged: {error}"}


def _validate_and_activate(remote: Remote, method: str, version: str) -> Json:
    report = remote.post(f"methods/{method}/versions/{version}/validation")
    if report["passed"]:
        remote.post(
            f"methods/{method}/activations", version=version, reason="references were imported"
        )
        detail = f"uses them from now on, as version {version}"
    else:
        detail = f"is unchanged, since its draft failed validation; see `fabtir method validate {method} {version}`"
    return {"method": method, "version": version, "activated": report["passed"], "detail": detail}


def _print_outcome(outcome: Json) -> None:
    imported = outcome["imported"]
    if imported:
        print_references(imported)
    if remarks := [
        f
        for one in imported
        for f in one["findings"]
        if f["rule"] == "note" or f["passed"] is False
    ]:
        print()
        print_findings(remarks)
    for one in (one for one in imported if not one["preferred"]):
        say(
            f"{one['name']} is stored but not used; if it is right, run `fabtir library prefer {one['id'][:12]}`."
        )
    for method in outcome["methods"]:
        say(f"Method {method['method']} {method['detail']}.")


def print_references(references: list[Json]) -> None:
    def row(one: Json) -> tuple[object, ...]:
        id_ = one["id"] if one["kind"] == "modelled" else one["id"][:12]
        span = "{:.0f}-{:.0f}".format(*one["range_per_cm"])
        state = one["temperature_k"], one["pressure_kpa"], one["resolution_per_cm"]
        audit = "FAIL" if failed(one["findings"]) else ""
        kind = "modelled" if one["modelled"] else one["kind"]
        return (
            id_,
            one["gas"],
            kind,
            span,
            *state,
            "yes" if one["preferred"] else "no",
            audit,
            one["name"],
        )

    header = ("id", "gas", "kind", "cm-1", "K", "kPa", "resolution", "preferred", "audit", "file")
    print_table(header, map(row, references))


def _flag(key: str) -> str:
    return f"--{key.replace('_', '-')}"
