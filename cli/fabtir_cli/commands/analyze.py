"""`fabtir analyze`: concentrations from files, with no server."""

import argparse
import sys
from collections import Counter
from collections.abc import Iterable
from functools import partial
from pathlib import Path

from fabtir import shelf
from fabtir.analysis import FLAGS, Analyzer, MissingPurgeError
from fabtir.analysis.corrections import merge_flags
from fabtir.errors import InputError
from fabtir.formats import Document, read
from fabtir.methods import Method, load_method
from fabtir.spectroscopy.data import Measurement
from fabtir_cli.arguments.hints import hints_from
from fabtir_cli.arguments.scans import FileScan, Scans, add_scan_arguments
from fabtir_cli.output import fitplot
from fabtir_cli.output.notices import say, say_modelled
from fabtir_cli.output.readings import WRITERS, FileResult


def configure(parser: argparse.ArgumentParser) -> None:
    add_scan_arguments(parser)
    parser.add_argument("--engine", choices=["forward", "cls"], help="in place of the method's")
    parser.add_argument(
        "--format",
        choices=list(WRITERS),
        default="table",
        help="json gives one line for each scan; the table's ± includes the model's error",
    )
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
        help="also fit field of view and effective resolution; needs strong narrow lines",
    )
    parser.add_argument(
        "--purge",
        type=Path,
        metavar="FILE",
        help="the second beam's scans: one, or one for each scan in order",
    )


@shelf.in_users_cache()
def run(args: argparse.Namespace) -> int:
    """Analyse every scan. A bad one is reported and the rest go on; the status is then 1."""
    if args.plot:
        fitplot.check_target(args.plot)
    method = load_method(args.method)
    analyzer = Analyzer(method, args.engine)
    scans = Scans(args, analyzer)
    purge = read(args.purge, hints_from(args)) if args.purge else None
    writer = WRITERS[args.format](method, args.files)
    flags: Counter[str] = Counter()
    analyze_one = partial(_analyze, args, analyzer, scans, purge)
    if args.plot:  # which is drawn in this process
        results: Iterable[FileResult] = (each for _, each in scans.apply(analyze_one, "Analysing"))
    else:
        results = scans.map_on_all_cores(analyze_one, "Analysing")
    for result in results:
        writer.write(result)
        analysis = result.analysis
        of_gases = [flag for gas in analysis.gases.values() for flag in gas.flags]
        flags.update(merge_flags(analysis.flags, of_gases))
    sys.stdout.flush()  # the remarks follow the results, even where both go to one file
    _explain(method, flags, scans.done, every_flag=args.format == "table")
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
) -> FileResult:
    """Analyse one scan, and draw its fit if it is the one that `--plot-index` names."""
    plotted = bool(args.plot) and scans.done == args.plot_index
    try:
        analysis = analyzer.analyze(
            item.scan,
            item.background,
            item.cell,
            curves=plotted,
            fit_line_shape=args.fit_line_shape,
            purge=_partner(args, purge, item) if purge else None,
        )
    except MissingPurgeError as error:
        raise InputError(f"{error}; give it with --purge") from None
    if plotted:
        title = f"{item.path.name}, scan {item.position}"
        fitplot.draw(args.plot, analysis, analyzer.method, title)
    return FileResult(str(item.path), item.position, analysis, item.time)


def _partner(args: argparse.Namespace, purge: Document, item: FileScan) -> Measurement:
    """The second beam's scan that goes with `item`.

    A single one serves all. Several pair off with the scans of one file, or with files of one
    scan each.
    """
    count = len(purge.scans)
    if count == 1:
        return purge.scans[0]
    if len(args.files) == 1 and count == item.count:
        return purge.scans[item.position]
    if item.count == 1 and count == len(args.files):
        file_position: int = args.files.index(item.path)
        return purge.scans[file_position]
    raise InputError(f"{args.purge} holds {count} scans; it must hold one, or one for each scan")


def _explain(method: Method, flags: Counter[str], scans: int, *, every_flag: bool) -> None:
    """Say what the results rest on, and what the flags that were raised mean."""
    if scans:
        say_modelled(method.modelled_gases)
    for flag, count in flags.items():
        if every_flag or flag == "clipped":
            say(f"{flag} ({count} of {scans} scans): {FLAGS[flag]}")
