"""The noise of a vendor's spectrum, from the quietest part beside the analysis regions.

Such a spectrum has no dark bins, and within the regions a misfit of dense lines looks like noise.
"""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from fabtir.spectroscopy.data import Spectrum
from fabtir.spectroscopy.model import noise
from fabtir.spectroscopy.observation import Observation

_FLANK_PER_CM = 450.0  # further off, the source's brightness and so the noise are no longer alike
_WINDOW_RESOLUTIONS = 12  # the quiet tenth of such windows is about a quarter under the noise
_OVERLAP = 8  # windows over each point, so that a short clear stretch is not missed
_MAX_ABSORBANCE = 1.0  # a darker part may have been cut off, and so look quiet


def noise_beside(sample: Spectrum, observation: Observation) -> float | None:
    """The rms noise in units of `observation.signal`; `None` if there is no flank to tell by."""
    wavenumber = np.asarray(sample.wavenumber_per_cm, float)
    low, high = observation.layout.span_per_cm
    near = (wavenumber > low - _FLANK_PER_CM) & (wavenumber < high + _FLANK_PER_CM)
    values = np.asarray(sample.values, float)[near]
    if sample.quantity == "absorbance":
        values = np.where(np.abs(values) < _MAX_ABSORBANCE, values, np.nan)
        values = 10**-values
    elif sample.quantity == "transmittance":
        values = np.where(values > 10**-_MAX_ABSORBANCE, values, np.nan)

    gap, gain = noise.second_difference(observation)
    window = round(_WINDOW_RESOLUTIONS * observation.points_per_resolution)
    if values.size < window + 2 * gap:
        return None
    # Outside the regions a file may hold anything.
    with np.errstate(invalid="ignore", over="ignore"):
        wiggles = (2 * values[gap:-gap] - values[: -2 * gap] - values[2 * gap :]) / gain
        stretches = sliding_window_view(np.square(wiggles), window)[:: max(window // _OVERLAP, 1)]
        levels = np.sqrt(stretches.mean(axis=1))
    # A part that was blanked or computed has no noise at all.
    levels = np.sort(levels[np.isfinite(levels) & (levels > 0)])
    if not levels.size:
        return None
    quiet = float(levels[levels.size // 10])
    if sample.quantity == "single_beam":
        return quiet
    # A ratio has its background's noise too.
    return quiet / math.sqrt(1 + observation.background_variance)
