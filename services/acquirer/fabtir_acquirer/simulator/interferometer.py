"""Makes interferograms from first principles.

It shares the reference data with the engines, and no code. The work is in float32, for speed.
"""

import math
import threading
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import fft

from fabtir.library import builtin_absorber
from fabtir.spectroscopy.data import Floats, Grid, Interferogram, Optics
from fabtir_acquirer.simulator.options import LASER_WAVELENGTH_CM, SimulatorOptions

_BOLTZMANN_J_PER_K = 1.380649e-23
_SECOND_RADIATION_CM_K = 1.438777
_SOURCE_K = 1200.0  # a glowing rod
_EDGE_PER_CM = 150.0  # over which the detector's response falls to nothing
_FINE_STEP_PER_CM = 0.016  # at most; a line at 1 atm is some five times as wide
_SHORT_SIDE = 1024  # samples before the centre burst, from which the phase can be found
# The transform is periodic, so it must reach well past the end of the scan: by a factor, and by
# some samples more.
_REACH_FACTOR = 1.25
_REACH_SAMPLES = 256

_CROSS_SECTION_UNIT_CM2 = 1e-20  # keeps the tables well within float32's range
_UNITS_PER_CM2 = 1e20
_LEAST_TABULATED = 1e-12  # in that unit; less is set to zero, since denormal numbers are slow
_LARGEST_CROSS_SECTION_CM2 = 1e-16
_NEGLIGIBLE_DEPTH = 1e-7  # about float32's resolution
# Above the first mole fraction, a cross-section is linear between its tables at 0 and the second.
_SELF_BROADENED_FROM = 1e-3
_SELF_BROADENED_AT = 0.02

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

_TABLE_LOCK = threading.Lock()  # so that instruments that need the same table work it out once


class _Band(NamedTuple):
    """A cross-section in units of 1e-20 cm², over the part of a grid where its gas absorbs."""

    where: slice
    values: Floats


@dataclass(frozen=True)
class SimulatedScene:
    """All that decides one scan but its noise."""

    time_s: float
    fractions: Mapping[str, float]
    path_m: float
    temperature_k: float
    pressure_kpa: float
    light: float = 1.0
    stretch: float = 0.0
    nonlinearity: float = 0.0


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
            * np.float32(scene.light)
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
        if scene.nonlinearity:  # the share that is lost at a signal of 2
            signal -= np.float32(scene.nonlinearity / 2) * signal**2

        generator = np.random.default_rng([self._seed, abs(round(scene.time_s * 1e6))])
        noise_rms = np.float32(self._noise_rms(total_light, sweeps))
        signal += noise_rms * generator.standard_normal(signal.size, np.float32)
        optics = Optics(
            sample_spacing_cm=LASER_WAVELENGTH_CM,
            max_opd_cm=self._options.max_opd_cm,
            apodization=self._options.apodization,
        )
        return Interferogram(signal, optics)

    def _noise_rms(self, total_light: float, sweeps: int) -> float:
        """The noise of one sample.

        In the unapodized spectrum of one sweep of 1 cm, it comes to the option `noise` of the peak.
        """
        peak = self._transform_size / (4 * total_light)  # of the spectrum, from one side
        return self._options.noise * peak * math.sqrt(2 * LASER_WAVELENGTH_CM / sweeps)

    def _transmittance(self, scene: SimulatedScene) -> Floats:
        """Apply Beer's law on a grid that resolves the lines; keep what the mirror can resolve."""
        shrink = 1 / (1 + scene.stretch)
        fine = self._fine_grid
        grid = Grid(fine.start_per_cm * shrink, fine.step_per_cm * shrink, fine.size)
        exponent = _log_transmittance(scene, grid)
        np.minimum(exponent, 1, out=exponent)  # so that a negative cross-section cannot overflow
        # What is absorbed keeps its precision in float32, where what is transmitted would not.
        within_reach = fft.rfft(np.expm1(exponent))[: self._lit_count // 2 + 1]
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
    photons = wavenumber**2 / np.expm1(_SECOND_RADIATION_CM_K * wavenumber / _SOURCE_K)
    response = _fade(wavenumber - low) * _fade(high - wavenumber)
    light = photons * response
    return np.asarray(light / light.max(), np.float32)


def _fade(from_edge_per_cm: Floats) -> Floats:
    """Rise from 0 at the edge to 1 further in, with no kink at either end."""
    x = np.clip(from_edge_per_cm / _EDGE_PER_CM, 0, 1)
    return np.asarray(x - np.sin(2 * np.pi * x) / (2 * np.pi))


def _log_transmittance(scene: SimulatedScene, grid: Grid) -> Floats:
    """Sum the optical depths of the scene's gases, with a minus sign."""
    molecules_per_m3 = scene.pressure_kpa * 1e3 / (_BOLTZMANN_J_PER_K * scene.temperature_k)
    molecules_per_cm2 = molecules_per_m3 * scene.path_m * 1e-4
    exponent = np.zeros(grid.size, np.float32)
    for gas, fraction in scene.fractions.items():
        column_per_cm2 = fraction * molecules_per_cm2
        if column_per_cm2 * _LARGEST_CROSS_SECTION_CM2 < _NEGLIGIBLE_DEPTH:
            continue
        broadened = fraction / _SELF_BROADENED_AT if fraction > _SELF_BROADENED_FROM else 0.0
        weights = {0.0: 1 - broadened, _SELF_BROADENED_AT: broadened}
        for table_fraction, weight in weights.items():
            if not weight:
                continue
            with _TABLE_LOCK:
                bands = _bands(gas, grid, scene.temperature_k, scene.pressure_kpa, table_fraction)
            depth_per_unit = np.float32(weight * column_per_cm2 * _CROSS_SECTION_UNIT_CM2)
            for band in bands:
                exponent[band.where] -= depth_per_unit * band.values
    return exponent


@lru_cache(maxsize=256)  # for some tens of gases, each in a few cells
def _bands(
    gas: str, grid: Grid, temperature_k: float, pressure_kpa: float, fraction: float
) -> tuple[_Band, ...]:
    absorber = builtin_absorber(gas)
    cross_section_cm2 = absorber.cross_section(grid, temperature_k, pressure_kpa, fraction)
    values = (cross_section_cm2 * _UNITS_PER_CM2).astype(np.float32)
    values[np.abs(values) < _LEAST_TABULATED] = 0
    edges = np.searchsorted(grid.wavenumber_per_cm, absorber.ranges_per_cm).tolist()
    return tuple(
        _Band(slice(first, last), values[first:last].copy())
        for first, last in edges
        if first < last
    )
