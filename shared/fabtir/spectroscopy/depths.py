"""Optical depth of a method's gases in one scan's cell, carried there from the nearest tabulated node."""

import math
from collections.abc import Iterator

import numpy as np

from fabtir.spectroscopy.data import Floats
from fabtir.spectroscopy.lines import column_per_cm2
from fabtir.spectroscopy.lineshape import LineShape
from fabtir.spectroscopy.regions import Band
from fabtir.spectroscopy.tables import UNIT_CM2, Node, TableCache

_WIDTH_STEP = 0.04  # between nodes of mole fraction, as the logarithm of the lines' width
_NEGLIGIBLE_BROADENING = (5e-3, 2e-5)  # of a line's width, and in optical depth


class BandDepths:
    """One band's gases. Depth is base e, and `ppm` arrays hold the gases in `present`, in that order."""

    def __init__(self, cache: TableCache, band: Band, path_m: float, temperature_k: float, pressure_kpa: float) -> None:
        self.band = band
        self._cache = cache
        self._state = cache.nearest(temperature_k, pressure_kpa)
        scale = column_per_cm2(path_m, temperature_k, pressure_kpa) * UNIT_CM2
        moves = (temperature_k / self._state[0] - 1, pressure_kpa / self._state[1] - 1)
        self._moved = any(moves)
        self._mix = np.array([1.0, *moves] if self._moved else [1.0], np.float32) * np.float32(scale)
        self._key = (band, *self._state, self._moved)
        self.present = cache.get((band, "present"), self._find_present).astype(np.intp)
        traits = cache.get((band, *self._state, "traits"), self._find_traits)
        self.peak_per_ppm: Floats = traits[:, 0] * scale
        self._broadened = [(row, growth) for row, growth in enumerate(traits[:, 1].tolist()) if growth]
        self._resolving_level = int(traits[:, 2].max(initial=0))
        self._roughness = traits[:, 3:] * scale

    def level_for(self, ppm: Floats, tolerance: float, *, draft: bool = False) -> int:
        """The coarsest level of the fine grid on which no gas loses structure deeper than `tolerance`.

        A `draft` goes no finer than the level that resolves the gases, whatever their narrowest lines lose.
        """
        lost = (np.abs(ppm)[:, None] * self._roughness).max(axis=0, initial=0.0)
        level = int((lost <= tolerance).argmax())
        return min(level, self._resolving_level) if draft else level

    def depth(self, level: int, ppm: Floats) -> Floats:
        """Of the mixture, on the fine grid."""
        table, dilute = self._table(level), ppm.astype(np.float32)
        broadened = list(self._self_broadened(level, ppm))
        for row, *_ in broadened:
            dilute[row] = 0
        total: Floats = (self._mix[:, None] * dilute).ravel() @ table.reshape(-1, table.shape[-1])
        for row, per_ppm, _ in broadened:
            total += np.float32(ppm[row]) * per_ppm
        return total

    def slopes(self, level: int, ppm: Floats) -> Floats:
        """The derivatives of `depth` by each concentration."""
        rows = self._blend(self._table(level))
        for row, per_ppm, by_fraction in self._self_broadened(level, ppm):
            rows[row] = per_ppm + np.float32(ppm[row] * 1e-6) * by_fraction
        return rows

    def degraded(self, shape: LineShape, stretch: float) -> Floats:
        """The dilute gases' depth per ppm convolved with the line shape, and then its derivative by wavenumber."""

        def build() -> Floats:
            coefficients = self.band.analyse(self._table(0))
            both = np.stack([coefficients, coefficients * self.band.slope_kernel], axis=1)
            return np.ascontiguousarray(self.band.convolve(both, shape, stretch))

        return self._blend(self._cache.get((self._key, shape, stretch), build))

    def _self_broadened(self, level: int, ppm: Floats) -> Iterator[tuple[int, Floats, Floats]]:
        """Row, depth per ppm and its derivative by mole fraction, for each gas that broadens its own lines."""
        for row, growth in self._broadened:
            fraction = min(float(ppm[row]) * 1e-6, 1.0)
            widening, peak = fraction * growth, float(ppm[row] * self.peak_per_ppm[row])
            if fraction <= 0 or (widening < _NEGLIGIBLE_BROADENING[0] and widening * peak < _NEGLIGIBLE_BROADENING[1]):
                continue
            step = round(math.log1p(widening) / _WIDTH_STEP)
            at, after = (math.expm1(n * _WIDTH_STEP) / growth for n in (step, step + 0.25))
            if after > 1:
                at, after = 1.0, max(1.0 - (after - at), 0.0)
            here, there = (self._blend(self._concentrated(row, level, f)) for f in (at, after))
            change = (there - here) / np.float32(after - at)
            yield row, here + np.float32(fraction - at) * change, change

    def _blend(self, table: Floats) -> Floats:
        if not self._moved:
            scaled: Floats = table[0] * self._mix[0]
            return scaled
        return (self._mix @ table.reshape(3, -1)).reshape(table.shape[1:])

    def _node(self, row: int, fraction: float = 0.0) -> Node:
        return Node(int(self.present[row]), self.band, *self._state, fraction)

    def _table(self, level: int) -> Floats:
        def build() -> Floats:
            table = np.empty((self._mix.size, self.present.size, self.band.padded.size << level), np.float32)
            for row in range(self.present.size):
                table[:, row] = self._cache.expansion(self._node(row), level, with_slopes=self._moved)
            return table

        return self._cache.get((self._key, level), build)

    def _concentrated(self, row: int, level: int, fraction: float) -> Floats:
        return self._cache.get(
            (self._key, level, row, fraction),
            lambda: self._cache.expansion(self._node(row, fraction), level, with_slopes=self._moved),
        )

    def _find_present(self) -> Floats:
        low = self.band.padded.start_per_cm
        high = low + self.band.padded.step_per_cm * self.band.padded.size
        ranges = (absorber.ranges_per_cm for absorber in self._cache.absorbers)
        return np.flatnonzero([any(a < high and b > low for a, b in spans) for spans in ranges]).astype(float)

    def _find_traits(self) -> Floats:
        """One row of `Traits` for each gas. Roughness is zero from a gas's finest level on."""
        found = [self._cache.traits(self._node(row)) for row in range(self.present.size)]
        table = np.zeros((len(found), 4 + max((traits.roughness.size for traits in found), default=0)))
        for row, (*numbers, roughness) in zip(table, found, strict=True):
            row[: 3 + roughness.size] = [*numbers, *roughness]
        return table
