"""How a residual scatters: its noise, apart from its misfit, and the part that follows each gas."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy  # which loads `ndimage` on first use; a clean scan needs none
from numpy.typing import NDArray
from scipy.special import chdtri

from fabtir.spectroscopy.data import Floats
from fabtir.spectroscopy.model import noise
from fabtir.spectroscopy.observation import EngineFit, Observation
from fabtir.spectroscopy.rough import baseline
from fabtir.spectroscopy.signal.detector import MEDIAN_MAGNITUDE

# The noise in the regions over that found beside them. It leaves room for that estimate's own
# error, and for noise that rises with the light.
_MAX_OVER_OUTSIDE = 1.4
MIN_NOISE = 3e-7  # of the light: the rounding of single precision
_HALO_PER_CM = 30.0  # chirp and a flickering gain spread a band about this far
_REACH = 1  # resolution elements over which the error of one line is spread
# A point is quiet if this share of its model's detail is under the noise. Line lists are that good.
_QUIET_SHARE = 0.05
_BLOCK_RESOLUTIONS = 32  # of a local estimate of the noise, which is then good to about a fifth
_FALSE_ALARMS = 1e-3  # the chance that pure noise fails one test of `is_noise`, and costs a refit
_ROUNDS = 8  # of the update of the variances; each about halves what is left to go


class Variances(NamedTuple):
    """A point's variance is `white` × its noise's, plus `shares`² × each gas's `envelopes`²."""

    white: float
    shares: Floats


def envelopes(observation: Observation, responses: Floats) -> Floats:
    """The most of each row of `responses` within the reach of the line shape."""
    reach = round(_REACH * observation.points_per_resolution)
    widest: Floats = scipy.ndimage.maximum_filter1d(np.abs(responses), 2 * reach + 1, axis=-1)
    return widest


