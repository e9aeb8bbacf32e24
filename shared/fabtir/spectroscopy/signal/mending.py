"""An interferogram as a sound detector would have given it: with no spikes, and linear."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fabtir.spectroscopy.data import Floats, Interferogram, Optics
from fabtir.spectroscopy.signal import detector, linearity, phase, spikes, sweeps

# Of the spectrum's peak. A flickering gain leaves a floor of half this, and a cut that leaves less
# is only a small zero offset, which the fit allows for.
_LEAST_CUT = 3e-3


class Mended(NamedTuple):
    """A scan after mending, and what was found in it."""

    scan: Interferogram
    clipped: bool  # which is beyond mending
    diagnostics: dict[str, float]
    curvatures: tuple[linearity.Curvature, ...]  # of each sweep, beyond any that is stated


def mend(scan: Interferogram, what: str = "interferogram") -> Mended:
    """Mend each sweep. `what` names the scan in error messages."""
    optics = scan.optics
    if optics.nonlinearity is not None:
        optics = replace(optics, nonlinearity=None)
    clipped = detector.reaches_full_scale(scan)
    diagnostics: dict[str, float] = {}
    mended = []
    curvatures = []
    for recorded in sweeps.rows(scan, what):
        samples, count = spikes.despike(recorded)
        if count:
            diagnostics["spikes"] = diagnostics.get("spikes", 0.0) + count
        samples = sweeps.with_stated_curvature(samples, scan.optics)
        curvature = linearity.measure(samples, sweeps.spacing_cm(optics))
        clipped |= detector.has_flat_top(samples, curvature.centre)
        # A cut burst gives a false signal too, and must not be taken for a curve.
        if curvature.has_false_signal:
            report = _inspect(samples, optics, what)
            clipped |= report.clipped and report.out_of_band > _LEAST_CUT
            diagnostics.setdefault("out_of_band", report.out_of_band)
        if curvature.is_evident and not clipped:
            samples = curvature.applied_to(samples)
            diagnostics.setdefault("nonlinearity", curvature.shortfall)
        mended.append(samples)
        curvatures.append(curvature)
    joined = mended[0] if len(mended) == 1 else np.concatenate(mended)
    return Mended(Interferogram(joined, optics), clipped, diagnostics, tuple(curvatures))


def _inspect(samples: Floats, optics: Optics, what: str) -> detector.Report:
    (sweep,) = sweeps.split(Interferogram(samples, replace(optics, sweeps=1)), what)
    spacing_cm = sweeps.spacing_cm(optics)
    survey = phase.take_survey(sweep, phase.survey_samples(sweep.short_side, spacing_cm))
    return detector.inspect(sweep, survey, np.zeros(0), spacing_cm)
