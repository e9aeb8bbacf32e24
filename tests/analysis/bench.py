"""A spectrometer on the test bench.

It makes interferograms by brute force, and shares no numerics with the analysis.
"""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import scipy.fft
import tomli_w

from fabtir.analysis import Analyzer
from fabtir.library import builtin_absorber, builtin_reference
from fabtir.methods import parse_method
from fabtir.spectroscopy.data import Grid, Interferogram, Optics

LOSCHMIDT_PER_CM3 = 2.6867801e19  # at 273.15 K and 101.325 kPa


def method(gases, regions=((850, 1420),), instrument=None, cell=None, **analysis):
    content = {
        "name": "bench",
        "instrument": instrument or {},
        "cell": cell or {},
        "analysis": {"regions": [list(region) for region in regions], **analysis},
        "gas": [{"name": gas} for gas in gases],
    }
    return parse_method(
        tomli_w.dumps(content).encode(), "bench.toml", lambda gas, names: [builtin_reference(gas)]
    )


@lru_cache(maxsize=8)
def _cross_section(gas, grid, temperature_k, pressure_kpa, fraction):
    return builtin_absorber(gas).cross_section(grid, temperature_k, pressure_kpa, fraction)


@dataclass(frozen=True)
class Bench:
    """An instrument and its cell."""

    path_m: float = 0.1
    temperature_k: float = 300.0
    pressure_kpa: float = 101.325
    spacing_cm: float = 1 / 15798 * 4  # folds at 1975 cm-1
    max_opd_cm: float = 1.0
    short_side: int = 300
    apodization: str = "norton-beer-medium"
    burst: float = 0.3  # samples from the nominal centre
    phase: float = 0.2
    chirp: float = 1.5
    stretch_ppm: float = 0.0
    field_of_view_mrad: float = 0.0
    gain: float = 1.0
    points: int = 2**19
    lit: tuple = (0.3, 0.92)  # the detector's range, over the folding limit

    def but(self, **changes):
        return replace(self, **changes)

    @property
    def instrument_table(self):
        return {
            "sample_spacing_cm": self.spacing_cm,
            "max_opd_cm": self.max_opd_cm,
            "apodization": self.apodization,
        }

    @property
    def cell_table(self):
        return {
            "path_m": self.path_m,
            "temperature_k": self.temperature_k,
            "pressure_kpa": self.pressure_kpa,
        }

    def analyzer(self, gases, regions=((850, 1420),), instrument=None, **analysis):
        instrument = self.instrument_table | (instrument or {})
        return Analyzer(method(gases, regions, instrument, self.cell_table, **analysis))

    def scan(self, purge=None, **ppm):
        """An interferogram free of noise, with a peak near 1.

        `purge` is ppm·m of room-temperature gas outside the cell.
        """
        step = 1 / (self.points * self.spacing_cm * (1 + self.stretch_ppm * 1e-6))
        grid = Grid(step, step, self.points // 2)
        u = np.arange(1, grid.size + 1) / grid.size  # wavenumber over the folding limit
        depth = self._depth(grid, ppm, self.path_m, self.temperature_k, self.pressure_kpa)
        depth = depth + self._depth(grid, purge or {}, 1.0, 296.0, 101.325)
        low, high = self.lit
        edges = (1 + np.exp((low - u) / 0.01)) * (1 + np.exp((u - high) / 0.008))
        source = self.gain * u * np.exp(-2 * u) / edges
        light = self._smeared(source * np.exp(-depth), grid.wavenumber_per_cm)
        phase = self.phase + self.chirp * (u - 0.6) ** 2 - np.pi * self.burst * u
        spectrum = light * np.exp(1j * phase)
        periodic = 10 * scipy.fft.irfft(np.r_[0, spectrum])
        long_side = int(self.max_opd_cm / self.spacing_cm) + 1
        samples = np.r_[periodic[-self.short_side :], periodic[:long_side]]
        return Interferogram(samples + 0.25, Optics())

    def _smeared(self, light, wavenumber):
        """A ray at angle θ sees ν cos θ, and rays are even in θ². The mean shift is taken out."""
        if not self.field_of_view_mrad:
            return light
        spread = (self.field_of_view_mrad * 1e-3) ** 2 / 2 * (np.arange(40) - 19.5) / 40
        return np.mean([np.interp(wavenumber * (1 + s), wavenumber, light) for s in spread], axis=0)

    @staticmethod
    def _depth(grid, ppm, path_m, temperature_k, pressure_kpa):
        column = LOSCHMIDT_PER_CM3 * 273.15 / temperature_k * pressure_kpa / 101.325 * path_m * 100
        depth = 0
        for gas, amount in ppm.items():
            fraction = amount * 1e-6
            cross_section = _cross_section(gas, grid, temperature_k, pressure_kpa, fraction)
            depth = depth + fraction * column * cross_section
        return depth


def noisy(scan, rms, seed=0):
    generator = np.random.default_rng(seed)
    return replace(scan, samples=scan.samples + rms * generator.standard_normal(scan.samples.size))


def ppm_of(analysis):
    return {name: gas.ppm for name, gas in analysis.gases.items()}
