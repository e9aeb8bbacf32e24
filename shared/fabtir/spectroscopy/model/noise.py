"""How white detector noise looks in a spectrum, and what it does to a least-squares estimate."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy.fft
from scipy.linalg import lapack

from fabtir.spectroscopy.data import Floats
from fabtir.spectroscopy.instrument.lineshape import LineShape
from fabtir.spectroscopy.instrument.regions import Band
from fabtir.spectroscopy.observation import Observation
from fabtir.spectroscopy.signal.beams import ramp
from fabtir.spectroscopy.signal.detector import median_size

# The share by which the diagonal is raised. It is some hundreds of times the rounding of double
# precision, so that two rows that are alike can still be factored, and too little to move any other
# result.
_RIDGE = 1e-13
_FALLBACK_RIDGE = 1e-9  # for a matrix that cannot be factored even so
# Resolution elements for each parameter. The fit then takes under 4 % of the degrees of freedom,
# so an estimate of what it takes will do.
_PLENTY = 25
# Of the points: the least taken as free, so that a fit of very few has a finite variance.
_LEAST_FREEDOM = 0.02
_LEAST_FOR_MEDIAN = 4  # with fewer second differences, the plain rms is the better estimate


class _Amplitude(NamedTuple):
    """The root of the noise's power, to multiply a real FFT of `size` points by."""

    size: int
    values: Floats  # each twice, for the real and the imaginary part


class SecondDifference(NamedTuple):
    """A second difference over `gap` points, and the rms that it has for noise of rms 1."""

    gap: int
    gain: float


def inverse(normal: Floats) -> Floats:
    """Invert a normal matrix.

    A parameter that the data do not determine gets a huge variance, not an error. The parameters'
    units differ by many orders, which Cholesky's method does not mind and the fallback does.
    """
    diagonal = normal.diagonal()
    size = diagonal.size
    floor = 1e-30 * max(diagonal.tolist()) + 1e-200
    ridged = normal.copy()
    ridged.ravel()[:: size + 1] = (diagonal + floor) * (1 + _RIDGE)
    solution: Floats
    _, solution, failed = lapack.dposv(ridged.T, _identity(size), overwrite_a=True, lower=True)
    if not failed:
        return solution
    scale = (diagonal + floor) ** -0.5
    scales = scale[:, None] * scale
    scaled = normal * scales
    scaled.flat[:: size + 1] = 1 + _RIDGE + _FALLBACK_RIDGE
    fallback: Floats = np.linalg.inv(scaled) * scales
    return fallback


def covariance(
    observation: Observation,
    design: Floats,
    normal_inverse: Floats,
    residual: Floats,
    spread: Floats,
    count: int | None = None,
) -> Floats:
    """Covariance of least-squares parameters when neighbouring points share their noise.

    `design` has one weighted row for each parameter, and `residual` is weighted too. `spread` is
    each weighted point's noise, up to a common factor that the residual gives. With C the points'
    correlation, this is s² H⁻¹ D C Dᵀ H⁻¹, which for C = 1 is the moment matrix of SEMATECH's
    Eq. D-10. With `count`, it is for the first `count` parameters only.
    """
    root = _square_root(normal_inverse)
    kept = len(design)
    # The root is triangular, so rows after `count` bear only on the degrees of freedom: little,
    # if points are many.
    plenty = _PLENTY * kept * observation.points_per_resolution < np.count_nonzero(spread > 0)
    if count and plenty and not root[:count, count:].any():
        kept = count
    # These rows are orthonormal, so single precision serves however alike two gases are.
    influence = root[:, :kept].T @ design
    influence *= spread
    moments = correlated_moments(observation, influence)

    total = float(spread @ spread)
    taken_by_fit = float(moments.trace()) * len(design) / kept
    freedom = max(total - taken_by_fit, _LEAST_FREEDOM * total, 1e-200)
    variance = float(residual @ residual) / freedom
    root = root[:count, :kept]
    return root @ moments @ root.T * variance


def estimate(observation: Observation, residual: Floats, used: Floats) -> float:
    """The rms noise in a residual that may hold missing bands as well.

    It is the median size of the second difference at the spacing of the resolution, which drops
    broad features, while the median drops sparse narrow ones.
    """
    parts = []
    uses_all = np.count_nonzero(used) == used.size
    for band, where in zip(observation.layout.bands, observation.layout.slices, strict=True):
        gap, gain = _second_difference(band, observation.shape, observation.short_side_cm)
        values = residual[where].astype(np.float32)
        wiggle = 2 * values[gap:-gap] - values[: -2 * gap] - values[2 * gap :]
        if not uses_all:
            valid = used[where] > 0
            wiggle = wiggle[valid[gap:-gap] & valid[: -2 * gap] & valid[2 * gap :]]
        parts.append(wiggle / gain)
    sizes = np.concatenate(parts)
    if sizes.size < _LEAST_FOR_MEDIAN:
        return math.sqrt(float(residual @ residual) / max(float(used.sum()), 1.0))
    return median_size(sizes)


