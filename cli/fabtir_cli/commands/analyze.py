"""`fabtir analyze`: concentrations from files, with no server."""

import argparse
import sys
from collections import Counter
from functools import partial
from pathlib import Path

from fabtir.analysis import FLAGS, Analysis, Analyzer
from fabtir.errors import InputError
from fabtir.formats import Document, read
from fabtir.methods import Method, load_method
from fabtir.spectroscopy.data import Measurement
from fabtir_cli.arguments.hints import hints_from
from fabtir_cli.arguments.scans import FileScan, Scans, add_scan_arguments, say
from fabtir_cli.output import fitplot
from fabtir_cli.output.readings import WRITERS, FileResult


def configure(parser: argparse.ArgumentParser) -> None:
    add_scan_arguments(parser)
    parser.add_argument("--engine", choices=["forward", "cls"], help="in place of the method's")
    parser.add_argument("--format", choices=list(WRITERS), default="table")
    parser.add_argument(
        "--plot",
        type=Path,
        metavar="FILE",
        help="draw a fit: measured, fitted, residual (PNG, SVG, PDF)",
    )
    parser.add_argument(
        "--plot-index", type=int, default=0, metavar="N", help="which result to draw, from 0"
    )
    parser.add_argument(
        "--fit-line-shape",
        action="store_true",
        help="also fit field of view and effective resolution",
    )
    parser.add_argument(
        "--purge",
        type=Path,
        metavar="FILE",
        help="the second beam's scans: one, or one for each scan in order",
    )


def run(args: argparse.Namespace) -> int:
    """A bad scan is reported and the rest are still analysed; the status is then 1."""
    if args.plot:
        fitplot.check_target(args.plot)
    method = load_method(args.method)
    analyzer = Analyzer(method, args.engine)
    scans, purge = Scans(args, analyzer), read(args.purge, hints_from(args)) if args.purge else None
    writer = WRITERS[args.format](method, args.files)
    flags: Counter[str] = Counter()
    for item, analysis in scans.apply(partial(_analyze, args, analyzer, scans, purge), "Analysing"):
        writer.write(FileResult(str(item.path), item.position, analysis))
        flags.update(analysis.flags)
    sys.stdout.flush()
    _explain(method, flags, scans.done, args.format == "table")
    if args.plot and not scans.failed and not 0 <= args.plot_index < scans.done:
        raise InputError(
            f"--plot-index {args.plot_index} is out of range; "
            f"there are {scans.done} results, from 0"
        )
    return 1 if scans.failed else 0


def _analyze(
    args: argparse.Namespace,
    analyzer: Analyzer,
    scans: Scans,
    purge: Document | None,
    item: FileScan,
) -> Analysis:
    plotted = bool(args.plot) and scans.done == args.plot_index
    analysis = analyzer.analyze(
        item.scan,
        item.background,
        item.cell,
        curves=plotted,
        fit_line_shape=args.fit_line_shape,
        purge=_partner(args, purge, item) if purge else None,
    )
    if plotted:
        fitplot.draw(
            args.plot, analysis, analyzer.method, f"{item.path.name}, scan {item.position}"
        )
    return analysis


def _partner(args: argparse.Namespace, purge: Document, item: FileScan) -> Measurement:
    """Scans pair off with those of one file, or with files of one scan each."""
    count, one_file = len(purge.scans), len(args.files) == 1
    if count == 1:
        return purge.scans[0]
    if count != (item.count if one_file else len(args.files)) or not (one_file or item.count == 1):
        raise InputError(
            f"{args.purge} holds {count} scans; it must hold one, or one for each scan"
        )
    return purge.scans[item.position if one_file else args.files.index(item.path)]


def _explain(method: Method, flags: Counter[str], scans: int, every_flag: bool) -> None:
    if scans and method.modelled_gases:
        modelled = ", ".join(method.modelled_gases)
        say(f"modelled references, not measured ones, stand behind {modelled}")
    for flag, count in flags.items():
        if every_flag or flag == "clipped":
            say(f"{flag} ({count} of {scans} scans): {FLAGS[flag]}")
