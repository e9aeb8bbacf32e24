"""Optical depth of a method's gases in one scan's cell, carried there from the nearest tabulated node."""

import numpy as np
import scipy.fft

from fabtir.spectroscopy.absorption.lines import column_per_cm2
from fabtir.spectroscopy.data import Floats
from fabtir.spectroscopy.errors import InputError
from fabtir.spectroscopy.instrument.lineshape import LineShape
from fabtir.spectroscopy.instrument.regions import Band
from fabtir.spectroscopy.model.tables import UNIT_CM2, Node, TableCache, fraction_node, terms

_SHARED_LEVEL = (
    2  # the finest on which all gases are tabulated; finer tables are for the gases that need them
)
_MAX_VALUES = 2**23  # of the derivatives in one band, which bounds the memory that a scan takes
_SMOOTH = 0.01  # optical depth that a gas may lose on that level
_NEGLIGIBLE_BROADENING = (5e-3, 1e-4)  # of a line's width, and in optical depth


class BandDepths:
    """One band's gases. Depth is base e, and `ppm` arrays hold the gases in `present`, in that order."""

    def __init__(
        self,
        cache: TableCache,
        band: Band,
        path_m: float,
        temperature_k: float,
        pressure_kpa: float,
    ) -> None:
        self.band = band
        self._cache = cache
        self._state, offsets = cache.locate(temperature_k, pressure_kpa)
        self._moved = any(offsets)
        self._offsets = offsets if self._moved else None
        self._scale = column_per_cm2(path_m, temperature_k, pressure_kpa) * UNIT_CM2
        self._mix = self._weights(terms(self._offsets))
        self._key = (band, *self._state, self._moved)
        self.present = cache.get((band, "present"), self._find_present).astype(np.intp)
        traits = cache.get((band, *self._state, "traits"), self._find_traits)
        self.peak_per_ppm: Floats = traits[:, 0] * self._scale
        self._broadening: list[float] = traits[:, 1].tolist()
        self._resolving_level = int(traits[:, 2].max(initial=0))
        self._roughness = traits[:, 3:] * self._scale

    def level_for(self, ppm: Floats, tolerance: float, *, draft: bool = False) -> int:
        """The coarsest level of the fine grid on which no gas loses structure deeper than `tolerance`.

        A `draft` goes no finer than the level that resolves the gases, whatever their narrowest lines lose.
        """
        lost = (np.abs(ppm)[:, None] * self._roughness).max(axis=0, initial=0.0)
        level = int((lost <= tolerance).argmax())
        return min(level, self._resolving_level) if draft else level

    def depth(self, level: int, ppm: Floats) -> Floats:
        """Of the mixture, on the fine grid."""
        shared_level, amounts = min(level, _SHARED_LEVEL), ppm.astype(np.float32)
        apart = self._apart(level, ppm, derivative=False)
        for row in apart:
            amounts[row] = 0
        table = self._table(shared_level)
        total: Floats = (self._mix[:, None] * amounts).ravel() @ table.reshape(-1, table.shape[-1])
        for row, values in apart.items():
            if values.size == total.size:
                total += np.float32(ppm[row]) * values
        if level > shared_level:
            total = self._refined(total, level)
            for row, values in apart.items():
                if values.size == total.size:
                    total += np.float32(ppm[row]) * values
        return total

    def slopes(self, level: int, ppm: Floats) -> Floats:
        """The derivatives of `depth` by each concentration."""
        rows = self._blend(self._table(min(level, _SHARED_LEVEL)))
        if level > _SHARED_LEVEL:
            rows = self._refined(rows, level)
        for row, values in self._apart(level, ppm, derivative=True).items():
            rows[row] = values if values.size == rows.shape[1] else self._refined(values, level)
        return rows

    def degraded(self, shape: LineShape, stretch: float) -> Floats:
        """The dilute gases' depth per ppm convolved with the line shape, and then its derivative by wavenumber."""

        def build() -> Floats:
            coefficients = self.band.analyse(self._table(0))
            both = np.stack([coefficients, coefficients * self.band.slope_kernel], axis=1)
            return np.ascontiguousarray(self.band.convolve(both, shape, stretch))

        return self._blend(self._cache.get((self._key, shape, stretch), build))

    def _apart(self, level: int, ppm: Floats, *, derivative: bool) -> dict[int, Floats]:
        """Depth per ppm, or its `derivative`, of the gases that broaden their own lines or are too rough to share."""
        found: dict[int, Floats] = {}
        amounts, peaks = ppm.tolist(), (ppm * self.peak_per_ppm).tolist()
        rough = level > _SHARED_LEVEL and self._roughness.shape[1] > _SHARED_LEVEL
        for row, growth in enumerate(self._broadening):
            fraction = min(amounts[row] * 1e-6, 1.0)
            widening = fraction * growth
            fine = rough and abs(amounts[row]) * self._roughness[row, _SHARED_LEVEL] > _SMOOTH
            if widening > _NEGLIGIBLE_BROADENING[0] or (
                widening > 0 and widening * peaks[row] > _NEGLIGIBLE_BROADENING[1]
            ):
                at, step = fraction_node(fraction, growth)
                offset = (fraction - at) / step
                weights = self._weights(terms(self._offsets, offset))
                if derivative:  # a central difference is exact for a quadratic
                    after, before = (
                        self._weights(terms(self._offsets, offset + half)) for half in (0.5, -0.5)
                    )
                    weights += fraction / step * (after - before)
                found[row] = weights @ self._alone(
                    row, level if fine else min(level, _SHARED_LEVEL), at, step
                )
            elif fine:
                found[row] = self._mix @ self._alone(row, level, 0.0, 0.0)
        return found

    def _weights(self, values: list[float]) -> Floats:
        return np.array([value * self._scale for value in values], np.float32)

    def _refined(self, values: Floats, level: int) -> Floats:
        coefficients = scipy.fft.rfft(values, norm="forward")[..., :-1]
        refined: Floats = scipy.fft.irfft(
            coefficients, self.band.padded.size << level, norm="forward"
        )
        return refined

    def _blend(self, table: Floats) -> Floats:
        if not self._moved:
            scaled: Floats = table[0] * self._mix[0]
            return scaled
        return (self._mix @ table.reshape(self._mix.size, -1)).reshape(table.shape[1:])

    def _node(self, row: int, fraction: float = 0.0) -> Node:
        return Node(int(self.present[row]), self.band, *self._state, fraction)

    def _table(self, level: int) -> Floats:
        def build() -> Floats:
            table = np.empty(
                (self._mix.size, self.present.size, self.band.padded.size << level), np.float32
            )
            for row in range(self.present.size):
                table[:, row] = self._cache.expansion(self._node(row), level, moved=self._moved)
            return table

        return self._cache.get((self._key, level), build)

    def _alone(self, row: int, level: int, fraction: float, step: float) -> Floats:
        return self._cache.get(
            (self._key, level, row, fraction, step),
            lambda: self._cache.expansion(
                self._node(row, fraction), level, moved=self._moved, fraction_step=step
            ),
        )

    def _find_present(self) -> Floats:
        low = self.band.padded.start_per_cm
        high = low + self.band.padded.step_per_cm * self.band.padded.size
        ranges = (absorber.ranges_per_cm for absorber in self._cache.absorbers)
        return np.flatnonzero(
            [any(a < high and b > low for a, b in spans) for spans in ranges]
        ).astype(float)

    def _find_traits(self) -> Floats:
        """One row of `Traits` for each gas. Roughness is zero from a gas's finest level on."""
        found = [self._cache.traits(self._node(row)) for row in range(self.present.size)]
        points = self.band.padded.size << max(
            (traits.resolving_level for traits in found), default=0
        )
        if points * len(found) > _MAX_VALUES:
            raise InputError(
                f"{len(found)} gases near {self.band.centre_per_cm:.0f} cm-1 at {self._state[1]:.3g} kPa need "
                f"{points * len(found)} values, over the limit of {_MAX_VALUES}; use narrower regions or fewer gases"
            )
        table = np.zeros(
            (len(found), 4 + max((traits.roughness.size for traits in found), default=0))
        )
        for row, (*numbers, roughness) in zip(table, found, strict=True):
            row[: 3 + roughness.size] = [*numbers, *roughness]
        return table
