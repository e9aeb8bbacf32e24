"""Calibration on computed spectra: a ladder of levels for each gas, and Esler's training sets.

Both are kept as their difference from Beer's law. That changes little with the cell's state, so it is computed at
fixed nodes and serves every scan near them.
"""

import math
from collections.abc import Hashable, Sequence
from functools import cached_property, lru_cache, partial

import numpy as np

from fabtir.spectroscopy.cls import least_squares
from fabtir.spectroscopy.cls.tangent import apparent
from fabtir.spectroscopy.data import Floats
from fabtir.spectroscopy.model.depths import BandDepths
from fabtir.spectroscopy.model.tables import TableCache
from fabtir.spectroscopy.model.transmittance import FitState, Model
from fabtir.spectroscopy.observation import CellState

PpmRanges = Sequence[tuple[float, float]]

TRAINING_SPECTRA = 40  # as Esler et al. used
_NODE_STEPS = (0.02, 0.04)  # as logarithms of temperature and of pressure
_RUNG = math.sqrt(2)
_LINEAR_DEPTH = 0.003  # below this true peak depth, Beer's law holds to 0.1 %


def mixtures(ranges_ppm: PpmRanges) -> Floats:
    """A training set's concentrations, one mixture a row: even over each range, and the same every time."""
    low, high = np.transpose(ranges_ppm)
    count = max(TRAINING_SPECTRA, 3 * len(low))
    return np.random.default_rng(0).uniform(low, high, (count, len(low)))


def with_intercept(ppm: Floats) -> Floats:
    return np.column_stack([ppm, np.ones(len(ppm))])


@lru_cache(maxsize=1024)
def _token(*key: Hashable) -> object:
    """Stands for `key`, which is slow to hash and is looked up once for each gas of each scan."""
    return object()


class Synthetic:
    """The corrections for `model`, whose gases are those of `tables` in `cell`."""

    def __init__(self, tables: TableCache, model: Model, cell: CellState) -> None:
        self._tables, self._model, self._count = tables, model, len(tables.absorbers)
        path_m, temperature_k, pressure_kpa = cell
        anchors = zip(
            tables.locate(temperature_k, pressure_kpa)[0], cell[1:], _NODE_STEPS, strict=True
        )
        kelvin, kpa = (
            at * math.exp(step * round(math.log(value / at) / step)) for at, value, step in anchors
        )
        self._node = (path_m, kelvin, kpa)
        self._density = pressure_kpa / temperature_k * kelvin / kpa  # over the node's
        self._key = _token(model.layout, model.shape, self._node)

    def derivatives(
        self, references: least_squares.References, ppm: Floats, stretch: float
    ) -> Floats:
        """Of each gas's absorbance alone near `ppm`: Protocol A's, corrected by the rungs on either side."""
        values = references.values.copy()
        for gas, (amount, peak) in enumerate(
            zip((ppm * self._density).tolist(), self._peaks, strict=True)
        ):
            if amount * peak > _LINEAR_DEPTH:
                rung = math.floor(math.log(min(amount, 1e6), _RUNG))
                chord = self._tables.get(
                    (self._key, stretch, gas, rung), partial(self._chord, gas, rung, stretch)
                )
                values[gas] += chord if self._density == 1 else chord * self._density
        return values

    def trained(self, ranges_ppm: PpmRanges, stretch: float) -> tuple[Floats, Floats, Floats]:
        """K̂ less Protocol A's references, the intercept, and each point's highest absorbance in the training set."""

        def build() -> Floats:
            ppm, linear = (
                mixtures(ranges_ppm),
                least_squares.references(self._at_node, self._count, stretch).values,
            )
            spectra = np.array([self._absorbance(row, stretch) for row in ppm])
            fitted = np.linalg.lstsq(with_intercept(ppm), spectra - ppm @ linear, rcond=None)[0]
            return np.vstack([fitted, spectra.max(axis=0)])

        rows = self._tables.get((self._key, stretch, tuple(ranges_ppm)), build)
        return rows[:-2] * self._density, rows[-2], rows[-1]

    @cached_property
    def _peaks(self) -> list[float]:
        peaks: list[float] = self._tables.get((self._key, "peaks"), self._find_peaks).tolist()
        return peaks

    def _find_peaks(self) -> Floats:
        return self._at_node.peak_per_ppm(self._count)

    @cached_property
    def _at_node(self) -> Model:
        layout = self._model.layout
        return Model(
            layout,
            self._model.shape,
            [BandDepths(self._tables, band, *self._node) for band in layout.bands],
        )

    def _absorbance(self, ppm: Floats, stretch: float) -> Floats:
        return apparent(self._at_node.transmittance(FitState(ppm, stretch)))

    def _chord(self, gas: int, rung: int, stretch: float) -> Floats:
        """The gradient in ppm of Protocol B less Protocol A, from this rung to the next."""
        linear, alone = (
            least_squares.references(self._at_node, self._count, stretch).values[gas],
            np.eye(self._count)[gas],
        )
        low, high = _RUNG**rung, _RUNG ** (rung + 1)
        start, end = (self._absorbance(ppm * alone, stretch) - ppm * linear for ppm in (low, high))
        gradient: Floats = (end - start) / (high - low)
        return gradient
