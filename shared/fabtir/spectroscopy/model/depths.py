"""Optical depth of a method's gases in one scan's cell, carried there from the nearest node."""

import numpy as np

from fabtir.spectroscopy.absorption.lines import column_per_cm2
from fabtir.spectroscopy.data import Floats
from fabtir.spectroscopy.errors import InputError
from fabtir.spectroscopy.instrument.lineshape import LineShape
from fabtir.spectroscopy.instrument.regions import Band
from fabtir.spectroscopy.model.tables import UNIT_CM2, Node, TableCache, fraction_node, terms

# The finest level on which all gases are tabulated together. Each level doubles a table's size, so
# finer ones are made only for the gases that need them.
_SHARED_LEVEL = 2
# Optical depth that a gas may lose on that level. What is lost enters only as its square.
_SMOOTH = 0.01
# The shared table is kept on a finer level too, if it has at most so many rows and values there.
# With more, reading it would take longer than interpolating each sum.
_MAX_REFINED_ROWS = 12
_MAX_REFINED_VALUES = 2**20
_MAX_VALUES = 2**23  # of the derivatives in one band, which bounds the memory that a scan takes
# Self-broadening needs a table for each gas, so it is left out while it is under both of these.
_NEGLIGIBLE_WIDENING = 5e-3  # of a line's width
_NEGLIGIBLE_DEPTH = 1e-4  # the change in the gas's peak optical depth

# The columns of the table of traits. The roughness on each level runs to the end of a row.
_PEAK, _SELF_BROADENING, _RESOLVING_LEVEL, _ROUGHNESS = range(4)


