"""The detector's steady non-linearity, from the false signal in each interferogram."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fabtir.analysis.characterize.outcome import Sample, Trait
from fabtir.methods import Method
from fabtir.spectroscopy.data import Interferogram
from fabtir.spectroscopy.signal import linearity, mending
from fabtir.spectroscopy.signal.transform import complete

_LEAST_SIGMAS = 4.0


def study(method: Method, samples: Sequence[Sample]) -> tuple[Trait, dict[str, Any]]:
    """The trait, and the key that states it if it is learnt."""
    optics = method.definition.instrument.optics
    gain, stated = optics.nonlinearity or (1.0, 0.0)
    scans = [sample.scan for sample in samples if isinstance(sample.scan, Interferogram)]
    if not scans:
        return _unknown("only an interferogram shows it"), {}
    if any(scan.optics.nonlinearity for scan in scans):
        return _unknown("the scans state their own"), {}

    found: list[linearity.Curvature] = []
    for scan in scans:
        raw = replace(complete(scan.optics, optics), nonlinearity=None)
        curvatures = mending.mend(Interferogram(scan.samples, raw)).curvatures
        found += [one for one in curvatures if math.isfinite(one.sigma)]
    if not found:
        return _unknown("the scans have no clean dark part below the detector's cut-off"), {}

    # A curvature is about the mean level, and the key's is about zero.
    slopes = np.array([1 - 2 * one.value * one.level for one in found])
    values = np.array([one.value for one in found]) / slopes
    weights = np.square(slopes / (np.array([one.sigma for one in found]) + 1e-300))
    weights = np.minimum(weights, np.median(weights))  # so that no one scan decides
    value = float(weights @ values / weights.sum())
    of_scatter = float(values.std()) / math.sqrt(max(values.size - 1, 1))
    sigma = max(float(weights.sum()) ** -0.5, of_scatter)

    peak = float(np.median([one.peak for one in found]))
    change = abs(value - stated)
    is_new = change > _LEAST_SIGMAS * sigma and change * abs(peak) > linearity.NEGLIGIBLE
    is_steady = bool(np.all(slopes > 0))
    learnt = is_new and is_steady
    note = "the share by which the centre burst reads short" if learnt else "as stated"
    trait = Trait("nonlinearity", stated * peak, value * peak, sigma * abs(peak), learnt, note)
    return trait, {"nonlinearity": [gain, float(f"{value:.4g}")]} if learnt else {}


def _unknown(why: str) -> Trait:
    return Trait("nonlinearity", 0.0, None, None, learnt=False, note=why)
