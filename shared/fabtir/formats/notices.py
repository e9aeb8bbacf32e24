"""Tells a user when a file's spectrum and interferograms disagree, and which is analysed."""

import numpy as np

from fabtir.errors import InputError
from fabtir.formats.document import UNUSABLE_LABEL, Document
from fabtir.formats.hints import Hints, specify
from fabtir.spectroscopy.data import Interferogram, Spectrum
from fabtir.spectroscopy.signal import transform

# Transmittance is compared as means over bins this wide, which no apodization changes.
_BIN_PER_CM = 50.0
_LEAST_LIGHT = 0.1  # of the background's peak; a darker bin is mostly noise
# A vendor's plain transform agrees with ours to 0.002 in such a bin.
_SAME_TRANSMITTANCE = 0.01


def choice_notice(document: Document, hints: Hints) -> str | None:
    """What to say of the choice between the two, unless the user made it or it does not matter.

    It takes a transform of each scan, so reading a file does not work it out.
    """
    if cause := document.metadata.get(UNUSABLE_LABEL):
        return f"its stored spectrum is analysed, since its interferograms are unusable: {cause}"
    stored = document.spectrum
    background = document.background
    if hints.use or stored is None or stored.quantity not in ("absorbance", "transmittance"):
        return None
    if not (document.interferograms and isinstance(background, Interferogram)):
        return None
    # The members of a series are in the same order in both.
    pairs = zip(document.spectra.values(), document.interferograms, strict=False)
    try:
        beam = transform.single_beam(background)
        for spectrum, sample in pairs:
            if spectrum.quantity != stored.quantity:
                break
            where_per_cm = _differs_at(spectrum, transform.absorbance(sample, background), beam)
            if where_per_cm is not None:
                return _reprocessed(where_per_cm)
    except InputError:
        pass  # the analysis reports it, or the method gives the setting that is missing
    return None


def _reprocessed(where_per_cm: float) -> str:
    return (
        "its stored spectrum is not what its interferograms give, most of all near "
        f"{where_per_cm:.0f} cm-1, so it may have been processed since. The interferograms are "
        f"analysed, without that processing; or else {specify('use', 'spectrum')}"
    )


def _differs_at(stored: Spectrum, computed: Spectrum, beam: Spectrum) -> float | None:
    """The middle of the bin where the two differ most; None if they agree wherever it is light."""
    axis = stored.wavenumber_per_cm
    with np.errstate(all="ignore"):  # a damaged value spoils only its bin
        kept = stored.values if stored.quantity == "transmittance" else 10**-stored.values
        fresh = np.interp(axis, computed.wavenumber_per_cm, 10**-computed.values)
        light = np.interp(axis, beam.wavenumber_per_cm, beam.values, right=0)
        is_lit = (light > _LEAST_LIGHT * light.max()) & np.isfinite(kept - fresh)
    if not is_lit.any():
        return None
    bins, bin_of_point = np.unique(axis[is_lit] // _BIN_PER_CM, return_inverse=True)
    sums = np.bincount(bin_of_point, weights=(kept - fresh)[is_lit])
    differences = np.abs(sums / np.bincount(bin_of_point))
    worst = differences.argmax()
    if differences[worst] <= _SAME_TRANSMITTANCE:
        return None
    return float(bins[worst] + 0.5) * _BIN_PER_CM