def wiggles(observation: Observation, values: Floats) -> Floats:
    """The second differences that `estimate` takes, at every point, scaled to the noise's rms."""
    parts = []
    for band, where in zip(observation.layout.bands, observation.layout.slices, strict=True):
        gap, gain = _second_difference(band, observation.shape, observation.short_side_cm)
        own = values[where]
        padded = np.concatenate([own[gap:0:-1], own, own[-2 : -2 - gap : -1]])  # mirrored ends
        parts.append((2 * padded[gap:-gap] - padded[: -2 * gap] - padded[2 * gap :]) / gain)
    return np.concatenate(parts)


def second_difference(observation: Observation) -> SecondDifference:
    """The second difference that suits the observation's resolution."""
    band = observation.layout.bands[0]
    return _second_difference(band, observation.shape, observation.short_side_cm)


def correlation_length(observation: Observation) -> float:
    """How many neighbouring points count as one in a smooth term's fit, by sharing their noise."""
    band = observation.layout.bands[0]
    return float(_power(band, observation.shape, observation.short_side_cm)[0])


def draw(observation: Observation, generator: np.random.Generator) -> Floats:
    """Noise of rms 1 at the observation's points, correlated as its apodization makes it."""
    parts = []
    for band in observation.layout.bands:
        power = _power(band, observation.shape, observation.short_side_cm)
        white = generator.standard_normal(power.size)
        shaped = scipy.fft.ifft(scipy.fft.fft(white) * np.sqrt(power))
        parts.append(shaped.real[: band.points.size])
    return np.concatenate(parts)


def correlated_moments(observation: Observation, rows: Floats) -> Floats:
    """R C Rᵀ of `rows`. C is a convolution, so it is applied as a product of transforms."""
    count = len(rows)
    # Rows are transformed in fours, and those left over one by one: two take longer than four.
    padded_count = count if count % 4 == 1 else 4 * math.ceil(count / 4)
    moments = np.zeros((count, count))
    for band, where in zip(observation.layout.bands, observation.layout.slices, strict=True):
        amplitude = _amplitude(band, observation.shape, observation.short_side_cm)
        padded = np.zeros((padded_count, amplitude.size), np.float32)
        padded[:count, : band.points.size] = rows[:, where]
        parts = scipy.fft.rfft(padded, overwrite_x=True)[:count].view(np.float32)
        parts *= amplitude.values
        moments += parts @ parts.T
    return moments


def _square_root(matrix: Floats) -> Floats:
    """R, such that R Rᵀ is `matrix`."""
    root: Floats
    root, failed = lapack.dpotrf(matrix, lower=True)
    if failed:
        scale = np.sqrt(np.abs(matrix.diagonal()))
        values, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
        root = scale[:, None] * vectors * np.sqrt(values.clip(0))
    return root


_identity = lru_cache(maxsize=16)(np.eye)


@lru_cache(maxsize=64)
def _power(band: Band, shape: LineShape, short_side_cm: float) -> Floats:
    """The noise's power at each frequency of an FFT over the band's points, with a mean of 1."""
    size = band.padded.size // band.stride // 2 * 2 if band.stride > 1 else band.padded.size
    opd_cm = np.fft.fftfreq(size * band.stride, band.padded.step_per_cm)
    along_short_side = opd_cm / short_side_cm
    both_sides = ramp(along_short_side) ** 2 + ramp(-along_short_side) ** 2
    unfolded = shape.window(opd_cm) ** 2 * both_sides
    # Points further apart than the resolution fold the far path differences back.
    power = unfolded.reshape(band.stride, size).sum(axis=0)
    normalised: Floats = power / power.mean()
    return normalised


@lru_cache(maxsize=64)
def _amplitude(band: Band, shape: LineShape, short_side_cm: float) -> _Amplitude:
    power = _power(band, shape, short_side_cm)
    # A real FFT gives each frequency for its negative too, but for the first and the last.
    half = 2 * power[: power.size // 2 + 1] / power.size
    half[[0, -1]] /= 2
    return _Amplitude(power.size, np.sqrt(half).repeat(2).astype(np.float32))


@lru_cache(maxsize=64)
def _second_difference(band: Band, shape: LineShape, short_side_cm: float) -> SecondDifference:
    """The difference over half a resolution element, or what a narrow band has room for."""
    half_resolution = round(1 / (2 * shape.max_opd_cm * band.points.step_per_cm))
    gap = max(min(half_resolution, band.points.size // 3), 1)
    power = _power(band, shape, short_side_cm)
    response = 2 - 2 * np.cos(2 * np.pi * gap * np.fft.fftfreq(power.size))
    return SecondDifference(gap, math.sqrt(float(np.mean(power * response**2))))
