"""What is kept of each scan: a few numbers for each gas."""

import math
from array import array
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from fabtir.analysis import FLAGS, Analyzer, Background
from fabtir.analysis.pipeline import analyze_scan
from fabtir.errors import InputError
from fabtir.flow import Basis, Flow, flow_of_gas
from fabtir.messages.results import Result
from fabtir.messages.scans import Scan
from fabtir.site.accounting import Accounting
from fabtir.spectroscopy.data import Optics
from fabtir.timing import names
from fabtir.timing.rhythm import micros
from fabtir_cli.campaign.intake import LONG_AFTER
from fabtir_cli.campaign.inventory import Inventory, some
from fabtir_cli.parallel import in_order
from fabtir_gateway.storage.marks import Mark
from fabtir_gateway.storage.rows import to_row

_VALUES = (
    "ppm",
    "sigma_ppm",
    "background_sigma_ppm",
    "detection_limit_ppm",
    "reference_sigma_ppm",
    "path_sigma_ppm",
    "model_sigma_ppm",
)
# `flow_share` is of the duct's flow, which a wet or dry basis changes. `mol_per_s` comes of it once
# that flow is known. Whatever is not known is NaN.
_FIELDS = ("start_us", "end_us", "file", "marks", "flow_share", "mol_per_s", *_VALUES)
READING = np.dtype([(name, "f8") for name in _FIELDS])
Series = NDArray[np.void]  # of one gas, in order of time, with the fields of `READING`

_KEPT_BACKGROUNDS = 32  # more than the recorder remembers having sent
# A name that this few scans bear is an odd one, if such scans are under this share of all.
_ODD_SCANS = 2
_ODD_SHARE = 0.2
_NOT_COUNTED = {
    "overlap": "others stand for their time, as after a clock was set back",
    "vendor_status": "the vendor's status marks them as bad",
}


@dataclass
class Readings:
    """One place's readings, with the conditions under which they were taken."""

    place: str
    by_gas: dict[str, Series] = field(default_factory=dict)
    files: list[str] = field(default_factory=list)  # which a reading's `file` numbers
    scans: Counter[str] = field(default_factory=Counter)  # by file
    flags: Counter[str] = field(default_factory=Counter)
    not_counted: Counter[str] = field(default_factory=Counter)  # by cause
    cell: dict[str, tuple[float, float]] = field(default_factory=dict)  # lowest and highest
    optics: Optics = field(default_factory=Optics)
    flow_relative_uncertainty: float = 0.0

    def intervals_us(self) -> NDArray[np.float64]:
        """The start and end of each scan, as two columns."""
        ends = [
            np.column_stack([each["start_us"], each["end_us"]]) for each in self.by_gas.values()
        ]
        longest = max(ends, key=len)
        if all(np.array_equal(each, longest) for each in ends):
            return longest
        return np.unique(np.concatenate(ends), axis=0)

    def notes(self) -> Iterator[str]:
        """On the scans that were not counted, and on those that are flagged."""
        for cause, count in self.not_counted.items():
            yield f"{count:,} measurements are not counted: {cause}."
        for flag, count in self.flags.items():
            meaning = f": {FLAGS[flag]}" if flag in FLAGS else ""
            yield f"{count:,} of {self.scans.total():,} scans are flagged {flag}{meaning}."


def has_mark(series: Series, mark: Mark) -> NDArray[np.bool_]:
    marked: NDArray[np.bool_] = series["marks"].astype(np.int64) & mark.value > 0
    return marked


def valid(series: Series) -> Series:
    return series[~has_mark(series, Mark.INVALID)]


def analysed(
    messages: Iterable[Scan | Result], analyzer: Analyzer | None, into: Readings
) -> Iterator[Result | tuple[str, str]]:
    """The result of each scan, or else its file and why it has none. No scan is kept."""
    if analyzer is None:
        return (message for message in messages if isinstance(message, Result))
    is_own_background = analyzer.method.definition.analysis.background == "self"
    prepared: dict[str, Background] = {}  # the one in use, in each process

    def ready(background: Scan | None) -> Background | None:
        if background is None:
            return None
        if background.scan_id not in prepared:
            prepared.clear()
            prepared[background.scan_id] = analyzer.prepare_background(background.measurement())
        return prepared[background.scan_id]

    def analyse(job: Result | tuple[Scan, Scan | None]) -> Result | tuple[str, str]:
        if isinstance(job, Result):
            return job
        scan, background = job
        try:
            return analyze_scan(analyzer, scan, ready(background))[0]
        except InputError as error:
            return scan.source or "", str(error)

    return in_order(analyse, _with_backgrounds(messages, into, is_needed=not is_own_background))


