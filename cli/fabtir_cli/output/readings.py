"""Prints the results of `fabtir analyze` one by one, so that memory does not grow with them."""

import json
import math
import shutil
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from fabtir.analysis import Analysis, Concentration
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
_GAS_WIDTH = 20  # for a value and its uncertainty; later rows are not known when it is fixed
_TIME_WIDTH = len("2026-03-02T09:00:05+00:00")


@dataclass(frozen=True)
class FileResult:
    """The analysis of the scan at `position` in a file."""

    file: str
    position: int
    analysis: Analysis
    time: datetime | None = None

    @property
    def iso_time(self) -> str | None:
        """With an offset from UTC only if the file states one."""
        return self.time.isoformat() if self.time else None


class _Writer:
    """Prints results in one format. The first result decides the columns."""

    def __init__(self, method: Method, files: Sequence[Path]) -> None:
        self._method = method
        self._modelled = set(method.modelled_gases)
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
            "scan_flags": analysis.scan_flags,
            "residual_rms": analysis.residual_rms,
            "residual_ratio": analysis.residual_ratio,
            "basis": analysis.basis,
            "engine": analysis.engine,
            "method": self._method.name,
            "method_version": self._method.version,
            "diagnostics": analysis.diagnostics,
            "time": reading.iso_time,
        }
        print(json.dumps(line))


class _Csv(_Writer):
    def _header(self, first: Analysis) -> None:
        gases = [f"{name}_{key}" for name in first.gases for key in (*_NUMBERS, "flags")]
        rest = ["flags", "residual_rms", "residual_ratio", "basis", "modelled", *_line_shape(first)]
        # New columns go at the end, since a program may read by position.
        added = ["scan_flags", *(f"{name}_model_sigma_ppm" for name in first.gases)]
        print_csv_row(["file", "index", *gases, *rest, *added, "time"])

    def _row(self, reading: FileResult) -> None:
        analysis = reading.analysis
        row: list[object] = [reading.file, reading.position]
        for gas in analysis.gases.values():
            row += [getattr(gas, key) for key in _NUMBERS]
            row.append(" ".join(gas.flags))
        row += [
            " ".join(analysis.flags),
            analysis.residual_rms,
            analysis.residual_ratio,
            analysis.basis,
            " ".join(self._method.modelled_gases),
            *_line_shape(analysis).values(),
            " ".join(analysis.scan_flags),
            *(gas.model_sigma_ppm for gas in analysis.gases.values()),
            reading.iso_time,
        ]
        print_csv_row(row)


class _Table(_Writer):
    """A row for each scan; or a block, on a terminal that is too narrow for the row."""

    def _header(self, first: Analysis) -> None:
        gases = [self._gas_title(name, first.basis) for name in first.gases]
        others = ["residual/noise", *_line_shape(first)]
        self._titles = [*gases, *others]
        self._widths = [max(len(title), _GAS_WIDTH) for title in gases]
        self._widths += [len(title) for title in others]
        self._titles.append("time")
        self._widths.append(_TIME_WIDTH)
        header = self._line("file", "index", self._titles, "flags")
        self._in_blocks = sys.stdout.isatty() and len(header) > shutil.get_terminal_size().columns
        if not self._in_blocks:
            print(header)

    def _gas_title(self, name: str, basis: str) -> str:
        # Water stays a share of the wet gas on either basis.
        is_wet = basis == "wet" or name == self._method.definition.water
        title = f"{name} ppm" if is_wet else f"{name} ppm dry"
        if name in self._modelled:
            title += " (modelled)"
        return title

    def _row(self, reading: FileResult) -> None:
        analysis = reading.analysis
        cells = [with_fit_uncertainty(gas) for gas in analysis.gases.values()]
        cells.append(f"{analysis.residual_ratio:.1f}")
        cells += [f"{value:.4g}" for value in _line_shape(analysis).values()]
        cells.append(reading.time.isoformat(timespec="seconds") if reading.time else "-")
        flags = describe_flags(analysis)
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


def describe_flags(analysis: Analysis) -> list[str]:
    """The scan's flags, and then the gases', each such as `saturated (CF4, SF6)`."""
    gases_with: dict[str, list[str]] = {}
    for name, gas in analysis.gases.items():
        for flag in gas.flags:
            if flag not in analysis.scan_flags:
                gases_with.setdefault(flag, []).append(name)
    of_gases = [f"{flag} ({', '.join(names)})" for flag, names in gases_with.items()]
    return [*analysis.scan_flags, *of_gases]


def with_fit_uncertainty(gas: Concentration) -> str:
    """Write a reading with the uncertainty of its fit: the noise and the model's part together."""
    return with_uncertainty(gas.ppm, math.hypot(gas.sigma_ppm, gas.model_sigma_ppm))


def with_uncertainty(value: float, sigma: float) -> str:
    """Write such as `12.34 ± 0.15`: the uncertainty to two digits, and the value to match."""
    places = 6  # with no uncertainty to go by
    if sigma > 0:
        first_digit = math.floor(math.log10(sigma))
        places = min(max(1 - first_digit, 0), 9)
    return f"{value:.{places}f} ± {sigma:.{places}f}"


def _line_shape(analysis: Analysis) -> dict[str, float]:
    """What `--fit-line-shape` found; nothing without it."""
    return {key: analysis.diagnostics[key] for key in _LINE_SHAPE if key in analysis.diagnostics}
