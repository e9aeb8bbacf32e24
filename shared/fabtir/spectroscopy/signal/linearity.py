"""A detector's non-linearity, from the false signal that it puts below its own cut-off.

If the true signal is y + b y² where the detector reads y, then the spectrum of that sum is zero
where no light falls. That is one equation for b at each dark wavenumber. See docs/mathematics.md,
"Spikes and non-linearity".
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from fabtir.spectroscopy.data import Floats
from fabtir.spectroscopy.instrument.apodization import apodize

# To each side of the burst. The false signal lies almost wholly within the least of these, and a
# longer window only keeps the light further from the dark wavenumbers.
_HALF_WIDTH_CM = 0.03
_LEAST_HALF_WIDTH_CM = 0.01
_LOBE = 2.0  # over the half width: how far the window spreads light, in cm⁻¹
_FIRST_DARK_PER_CM = 150.0  # lower down, drift and the amplifier's coupling show
_FIRST_LIGHT_PER_CM = 420.0  # beam splitters of KBr pass next to nothing below it
_WAVENUMBERS = 5
_NOISE_WINDOWS = 32  # away from the burst; more would hardly steady the estimate
NEGLIGIBLE = 3e-4  # of the centre burst, which moves a reading by about 0.05 %
_LEAST_SIGMAS = 4.0
_MAX_MISFIT = 0.25  # of the false signal, beyond noise: more means that it has another cause


class Curvature(NamedTuple):
    """b of the true signal y + b y², where y is the reading less `level`."""

    value: float
    sigma: float  # infinite if the scan cannot tell
    level: float
    centre: int  # the index of the centre burst
    peak: float  # y there
    # Whether the dark wavenumbers hold more at the burst than their noise, whatever the cause.
    has_false_signal: bool

    @property
    def shortfall(self) -> float:
        """The share by which the centre burst reads short."""
        return self.value * self.peak

    @property
    def is_evident(self) -> bool:
        return abs(self.shortfall) > NEGLIGIBLE and abs(self.value) > _LEAST_SIGMAS * self.sigma

    def applied_to(self, samples: Floats) -> Floats:
        """What a linear detector would have read."""
        about_level = samples.astype(np.float64) - self.level
        linear: Floats = samples + self.value * np.square(about_level)
        return linear


def measure(samples: Floats, spacing_cm: float) -> Curvature:
    """The curvature that one sweep shows."""
    level = float(samples.mean())
    highest = int(samples.argmax())
    lowest = int(samples.argmin())
    centre = highest if samples[highest] - level >= level - samples[lowest] else lowest
    peak = float(samples[centre]) - level
    half_width = min(round(_HALF_WIDTH_CM / spacing_cm), centre, samples.size - 1 - centre)
    if half_width * spacing_cm < _LEAST_HALF_WIDTH_CM or not peak:
        return Curvature(0.0, math.inf, level, centre, peak, has_false_signal=True)

    waves = _dark_waves(half_width, spacing_cm)
    burst = samples[centre - half_width : centre + half_width + 1].astype(np.float64) - level
    false = waves @ burst
    squared = waves @ np.square(burst)
    size = math.sqrt(float(squared @ squared)) + 1e-300
    value = -float(squared @ false) / size**2
    if abs(value * peak) <= NEGLIGIBLE:  # which spares a sound detector the rest
        return Curvature(value, NEGLIGIBLE / abs(peak), level, centre, peak, False)

    elsewhere = (_other_windows(samples, centre, burst.size) - level) @ waves.T
    left = false + value * squared
    if not len(elsewhere):
        elsewhere = left[None]
    noise_energy = float(np.square(elsewhere).sum()) / len(elsewhere)
    along = math.sqrt(float(np.square(elsewhere @ squared).mean())) / size
    has_false_signal = abs(value) * size > _LEAST_SIGMAS * along
    is_curvature = left @ left <= _MAX_MISFIT**2 * (false @ false) + _LEAST_SIGMAS * noise_energy
    sigma = along / size if is_curvature else math.inf
    return Curvature(value, sigma, level, centre, peak, has_false_signal)


def _other_windows(samples: Floats, centre: int, size: int) -> Floats:
    """Stretches as long as the burst's, one a row, in which the dark wavenumbers hold noise."""
    count = min(samples.size // size, _NOISE_WINDOWS)
    starts = np.linspace(0, samples.size - size, count).astype(np.intp)
    clear = starts[np.abs(starts + size // 2 - centre) > size // 2]
    windows: Floats = samples[clear[:, None] + np.arange(size)].astype(np.float64)
    return windows


@lru_cache(maxsize=16)
def _dark_waves(half_width: int, spacing_cm: float) -> Floats:
    """Rows that give the cosine and the sine transform at the dark wavenumbers."""
    opd_cm = np.arange(-half_width, half_width + 1) * spacing_cm
    lobe_per_cm = _LOBE / opd_cm[-1]
    first_per_cm = max(_FIRST_DARK_PER_CM, lobe_per_cm)
    wavenumbers = np.linspace(first_per_cm, _FIRST_LIGHT_PER_CM - lobe_per_cm, _WAVENUMBERS)
    phases = 2 * np.pi * np.outer(wavenumbers, opd_cm)
    window = apodize("blackman-harris-4", opd_cm / opd_cm[-1])
    waves: Floats = np.concatenate([np.cos(phases), np.sin(phases)]) * window
    return waves