def _with_backgrounds(
    messages: Iterable[Scan | Result], into: Readings, *, is_needed: bool
) -> Iterator[Result | tuple[Scan, Scan | None]]:
    """Each sample with its background, so that any process can analyse it."""
    backgrounds: dict[str, Scan] = {}
    for message in messages:
        if isinstance(message, Result):
            yield message
        elif message.purpose == "background":
            backgrounds.pop(message.scan_id, None)
            backgrounds[message.scan_id] = message
            if len(backgrounds) > _KEPT_BACKGROUNDS:
                del backgrounds[next(iter(backgrounds))]
        else:
            into.optics = message.optics
            key = message.background_id
            yield message, backgrounds[key] if is_needed and key is not None else None


class Collector:
    """Gathers results into `Readings`, with the marks and the basis that the server gives them.

    `basis` is that of the flow; None if it is the readings' own.
    """

    def __init__(self, readings: Readings, rules: Accounting, basis: Basis | None) -> None:
        self._readings = readings
        self._rules = rules
        # A tracer's flow is known only at the end, so each reading is given a flow of one litre.
        own: tuple[Basis, ...] = ("wet", "dry")
        self._unit_flows = {each: Flow(slm=1, basis=basis or each) for each in own}
        self._numbers: dict[str, array[float]] = {}
        self._file_numbers: dict[str, int] = {}
        self._failures: dict[str, list[str]] = {}  # by file

    def add(self, result: Result | tuple[str, str]) -> None:
        """Take a result, or a file's name and why one of its scans has none."""
        if isinstance(result, tuple):
            self._failures.setdefault(result[0], []).append(result[1])
        elif result.purpose != "sample":
            causes = (cause for flag, cause in _NOT_COUNTED.items() if flag in result.flags)
            self._readings.not_counted[next(causes, ", ".join(result.flags))] += 1
        else:
            try:
                self._add(result)
            except InputError as error:
                self.add((result.source or "", str(error)))

    def finish(self, inventory: Inventory) -> None:
        """Put the readings in order, and tell the inventory of the files that gave none."""
        readings = self._readings
        for name, causes in self._failures.items():
            if readings.scans[name]:
                readings.not_counted[f"{name}: {some(sorted(set(causes)))}"] += len(causes)
            else:
                inventory.leave_out(name, causes[0])
        readings.files = list(self._file_numbers)
        odd = _oddly_named(readings.scans)
        for name in odd:
            cause = "named unlike the samples, so it may be none; rename it to count it"
            inventory.leave_out(name, cause)
            del readings.scans[name]
        for gas, numbers in self._numbers.items():
            series = np.frombuffer(numbers, READING)
            series = series[~np.isin(series["file"], [self._file_numbers[name] for name in odd])]
            if series.size:
                readings.by_gas[gas] = series[np.argsort(series["start_us"], kind="stable")]

    def _add(self, result: Result) -> None:
        unit = self._unit_flows[result.basis]
        row = to_row(result.model_copy(update={"flow": unit}), self._rules, LONG_AFTER)
        name = result.source or ""
        number = self._file_numbers.setdefault(name, len(self._file_numbers))
        common = (micros(result.start), micros(result.end), number)
        columns = [row[key] for key in _VALUES]  # type: ignore[literal-required]
        for gas, marks, *values in zip(row["gases"], row["marks"], *columns, strict=True):
            flow = flow_of_gas(gas, row["flow_mol_per_s"], row["water_flow_mol_per_s"]) or 0
            numbers = self._numbers.setdefault(gas, array("d"))
            numbers.extend((*common, marks, flow / unit.mol_per_s, math.nan))
            numbers.extend([math.nan if value is None else value for value in values])
        readings = self._readings
        readings.scans[name] += 1
        readings.flags.update(result.flags)
        for key, value in vars(result.cell).items():
            if value is not None:
                low, high = readings.cell.get(key, (value, value))
                readings.cell[key] = (min(low, value), max(high, value))


def _oddly_named(scans: Counter[str]) -> list[str]:
    """The files of a scan or two whose names are unlike the rest, such as `ethylene.spc`."""
    by_stem: Counter[str] = Counter()
    for name, count in scans.items():
        by_stem[names.stem(name)] += count
    odd = [name for name in scans if by_stem[names.stem(name)] <= _ODD_SCANS]
    return odd if sum(scans[name] for name in odd) < _ODD_SHARE * scans.total() else []
