"""`fabtir analyze`: concentrations from files, with no server."""

import argparse
import sys
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from fabtir.analysis import FLAGS, Analysis, Analyzer, Background
from fabtir.errors import InputError
from fabtir.formats import Document, Hints, read
from fabtir.methods import Method, load_method
from fabtir_cli import fitplot
from fabtir_cli.hints import add_hint_arguments, hints_from
from fabtir_cli.output import progress
from fabtir_cli.readings import WRITERS, Reading

_MAX_ERRORS_SHOWN = 20


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("method", type=Path, metavar="METHOD.toml")
    parser.add_argument("files", type=Path, nargs="+", metavar="FILE", help="interferograms or spectra")
    parser.add_argument("--background", type=Path, metavar="FILE", help="in place of the one that a file holds")
    parser.add_argument("--engine", choices=["forward", "cls"], help="in place of the method's")
    parser.add_argument("--format", choices=list(WRITERS), default="table")
    parser.add_argument(
        "--plot", type=Path, metavar="FILE", help="draw a fit: measured, fitted, residual (PNG, SVG, PDF)"
    )
    parser.add_argument("--plot-index", type=int, default=0, metavar="N", help="which result to draw, from 0")
    parser.add_argument("--fit-line-shape", action="store_true", help="also fit field of view and effective resolution")
    add_hint_arguments(parser)


def run(args: argparse.Namespace) -> int:
    """A bad scan is reported and the rest are still analysed; the status is then 1."""
    if args.plot:
        fitplot.check_target(args.plot)
    method = load_method(args.method)
    job = _Job(args, Analyzer(method, args.engine), hints_from(args))
    writer = WRITERS[args.format](method, args.files)
    flags: Counter[str] = Counter()
    for reading in job.readings():
        writer.write(reading)
        flags.update(reading.analysis.flags)
    sys.stdout.flush()
    _explain(method, flags, job.done, args.format == "table")
    if job.failed > _MAX_ERRORS_SHOWN:
        _say(f"{job.failed - _MAX_ERRORS_SHOWN} more errors are not shown")
    if args.plot and not job.failed and not 0 <= args.plot_index < job.done:
        raise InputError(f"--plot-index {args.plot_index} is out of range; there are {job.done} results, from 0")
    return 1 if job.failed else 0


class _Job:
    def __init__(self, args: argparse.Namespace, analyzer: Analyzer, hints: Hints) -> None:
        self.done = self.failed = 0
        self._args, self._analyzer, self._hints = args, analyzer, hints
        self._background = self._read_background(args.background) if args.background else None

    def readings(self) -> Iterator[Reading]:
        files = self._args.files
        # One bar at a time: over the files if there are several, else over the one file's scans.
        for path in progress(files, len(files), "Analysing") if len(files) > 1 else files:
            try:
                yield from self._file(path, with_bar=len(files) == 1)
            except InputError as error:
                self._fail(str(error))

    def _file(self, path: Path, with_bar: bool) -> Iterator[Reading]:
        document = read(path, self._hints)
        count = len(document.scans)
        if not count:
            raise InputError(f"{path}: holds no sample scan, only a background or a reference")
        background = self._background or self._prepare(path, document, own=True)
        for index in progress(range(count), count, "Analysing") if with_bar and count > 1 else range(count):
            try:
                analysis = self._scan(path, document, index, background)
            except InputError as error:
                self._fail(f"{path}{f', scan {index}' if count > 1 else ''}: {error}")
            else:
                self.done += 1
                yield Reading(str(path), index, analysis)

    def _scan(self, path: Path, document: Document, index: int, background: Background | None) -> Analysis:
        args = self._args
        plotted = bool(args.plot) and self.done == args.plot_index
        analysis = self._analyzer.analyze(
            document.scans[index], background, document.cell, curves=plotted, fit_line_shape=args.fit_line_shape
        )
        if plotted:
            fitplot.draw(args.plot, analysis, self._analyzer.method, f"{path.name}, scan {index}")
        return analysis

    def _read_background(self, path: Path) -> Background | None:
        document = read(path, self._hints)
        if document.background is None and len(document.scans) != 1:
            raise InputError(f"{path}: holds {len(document.scans)} scans; a background must be exactly one")
        if self._analyzer.method.definition.analysis.background == "self":
            _say(f'{path} is not used: the method has background = "self"')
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
            _say(message)


def _explain(method: Method, flags: Counter[str], scans: int, every_flag: bool) -> None:
    """On stderr, so that the results stay fit for a program to read."""
    if scans and method.modelled_gases:
        _say(f"modelled references, not measured ones, stand behind {', '.join(method.modelled_gases)}")
    for flag, count in flags.items():
        if every_flag or flag == "clipped":
            _say(f"{flag} ({count} of {scans} scans): {FLAGS[flag]}")


def _say(message: str) -> None:
    print(f"fabtir: {message}", file=sys.stderr)
