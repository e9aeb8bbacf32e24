"""The METHOD FILE... arguments that several commands share, and the walk over their scans."""

import argparse
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import NamedTuple, TypeVar

from fabtir.analysis import Analyzer, Background
from fabtir.errors import InputError
from fabtir.formats import read
from fabtir.formats.notices import choice_notice
from fabtir.spectroscopy.data import Cell, Measurement
from fabtir_cli.arguments.hints import add_hint_arguments, hints_from
from fabtir_cli.arguments.times import times_of_scans
from fabtir_cli.output.notices import say
from fabtir_cli.output.terminal import progress
from fabtir_cli.parallel import in_order

_MAX_ERRORS_SHOWN = 20  # one cause may fail every scan of a long series
# A worker reads a file up to this size by itself. A larger one is shared out scan by scan.
_SMALL_FILE_BYTES = 2**21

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


class _Unread(NamedTuple):
    """A `FileScan` whose samples may still be in their file."""

    path: Path
    position: int
    scans: int  # in the file
    only: Sequence[Measurement]  # this one
    own_background: Background | None
    recorded_own_background: Measurement | None
    cell: Cell | None
    time: datetime | None


class _Remark(NamedTuple):
    """What to tell the user, in its place among the outcomes."""

    text: str
    is_failure: bool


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
        both = partial(self._do, lambda item: (item, work(item)))
        return self._counted(map(both, self._jobs(doing, whole_files=False)))

    def map_on_all_cores(
        self, work: Callable[[FileScan], _Outcome], doing: str
    ) -> Iterator[_Outcome]:
        """Yield what `work` makes of each scan, in order. It may run in other processes."""
        jobs = self._jobs(doing, whole_files=len(self._files) > 1)
        return self._counted(in_order(partial(self._do, work), jobs))

    def _counted(self, of_jobs: Iterable[list[_Outcome | _Remark]]) -> Iterator[_Outcome]:
        for outcomes in of_jobs:
            for outcome in outcomes:
                if isinstance(outcome, _Remark):
                    self._tell(outcome)
                else:
                    self.done += 1
                    yield outcome
        if self.failed > _MAX_ERRORS_SHOWN:
            say(f"{self.failed - _MAX_ERRORS_SHOWN} more errors are not shown")

    def _jobs(self, doing: str, *, whole_files: bool) -> Iterator[Path | _Unread | _Remark]:
        # One bar at a time: over the files if there are several, else over the one file's scans.
        paths: Iterable[Path] = self._files
        scans_bar: str | None = doing
        if len(self._files) > 1:
            paths = progress(self._files, len(self._files), doing)
            scans_bar = None
        for path in paths:
            if whole_files and _is_small(path):
                yield path
            else:
                yield from self._open(path, scans_bar)

    def _do(
        self, work: Callable[[FileScan], _Outcome], job: Path | _Unread | _Remark
    ) -> list[_Outcome | _Remark]:
        parts = self._open(job, bar=None) if isinstance(job, Path) else [job]
        return [part if isinstance(part, _Remark) else self._one(work, part) for part in parts]

    def _one(self, work: Callable[[FileScan], _Outcome], unread: _Unread) -> _Outcome | _Remark:
        is_given = self._recorded is not None
        try:
            item = FileScan(
                unread.path,
                unread.position,
                unread.scans,
                unread.only[0],
                self._background if is_given else unread.own_background,
                unread.cell,
                self._recorded if is_given else unread.recorded_own_background,
                unread.time,
            )
            return work(item)
        except InputError as error:
            where = f"{unread.path}, scan {unread.position}" if unread.scans > 1 else unread.path
            return _Remark(f"{where}: {error}", is_failure=True)

    def _open(self, path: Path, bar: str | None) -> Iterator[_Unread | _Remark]:
        try:
            yield from self._file(path, bar)
        except InputError as error:
            yield _Remark(str(error), is_failure=True)

    def _file(self, path: Path, bar: str | None) -> Iterator[_Unread | _Remark]:
        if path.is_dir():
            raise InputError(f"{path}: is a folder; name its files, as in {path / '*'}")
        document = read(path, self._hints)
        count = len(document.scans)
        if not count:
            raise InputError(f"{path}: holds no sample scan, only a background or a reference")
        if not self._has_told_choice and (notice := choice_notice(document, self._hints)):
            text = f"{path}: {notice}. Later files are not checked for this."
            yield _Remark(text, is_failure=False)
        recorded = document.background if self._recorded is None else None
        background = self._prepare(path, recorded)
        times = times_of_scans(document, path, zone=None)
        positions: Iterable[int] = range(count)
        if bar and count > 1:
            positions = progress(positions, count, bar)
        for at in positions:
            only = document.scans[at : at + 1]
            yield _Unread(path, at, count, only, background, recorded, document.cell, times[at])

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

    def _tell(self, remark: _Remark) -> None:
        if remark.is_failure:
            self.failed += 1
            if self.failed <= _MAX_ERRORS_SHOWN:
                say(remark.text)
        elif not self._has_told_choice:
            self._has_told_choice = True
            say(remark.text)


def _is_small(path: Path) -> bool:
    """A pipe is not, since only this process can read it."""
    try:
        return path.is_file() and path.stat().st_size <= _SMALL_FILE_BYTES
    except OSError:
        return False  # reading it will say why
