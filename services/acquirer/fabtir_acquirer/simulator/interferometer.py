"""Makes interferograms from first principles.

It shares the reference data with the engines, and no code. The work is in float32, for speed.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft

from fabtir.spectroscopy.data import Floats, Grid, Interferogram, Optics
from fabtir_acquirer.simulator import electronics
from fabtir_acquirer.simulator.beam import SECOND_RADIATION_CM_K, SOURCE_K, change_of_light
from fabtir_acquirer.simulator.options import LASER_WAVELENGTH_CM, SimulatorOptions
from fabtir_acquirer.simulator.scene import SimulatedScene

_EDGE_PER_CM = 150.0  # over which the detector's response falls to nothing
_FINE_STEP_PER_CM = 0.016  # at most; a line at 1 atm is some five times as wide
_SHORT_SIDE = 1024  # samples before the centre burst, from which the phase can be found
# The transform is periodic, so it must reach well past the end of the scan: by a factor, and by
# some samples more.
_REACH_FACTOR = 1.25
_REACH_SAMPLES = 256

# The optics' flaws. They are plausible, and no real instrument's.
_PIVOT_PER_CM = 2000  # the baseline tilts about it, and the chirp is zero there
_CHIRP_RAD = 0.25  # at one pivot's distance from the pivot
_BURST_OFFSET_SAMPLES = 0.3  # at most; the seed decides


class _Wander(NamedTuple):
    """A slow sine. `phase_index` says which of the seed's random phases it has."""

    size: float
    period_h: float
    phase_index: int


_TILT = _Wander(size=0.002, period_h=7.0, phase_index=0)  # of the light, at one pivot's distance
_LEVEL = _Wander(size=0.003, period_h=24.0, phase_index=1)  # of the light
_BURST_OFFSET_PHASE_INDEX = 2
_BURST = _Wander(size=0.05, period_h=5.0, phase_index=3)  # in samples
_RANDOM_PHASES = 4


