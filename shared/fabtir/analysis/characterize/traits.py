"""Which terms the scans bear out, and each as a trait with its uncertainty."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fabtir.analysis.characterize.outcome import Trait, TraitName
from fabtir.analysis.characterize.terms import FIELD, LOSS, OFFSET, OPD, Terms, offset_shapes
from fabtir.spectroscopy.data import Floats
from fabtir.spectroscopy.rough import steady
from fabtir.spectroscopy.signal.detector import median_size

# Six scans' scatter passes this by chance once in a hundred times, and many scans' hardly ever.
_LEAST_SIGMAS = 4.0
_NEGLIGIBLE_SHAPE = 0.005  # in priors: a smear of 7 % of the resolution, or a loss of 0.15 %
_NEGLIGIBLE_OFFSET = 0.001  # of the light
# An offset scales every reading by as much, so one known less well does more harm than good.
_LOOSEST_OFFSET = 0.01
_LEAST_STRETCHES = 3
_LEAST_STRETCH_SIGMA_PPM = 0.5  # references' own axes are no better
_PLACES: dict[TraitName, int | slice] = {
    "field_of_view_mrad": FIELD,
    "modulation_loss": LOSS,
    "max_opd_cm": OPD,
    "zero_offset": OFFSET,
}
_MEANINGS: dict[TraitName, str] = {
    "field_of_view_mrad": "widens lines in proportion to their wavenumber",
    "modulation_loss": "widens all lines alike",
    "max_opd_cm": "the effective resolution",
    "zero_offset": "stray light and glow: the share of the light that no gas absorbs",
}
_LEFT_ALONE = "the scans show no steady difference"


class Verdicts(NamedTuple):
    """The terms that stay free, and for each dropped trait the consensus that dropped it."""

    kept: NDArray[np.bool_]
    dropped: dict[TraitName, steady.Consensus]


class _Change(NamedTuple):
    """A trait's change from the method, in the units of its terms or as a share of the light."""

    value: float
    sigma: float
    knot: int = 0


def judge(
    terms: Terms, scans: Sequence[steady.Testimony], applied: Floats, free: NDArray[np.bool_]
) -> Verdicts:
    """Drop the least sure trait until all that are left are beyond doubt."""
    kept = free.copy()
    dropped = {}
    while names := [name for name, place in _PLACES.items() if kept[place].any()]:
        consensus = steady.agree(scans, applied, kept)
        sureness = {name: _sureness(terms, name, consensus) for name in names}
        weakest = min(names, key=sureness.__getitem__)
        if sureness[weakest] >= _LEAST_SIGMAS:
            break
        kept[_PLACES[weakest]] = False
        dropped[weakest] = consensus
    return Verdicts(kept, dropped)


def describe(
    terms: Terms, verdicts: Verdicts, consensus: steady.Consensus, applied: Floats
) -> list[Trait]:
    """Each trait that was looked for: as it is `applied`, or else as it was when dropped."""
    found = []
    for name, place in _PLACES.items():
        if name in verdicts.dropped:
            found.append(_trait(terms, name, verdicts.dropped[name], learnt=False))
        elif verdicts.kept[place].any():
            found.append(_trait(terms, name, consensus._replace(values=applied), learnt=True))
    return found


def of_axis(stated_ppm: float, stretches_ppm: list[float]) -> Trait:
    """The axis's steady stretch. Each scan still fits its own, starting from this."""
    if len(stretches_ppm) < _LEAST_STRETCHES:
        return Trait("stretch_ppm", stated_ppm, None, None, False, "too few scans fix their axis")
    middle = float(np.median(stretches_ppm))
    spread = median_size(np.array(stretches_ppm) - middle)
    # A median is √(π/2) times as uncertain as a mean.
    sigma = max(spread * math.sqrt(math.pi / 2 / len(stretches_ppm)), _LEAST_STRETCH_SIGMA_PPM)
    learnt = abs(middle - stated_ppm) > _LEAST_SIGMAS * sigma
    note = "the error of the wavenumber axis" if learnt else _LEFT_ALONE
    return Trait("stretch_ppm", stated_ppm, middle, sigma, learnt, note)


def _change(terms: Terms, name: TraitName, consensus: steady.Consensus) -> _Change:
    place = _PLACES[name]
    if isinstance(place, int):
        return _Change(
            float(consensus.values[place]), math.sqrt(consensus.covariance[place, place])
        )
    shapes = offset_shapes(terms.knots_per_cm)
    values = consensus.values[place] @ shapes
    sigmas = np.sqrt((consensus.covariance[place, place] @ shapes * shapes).sum(axis=0))
    knot = int((np.abs(values) / sigmas).argmax())
    return _Change(float(values[knot]), float(sigmas[knot]), knot)


def _sureness(terms: Terms, name: TraitName, consensus: steady.Consensus) -> float:
    """The change over its standard deviation; 0 if it is of no use."""
    change = _change(terms, name, consensus)
    if name == "zero_offset":
        is_useful = abs(change.value) > _NEGLIGIBLE_OFFSET and change.sigma < _LOOSEST_OFFSET
    else:
        possible = float(terms.applicable(consensus.values)[_PLACES[name]])
        is_useful = abs(possible) > _NEGLIGIBLE_SHAPE
    return abs(change.value) / change.sigma if is_useful else 0.0


def _trait(terms: Terms, name: TraitName, consensus: steady.Consensus, *, learnt: bool) -> Trait:
    change, sigma, knot = _change(terms, name, consensus)
    note = _MEANINGS[name] if learnt else _LEFT_ALONE
    if name == "zero_offset":
        stated = float(terms.stated_offset()[knot])
        at_per_cm = float(terms.knots_per_cm[knot])
        return Trait(name, stated, stated + change, sigma, learnt, note, at_per_cm)

    def angle_mrad(value: float) -> float:
        return math.sqrt(max(terms.field_mrad2(value), 0.0))

    in_units = {"field_of_view_mrad": angle_mrad, "modulation_loss": terms.loss}
    convert = in_units.get(name, terms.opd_cm)
    if name == "field_of_view_mrad":
        change = float(terms.applicable(consensus.values)[FIELD])
    value = convert(change)
    return Trait(name, convert(0.0), value, convert(change + sigma) - value, learnt, note)
