"""Calibration on computed spectra: a ladder of levels for each gas, and Esler's training sets.

Both are kept as their difference from Beer's law. That changes little with the cell's state, so it
is computed at fixed nodes and serves every scan near them.
"""

import math
from collections.abc import Hashable, Sequence
from functools import cached_property, lru_cache, partial
from typing import NamedTuple

import numpy as np

from fabtir.spectroscopy.cls import least_squares
from fabtir.spectroscopy.cls.tangent import apparent
from fabtir.spectroscopy.data import Floats
from fabtir.spectroscopy.model.tables import TableCache, nearest_node
from fabtir.spectroscopy.model.transmittance import FitState, Model, band_depths
from fabtir.spectroscopy.observation import CellState

PpmRanges = Sequence[tuple[float, float]]

TRAINING_SPECTRA = 40  # as Esler et al. used
_SPECTRA_PER_GAS = 3  # if that is more, so that the regression stays well determined
# The nodes' spacing, as logarithms, and the ratio of one rung's concentration to the next. Closer
# ones follow the scan better, and need more tables.
_TEMPERATURE_STEP = 0.02
_PRESSURE_STEP = 0.04
_RUNG = math.sqrt(2)
_LINEAR_DEPTH = 0.003  # below this true peak depth, Beer's law holds to 0.1 %
_PURE_PPM = 1e6


class Training(NamedTuple):
    """A calibration on a training set, as absorbance (base e)."""

    change: Floats  # Esler's K̂ less Protocol A's references, one gas a row
    intercept: Floats
    highest: Floats  # at each point, in any mixture of the set


def mixtures(ranges_ppm: PpmRanges) -> Floats:
    """A training set's ppm, one mixture a row: even over each range, and the same every time."""
    low, high = np.transpose(ranges_ppm)
    count = max(TRAINING_SPECTRA, _SPECTRA_PER_GAS * len(low))
    return np.random.default_rng(0).uniform(low, high, (count, len(low)))


def with_intercept(ppm: Floats) -> Floats:
    """Mixtures with a last column of ones, for a regression on them."""
    return np.column_stack([ppm, np.ones(len(ppm))])


@lru_cache(maxsize=1024)
def _token(*key: Hashable) -> object:
    """Stands for `key`, which is slow to hash and is looked up once for each gas of each scan."""
    return object()


class Synthetic:
    """The corrections for `model`, whose gases are those of `tables` in `cell`."""

    def __init__(self, tables: TableCache, model: Model, cell: CellState) -> None:
        self._tables = tables
        self._model = model
        self._count = len(tables.absorbers)
        anchor = tables.locate(cell.temperature_k, cell.pressure_kpa)
        node_k, _ = nearest_node(cell.temperature_k, anchor.temperature_k, _TEMPERATURE_STEP)
        node_kpa, _ = nearest_node(cell.pressure_kpa, anchor.pressure_kpa, _PRESSURE_STEP)
        self._node = CellState(cell.path_m, node_k, node_kpa)
        # The gas's density in the cell, over that at the node.
        self._density = cell.pressure_kpa / cell.temperature_k * node_k / node_kpa
        self._key = _token(model.layout, model.shape, self._node)

    def derivatives(
        self, references: least_squares.References, ppm: Floats, stretch: float
    ) -> Floats:
        """The derivative by ppm of each gas's absorbance alone, near `ppm`.

        It is Protocol A's, corrected by the chord between the rungs on either side.
        """
        values = references.values.copy()
        ppm_at_node = (ppm * self._density).tolist()
        for gas, (amount, peak) in enumerate(zip(ppm_at_node, self._peaks, strict=True)):
            if amount * peak > _LINEAR_DEPTH:
                rung = math.floor(math.log(min(amount, _PURE_PPM), _RUNG))
                build = partial(self._chord, gas, rung, stretch)
                chord = self._tables.get((self._key, stretch, gas, rung), build)
                values[gas] += chord if self._density == 1 else chord * self._density
        return values

    def trained(self, ranges_ppm: PpmRanges, stretch: float) -> Training:
        """Regress the computed spectra of a training set on its concentrations."""

        def build() -> Floats:
            ppm = mixtures(ranges_ppm)
            linear = self._protocol_a(stretch)
            spectra = np.array([self._absorbance(mixture, stretch) for mixture in ppm])
            fitted, *_ = np.linalg.lstsq(with_intercept(ppm), spectra - ppm @ linear, rcond=None)
            return np.vstack([fitted, spectra.max(axis=0)])

        rows = self._tables.get((self._key, stretch, tuple(ranges_ppm)), build)
        return Training(change=rows[:-2] * self._density, intercept=rows[-2], highest=rows[-1])

    @cached_property
    def _peaks(self) -> list[float]:
        peaks: list[float] = self._tables.get((self._key, "peaks"), self._find_peaks).tolist()
        return peaks

    def _find_peaks(self) -> Floats:
        return self._at_node.peak_per_ppm(self._count)

    @cached_property
    def _at_node(self) -> Model:
        layout = self._model.layout
        return Model(layout, self._model.shape, band_depths(self._tables, layout, self._node))

    def _protocol_a(self, stretch: float) -> Floats:
        return least_squares.references(self._at_node, self._count, stretch).values

    def _absorbance(self, ppm: Floats, stretch: float) -> Floats:
        return apparent(self._at_node.transmittance(FitState(ppm, stretch)))

    def _chord(self, gas: int, rung: int, stretch: float) -> Floats:
        """The gradient in ppm of Protocol B less Protocol A, from this rung to the next."""
        linear = self._protocol_a(stretch)[gas]
        alone = np.eye(self._count)[gas]
        low_ppm = _RUNG**rung
        high_ppm = _RUNG ** (rung + 1)
        at_low = self._absorbance(low_ppm * alone, stretch) - low_ppm * linear
        at_high = self._absorbance(high_ppm * alone, stretch) - high_ppm * linear
        gradient: Floats = (at_high - at_low) / (high_ppm - low_ppm)
        return gradient
