"""Optical depth per ppm on the fine grids, prepared once and reused as the cell's state wanders.

A gas is computed at nodes of temperature, pressure and mole fraction, and carried from the nearest node to the
scan's state by its derivatives. The nodes are fixed in advance, so no result depends on what the cache holds.
"""

import math
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.fft

from fabtir.spectroscopy.data import Absorber, Floats, Grid
from fabtir.spectroscopy.errors import InputError
from fabtir.spectroscopy.lineshape import LineShape
from fabtir.spectroscopy.regions import Band

BOLTZMANN_J_PER_K = 1.380649e-23

# Node spacings as logarithms; each keeps the error of a first-order step near 0.1 % of a line's peak.
_TEMPERATURE_STEP = 0.02
_PRESSURE_STEP = 0.06
_WIDTH_STEP = 0.04
_PROBE_FRACTION = 0.002
_MAX_FINE_POINTS = 2**22
_CACHE_BYTES = 120 * 2**20


@dataclass(frozen=True)
class _Node:
    gas: int
    band: Band
    temperature_k: float
    pressure_kpa: float
    fraction: float = 0.0


class TableCache:
    """The tables of one method's gases, least recently used first out. Safe to share between threads."""

    def __init__(self, absorbers: Sequence[Absorber], temperature_k: float, pressure_kpa: float) -> None:
        self.absorbers = tuple(absorbers)
        self.anchor = (temperature_k, pressure_kpa)
        self._entries: OrderedDict[Hashable, Floats] = OrderedDict()
        self._bytes = 0
        self._lock = threading.RLock()

    def get(self, key: Hashable, build: Callable[[], Floats]) -> Floats:
        with self._lock:
            found = self._entries.get(key)
            if found is not None:
                self._entries.move_to_end(key)
                return found
            found = self._entries[key] = build()
            self._bytes += found.nbytes
            while self._bytes > _CACHE_BYTES:
                self._bytes -= self._entries.popitem(last=False)[1].nbytes
            return found

    def cross_section(self, node: _Node, level: int) -> Floats:
        """In 1e-20 cm² on a level of the fine grid. Below the gas's own level it is filtered, never aliased."""
        return self.get((node, level), lambda: self._cross_section(node, level))

    def own_level(self, node: _Node) -> int:
        """The coarsest level that resolves the gas."""
        width = self.absorbers[node.gas].feature_width_per_cm(node.temperature_k, node.pressure_kpa)
        level = max(math.ceil(math.log2(node.band.padded.step_per_cm / width) - 0.01), 1)
        if node.band.padded.size << level > _MAX_FINE_POINTS:
            raise InputError(
                f"lines {width:.2g} cm-1 wide at {node.pressure_kpa:.3g} kPa need more than {_MAX_FINE_POINTS} points "
                f"in a region of {2 * node.band.half_width_per_cm:.0f} cm-1; use narrower regions"
            )
        return level

    def roughness(self, node: _Node) -> Floats:
        """For each level below the gas's own, the largest part of the cross-section that it cannot hold."""
        own = self.own_level(node)
        exact = self.cross_section(node, own)
        coefficients = scipy.fft.rfft(exact)
        kept = (coefficients[: (node.band.padded.size << level) // 2] for level in range(own))
        return np.array([np.abs(exact - scipy.fft.irfft(part, exact.size)).max() for part in kept])

    def self_broadening(self, node: _Node) -> float:
        """Relative growth of the lines' width per unit of mole fraction, judged by the fall of their peaks."""
        own = self.own_level(node)
        dilute = self.cross_section(node, own)
        probe = _Node(node.gas, node.band, node.temperature_k, node.pressure_kpa, _PROBE_FRACTION)
        change = np.abs(self._cross_section(probe, own) - dilute).max()
        return float(change / (dilute.max() + 1e-30)) / _PROBE_FRACTION

    def _cross_section(self, node: _Node, level: int) -> Floats:
        own = self.own_level(_Node(node.gas, node.band, *self.nearest(node.temperature_k, node.pressure_kpa)))
        if level < own:
            size = node.band.padded.size << level
            coefficients = scipy.fft.rfft(self.cross_section(node, own), norm="forward")[: size // 2]
            filtered: Floats = scipy.fft.irfft(coefficients, size, norm="forward")
            return filtered
        grid = node.band.fine_grid(level)
        skip = max(math.ceil((1.0 - grid.start_per_cm) / grid.step_per_cm), 0)  # a margin may reach below zero
        positive = Grid(grid.start_per_cm + skip * grid.step_per_cm, grid.step_per_cm, grid.size - skip)
        values = np.zeros(grid.size)
        values[skip:] = self.absorbers[node.gas].cross_section(
            positive, node.temperature_k, node.pressure_kpa, node.fraction
        )
        return (values * 1e20 * node.band.taper(level)).astype(np.float32)

    def nearest(self, temperature_k: float, pressure_kpa: float) -> tuple[float, float]:
        return (
            _nearest(temperature_k, self.anchor[0], _TEMPERATURE_STEP),
            _nearest(pressure_kpa, self.anchor[1], _PRESSURE_STEP),
        )


class BandDepths:
    """One band's gases in one scan's cell. Rows are optical depth (base e) per ppm, for the gases in `present`."""

    def __init__(self, cache: TableCache, band: Band, path_m: float, temperature_k: float, pressure_kpa: float) -> None:
        self.band = band
        self._cache = cache
        self._state = cache.nearest(temperature_k, pressure_kpa)
        self._key = (band, *self._state)
        molecules_per_cm3 = pressure_kpa * 1e-3 / (BOLTZMANN_J_PER_K * temperature_k)
        scale = molecules_per_cm3 * 1e-6 * path_m * 100 * 1e-20
        moves = (temperature_k / self._state[0] - 1, pressure_kpa / self._state[1] - 1)
        self._moved = any(moves)
        self._mix = np.array([1.0, *moves] if self._moved else [1.0], np.float32) * np.float32(scale)
        self.present = cache.get((band, "present"), self._find_present).astype(np.intp)
        traits = cache.get((self._key, "traits"), self._find_traits)
        self._broadening = traits[:, 0]
        self._broadened = np.flatnonzero(self._broadening).tolist()
        self._roughness = traits[:, 1:] * scale
        self._dilute: dict[int, Floats] = {}

    def level_for(self, ppm: Floats, tolerance: float) -> int:
        """The coarsest level on which no gas loses structure deeper than `tolerance` in optical depth."""
        lost = (np.abs(ppm)[:, None] * self._roughness).max(axis=0, initial=0.0)
        return int(np.argmax(lost <= tolerance))

    def rows(self, level: int, ppm: Floats) -> tuple[Floats, Floats]:
        """The depth per ppm at these concentrations, and the derivative of the depth by each of them."""
        if level not in self._dilute:
            self._dilute[level] = self._blend(
                self._cache.get((self._key, self._moved, level), lambda: self._all(level))
            )
        depth = slope = self._dilute[level]
        for row in self._broadened:
            fraction, growth = min(ppm[row] * 1e-6, 1.0), self._broadening[row]
            if fraction * growth < 1e-5:
                continue
            if depth is slope:
                depth, slope = depth.copy(), slope.copy()
            step = round(math.log1p(fraction * growth) / _WIDTH_STEP)
            at, after = (math.expm1(n * _WIDTH_STEP) / growth for n in (step, step + 0.25))
            if after > 1:
                at, after = 1.0, 1.0 - (after - at)
            here, there = (self._blend(self._one(row, level, f)) for f in (at, after))
            change = (there - here) / np.float32(after - at)
            depth[row] = here + np.float32(fraction - at) * change
            slope[row] = depth[row] + np.float32(fraction) * change
        return depth, slope

    def degraded(self, shape: LineShape, stretch: float) -> Floats:
        """The dilute gases' depth per ppm at the band's points, convolved with the line shape as if it were weak."""

        def build() -> Floats:
            return np.ascontiguousarray(self.band.convolve(self.band.analyse(self._all(0)), shape, stretch))

        return self._blend(self._cache.get((self._key, self._moved, shape, stretch), build))

    def _blend(self, table: Floats) -> Floats:
        if not self._moved:
            return table[0] * self._mix[0]
        return (self._mix @ table.reshape(3, -1)).reshape(table.shape[1:])

    def _all(self, level: int) -> Floats:
        table = np.empty((self._mix.size, self.present.size, self.band.padded.size << level), np.float32)
        for row in range(self.present.size):
            table[:, row] = self._expand(row, level, 0.0)
        return table

    def _one(self, row: int, level: int, fraction: float) -> Floats:
        key = (self._key, self._moved, level, row, fraction)
        return self._cache.get(key, lambda: self._expand(row, level, fraction))

    def _expand(self, row: int, level: int, fraction: float) -> Floats:
        """The cross-section at the node and, if the cell is off it, its derivatives by relative T and p."""
        temperature, pressure = self._state

        def at(t: float, p: float) -> Floats:
            return self._cache.cross_section(_Node(int(self.present[row]), self.band, t, p, fraction), level)

        centre = at(temperature, pressure)
        if not self._moved:
            return centre[None]
        warmer, denser = _TEMPERATURE_STEP / 8, _PRESSURE_STEP / 8
        by_temperature = (at(temperature * (1 + warmer), pressure) - centre) / warmer
        by_pressure = (at(temperature, pressure * (1 + denser)) - centre) / denser
        return np.array([centre, by_temperature, by_pressure])

    def _find_present(self) -> Floats:
        low = self.band.padded.start_per_cm
        high = low + self.band.padded.step_per_cm * self.band.padded.size
        ranges = (absorber.ranges_per_cm for absorber in self._cache.absorbers)
        return np.flatnonzero([any(a < high and b > low for a, b in spans) for spans in ranges]).astype(float)

    def _find_traits(self) -> Floats:
        """For each gas, its self-broadening and then its roughness on each level; the last level has none."""
        nodes = [_Node(int(gas), self.band, *self._state) for gas in self.present]
        roughness = [self._cache.roughness(node) for node in nodes]
        traits = np.zeros((len(nodes), max(map(len, roughness), default=0) + 2))
        for row, (node, rough) in enumerate(zip(nodes, roughness, strict=True)):
            traits[row, 0] = self._cache.self_broadening(node)
            traits[row, 1 : 1 + rough.size] = rough
        return traits


def _nearest(value: float, anchor: float, step: float) -> float:
    return anchor * math.exp(step * round(math.log(value / anchor) / step))
