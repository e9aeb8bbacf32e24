"""The METHOD FILE... arguments that several commands share, and the walk over their scans."""

import argparse
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import TypeVar

from fabtir.analysis import Analyzer, Background
from fabtir.errors import InputError
from fabtir.formats import read
from fabtir.formats.notices import choice_notice
from fabtir.spectroscopy.data import Cell, Measurement
from fabtir_cli.arguments.hints import add_hint_arguments, hints_from
from fabtir_cli.arguments.times import times_of_scans
from fabtir_cli.output.notices import say
from fabtir_cli.output.terminal import progress

_MAX_ERRORS_SHOWN = 20  # one cause may fail every scan of a long series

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
    recorded_background: Measurement | None  # from which `background` was prepared
    time: datetime | None  # as the file or its name states it, with or without a zone


def add_scan_arguments(parser: argparse.ArgumentParser, *, background: bool = True) -> None:
    """Add the method, and the files and flags that `Scans` reads."""
    parser.add_argument(
        "method",
        type=Path,
        metavar="METHOD.toml",
        help="the method; `fabtir init --method NAME` writes one",
    )
    parser.add_argument(
        "files", type=Path, nargs="+", metavar="FILE", help="interferograms or spectra"
    )
    parser.set_defaults(background=None)
    if background:
        parser.add_argument(
            "--background",
            type=Path,
            metavar="FILE",
            help="a background in place of the one that a file holds",
        )
    add_hint_arguments(parser)


class Scans:
    """The scans of the command line's files, each with its background.

    A bad file or scan is reported and counted in `failed`, and the walk goes on.
    """

    def __init__(self, args: argparse.Namespace, analyzer: Analyzer) -> None:
        self.done = 0
        self.failed = 0
        self._has_told_choice = False
        self._files: list[Path] = args.files
        self._analyzer = analyzer
        self._hints = hints_from(args)
        self._recorded = self._read_background(args.background) if args.background else None
        self._background = self._prepare(args.background, self._recorded)

    def apply(
        self, work: Callable[[FileScan], _Outcome], doing: str
    ) -> Iterator[tuple[FileScan, _Outcome]]:
        """Yield each scan with what `work` makes of it. `doing` labels the progress bar."""
        # One bar at a time: over the files if there are several, else over the one file's scans.
        paths: Iterable[Path] = self._files
        scans_bar: str | None = doing
        if len(self._files) > 1:
            paths = progress(self._files, len(self._files), doing)
            scans_bar = None
        for path in paths:
            try:
                yield from self._file(path, work, scans_bar)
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
        if not self._has_told_choice and (notice := choice_notice(document, self._hints)):
            say(f"{path}: {notice}. Later files are not checked for this.")
            self._has_told_choice = True
        background = self._background or self._prepare(path, document.background)
        recorded = document.background if self._recorded is None else self._recorded
        times = times_of_scans(document, path, zone=None)
        positions: Iterable[int] = range(count)
        if bar and count > 1:
            positions = progress(positions, count, bar)
        for position in positions:
            try:
                scan = document.scans[position]
                item = FileScan(
                    path,
                    position,
                    count,
                    scan,
                    background,
                    document.cell,
                    recorded,
                    times[position],
                )
                outcome = work(item)
            except InputError as error:
                where = f"{path}, scan {position}" if count > 1 else str(path)
                self._fail(f"{where}: {error}")
            else:
                self.done += 1
                yield item, outcome

    def _read_background(self, path: Path) -> Measurement:
        """The file that `--background` names: the background that it holds, or its only scan."""
        document = read(path, self._hints)
        if document.background is None and len(document.scans) != 1:
            raise InputError(
                f"{path}: holds {len(document.scans)} scans; a background must be exactly one"
            )
        if self._analyzer.method.definition.analysis.background == "self":
            say(f'{path} is not used: the method has background = "self"')
        return document.scans[0] if document.background is None else document.background

    def _prepare(self, path: Path, background: Measurement | None) -> Background | None:
        if background is None:
            return None
        try:
            return self._analyzer.prepare_background(background)
        except InputError as error:
            raise InputError(f"{path}: {error}") from error

    def _fail(self, message: str) -> None:
        self.failed += 1
        if self.failed <= _MAX_ERRORS_SHOWN:
            say(message)