class Interferometer:
    """Records single-sided interferograms, with one sample for each fringe of the laser."""

    def __init__(self, options: SimulatorOptions, seed: int) -> None:
        self._options = options
        self._seed = seed
        self._long_side = round(options.max_opd_cm / LASER_WAVELENGTH_CM)
        self._short_side = min(_SHORT_SIDE, self._long_side)
        reach = round(_REACH_FACTOR * self._long_side) + _REACH_SAMPLES
        self._transform_size = 2 * _fast_size(reach)
        step_per_cm = 1 / (self._transform_size * LASER_WAVELENGTH_CM)

        # The points of the transform that have light: an even number, below the folding limit.
        low, high = options.range_per_cm
        first = math.floor(low / step_per_cm)
        wanted = 2 * _fast_size(math.ceil((high - low) / step_per_cm / 2) + 1)
        available = (self._transform_size // 2 - first) // 2 * 2
        self._lit_count = min(wanted, available)
        self._lit = slice(first, first + self._lit_count)
        wavenumber_per_cm = (first + np.arange(self._lit_count)) * step_per_cm
        self._wavenumber_per_cm: Floats = wavenumber_per_cm.astype(np.float32)

        self._oversampling = _fast_size(math.ceil(step_per_cm / _FINE_STEP_PER_CM))
        self._fine_grid = Grid(
            start_per_cm=first * step_per_cm,
            step_per_cm=step_per_cm / self._oversampling,
            size=self._lit_count * self._oversampling,
        )
        self._source = _source(self._wavenumber_per_cm, low, high)
        self._random_phases = np.random.default_rng(seed).uniform(0, 2 * np.pi, _RANDOM_PHASES)

    def scan(self, scene: SimulatedScene, sweeps: int) -> Interferogram:
        """Record the mean of `sweeps` sweeps. Its noise depends on the seed and the time alone."""
        beam = (
            self._source
            * self._baseline(scene.time_s)
            * self._transmittance(scene)
            * np.float32(1 - scene.size("light-loss"))
        )
        phase = self._phase(scene.time_s)
        spectrum = np.zeros(self._transform_size // 2 + 1, np.complex64)
        spectrum[self._lit] = beam * (np.cos(phase) + 1j * np.sin(phase))

        # Scaled so that with an empty cell the mean level is 1, and the centre burst just under 2.
        total_light = float(self._source.sum())
        scale = np.float32(self._transform_size / (2 * total_light))
        periodic = fft.irfft(spectrum, self._transform_size) * scale
        signal = np.concatenate((periodic[-self._short_side :], periodic[: self._long_side + 1]))
        signal += beam.sum() / total_light

        generator = np.random.default_rng([self._seed, abs(round(scene.time_s * 1e6))])
        samples = electronics.record(signal, scene, self._noise_rms(total_light, sweeps), generator)
        optics = Optics(
            sample_spacing_cm=LASER_WAVELENGTH_CM,
            max_opd_cm=self._options.max_opd_cm,
            apodization=self._options.apodization,
        )
        return Interferogram(samples, optics)

    def _noise_rms(self, total_light: float, sweeps: int) -> float:
        """The noise of one sample.

        In the unapodized spectrum of one sweep of 1 cm, it comes to the option `noise` of the peak.
        """
        peak = self._transform_size / (4 * total_light)  # of the spectrum, from one side
        return self._options.noise * peak * math.sqrt(2 * LASER_WAVELENGTH_CM / sweeps)

    def _transmittance(self, scene: SimulatedScene) -> Floats:
        """Follow the light on a grid that resolves the lines; keep what the mirror can resolve."""
        shrink = 1 / (1 + 1e-6 * scene.size("axis-shift"))
        fine = self._fine_grid
        grid = Grid(fine.start_per_cm * shrink, fine.step_per_cm * shrink, fine.size)
        within_reach = fft.rfft(change_of_light(scene, grid))[: self._lit_count // 2 + 1]
        change = fft.irfft(within_reach, self._lit_count) / np.float32(self._oversampling)
        return np.asarray(1 + change)

    def _wander(self, wander: _Wander, time_s: float) -> float:
        angle = 2 * math.pi * time_s / (3600 * wander.period_h)
        return wander.size * math.sin(angle + self._random_phases[wander.phase_index])

    def _baseline(self, time_s: float) -> Floats:
        """The factor on the light, whose level and tilt drift slowly."""
        level = np.float32(1 + self._wander(_LEVEL, time_s))
        slope_cm = np.float32(self._wander(_TILT, time_s) / _PIVOT_PER_CM)
        return level + slope_cm * (self._wavenumber_per_cm - _PIVOT_PER_CM)

    def _phase(self, time_s: float) -> Floats:
        """The phase of a burst that falls between two samples, chirped by the beam splitter."""
        fixed = _BURST_OFFSET_SAMPLES * math.sin(self._random_phases[_BURST_OFFSET_PHASE_INDEX])
        offset_samples = fixed + self._wander(_BURST, time_s)
        slope_cm = np.float32(2 * math.pi * offset_samples * LASER_WAVELENGTH_CM)
        from_pivot = (self._wavenumber_per_cm - _PIVOT_PER_CM) / _PIVOT_PER_CM
        return slope_cm * self._wavenumber_per_cm + np.float32(_CHIRP_RAD) * from_pivot**2


def _fast_size(least: int) -> int:
    size: int = fft.next_fast_len(least, real=True)
    return size


def _source(wavenumber_per_cm: Floats, low: float, high: float) -> Floats:
    """A black body's photons, through a detector that fades out at both ends. The peak is 1."""
    wavenumber = wavenumber_per_cm.astype(float)
    photons = wavenumber**2 / np.expm1(SECOND_RADIATION_CM_K * wavenumber / SOURCE_K)
    response = _fade(wavenumber - low) * _fade(high - wavenumber)
    light = photons * response
    return np.asarray(light / light.max(), np.float32)


def _fade(from_edge_per_cm: Floats) -> Floats:
    """Rise from 0 at the edge to 1 further in, with no kink at either end."""
    x = np.clip(from_edge_per_cm / _EDGE_PER_CM, 0, 1)
    return np.asarray(x - np.sin(2 * np.pi * x) / (2 * np.pi))
