"""The steps behind a reading: its revisions, its raw signal and its fit."""

from datetime import datetime
from typing import Literal

from fabtir.api.readings import Reading
from fabtir.bodies import Answer
from fabtir.messages.analysis import Candidate, FitCurves
from fabtir.messages.results import Result
from fabtir.spectroscopy.data import Optics, Quantity


class ScanTrace(Answer):
    """All that is kept of one scan: its readings, and whether its signal is archived."""

    instrument: str
    scan_id: str
    revisions: list[Reading]
    """Oldest first. Each names its method version, software version and calibrations. A background
    has none.
    """
    archived: bool
    """Whether it is kept in full. With this or `compact`, its signal, file and fit can be had."""
    compact: bool = False
    """Whether it is kept in compact form."""
    background_id: str | None
    background_archived: bool


class Signal(Answer):
    """A scan as it was recorded."""

    content: Literal["interferogram"] | Quantity
    optics: Optics
    points: int
    """In the whole scan. If `x` has fewer, each group of points gave its least and its greatest."""
    x: list[float]
    """Sample numbers for an interferogram, else wavenumbers in cm⁻¹."""
    y: list[float]
    compact: bool = False
    """Whether it was restored from the compact form, which is rounded to the scan's noise."""


class ScanFit(Answer):
    """A fit made now, and not stored."""

    result: Result
    """With no span calibration applied."""
    curves: FitCurves | None
    candidates: list[Candidate]
    """With `identify`: the library's gases that would explain the residual, the likeliest first."""
    signal: Signal | None
    compact: bool = False
    """Whether the scan was restored from the compact form. It then fits to within its noise."""


class FileFit(ScanFit):
    """A fit of a scan in an uploaded file.

    The result's instrument, point, id and times are placeholders.
    """

    format: str
    scans: int
    """In the file."""


class ArchiveUse(Answer):
    """What the archive holds, beside its limits."""

    full_gb: float
    max_gb: float
    compact_gb: float
    compact_max_gb: float
    compact_since: datetime | None
    """The arrival of the oldest compact scan that is kept."""
    compact_gb_per_day: float | None
    """Over the last week. Unknown in the first hour."""
    keep_compact_days: float
    """The site's, or `accounting.keep_readings_days` if that is less."""