def halo(observation: Observation, absorbed: Floats) -> Floats:
    """The light that is absorbed near each point, where a band's ringing and wings reach."""
    width = max(round(_HALO_PER_CM / observation.layout.step_per_cm), 1)
    parts = []
    for where in observation.layout.region_slices:
        # Narrow lines have little area, and so next to no halo.
        bands = scipy.ndimage.uniform_filter1d(np.abs(absorbed[where]), max(width // 3, 1))
        parts.append(
            scipy.ndimage.uniform_filter1d(
                scipy.ndimage.maximum_filter1d(bands, 2 * width + 1), width
            )
        )
    return np.concatenate(parts)


def noise_level(observation: Observation, fit: EngineFit) -> float:
    """The rms noise in `fit.residual`, which a misfit does not raise.

    It comes from the residual's finest detail, and is held down by the noise outside the regions,
    since a misfit of dense lines has fine detail too.
    """
    outside = observation.dark_noise or observation.flank_noise or math.inf
    inside = noise.estimate(observation, fit.residual, fit.used)
    light = observation.reference * fit.baseline
    least = MIN_NOISE * math.sqrt(float(light @ light) / light.size) + 1e-100
    return max(min(inside, _MAX_OVER_OUTSIDE * outside), least)


def noise_profile(observation: Observation, fit: EngineFit, level: float) -> Floats:
    """Each point's noise, which is `level` at least.

    1/f noise rises toward low wavenumbers, and a ratio that other software made is noisier where
    its source was dim. That is measured among the points where the model has no detail to be wrong
    about.
    """
    profile = np.full(fit.residual.size, level)
    detail = noise.wiggles(observation, fit.transmittance * fit.baseline * observation.reference)
    sizes = noise.wiggles(observation, fit.residual)
    around = envelopes(observation, detail)
    block = round(_BLOCK_RESOLUTIONS * observation.points_per_resolution)
    # Against the block's own noise, or a noisy block would have no quiet point.
    is_quiet = (fit.used > 0) & (_QUIET_SHARE * around < level)
    quiet_sizes = np.where(is_quiet, np.abs(sizes), np.inf)
    for where in observation.layout.region_slices:
        points, is_own = _blocks(where.start, where.stop, block)
        quiet = is_quiet[points] & is_own
        counts = np.count_nonzero(quiet, axis=1)
        enough = np.flatnonzero(counts >= block // 2)
        if enough.size:
            middles = (points * quiet).sum(axis=1)[enough] / counts[enough]
            ordered = np.sort(np.where(is_own, quiet_sizes[points], np.inf))
            levels = ordered[enough, counts[enough] // 2] / MEDIAN_MAGNITUDE
            local = np.interp(np.arange(where.start, where.stop), middles, _steadied(levels))
            profile[where] = np.maximum(local, level)
    if observation.dark_noise:  # or a missing gas's fine lines would pass for noise
        profile = profile.clip(max=_MAX_OVER_OUTSIDE * level)
    return profile


def is_noise(observation: Observation, fit: EngineFit, level: float) -> bool:
    """Whether a residual is noise alone, so that there is nothing for a second fit to find.

    It must be of the noise's size, no larger where the gases absorb, and with no slow bends.
    """
    residual = fit.residual
    points = int(np.count_nonzero(fit.used))
    mean_square = float(residual @ residual) / max(points, 1)
    if mean_square <= level**2 * 1e-4:
        return True  # far under a stated noise, or the rounding's
    correlation = noise.correlation_length(observation)
    freedom = points / correlation
    # `level` is itself estimated from about as many points.
    if mean_square > level**2 * _chance_limit(freedom / 4):
        return False

    absorbed = np.square(1 - fit.transmittance) * fit.used
    if total := float(np.add.reduce(absorbed)):
        freedom = max(total**2 / float(absorbed @ absorbed) / correlation, 1.0)
        if absorbed @ np.square(residual) / total > mean_square * _chance_limit(freedom):
            return False

    terms = baseline.cosines(observation.layout, observation.shape.max_opd_cm)
    sizes = (terms.unit_rows @ residual.astype(np.float32)).tolist()
    powers = [size * size / (mean_square * correlation) for size in sizes]
    # The slowest alone as well, since a gentle bend is lost among all the others.
    slowest = powers[: max(len(powers) // 4, 1)]
    return all(
        sum(part) / len(part) <= _chance_limit(len(part)) for part in (powers, slowest) if part
    )


def likeliest_variances(
    residual: Floats, noise_variance: Floats, gas_envelopes: Floats, start: Variances
) -> Variances:
    """The variances under which `residual` is most probable, with no less than the noise.

    Each is multiplied by the ratio of two sums that are equal at the maximum of the likelihood.
    """
    parts = np.concatenate([noise_variance[None], np.square(gas_envelopes)])
    sizes = np.concatenate([[start.white], np.square(start.shares)])
    squares = np.square(residual)
    for _ in range(_ROUNDS):
        weight = 1 / (sizes @ parts)
        sizes *= (parts @ (squares * weight**2)) / (parts @ weight + 1e-300)
        sizes[0] = max(sizes[0], 1.0)
    return Variances(float(sizes[0]), np.sqrt(sizes[1:]))


@lru_cache(maxsize=64)
def _blocks(start: int, stop: int, least: int) -> tuple[NDArray[np.intp], NDArray[np.bool_]]:
    """A region's points in blocks, one a row; and which entries do not just fill up their row."""
    parts = np.array_split(np.arange(start, stop), max((stop - start) // least, 1))
    places = np.arange(parts[0].size)
    is_own = np.array([places < part.size for part in parts])
    return np.array([part[0] + places for part in parts]).clip(max=stop - 1), is_own


def _steadied(values: Floats) -> Floats:
    """The median of each value and its neighbours. Those at the ends stay."""
    padded = np.concatenate([values[:1], values, values[-1:]])
    medians: Floats = np.sort([padded[:-2], values, padded[2:]], axis=0)[1]
    return medians


@lru_cache(maxsize=16)
def _chance_limit(freedom: float) -> float:
    """The mean square that noise of unit variance seldom passes."""
    freedom = max(freedom, 1.0)
    return float(chdtri(freedom, _FALSE_ALARMS)) / freedom
