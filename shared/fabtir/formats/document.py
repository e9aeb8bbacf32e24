"""What a spectrometer's file holds, whatever its format."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime

from fabtir.errors import InputError
from fabtir.formats.hints import Hints
from fabtir.spectroscopy.data import Cell, Interferogram, Measurement, Spectrum
from fabtir.text.decoding import decode

MAX_BYTES = 256 * 2**20
MAX_TEXT_BYTES = 64 * 2**20
MAX_POINTS = 2**23  # in one spectrum or interferogram, and in all of a compressed text file
MAX_SPECTRA = 100_000
MAX_LINES = 2_000_000

SAMPLE_BEAM = "sample single beam"
BACKGROUND_BEAM = "background single beam"


@dataclass(frozen=True, eq=False)
class Document:
    """One file's content.

    `scans` is what there is to analyse, in order, and `background` is what to ratio them against. A file that holds
    only a background has no scans. `spectra` has every stored spectrum by name, the main one first. `interferograms`
    has the sample's raw signal, even where `scans` does not. `acquired_at` has no zone if the file gives none.
    """

    format: str
    scans: Sequence[Measurement] = ()
    background: Measurement | None = None
    spectra: Mapping[str, Spectrum] = field(default_factory=dict)
    interferograms: Sequence[Interferogram] = ()
    cell: Cell = field(default_factory=Cell)
    acquired_at: datetime | None = None
    metadata: Mapping[str, str] = field(default_factory=dict)

    @property
    def spectrum(self) -> Spectrum | None:
        """The main spectrum as stored; None if the file holds interferograms alone."""
        return next(iter(self.spectra.values()), None)


def with_best_scans(
    document: Document, stored: Sequence[Spectrum], background: Interferogram | None
) -> Document:
    """Choose what to analyse: raw signal where the file has both sides of the ratio, else the `stored` spectra."""
    raw = document.interferograms
    if raw and background is not None:
        return replace(document, scans=raw, background=background)
    if stored and stored[0].quantity in ("absorbance", "transmittance"):
        return replace(document, scans=stored)
    beam = document.spectra.get(BACKGROUND_BEAM)
    if stored and (beam is not None or not raw):
        return replace(document, scans=stored, background=beam or background)
    return replace(document, scans=raw, background=background or beam)


def with_measurements(document: Document, named: Sequence[tuple[str, Measurement]]) -> Document:
    """Fill in a file that is a plain list of measurements. The scans are those of the first one's kind."""
    spectra = [(name, item) for name, item in named if isinstance(item, Spectrum)]
    raw = [item for _, item in named if isinstance(item, Interferogram)]
    stored = [item for _, item in spectra if item.quantity == spectra[0][1].quantity]
    return with_best_scans(
        replace(document, spectra=by_name(spectra), interferograms=raw), stored, None
    )


def by_name(named: Sequence[tuple[str, Spectrum]]) -> dict[str, Spectrum]:
    """Number the names that repeat, so that no spectrum hides another."""
    spectra: dict[str, Spectrum] = {}
    for position, (name, spectrum) in enumerate(named, start=1):
        unique = name or f"spectrum {position}"
        while unique in spectra:
            unique = f"{unique} ({position})"
        spectra[unique] = spectrum
    return spectra


def check_count(count: float, what: str, limit: int = MAX_POINTS, least: int = 2) -> int:
    """Refuse a header's count before anything is allocated for it."""
    if not least <= count <= limit or count != int(count):
        raise InputError(
            f"{what} is {count:.15g}; it must be a whole number from {least} to {limit:,}"
        )
    return int(count)


def read_text(data: bytes, hints: Hints) -> str:
    if len(data) > MAX_TEXT_BYTES:
        raise InputError(
            f"larger than the limit of {MAX_TEXT_BYTES // 2**20} MiB for text; split it"
        )
    text = decode(data, hints.encoding)
    if text.count("\n") > MAX_LINES:
        raise InputError(f"has more than the limit of {MAX_LINES:,} lines; split it")
    return text
