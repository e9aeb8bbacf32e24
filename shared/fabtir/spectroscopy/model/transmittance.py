"""The forward model: the transmittance that the instrument shows for a mixture, and its derivatives."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fabtir.spectroscopy.data import Complexes, Floats
from fabtir.spectroscopy.instrument.lineshape import LineShape
from fabtir.spectroscopy.instrument.regions import RegionLayout
from fabtir.spectroscopy.model.depths import BandDepths

# In optical depth. What a grid drops enters the result only as its square.
_GRID_TOLERANCE = 0.01
_DRAFT_GRID_TOLERANCE = 0.5
_DRAFT_KERNEL_TOLERANCE = 0.1
_MAX_GAIN = 3.0  # a trial step may make a concentration very negative
_DARKEST_PATH = 0.01


@dataclass(frozen=True, eq=False)
class FitState:
    ppm: Floats
    stretch: float = 0.0
    shift_per_cm: float = 0.0


@dataclass(frozen=True, eq=False)
class PathGas:
    """Gas that the beam crosses for the background as well, such as water in the instrument's purge.

    Its narrow lines darken the cell's, so the two do not cancel in a ratio. `transmittance` is what it shows alone.
    """

    depths: Sequence[BandDepths]
    state: FitState
    transmittance: Floats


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
        for gases in self.depths:
            peaks[gases.present] = np.maximum(peaks[gases.present], gases.peak_per_ppm)
        return peaks

    def transmittance(self, state: FitState) -> Floats:
        values = np.empty(self.layout.size)
        for index, (gases, where) in enumerate(zip(self.depths, self.layout.slices, strict=True)):
            coefficients = self._absorbed(index, state)
            values[where] = gases.band.convolve(
                coefficients, self.shape, state.stretch, state.shift_per_cm
            )
        values += 1
        return self._over_path(values)

    def series(self, state: FitState) -> Floats:
        """The transmittance as a cubic in a further shift of the features, one power a row."""
        rows = np.empty((4, self.layout.size))
        for index, (gases, where) in enumerate(zip(self.depths, self.layout.slices, strict=True)):
            coefficients = self._absorbed(index, state) * gases.band.shift_kernels
            rows[:, where] = gases.band.convolve(
                coefficients, self.shape, state.stretch, state.shift_per_cm
            )
        rows[0] += 1
        return self._over_path(rows)

    def linearise(self, state: FitState) -> tuple[Floats, Floats]:
        """A draft of the transmittance, and rows of its derivatives: by each gas, then by wavenumber.

        Both come from a coarser grid. They steer the fit, and `transmittance` alone decides where it ends.
        """
        rows: Floats = np.zeros((state.ppm.size + 2, self.layout.size))
        for index, (gases, where) in enumerate(zip(self.depths, self.layout.slices, strict=True)):
            band, level = gases.band, self._level(index, state, draft=True)
            fine = np.empty((gases.present.size + 2, band.padded.size << level), np.float32)
            transmittance = self._fine(index, state, level)
            np.multiply(
                gases.slopes(level, state.ppm[gases.present]), -transmittance, out=fine[:-2]
            )
            fine[-2:] = transmittance - 1
            coefficients = band.analyse(fine)
            coefficients[-2] *= band.slope_kernel
            seen = band.convolve(
                coefficients, self.shape, state.stretch, state.shift_per_cm, _DRAFT_KERNEL_TOLERANCE
            )
            rows[gases.present, where] = seen[:-2]
            rows[-2:, where] = seen[-2:]
        rows[-1] += 1
        rows = self._over_path(rows)
        return rows[-1], rows[:-1]

    def _absorbed(self, index: int, state: FitState) -> Complexes:
        """Fourier coefficients of one band's transmittance less 1."""
        fine = self._fine(index, state, self._level(index, state, draft=False))
        fine -= 1
        return self.depths[index].band.analyse(fine)

    def _absorbers(self, index: int, state: FitState) -> list[tuple[BandDepths, Floats]]:
        pairs = [(self.depths[index], state.ppm)]
        if self.path_gas:
            pairs.append((self.path_gas.depths[index], self.path_gas.state.ppm))
        return [(gases, ppm[gases.present]) for gases, ppm in pairs]

    def _level(self, index: int, state: FitState, *, draft: bool) -> int:
        tolerance = _DRAFT_GRID_TOLERANCE if draft else _GRID_TOLERANCE
        return max(
            gases.level_for(ppm, tolerance, draft=draft)
            for gases, ppm in self._absorbers(index, state)
        )

    def _fine(self, index: int, state: FitState, level: int) -> Floats:
        exponent, *others = (
            gases.depth(level, ppm) for gases, ppm in self._absorbers(index, state)
        )
        for other in others:
            exponent += other
        np.negative(exponent, out=exponent)
        # The lower bound keeps clear of subnormal numbers, which are very slow.
        transmittance: Floats = np.exp(exponent.clip(-40, _MAX_GAIN, out=exponent), out=exponent)
        return transmittance

    def _over_path(self, values: Floats) -> Floats:
        return (
            values / np.maximum(self.path_gas.transmittance, _DARKEST_PATH)
            if self.path_gas
            else values
        )
