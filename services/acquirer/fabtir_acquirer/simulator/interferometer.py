"""Makes interferograms from first principles. It shares the reference data with the engines, and no code."""

import math
import threading
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import fft

from fabtir.library import builtin_absorber
from fabtir.spectroscopy.data import Floats, Grid, Interferogram, Optics
from fabtir_acquirer.simulator.options import LASER_WAVELENGTH_CM, SimulatorOptions

_BOLTZMANN_J_PER_K = 1.380649e-23
_SECOND_RADIATION_CM_K = 1.438777
_SOURCE_K = 1200.0
_EDGE_PER_CM = 150.0  # over which the detector's response falls to nothing
_FINE_STEP_PER_CM = 0.016  # at most; a line at 1 atm is some five times as wide
_SHORT_SIDE = 1024
_NEGLIGIBLE_DEPTH = 1e-7
_SELF_BROADENED_FROM = 1e-3  # mole fraction
_SELF_BROADENED_AT = 0.02

_TABLE_LOCK = threading.Lock()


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
    def __init__(self, options: SimulatorOptions, seed: int) -> None:
        self._options, self._seed = options, seed
        self._long_side = round(options.max_opd_cm / LASER_WAVELENGTH_CM)
        self._short_side = min(_SHORT_SIDE, self._long_side)
        # The transform is periodic, so it must reach well past both ends of the scan.
        self._size: int = 2 * fft.next_fast_len(round(1.25 * self._long_side) + 256, real=True)
        step = 1 / (self._size * LASER_WAVELENGTH_CM)
        low, high = options.range_per_cm
        self._first = math.floor(low / step)
        count = 2 * fft.next_fast_len(math.ceil((high - low) / step / 2) + 1, real=True)
        self._count = min(count, (self._size // 2 - self._first) // 2 * 2)
        self._factor = fft.next_fast_len(math.ceil(step / _FINE_STEP_PER_CM), real=True)
        self._fine = Grid(self._first * step, step / self._factor, self._count * self._factor)
        self._wavenumber: Floats = ((self._first + np.arange(self._count)) * step).astype(
            np.float32
        )
        self._source = _source(self._wavenumber, low, high)
        self._drift_phases = np.random.default_rng(seed).uniform(0, 2 * np.pi, 4)

    def scan(self, scene: SimulatedScene, sweeps: int) -> Interferogram:
        beam = (
            self._source
            * self._baseline(scene.time_s)
            * self._transmittance(scene)
            * np.float32(scene.light)
        )
        phase = self._phase(scene.time_s)
        spectrum = np.zeros(self._size // 2 + 1, np.complex64)
        spectrum[self._first : self._first + self._count] = beam * (
            np.cos(phase) + 1j * np.sin(phase)
        )
        # Scaled so that with an empty cell the mean level is 1, and the centre burst just under 2.
        total = float(self._source.sum())
        periodic = fft.irfft(spectrum, self._size) * np.float32(self._size / (2 * total))
        signal = np.concatenate((periodic[-self._short_side :], periodic[: self._long_side + 1]))
        signal += beam.sum() / total
        if scene.nonlinearity:
            signal -= np.float32(scene.nonlinearity / 2) * signal**2
        signal += np.float32(self._noise(total, sweeps)) * self._random(scene).standard_normal(
            signal.size, np.float32
        )
        return Interferogram(
            signal, Optics(LASER_WAVELENGTH_CM, self._options.max_opd_cm, self._options.apodization)
        )

    def _random(self, scene: SimulatedScene) -> np.random.Generator:
        return np.random.default_rng([self._seed, abs(round(scene.time_s * 1e6))])

    def _noise(self, total: float, sweeps: int) -> float:
        """White noise that comes to `noise` of the peak in an unapodized spectrum from a scan of 1 cm."""
        peak = self._size / (4 * total)  # of the spectrum, from one side of the burst
        return self._options.noise * peak * math.sqrt(2 * LASER_WAVELENGTH_CM / sweeps)

    def _transmittance(self, scene: SimulatedScene) -> Floats:
        """Beer's law on a grid that resolves the lines; then only the detail that the mirror can reach is kept."""
        molecules_per_cm2 = (
            scene.pressure_kpa
            * 1e3
            / (_BOLTZMANN_J_PER_K * scene.temperature_k)
            * scene.path_m
            * 1e-4
        )
        shrink = 1 / (1 + scene.stretch)
        grid = Grid(
            self._fine.start_per_cm * shrink, self._fine.step_per_cm * shrink, self._fine.size
        )
        depth = np.zeros(grid.size, np.float32)
        for gas, fraction in scene.fractions.items():
            column = fraction * molecules_per_cm2
            if column * 1e-16 < _NEGLIGIBLE_DEPTH:  # no cross-section is larger
                continue
            broadened = fraction / _SELF_BROADENED_AT if fraction > _SELF_BROADENED_FROM else 0.0
            for share, at in ((1 - broadened, 0.0), (broadened, _SELF_BROADENED_AT)):
                if share:
                    with _TABLE_LOCK:
                        bands = _bands(gas, grid, scene.temperature_k, scene.pressure_kpa, at)
                    for where, values in bands:
                        depth[where] -= np.float32(share * column * 1e-20) * values
        # What is absorbed keeps its precision in float32, where what is transmitted would not.
        absorbed = fft.rfft(np.expm1(np.minimum(depth, 1, out=depth)))[: self._count // 2 + 1]
        return np.asarray(1 + fft.irfft(absorbed, self._count) / np.float32(self._factor))

    def _wander(self, time_s: float, which: int, period_h: float) -> float:
        return math.sin(2 * math.pi * time_s / (3600 * period_h) + self._drift_phases[which])

    def _baseline(self, time_s: float) -> Floats:
        tilt = 0.002 * self._wander(time_s, 0, 7.0) / 2000
        return np.float32(1 + 0.003 * self._wander(time_s, 1, 24.0)) + np.float32(tilt) * (
            self._wavenumber - 2000
        )

    def _phase(self, time_s: float) -> Floats:
        """The centre burst falls between two samples, and the beam splitter's dispersion chirps it."""
        offset = 0.3 * math.sin(self._drift_phases[2]) + 0.05 * self._wander(time_s, 3, 5.0)
        linear = np.float32(2 * math.pi * offset * LASER_WAVELENGTH_CM) * self._wavenumber
        return linear + np.float32(0.25) * ((self._wavenumber - 2000) / 2000) ** 2


def _source(wavenumber_per_cm: Floats, low: float, high: float) -> Floats:
    """A glowing rod, seen through a detector whose response falls with wavenumber. The peak is 1."""
    wavenumber = wavenumber_per_cm.astype(float)
    photons = wavenumber**2 / np.expm1(_SECOND_RADIATION_CM_K * wavenumber / _SOURCE_K)
    rising, falling = (
        np.clip(x / _EDGE_PER_CM, 0, 1) for x in (wavenumber - low, high - wavenumber)
    )
    response = np.prod([x - np.sin(2 * np.pi * x) / (2 * np.pi) for x in (rising, falling)], axis=0)
    return np.asarray(photons * response / (photons * response).max(), np.float32)


@lru_cache(maxsize=256)
def _bands(
    gas: str, grid: Grid, temperature_k: float, pressure_kpa: float, fraction: float
) -> tuple[tuple[slice, Floats], ...]:
    """The cross-section in 1e-20 cm², only where the gas absorbs."""
    absorber = builtin_absorber(gas)
    values = (absorber.cross_section(grid, temperature_k, pressure_kpa, fraction) * 1e20).astype(
        np.float32
    )
    values[np.abs(values) < 1e-12] = 0  # denormal numbers are slow
    edges = np.searchsorted(grid.wavenumber_per_cm, absorber.ranges_per_cm).tolist()
    return tuple(
        (slice(first, last), values[first:last].copy()) for first, last in edges if first < last
    )