class BandDepths:
    """The optical depths, base e, of the gases that absorb in one band.

    `present` holds those gases' numbers in the method. Every `ppm` array holds them in that order,
    and a "row" is a place in it.
    """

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
        self._node_k, self._node_kpa, offsets = cache.locate(temperature_k, pressure_kpa)
        self._moved = any(offsets)
        self._offsets = offsets if self._moved else None
        self._scale = column_per_cm2(path_m, temperature_k, pressure_kpa) * UNIT_CM2
        self._mix = self._weights(terms(self._offsets))  # turns a table into depth per ppm
        self._key = (band, self._node_k, self._node_kpa, self._moved)
        self.present = cache.get((band, "present"), self._find_present).astype(np.intp)

        traits = cache.get((band, self._node_k, self._node_kpa, "traits"), self._find_traits)
        self.peak_per_ppm: Floats = traits[:, _PEAK] * self._scale
        self._self_broadening: list[float] = traits[:, _SELF_BROADENING].tolist()
        self._resolving_level = int(traits[:, _RESOLVING_LEVEL].max(initial=0))
        self._roughness = traits[:, _ROUGHNESS:].T * self._scale  # by level and row
        self._peaks: list[float] = self.peak_per_ppm.tolist()
        too_rough = self._roughness[_SHARED_LEVEL : _SHARED_LEVEL + 1]  # none if all are smooth
        self._unshared: list[float] = too_rough.sum(axis=0).tolist()

    def level_for(self, ppm: Floats, tolerance: float, *, draft: bool = False) -> int:
        """The coarsest level on which no gas loses structure deeper than `tolerance`.

        A `draft` goes no finer than the level that resolves the gases, whatever their narrowest
        lines lose.
        """
        lost = np.maximum.reduce(np.abs(ppm) * self._roughness, 1, initial=0.0).tolist()
        level = next((level for level, depth in enumerate(lost) if depth <= tolerance), 0)
        return min(level, self._resolving_level) if draft else level

    def depth(self, level: int, ppm: Floats) -> Floats:
        """The mixture's optical depth on this level of the fine grid.

        Each gas enters the sum in one of three ways:

        1. Most come from the shared table, all in one product.
        2. One that broadens its own lines has its own table, on the same level as the shared one.
        3. One with structure too fine for that level has its own table, on `level`.

        The sum of the first two kinds is interpolated to `level`, once, before the third is added.
        A small table is interpolated beforehand, which spares that if no gas is of the second kind.
        """
        apart = self._apart(level, ppm, derivative=False)
        shared_ppm = ppm.astype(np.float32)
        for row in apart:
            shared_ppm[row] = 0
        size = self.band.padded.size << level
        all_on_level = all(values.size == size for values in apart.values())
        table = self._table(level if all_on_level and self._is_small(level) else _shared(level))
        weights = (self._mix[:, None] * shared_ppm).ravel()
        total: Floats = weights @ table.reshape(-1, table.shape[-1])  # kind 1
        _add_those_on_its_grid(total, apart, ppm)  # kind 2
        if total.size < size:
            total = self.band.refine(total, level)
            _add_those_on_its_grid(total, apart, ppm)  # kind 3
        return total

    def slopes(self, level: int, ppm: Floats) -> Floats:
        """The derivatives of `depth` by each concentration."""
        size = self.band.padded.size << level
        fits = self._mix.size * self.present.size * size <= _MAX_REFINED_VALUES
        rows = self._blend(self._table(level if fits else _shared(level)))
        if rows.shape[1] < size:
            rows = self.band.refine(rows, level)
        for row, values in self._apart(level, ppm, derivative=True).items():
            rows[row] = values if values.size == size else self.band.refine(values, level)
        return rows

    def degraded(self, shape: LineShape, stretch: float) -> Floats:
        """The dilute gases' depth per ppm, convolved with the line shape.

        It is a stack of two: the depths, one gas a row, and their derivatives by wavenumber.
        """

        def build() -> Floats:
            coefficients = self.band.analyse(self._table(0))
            both = np.stack([coefficients, coefficients * self.band.slope_kernel], axis=1)
            return np.ascontiguousarray(self.band.convolve(both, shape, stretch))

        return self._blend(self._cache.get((self._key, shape, stretch), build))

    def _apart(self, level: int, ppm: Floats, *, derivative: bool) -> dict[int, Floats]:
        """By row, the depth per ppm of the gases that the shared table cannot serve.

        They broaden their own lines, or are too rough for it. With `derivative` it is the depth's
        derivative by ppm, which differs only for the first kind.
        """
        found: dict[int, Floats] = {}
        may_be_rough = level > _SHARED_LEVEL
        gases = zip(ppm.tolist(), self._self_broadening, self._peaks, self._unshared, strict=True)
        for row, (amount, self_broadening, peak, unshared) in enumerate(gases):
            fraction = 1.0 if amount > 1e6 else amount * 1e-6
            widening = fraction * self_broadening
            is_broadened = widening > _NEGLIGIBLE_WIDENING or (
                widening > 0 and widening * (amount * peak) > _NEGLIGIBLE_DEPTH
            )
            is_rough = may_be_rough and abs(amount) * unshared > _SMOOTH
            if is_broadened:
                own_level = level if is_rough else _shared(level)
                found[row] = self._broadened(row, own_level, fraction, derivative=derivative)
            elif is_rough:
                found[row] = self._blend(self._alone(row, level, 0.0, 0.0))
        return found

    def _is_small(self, level: int) -> bool:
        """Whether a sum is quicker from the shared table on `level` than by interpolation."""
        rows = self._mix.size * self.present.size
        values = rows * self.band.padded.size << level
        return rows <= _MAX_REFINED_ROWS and values <= _MAX_REFINED_VALUES

    def _broadened(self, row: int, level: int, fraction: float, *, derivative: bool) -> Floats:
        """One gas's depth per ppm at this mole fraction, or its depth's `derivative` by ppm."""
        node, step = fraction_node(fraction, self._self_broadening[row])
        offset = (fraction - node) / step
        weights = self._weights(terms(self._offsets, offset))
        if derivative:
            # d(c σ)/dc = σ + c dσ/dc, and a central difference is exact for a quadratic.
            after = self._weights(terms(self._offsets, offset + 0.5))
            before = self._weights(terms(self._offsets, offset - 0.5))
            weights += fraction / step * (after - before)
        return weights @ self._alone(row, level, node, step)

    def _weights(self, values: list[float]) -> Floats:
        return np.array([value * self._scale for value in values], np.float32)

    def _blend(self, table: Floats) -> Floats:
        """Sum a table over the quadratic's terms, which gives depth per ppm in this cell."""
        if not self._moved:
            scaled: Floats = table[0] * self._mix[0]
            return scaled
        return (self._mix @ table.reshape(self._mix.size, -1)).reshape(table.shape[1:])

    def _node(self, row: int, fraction: float = 0.0) -> Node:
        return Node(int(self.present[row]), self.band, self._node_k, self._node_kpa, fraction)

    def _table(self, level: int) -> Floats:
        """The shared table of the dilute gases, indexed by term, row and point."""

        def build() -> Floats:
            if level > _SHARED_LEVEL:
                return self.band.refine(self._table(_SHARED_LEVEL), level)
            shape = (self._mix.size, self.present.size, self.band.padded.size << level)
            table = np.empty(shape, np.float32)
            for row in range(self.present.size):
                table[:, row] = self._cache.expansion(self._node(row), level, moved=self._moved)
            return table

        return self._cache.get((self._key, level), build)

    def _alone(self, row: int, level: int, fraction: float, step: float) -> Floats:
        """One gas's own table about this mole fraction, indexed by term and point."""

        def build() -> Floats:
            node = self._node(row, fraction)
            return self._cache.expansion(node, level, moved=self._moved, fraction_step=step)

        return self._cache.get((self._key, level, row, fraction, step), build)

    def _find_present(self) -> Floats:
        """The gases with reference data in the band or its margins; as floats, for the cache."""
        low = self.band.padded.start_per_cm
        high = low + self.band.padded.step_per_cm * self.band.padded.size
        overlaps = [
            any(start < high and end > low for start, end in absorber.ranges_per_cm)
            for absorber in self._cache.absorbers
        ]
        return np.flatnonzero(overlaps).astype(float)

    def _find_traits(self) -> Floats:
        """One row of `Traits` for each gas. Roughness is zero from a gas's finest level on."""
        found = [self._cache.traits(self._node(row)) for row in range(self.present.size)]
        resolving_level = max((traits.resolving_level for traits in found), default=0)
        values = (self.band.padded.size << resolving_level) * len(found)
        if values > _MAX_VALUES:
            raise InputError(
                f"{len(found)} gases near {self.band.centre_per_cm:.0f} cm-1 at "
                f"{self._node_kpa:.3g} kPa need {values} values, over the limit of {_MAX_VALUES}; "
                "use narrower regions or fewer gases"
            )
        finest_level = max((traits.roughness.size for traits in found), default=0)
        table = np.zeros((len(found), _ROUGHNESS + finest_level + 1))
        for row, traits in zip(table, found, strict=True):
            row[_PEAK] = traits.peak
            row[_SELF_BROADENING] = traits.self_broadening
            row[_RESOLVING_LEVEL] = traits.resolving_level
            row[_ROUGHNESS : _ROUGHNESS + traits.roughness.size] = traits.roughness
        return table


def _shared(level: int) -> int:
    return min(level, _SHARED_LEVEL)


def _add_those_on_its_grid(total: Floats, per_ppm: dict[int, Floats], ppm: Floats) -> None:
    for row, values in per_ppm.items():
        if values.size == total.size:
            total += np.float32(ppm[row]) * values
