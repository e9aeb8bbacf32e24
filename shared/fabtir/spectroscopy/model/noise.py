"""How white detector noise looks in a spectrum, and what it does to a least-squares estimate."""

import math
from functools import lru_cache

import numpy as np
import scipy.fft
from scipy.linalg import lapack

from fabtir.spectroscopy.data import Floats
from fabtir.spectroscopy.instrument.lineshape import LineShape
from fabtir.spectroscopy.instrument.regions import Band
from fabtir.spectroscopy.observation import Observation
from fabtir.spectroscopy.signal.beams import ramp
from fabtir.spectroscopy.signal.detector import median_size

_RIDGE = 1e-13
_PLENTY = 25  # resolution elements for each parameter


def inverse(normal: Floats) -> Floats:
    """Of a normal matrix. A parameter that the data do not determine gets a huge variance, not an error."""
    diagonal = normal.diagonal()
    scale = (diagonal + (1e-30 * max(diagonal.tolist()) + 1e-200)) ** -0.5
    scales = scale[:, None] * scale
    scaled = normal * scales
    scaled.flat[:: scale.size + 1] = 1 + _RIDGE
    _, solution, failed = lapack.dposv(scaled, _identity(scale.size))
    if failed:
        solution = np.linalg.inv(scaled + 1e-9 * _identity(scale.size))
    result: Floats = solution * scales
    return result


def covariance(
    observation: Observation,
    design: Floats,
    normal_inverse: Floats,
    residual: Floats,
    spread: Floats,
    count: int | None = None,
) -> Floats:
    """Covariance of least-squares parameters when neighbouring points share their noise.

    `design` has one weighted row for each parameter, and `residual` is weighted too. `spread` is each weighted
    point's noise, up to a common factor that the residual gives. With C the points' correlation, this is
    s² H⁻¹ D C Dᵀ H⁻¹, which for C = 1 is the moment matrix of SEMATECH's Eq. D-10. With `count`, it
    is for the first `count` parameters only.
    """
    root, kept = _square_root(normal_inverse), len(design)
    # The root is triangular, so rows after `count` bear only on the degrees of freedom: little, if points are many.
    plenty = _PLENTY * kept * observation.points_per_resolution < np.count_nonzero(spread > 0)
    if count and plenty and not root[:count, count:].any():
        kept = count
    # These rows are orthonormal, so single precision serves however alike two gases are.
    influence = root[:, :kept].T @ design
    influence *= spread
    moments = np.zeros((kept, kept))
    for band, where in zip(observation.layout.bands, observation.layout.slices, strict=True):
        size, amplitude = _amplitude(band, observation.shape, observation.short_side_cm)
        # Rows are transformed in fours, and those left over one by one: two of them take longer than four.
        padded = np.zeros((kept if kept % 4 == 1 else -(-kept // 4) * 4, size), np.float32)
        padded[:kept, : band.points.size] = influence[:, where]
        parts = scipy.fft.rfft(padded, overwrite_x=True)[:kept].view(np.float32)
        parts *= amplitude
        moments += parts @ parts.T
    total = float(spread @ spread)
    variance = float(residual @ residual) / max(
        total - float(moments.trace()) * len(design) / kept, 0.02 * total, 1e-200
    )
    root = root[:count, :kept]
    return root @ moments @ root.T * variance


def estimate(observation: Observation, residual: Floats, used: Floats) -> float:
    """The rms noise in a residual that may hold missing bands as well.

    It is the median size of the second difference at the spacing of the resolution, which drops broad
    features, while the median drops sparse narrow ones.
    """
    parts = []
    for band, where in zip(observation.layout.bands, observation.layout.slices, strict=True):
        gap, gain = _second_difference(band, observation.shape, observation.short_side_cm)
        values, valid = residual[where].astype(np.float32), used[where] > 0
        wiggle = 2 * values[gap:-gap] - values[: -2 * gap] - values[2 * gap :]
        parts.append(wiggle[valid[gap:-gap] & valid[: -2 * gap] & valid[2 * gap :]] / gain)
    sizes = np.concatenate(parts)
    if sizes.size < 4:
        return math.sqrt(float(residual @ residual) / max(float(used.sum()), 1.0))
    return median_size(sizes)


def draw(observation: Observation, generator: np.random.Generator) -> Floats:
    """Noise of rms 1 at the observation's points, correlated as its apodization makes it."""
    parts = []
    for band in observation.layout.bands:
        power = _power(band, observation.shape, observation.short_side_cm)
        shaped = scipy.fft.ifft(
            scipy.fft.fft(generator.standard_normal(power.size)) * np.sqrt(power)
        )
        parts.append(shaped.real[: band.points.size])
    return np.concatenate(parts)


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
    # Points further apart than the resolution fold the far path differences back.
    opd = np.fft.fftfreq(size * band.stride, band.padded.step_per_cm)
    u = opd / short_side_cm
    power = (
        (shape.window(opd) ** 2 * (ramp(u) ** 2 + ramp(-u) ** 2))
        .reshape(band.stride, size)
        .sum(axis=0)
    )
    normalised: Floats = power / power.mean()
    return normalised


@lru_cache(maxsize=64)
def _amplitude(band: Band, shape: LineShape, short_side_cm: float) -> tuple[int, Floats]:
    power = _power(band, shape, short_side_cm)
    half = 2 * power[: power.size // 2 + 1] / power.size
    half[[0, -1]] /= 2
    return power.size, np.sqrt(half).repeat(2).astype(
        np.float32
    )  # for the real and imaginary parts


@lru_cache(maxsize=64)
def _second_difference(band: Band, shape: LineShape, short_side_cm: float) -> tuple[int, float]:
    """The gap in points, and the rms that a second difference over it has for noise of rms 1."""
    gap = max(
        min(round(1 / (2 * shape.max_opd_cm * band.points.step_per_cm)), band.points.size // 3), 1
    )
    power = _power(band, shape, short_side_cm)
    response = 2 - 2 * np.cos(2 * np.pi * gap * np.fft.fftfreq(power.size))
    return gap, math.sqrt(float(np.mean(power * response**2)))
