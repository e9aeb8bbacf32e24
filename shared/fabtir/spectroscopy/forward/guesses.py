"""Where the forward engine starts: two linear estimates that take Beer's law as true."""

import numpy as np

from fabtir.spectroscopy.cls import least_squares
from fabtir.spectroscopy.data import Floats
from fabtir.spectroscopy.model.transmittance import FitState
from fabtir.spectroscopy.observation import FitSettings, Observation

# Base 10: points that have lost half their light. Deeper ones stray further from Beer's law.
_MAX_ABSORBANCE = 0.3
# The most negative peak optical depth to start from: it adds a tenth to the light, at most.
_LEAST_DEPTH = -0.1
# Of the background's peak: the least that the signal is divided by, lest noise pass for light.
_LEAST_LIGHT = 0.02
# The ratio at this quantile stands for a clear cell. The very highest would be a spike of noise.
_CLEAR_QUANTILE = 0.98
# The transmittance that black points are given, which keeps their logarithm finite.
_DARK = 0.01


def by_cls(
    observation: Observation,
    references: least_squares.References,
    terms: Floats,
    settings: FitSettings,
    peak_per_ppm: Floats,
) -> FitState:
    """The gases and the axis by CLS, on the points that absorb little."""
    measured = least_squares.absorbance(observation, _MAX_ABSORBANCE)
    state = least_squares.solve_with_axis(observation, measured, references, terms, settings)
    # A gas whose every point was left out can come back as anything.
    ppm = np.maximum(state.ppm, _LEAST_DEPTH / peak_per_ppm)
    return FitState(ppm, state.stretch, state.shift_per_cm)


def from_below(observation: Observation, references: least_squares.References) -> Floats:
    """Each gas's ppm in a scan so dark that CLS has no points left.

    Black is taken as merely dark. That reads low, but never negative.
    """
    from scipy.optimize import nnls  # slow to import, and seldom needed

    light = observation.reference.clip(0)
    ratio = observation.signal / np.maximum(light, _LEAST_LIGHT * light.max())
    clear = max(np.quantile(ratio, _CLEAR_QUANTILE), 1e-30)
    depth = -np.log((ratio / clear).clip(_DARK, 1))
    design = references.values * light
    norms = np.linalg.norm(design, axis=1) + 1e-100
    scaled_ppm, _ = nnls((design / norms[:, None]).T, depth * light)
    ppm: Floats = scaled_ppm / norms
    return ppm
