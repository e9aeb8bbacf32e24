"""The METHOD FILE... arguments that several commands share, and the walk over their scans."""

import argparse
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from fabtir.analysis import Analyzer, Background
from fabtir.errors import InputError
from fabtir.formats import Document, read
from fabtir.spectroscopy.data import Cell, Measurement
from fabtir_cli.arguments.hints import add_hint_arguments, hints_from
from fabtir_cli.output.terminal import progress

_MAX_ERRORS_SHOWN = 20

_Outcome = TypeVar("_Outcome")


@dataclass(frozen=True, eq=False)
class FileScan:
    """The scan at `position` among the `count` in a file."""

    path: Path
    position: int
    count: int
    scan: Measurement
    background: Background | None
    cell: Cell | None


def add_scan_arguments(parser: argparse.ArgumentParser, *, background: bool = True) -> None:
    parser.add_argument(
        "method", type=Path, metavar="METHOD.toml", help="`fabtir init --method NAME` writes one"
    )
    parser.add_argument(
        "files", type=Path, nargs="+", metavar="FILE", help="interferograms or spectra"
    )
    parser.set_defaults(background=None)
    if background:
        parser.add_argument(
            "--background", type=Path, metavar="FILE", help="in place of the one that a file holds"
        )
    add_hint_arguments(parser)


def say(message: str) -> None:
    """On stderr, so that the results stay fit for a program to read."""
    print(f"fabtir: {message}", file=sys.stderr)


class Scans:
    """A bad file or scan is reported and counted in `failed`, and the walk goes on."""

    def __init__(self, args: argparse.Namespace, analyzer: Analyzer) -> None:
        self.done = self.failed = 0
        self._files, self._analyzer, self._hints = args.files, analyzer, hints_from(args)
        self._background = self._read_background(args.background) if args.background else None

    def apply(
        self, work: Callable[[FileScan], _Outcome], doing: str
    ) -> Iterator[tuple[FileScan, _Outcome]]:
        files = self._files
        # One bar at a time: over the files if there are several, else over the one file's scans.
        for path in progress(files, len(files), doing) if len(files) > 1 else files:
            try:
                yield from self._file(path, work, doing if len(files) == 1 else None)
            except InputError as error:
                self._fail(str(error))
        if self.failed > _MAX_ERRORS_SHOWN:
            say(f"{self.failed - _MAX_ERRORS_SHOWN} more errors are not shown")

    def _file(
        self, path: Path, work: Callable[[FileScan], _Outcome], bar: str | None
    ) -> Iterator[tuple[FileScan, _Outcome]]:
        if path.is_dir():
            raise InputError(f"{path}: is a folder; name its files, as in {path / '*'}")
        document = read(path, self._hints)
        count = len(document.scans)
        if not count:
            raise InputError(f"{path}: holds no sample scan, only a background or a reference")
        background = self._background or self._prepare(path, document, own=True)
        for index in progress(range(count), count, bar) if bar and count > 1 else range(count):
            try:
                item = FileScan(
                    path, index, count, document.scans[index], background, document.cell
                )
                outcome = work(item)
            except InputError as error:
                self._fail(f"{path}{f', scan {index}' if count > 1 else ''}: {error}")
            else:
                self.done += 1
                yield item, outcome

    def _read_background(self, path: Path) -> Background | None:
        document = read(path, self._hints)
        if document.background is None and len(document.scans) != 1:
            raise InputError(
                f"{path}: holds {len(document.scans)} scans; a background must be exactly one"
            )
        if self._analyzer.method.definition.analysis.background == "self":
            say(f'{path} is not used: the method has background = "self"')
        return self._prepare(path, document, own=False)

    def _prepare(self, path: Path, document: Document, own: bool) -> Background | None:
        found = document.background if own or document.background is not None else document.scans[0]
        try:
            return None if found is None else self._analyzer.prepare_background(found)
        except InputError as error:
            raise InputError(f"{path}: {error}") from error

    def _fail(self, message: str) -> None:
        self.failed += 1
        if self.failed <= _MAX_ERRORS_SHOWN:
            say(message)
