"""What a spectrometer's file holds, whatever its format."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta

import numpy as np

from fabtir.errors import InputError
from fabtir.formats.hints import Hints
from fabtir.spectroscopy.data import Cell, Interferogram, Measurement, Spectrum
from fabtir.spectroscopy.signal.transform import check_same_length, check_same_spacing
from fabtir.text.decoding import decode

# Limits on the memory and time that one file can take. Text costs more a byte than binary does.
MAX_BYTES = 256 * 2**20
MAX_TEXT_BYTES = 64 * 2**20
MAX_POINTS = 2**23  # in one spectrum or interferogram, and in all of a compressed text file
MAX_SPECTRA = 100_000
MAX_LINES = 2_000_000
# A file's zero filling beyond this is taken as damage, since it sizes the transform.
MAX_ZERO_FILL = 512

# Names in `Document.spectra`.
SAMPLE_BEAM = "sample single beam"
BACKGROUND_BEAM = "background single beam"
# In `Document.metadata`: why the stored spectrum is analysed in place of a pair of interferograms.
UNUSABLE_LABEL = "unusable interferograms"


@dataclass(frozen=True, eq=False)
class Document:
    """The content of one spectrometer's file, as `read` gives it.

    To analyse the file, use `scans` and `background`. To see what the vendor's software stored,
    use `spectrum`, `spectra` and `interferograms`.

    Attributes:
        format: The format's name, such as "Bruker OPUS".
        scans: What there is to analyse, in order. These are interferograms where the file has both
            the sample's and the background's. A file that holds only a background has none.
        background: What to ratio the scans against, if they need it and the file has it.
        spectra: Every stored spectrum by name, the main one first.
        interferograms: The sample's raw signal, even where `scans` has spectra.
        cell: The path, temperature and pressure, as far as the file gives them.
        acquired_at: When it was measured, if the file says. It has no zone if the file gives none.
        metadata: The file's labels, parameters and comments, as text.
        times: When each of `scans` was measured, if the file gives each its own time; else empty.
            They are in the order of `scans`, and all have a zone or none has.
        time_step_s: The step of the file's clock: 60 for SPC, whose header has no seconds. The
            true time is up to one step later. In a series that lag is the same for all of `times`.
    """

    format: str
    scans: Sequence[Measurement] = ()
    background: Measurement | None = None
    spectra: Mapping[str, Spectrum] = field(default_factory=dict)
    interferograms: Sequence[Interferogram] = ()
    cell: Cell = field(default_factory=Cell)
    acquired_at: datetime | None = None
    metadata: Mapping[str, str] = field(default_factory=dict)
    times: Sequence[datetime] = ()
    time_step_s: float = 1.0

    @property
    def spectrum(self) -> Spectrum | None:
        """The main spectrum as stored; None if the file holds interferograms alone."""
        return next(iter(self.spectra.values()), None)


def with_best_scans(
    document: Document, stored: Sequence[Spectrum], background: Interferogram | None, hints: Hints
) -> Document:
    """Fill in `scans` and `background`, with the first of these that the file has:

    1. What the user chose.
    2. The interferograms of both the sample and the `background`, if they go together.
    3. `stored` spectra that are ratios already.
    4. Other `stored` spectra, if there is a background beam for them or no interferogram to prefer.
    5. The sample's interferograms, if any, with whatever background there is.
    """
    interferograms = document.interferograms
    beam = document.spectra.get(BACKGROUND_BEAM)
    has_ratios = bool(stored) and stored[0].quantity in ("absorbance", "transmittance")
    from_stored = replace(document, scans=stored, background=None if has_ratios else beam)
    from_interferograms = replace(document, scans=interferograms, background=background or beam)
    if hints.use == "spectrum" and stored:
        return from_stored
    if hints.use == "interferograms" and interferograms:
        return replace(from_interferograms, background=background)
    if interferograms and background is not None:
        misfit = _misfit(interferograms[0], background)
        if misfit and has_ratios:
            return replace(from_stored, metadata={**document.metadata, UNUSABLE_LABEL: misfit})
        return from_interferograms
    if has_ratios:
        return from_stored
    if stored and (beam is not None or not interferograms):
        return replace(from_stored, background=beam or background)
    return from_interferograms


def _misfit(sample: Interferogram, background: Interferogram) -> str | None:
    """Why no absorbance can come of the two, as far as that shows without a transform."""
    for name, interferogram in (("sample", sample), ("background", background)):
        if not 0 < np.ptp(interferogram.samples) < math.inf:
            return f"the {name}'s is flat, or has values that are not finite"
    try:
        check_same_length(_sweep_length(sample), _sweep_length(background))
        if sample.optics.sample_spacing_cm and background.optics.sample_spacing_cm:
            check_same_spacing(sample.optics, background.optics)
    except InputError as error:
        return str(error).partition(";")[0]  # without its advice
    return None


def _sweep_length(interferogram: Interferogram) -> int:
    return interferogram.samples.size // (interferogram.optics.sweeps or 1)


def with_measurements(
    document: Document, named: Sequence[tuple[str, Measurement]], hints: Hints
) -> Document:
    """Fill in a file that is a plain list of measurements.

    Of its spectra, only those of the first one's quantity can be scans.
    """
    named_spectra = [(name, item) for name, item in named if isinstance(item, Spectrum)]
    interferograms = [item for _, item in named if isinstance(item, Interferogram)]
    spectra = [spectrum for _, spectrum in named_spectra]
    alike = [spectrum for spectrum in spectra if spectrum.quantity == spectra[0].quantity]
    document = replace(document, spectra=by_name(named_spectra), interferograms=interferograms)
    return with_best_scans(document, alike, background=None, hints=hints)


def with_times(document: Document, times: Mapping[Measurement, datetime | None]) -> Document:
    """Fill in `times`, if every scan has one and they tell the scans apart."""
    known = [moment for scan in document.scans if (moment := times.get(scan))]
    is_complete = len(known) == len(document.scans)
    has_mixed_zones = len({moment.tzinfo is None for moment in known}) > 1
    # Some programs give every member the time of the whole file.
    is_one_stamp = len(known) > 1 and len(set(known)) == 1
    if not is_complete or has_mixed_zones or is_one_stamp:
        return document
    return replace(document, times=tuple(known))


def times_of(measurements: Iterable[Measurement], source: Document) -> list[datetime | None]:
    """When each was measured, for writing: its own time in `source`, or else the file's."""
    own = dict(zip(source.scans, source.times, strict=True)) if source.times else {}
    return [own.get(measurement, source.acquired_at) for measurement in measurements]


