"""Whether a fit leaves more than noise and fair references explain, and for which gases."""

import numpy as np
import scipy  # which loads `ndimage` on first use; a clean scan needs none
from scipy.special import chdtri

from fabtir.spectroscopy.data import Floats
from fabtir.spectroscopy.model import noise
from fabtir.spectroscopy.observation import Observation
from fabtir.spectroscopy.rough import scatter
from fabtir.spectroscopy.rough.refit import Refit

_SPILL = 0.01  # of an error in a strong band reaches the clear parts, through the baseline
_BAND_RESOLUTIONS = 100  # a missing gas shows in one band, which the rest would dilute
_LOCAL_SLACK = 2.0  # a fair reference is worse than its tolerance in its worst part
_LOCAL_RESOLUTIONS = 10  # over which the size of a misfit is taken
_NOISE_MARGIN = 2.0  # in variance, so that the scatter of noise is not taken for misfit
_FALSE_ALARMS = 1e-4  # for a gas that is read from so few points that noise could pass the limit


def affected(
    observation: Observation, fitted: Refit, noise_profile: Floats, tolerances: Floats, limit: float
) -> list[int]:
    """The numbers of the gases whose readings a misfit may have moved.

    Each gas's reference may be off by its share in `tolerances` of what it absorbs. A gas is
    affected if the residual is over `limit` times what is so allowed, at the points that it is read
    from. A misfit that touches no gas goes to the nearest one, so that it shows.
    """
    fit = fitted.fit
    light = observation.reference * fit.baseline
    spread = observation.noise_shape(fit.baseline * fit.transmittance)
    absorbed = scatter.envelopes(observation, (1 - fit.transmittance) * light)
    # In a black band a gas has no response left, and yet what it absorbs can be wrong.
    responses = scatter.envelopes(observation, fitted.responses)
    shares = responses / (responses.sum(axis=0) + 1e-300)
    tolerated = (tolerances @ shares) * absorbed
    tolerated += _SPILL * tolerated.max()
    allowed = np.square(noise_profile * spread) + np.square(tolerated)
    squares = np.square(fitted.solution.residual) / allowed

    reliance = np.square(fitted.solution.influence(fit.ppm.size)) * allowed
    reliance /= reliance.sum(axis=1, keepdims=True) + 1e-300
    points = 1 / (np.square(reliance).sum(axis=1) + 1e-300)
    freedom = np.clip(points / noise.correlation_length(observation), 1.0, squares.size)
    excess = reliance @ squares / np.maximum(limit**2, chdtri(freedom, _FALSE_ALARMS) / freedom)
    gases: list[int] = np.flatnonzero(excess > 1).tolist()
    loosely_allowed = np.square(noise_profile * spread) + np.square(_LOCAL_SLACK * tolerated)
    loose_squares = squares * allowed / loosely_allowed
    if not gases and _worst_stretch(observation, loose_squares, limit) > 1:
        return [int(excess.argmax())]
    return gases


def reach_ppm(observation: Observation, fitted: Refit, noise_profile: Floats) -> Floats:
    """How far each gas could have moved, if a band as large as the misfit lay along its own.

    The part of a missing band that looks like a gas was fitted, and so is not in the residual. It
    is taken to be as large as the part that is.
    """
    fit = fitted.fit
    noise_variance = np.square(
        noise_profile * observation.noise_shape(fit.baseline * fit.transmittance)
    )
    points = max(round(_LOCAL_RESOLUTIONS * observation.points_per_resolution), 1)
    local = scipy.ndimage.uniform_filter1d(np.square(fitted.solution.residual), points)
    excess = np.sqrt(np.maximum(local - _NOISE_MARGIN * noise_variance, 0.0))
    reach: Floats = np.abs(fitted.solution.influence(fit.ppm.size)) @ excess
    return reach


def _worst_stretch(observation: Observation, squares: Floats, limit: float) -> float:
    """The greatest mean of `squares` over the width of a band, as a share of what is allowed."""
    points = min(round(_BAND_RESOLUTIONS * observation.points_per_resolution), squares.size)
    freedom = max(points / noise.correlation_length(observation), 1.0)
    allowed = max(limit**2, float(chdtri(freedom, _FALSE_ALARMS)) / freedom)
    return float(scipy.ndimage.uniform_filter1d(squares, points, mode="reflect").max()) / allowed
