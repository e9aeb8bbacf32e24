"""`fabtir convert`: a file's spectra or interferograms as JCAMP-DX, SPC or CSV."""

import argparse
import sys
from pathlib import Path

from fabtir.errors import InputError
from fabtir.formats import Document, columns, jcamp, read, spc
from fabtir.formats.document import MAX_POINTS, MAX_SPECTRA
from fabtir.spectroscopy.data import Interferogram, Measurement
from fabtir.text.wording import excerpt
from fabtir_cli.arguments.hints import add_hint_arguments, checked_index, hints_from, raw_hints_from

_MAX_OTHERS_NAMED = 10  # a series may have thousands
_WRITERS = {"jcamp": jcamp.write, "spc": spc.write, "csv": columns.write}
_SUFFIXES = {
    ".jdx": "jcamp",
    ".dx": "jcamp",
    ".jcm": "jcamp",
    ".jcamp": "jcamp",
    ".spc": "spc",
    ".csv": "csv",
}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, help="a file in any format that fabtir reads")
    parser.add_argument("output", type=Path, help="the file to write: .jdx, .spc or .csv")
    parser.add_argument(
        "--format",
        choices=list(_WRITERS),
        type=str.lower,
        help="if the output's suffix does not say",
    )
    parser.add_argument("--force", action="store_true", help="replace the output if it exists")
    group = parser.add_argument_group("what to write, in place of the main spectrum or series")
    group.add_argument("--index", type=int, help="only this one of the file's spectra, from 0")
    group.add_argument("--interferograms", action="store_true", help="the sample's interferograms")
    group.add_argument("--background", action="store_true", help="the file's background")
    add_hint_arguments(parser)


def run(args: argparse.Namespace) -> None:
    kind = args.format or _SUFFIXES.get(args.output.suffix.lower())
    if kind is None:
        raise InputError(
            f"{args.output}: the suffix must be .jdx, .spc or .csv, or else specify --format"
        )
    wants_raw = args.background and args.use is None
    document = read(args.file, raw_hints_from(args) if wants_raw else hints_from(args))
    if args.output.exists() and (not args.force or args.output.samefile(args.file)):
        fix = "choose another name" if args.force else "specify --force to replace it"
        raise InputError(f"{args.output}: exists already; {fix}")
    try:
        chosen = _choose(document, args)
        data = _WRITERS[kind](chosen, document)
    except InputError as error:
        raise InputError(f"{args.file}: {error}") from None
    args.output.write_bytes(data)
    what = excerpt(next(iter(chosen))) if len(chosen) == 1 else f"{len(chosen)} measurements"
    print(f"Wrote {what} to {args.output}")
    others = [
        f"{index} {excerpt(name)}"
        for index, name in enumerate(document.spectra)
        if name not in chosen
    ]
    if others:
        named = ", ".join(others[:_MAX_OTHERS_NAMED])
        print(f"Not written (choose one with --index): {named}", file=sys.stderr)


def _choose(document: Document, args: argparse.Namespace) -> dict[str, Measurement]:
    """What to write, by name: what the flags ask for, else the series or the main spectrum."""
    if args.background:
        if document.background is None:
            raise InputError("holds no background")
        return {"background": document.background}
    if args.interferograms or not document.spectra:
        return _interferograms(document, args.index)
    named = list(document.spectra.items())
    if args.index is not None:
        name, spectrum = named[checked_index(args.index, len(named))]
        return {name: spectrum}
    # The members of a series are scans. Other spectra are steps on the way to the main one,
    # such as single beams.
    series = set(document.scans) if len(document.scans) > 1 else set()
    members: dict[str, Measurement] = {
        name: spectrum for name, spectrum in named if spectrum in series
    }
    return members or dict(named[:1])


def _interferograms(document: Document, index: int | None) -> dict[str, Measurement]:
    found = document.interferograms
    if not found and isinstance(document.background, Interferogram):
        found = [document.background]
    if not found:
        raise InputError("holds no interferogram")
    positions = range(len(found)) if index is None else [checked_index(index, len(found))]
    if len(positions) > MAX_SPECTRA or len(positions) * found[0].samples.size > MAX_POINTS:
        raise InputError(
            f"has more than the {MAX_POINTS:,} points that one output may hold; "
            "choose one with --index"
        )
    return {f"interferogram {position}": found[position] for position in positions}