def time_after(start: datetime | None, offset_s: float | None) -> datetime | None:
    """A member's time, from its offset in a series; None if either is unknown or impossible."""
    if start is None or offset_s is None:
        return None
    try:
        return start + timedelta(seconds=offset_s)
    except (ValueError, OverflowError):
        return None


def by_name(named: Sequence[tuple[str, Spectrum]]) -> dict[str, Spectrum]:
    """The spectra by name. A name that repeats is numbered, so that none hides another."""
    spectra: dict[str, Spectrum] = {}
    for position, (name, spectrum) in enumerate(named, start=1):
        unique = name or f"spectrum {position}"
        while unique in spectra:
            unique = f"{unique} ({position})"
        spectra[unique] = spectrum
    return spectra


def check_count(count: float, what: str, limit: int = MAX_POINTS, least: int = 2) -> int:
    """A header's count, refused if it is out of bounds before anything is allocated for it."""
    if not least <= count <= limit or count != int(count):
        raise InputError(
            f"{what} is {count:.15g}; it must be a whole number from {least} to {limit:,}"
        )
    return int(count)


def read_text(data: bytes, hints: Hints) -> str:
    """A text file's content, refused if it is past the limits."""
    if len(data) > MAX_TEXT_BYTES:
        raise InputError(
            f"larger than the limit of {MAX_TEXT_BYTES // 2**20} MiB for text; split it"
        )
    text = decode(data, hints.encoding)
    if text.count("\n") > MAX_LINES:
        raise InputError(f"has more than the limit of {MAX_LINES:,} lines; split it")
    return text
