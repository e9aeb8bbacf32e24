"""The forward model: the transmittance that the instrument shows, and its derivatives."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fabtir.spectroscopy.data import Complexes, Floats
from fabtir.spectroscopy.instrument.lineshape import LineShape
from fabtir.spectroscopy.instrument.regions import RegionLayout
from fabtir.spectroscopy.model.depths import BandDepths
from fabtir.spectroscopy.model.tables import TableCache
from fabtir.spectroscopy.observation import CellState

# In optical depth. What a grid drops enters the result only as its square.
_GRID_TOLERANCE = 0.01
# A draft only steers a fit, so it gives up accuracy for speed: in its grid, and in how closely
# the line shape is followed along a band.
_DRAFT_GRID_TOLERANCE = 0.5
_DRAFT_KERNEL_TOLERANCE = 0.1
# The bounds of −τ. The lower keeps clear of subnormal numbers, which are very slow. The upper
# prevents overflow when a trial step makes a concentration very negative.
_LEAST_EXPONENT = -40
_MOST_EXPONENT = 3.0
# The least transmittance of the path gas that is divided by, since its lines may be black.
_DARKEST_PATH = 0.01


@dataclass(frozen=True, eq=False)
class FitState:
    """A mixture, and the error of the axis on which the instrument shows it."""

    ppm: Floats
    stretch: float = 0.0
    shift_per_cm: float = 0.0


@dataclass(frozen=True, eq=False)
class PathGas:
    """Gas that the beam crosses for the background too, such as water in the instrument's purge.

    Its narrow lines darken the cell's, so the two do not cancel in a ratio. `transmittance` is
    what it shows alone.
    """

    depths: Sequence[BandDepths]
    state: FitState
    transmittance: Floats
    _by_band_and_level: dict[tuple[int, int], Floats] = field(default_factory=dict, init=False)

    def depth(self, index: int, level: int) -> Floats:
        """Its optical depth on one band's fine grid, which every step of a fit needs."""
        if (index, level) not in self._by_band_and_level:
            depths = self.depths[index]
            ppm = self.state.ppm[depths.present]
            self._by_band_and_level[index, level] = depths.depth(level, ppm)
        return self._by_band_and_level[index, level]


class Draft(NamedTuple):
    """The model from a coarse grid."""

    transmittance: Floats
    derivatives: Floats  # one a row: by each gas's ppm, and last by wavenumber


def band_depths(tables: TableCache, layout: RegionLayout, cell: CellState) -> list[BandDepths]:
    """The depths of the gases of `tables` in `cell`, for each band of `layout`."""
    return [BandDepths(tables, band, *cell) for band in layout.bands]


@dataclass(frozen=True, eq=False)
class Model:
    """ILS ⊗ exp(−Σ τ) at the points of `layout`. `depths` has one entry for each band."""

    layout: RegionLayout
    shape: LineShape
    depths: Sequence[BandDepths]
    path_gas: PathGas | None = None

    def peak_per_ppm(self, count: int) -> Floats:
        """The greatest optical depth of each of the `count` gases, at full resolution."""
        if len(self.depths) == 1 and self.depths[0].present.size == count:
            return self.depths[0].peak_per_ppm
        peaks = np.zeros(count)
        for depths in self.depths:
            peaks[depths.present] = np.maximum(peaks[depths.present], depths.peak_per_ppm)
        return peaks

    def transmittance(self, state: FitState) -> Floats:
        """The exact model: what the instrument shows for `state`."""
        values = np.empty(self.layout.size)
        for index, (depths, where) in enumerate(zip(self.depths, self.layout.slices, strict=True)):
            coefficients = self._absorbed(index, state)
            values[where] = depths.band.convolve(
                coefficients, self.shape, state.stretch, state.shift_per_cm
            )
        values += 1
        return self._over_path(values)

    def series(self, state: FitState) -> Floats:
        """The transmittance as a cubic in a further shift of the features, one power a row."""
        rows = np.empty((4, self.layout.size))
        for index, (depths, where) in enumerate(zip(self.depths, self.layout.slices, strict=True)):
            coefficients = self._absorbed(index, state) * depths.band.shift_kernels
            rows[:, where] = depths.band.convolve(
                coefficients, self.shape, state.stretch, state.shift_per_cm
            )
        rows[0] += 1
        return self._over_path(rows)

    def linearise(self, state: FitState) -> Draft:
        """A draft of the transmittance, and its derivatives.

        They steer a fit, and `transmittance` alone decides where it ends.
        """
        # All go through one convolution, as rows: by each gas, by wavenumber, and the draft less 1.
        rows: Floats = np.zeros((state.ppm.size + 2, self.layout.size))
        for index, (depths, where) in enumerate(zip(self.depths, self.layout.slices, strict=True)):
            band = depths.band
            level = self._level(index, state, draft=True)
            fine = np.empty((depths.present.size + 2, band.padded.size << level), np.float32)
            transmittance = self._fine(index, state, level)
            slopes = depths.slopes(level, state.ppm[depths.present])
            np.multiply(slopes, -transmittance, out=fine[:-2])
            fine[-2:] = transmittance - 1
            coefficients = band.analyse(fine)
            coefficients[-2] *= band.slope_kernel
            convolved = band.convolve(
                coefficients, self.shape, state.stretch, state.shift_per_cm, _DRAFT_KERNEL_TOLERANCE
            )
            rows[depths.present, where] = convolved[:-2]
            rows[-2:, where] = convolved[-2:]
        rows[-1] += 1
        rows = self._over_path(rows)
        return Draft(rows[-1], rows[:-1])

    def _absorbed(self, index: int, state: FitState) -> Complexes:
        """Fourier coefficients of one band's transmittance less 1."""
        fine = self._fine(index, state, self._level(index, state, draft=False))
        fine -= 1
        return self.depths[index].band.analyse(fine)

    def _level(self, index: int, state: FitState, *, draft: bool) -> int:
        """The level of one band's fine grid that both the cell's gas and the path gas need."""
        tolerance = _DRAFT_GRID_TOLERANCE if draft else _GRID_TOLERANCE
        inside = self.depths[index]
        level = inside.level_for(state.ppm[inside.present], tolerance, draft=draft)
        if self.path_gas:
            outside = self.path_gas.depths[index]
            outside_ppm = self.path_gas.state.ppm[outside.present]
            level = max(level, outside.level_for(outside_ppm, tolerance, draft=draft))
        return level

    def _fine(self, index: int, state: FitState, level: int) -> Floats:
        """exp(−Σ τ) on one band's fine grid, with the path gas. It is worked out in place."""
        inside = self.depths[index]
        exponent = inside.depth(level, state.ppm[inside.present])
        if self.path_gas:
            exponent += self.path_gas.depth(index, level)
        np.negative(exponent, out=exponent)
        exponent.clip(_LEAST_EXPONENT, _MOST_EXPONENT, out=exponent)
        transmittance: Floats = np.exp(exponent, out=exponent)
        return transmittance

    def _over_path(self, values: Floats) -> Floats:
        """Divide by what the path gas shows alone, as the ratio to the background does."""
        if not self.path_gas:
            return values
        return values / np.maximum(self.path_gas.transmittance, _DARKEST_PATH)
