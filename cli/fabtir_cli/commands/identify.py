"""`fabtir identify`: the gases that would explain a fit's residual."""

import argparse
import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, astuple, fields
from pathlib import Path

from fabtir.analysis import Analyzer, Candidate, Identifier
from fabtir.errors import InputError
from fabtir.library import ReferenceFile
from fabtir.library.collection import collect
from fabtir.library.folders import find_references
from fabtir.methods import load_method
from fabtir.methods.amend import write_amended
from fabtir_cli.arguments.scans import FileScan, Scans, add_scan_arguments
from fabtir_cli.output.notices import say
from fabtir_cli.output.readings import with_uncertainty
from fabtir_cli.output.terminal import print_csv_row, print_table

_MAX_PROBLEMS_SHOWN = 5  # a folder may hold thousands of files that are no references


def configure(parser: argparse.ArgumentParser) -> None:
    add_scan_arguments(parser)
    parser.add_argument("--engine", choices=["forward", "cls"], help="in place of the method's")
    parser.add_argument(
        "--format",
        choices=["table", "csv", "json"],
        default="table",
        help="json gives one line for each scan, with scores from 0 to 1",
    )
    parser.add_argument(
        "--library",
        type=Path,
        action="append",
        default=[],
        metavar="FOLDER",
        help="measured references to search; "
        "the built-in library stands in for the gases that they lack",
    )
    parser.add_argument(
        "--write",
        type=Path,
        metavar="NEW.toml",
        help="write the method with the likely gases added; no file is overwritten",
    )


def run(args: argparse.Namespace) -> int:
    if args.write and args.write.exists():
        raise InputError(f"--write {args.write} exists already; remove it, or name another file")
    if args.write and not args.write.parent.is_dir():
        raise InputError(f"--write {args.write}: the folder {args.write.parent} does not exist")
    analyzer = Analyzer(load_method(args.method), args.engine)
    paths: dict[ReferenceFile, Path] = {}
    library = collect(_references(args.library, paths))
    _report(library.problems)
    identifier = Identifier(analyzer, library.absorbers)
    scans = Scans(args, analyzer)

    def search(item: FileScan) -> Sequence[Candidate]:
        return identifier.identify(item.scan, item.background, item.cell)

    likely: dict[str, bool] = {}  # each likely gas, and whether its reference is modelled
    rows: list[Sequence[object]] = []
    if args.format == "csv":
        print_csv_row(["file", "index", *(field.name for field in fields(Candidate))])
    for item, candidates in scans.apply(search, "Searching"):
        likely |= {one.gas: one.modelled for one in candidates if one.likely}
        rows += _show(item, candidates, args.format)
    if rows:
        print_table(("file", "index", "gas", "fit %", "probability %", "ppm", "reference"), rows)
    if scans.done:
        references = {gas: [paths[file] for file in library.files.get(gas, [])] for gas in likely}
        _conclude(args, likely, references)
    return 1 if scans.failed else 0


def _references(
    folders: Sequence[Path], paths: dict[ReferenceFile, Path]
) -> Iterator[tuple[str, ReferenceFile]]:
    """Yield each usable reference once, with its gas, and note in `paths` where it lies."""
    for folder in folders:
        found = list(find_references(folder))
        _report([one.problem for one in found if one.problem])
        if all(one.problem for one in found):
            raise InputError(f"--library {folder} holds no usable reference")
        for one in found:
            if one.file and one.gas and one.file not in paths:
                paths[one.file] = one.path
                yield one.gas, one.file


def _report(problems: Sequence[str]) -> None:
    for problem in problems[:_MAX_PROBLEMS_SHOWN]:
        say(f"not searched: {problem}")
    if len(problems) > _MAX_PROBLEMS_SHOWN:
        say(f"{len(problems) - _MAX_PROBLEMS_SHOWN} more files are not searched")


def _show(item: FileScan, candidates: Sequence[Candidate], style: str) -> list[Sequence[object]]:
    """Print a scan's candidates; or for a table, whose widths are not yet known, give its rows."""
    file = str(item.path)
    index = item.position
    if style == "json":
        line = {"file": file, "index": index, "candidates": [asdict(one) for one in candidates]}
        print(json.dumps(line))
        return []
    if style == "csv":
        for candidate in candidates:
            print_csv_row([file, index, *astuple(candidate)])
        return []
    if not candidates:
        return [(file, index, "none", None, None, None, None)]
    return [(file, index, *_cells(candidate)) for candidate in candidates]


def _cells(candidate: Candidate) -> tuple[object, ...]:
    return (
        candidate.gas,
        round(100 * candidate.fit),
        round(100 * candidate.probability),
        with_uncertainty(candidate.ppm, candidate.sigma_ppm),
        "modelled" if candidate.modelled else "measured",
    )


def _conclude(
    args: argparse.Namespace, likely: Mapping[str, bool], references: Mapping[str, Sequence[Path]]
) -> None:
    """Name the likely gases, and with `--write`, add them to a copy of the method."""
    if not likely:
        consequence = f", so {args.write} is not written" if args.write else ""
        say(f"no gas of the library is likely{consequence}")
        return
    say(f"likely: {', '.join(likely)}")
    modelled = [gas for gas, is_modelled in likely.items() if is_modelled]
    if modelled:
        say(
            f"modelled references stand behind {', '.join(modelled)}; "
            "confirm with measured ones (--library)"
        )
    if args.write:
        write_amended(args.method, args.write, references)
        say(f"wrote {args.write}")
