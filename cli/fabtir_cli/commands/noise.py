"""`fabtir noise`: an instrument's noise, from the 100 % lines between repeated scans."""

import argparse
import json
import math
from collections.abc import Iterator

import numpy as np

from fabtir.analysis import Analyzer, Background
from fabtir.errors import InputError
from fabtir.methods import load_method
from fabtir.spectroscopy.observation import Observation
from fabtir.spectroscopy.signal.repeats import hundred_percent_lines
from fabtir_cli.arguments.scans import FileScan, Scans, add_scan_arguments, say
from fabtir_cli.output.terminal import print_table

_MAX_SCANS = 512


def configure(parser: argparse.ArgumentParser) -> None:
    add_scan_arguments(parser, background=False)
    parser.add_argument("--format", choices=["table", "json"], default="table")


def run(args: argparse.Namespace) -> int:
    analyzer = Analyzer(load_method(args.method))
    scans, beams = Scans(args, analyzer), _Beams(analyzer)
    for _ in scans.apply(beams.add, "Reading"):
        if scans.done == _MAX_SCANS:
            say(f"only the first {_MAX_SCANS} scans are used")
            break
    if scans.done < 2:
        raise InputError(
            f"a 100 % line needs two scans of the same steady gas, and there are {scans.done}"
        )
    rows = list(_rows(beams.seen))
    if args.format == "json":
        print(json.dumps(rows))
    else:
        header = (
            "from cm-1",
            "to cm-1",
            "co-added",
            "noise / signal",
            "absorbance rms",
            "over white noise",
        )
        print_table(
            header,
            (
                [float(f"{v:.4g}") if isinstance(v, float) else v for v in row.values()]
                for row in rows
            ),
        )
    return 1 if scans.failed else 0


class _Beams:
    """The scans' single beams in the method's regions. The first gives the others their phase."""

    def __init__(self, analyzer: Analyzer) -> None:
        self.seen: list[Observation] = []
        self._analyzer = analyzer
        self._first: Background | None = None

    def add(self, item: FileScan) -> None:
        self._first = self._first or self._analyzer.prepare_background(item.scan)
        seen = self._analyzer.scene(item.scan, self._first, item.cell).seen
        if self.seen and seen.layout != self.seen[0].layout:
            raise InputError("its wavenumber axis is not the first scan's")
        self.seen.append(seen)


def _rows(seen: list[Observation]) -> Iterator[dict[str, float]]:
    layout, beams = seen[0].layout, np.array([one.signal for one in seen])
    for where in layout.region_slices:
        lines, wavenumber = hundred_percent_lines(beams[:, where]), layout.wavenumber_per_cm[where]
        for line in lines:
            yield {
                "low_per_cm": float(wavenumber[0]),
                "high_per_cm": float(wavenumber[-1]),
                "coadded": line.coadded,
                "noise_to_signal": line.noise_to_signal,
                "noise_rms": line.absorbance_rms,
                "over_white_noise": line.rms * math.sqrt(line.coadded) / lines[0].rms
                if lines[0].rms
                else 1.0,
            }
