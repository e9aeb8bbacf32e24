"""Prints the results of `fabtir analyze` one by one, so that memory does not grow with them."""

import json
import math
import shutil
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from fabtir.analysis import Analysis
from fabtir.methods import Method
from fabtir.text.wording import printable
from fabtir_cli.output.terminal import print_csv_row, print_table

_NUMBERS = (
    "ppm",
    "sigma_ppm",
    "detection_limit_ppm",
    "background_sigma_ppm",
    "reference_sigma_ppm",
    "path_sigma_ppm",
)
_LINE_SHAPE = ("resolution_per_cm", "field_of_view_mrad", "modulation_loss")


@dataclass(frozen=True)
class FileResult:
    file: str
    position: int
    analysis: Analysis


class _Writer:
    def __init__(self, method: Method, files: Sequence[Path]) -> None:
        self._method, self._modelled = method, set(method.modelled_gases)
        self._file_width = max(len("file"), *(len(str(path)) for path in files))
        self._started = False

    def write(self, reading: FileResult) -> None:
        if not self._started:
            self._header(reading.analysis)
            self._started = True
        self._row(reading)

    def _header(self, first: Analysis) -> None:
        """Nothing, unless the format has a header."""

    def _row(self, reading: FileResult) -> None:
        raise NotImplementedError


class _Json(_Writer):
    def _row(self, reading: FileResult) -> None:
        analysis = reading.analysis
        line = {
            "file": reading.file,
            "index": reading.position,
            "gases": {
                name: vars(gas) | {"modelled": name in self._modelled}
                for name, gas in analysis.gases.items()
            },
            "flags": analysis.flags,
            "residual_rms": analysis.residual_rms,
            "residual_ratio": analysis.residual_ratio,
            "basis": analysis.basis,
            "engine": analysis.engine,
            "method": self._method.name,
            "method_version": self._method.version,
            "diagnostics": analysis.diagnostics,
        }
        print(json.dumps(line))


class _Csv(_Writer):
    def _header(self, first: Analysis) -> None:
        gases = [f"{name}_{key}" for name in first.gases for key in (*_NUMBERS, "flags")]
        rest = ["flags", "residual_rms", "residual_ratio", "basis", "modelled", *_line_shape(first)]
        print_csv_row(["file", "index", *gases, *rest])

    def _row(self, reading: FileResult) -> None:
        analysis = reading.analysis
        row: list[object] = [reading.file, reading.position]
        for gas in analysis.gases.values():
            row += [*(getattr(gas, key) for key in _NUMBERS), " ".join(gas.flags)]
        row += [
            " ".join(analysis.flags),
            analysis.residual_rms,
            analysis.residual_ratio,
            analysis.basis,
        ]
        print_csv_row(
            [*row, " ".join(self._method.modelled_gases), *_line_shape(analysis).values()]
        )


class _Table(_Writer):
    """A row for each scan; or a block, on a terminal that is too narrow for the row."""

    def _header(self, first: Analysis) -> None:
        wet = first.gases if first.basis == "wet" else [self._method.definition.water]
        units = {name: "ppm" if name in wet else "ppm dry" for name in first.gases}
        gases = [
            f"{name} {units[name]}{' (modelled)' if name in self._modelled else ''}"
            for name in first.gases
        ]
        self._titles = [*gases, "residual/noise", *_line_shape(first)]
        self._widths = [max(len(title), 20 if title in gases else 0) for title in self._titles]
        header = self._line("file", "index", self._titles, "flags")
        self._in_blocks = sys.stdout.isatty() and len(header) > shutil.get_terminal_size().columns
        if not self._in_blocks:
            print(header)

    def _row(self, reading: FileResult) -> None:
        analysis = reading.analysis
        cells = [with_uncertainty(gas.ppm, gas.sigma_ppm) for gas in analysis.gases.values()]
        cells += [
            f"{analysis.residual_ratio:.1f}",
            *(f"{value:.4g}" for value in _line_shape(analysis).values()),
        ]
        flags = []
        for flag in analysis.flags:
            named = ", ".join(name for name, gas in analysis.gases.items() if flag in gas.flags)
            flags.append(f"{flag} ({named})" if named else flag)
        if self._in_blocks:
            rows = [*zip(self._titles, cells, strict=True), ("flags", ", ".join(flags) or "none")]
            print_table((reading.file, f"index {reading.position}"), rows)
            print()
        else:
            print(self._line(reading.file, str(reading.position), cells, ", ".join(flags)))

    def _line(self, file: str, index: str, cells: Sequence[str], flags: str) -> str:
        middle = (cell.rjust(width) for cell, width in zip(cells, self._widths, strict=True))
        line = "  ".join([file.ljust(self._file_width), index.rjust(5), *middle, flags]).rstrip()
        return printable(line)


WRITERS: dict[str, type[_Writer]] = {"table": _Table, "csv": _Csv, "json": _Json}


def with_uncertainty(value: float, sigma: float) -> str:
    """Such as `12.34 ± 0.15`: the uncertainty to two digits, and the value to match."""
    places = min(max(1 - math.floor(math.log10(sigma)), 0), 9) if sigma > 0 else 6
    return f"{value:.{places}f} ± {sigma:.{places}f}"


def _line_shape(analysis: Analysis) -> dict[str, float]:
    return {key: analysis.diagnostics[key] for key in _LINE_SHAPE if key in analysis.diagnostics}
