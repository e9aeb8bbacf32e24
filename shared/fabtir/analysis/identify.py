"""Finds the gases that a method lacks, by searching a library for its residual."""

import logging
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import lru_cache, partial

import numpy as np

from fabtir.analysis.analyzer import Analyzer, Background, Scene
from fabtir.errors import InputError
from fabtir.gases import same_gas
from fabtir.library import BUILTIN_GASES, builtin_absorber
from fabtir.spectroscopy.absorption.lines import column_per_cm2
from fabtir.spectroscopy.cls import least_squares
from fabtir.spectroscopy.cls.search import LIKELY, Search
from fabtir.spectroscopy.cls.tangent import ClsProblem, Source, exact
from fabtir.spectroscopy.data import Absorber, Cell, Floats, Measurement
from fabtir.spectroscopy.instrument.lineshape import LineShape
from fabtir.spectroscopy.instrument.regions import RegionLayout
from fabtir.spectroscopy.model.depths import BandDepths
from fabtir.spectroscopy.model.tables import TableCache
from fabtir.spectroscopy.model.transmittance import FitState, Model
from fabtir.spectroscopy.observation import CellState

MAX_CANDIDATES = 10
_MAX_ABSORBANCE = 1.0
_LEAST_BASELINE_ORDER = 2  # a curved baseline must not pass for a broad band
_SCREENING_STEP = (
    0.04  # as a logarithm: temperatures and pressures this close share their screening spectra
)
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Candidate:
    """A library gas that would explain some of a residual. See docs/identify.md for the scores, which run to 1."""

    gas: str
    fit: float
    probability: float
    ppm: float  # of the wet gas
    sigma_ppm: float  # from noise and misfit; a modelled reference adds more
    modelled: bool

    @property
    def likely(self) -> bool:
        return self.probability >= LIKELY


class Identifier:
    """Searches `library`, and the built-in one for the gases that it lacks. The method's own gases are left out."""

    def __init__(self, analyzer: Analyzer, library: Mapping[str, Absorber] | None = None) -> None:
        given = dict(library or {})
        given |= {
            gas: builtin_absorber(gas)
            for gas in BUILTIN_GASES
            if not any(same_gas(gas, g) for g in given)
        }
        self._analyzer = analyzer
        self._library = [
            (gas, absorber)
            for gas, absorber in given.items()
            if not any(same_gas(gas, own) for own in analyzer.method.gases)
        ]
        self._screening = lru_cache(maxsize=4)(self._screening_spectra)
        self._tables = lru_cache(maxsize=8)(self._tables_of)

    def identify(
        self,
        sample: Measurement,
        background: Measurement | Background | None = None,
        cell: Cell | None = None,
    ) -> list[Candidate]:
        """The likely gases, and then the runners-up. Empty where nothing stands out of the noise."""
        scene = self._analyzer.scene(sample, background, cell)
        fit = self._analyzer.solve(scene)[0]
        if not self._library:
            return []
        orders = tuple(
            max(order, _LEAST_BASELINE_ORDER) for order in scene.settings.baseline_orders
        )
        settings = replace(scene.settings, baseline_orders=orders, max_absorbance=_MAX_ABSORBANCE)
        rounded = _rounded(scene.cell)
        spectra = self._screening(
            scene.seen.layout, scene.seen.shape, rounded, round(fit.stretch, 4)
        )
        search = Search(
            ClsProblem(scene.seen, scene.model, fit.ppm.size, settings),
            self._analyzer.classical.source(scene.model, scene.cell),
            spectra * (column_per_cm2(*scene.cell) / column_per_cm2(*rounded)),
            partial(self._source, scene),
        )
        candidates = []
        for match in search.run(FitState(fit.ppm.clip(0), fit.stretch, fit.shift_per_cm))[
            :MAX_CANDIDATES
        ]:
            gas, absorber = self._library[match.entry]
            candidates.append(
                Candidate(
                    gas, match.fit, match.probability, match.ppm, match.sigma_ppm, absorber.modelled
                )
            )
        return candidates

    def _screening_spectra(
        self, layout: RegionLayout, shape: LineShape, cell: CellState, stretch: float
    ) -> Floats:
        """The tables are not kept, since a library may hold hundreds of gases."""
        rows = []
        for entry, (gas, _) in enumerate(self._library):
            try:
                model = _model(self._tables_of(entry, cell), layout, shape, cell)
                rows.append(least_squares.references(model, 1, stretch).values[0])
            except InputError as error:
                _log.warning("%s is not searched for: %s", gas, error)
                rows.append(np.zeros(layout.size))
        return np.array(rows, np.float32)

    def _tables_of(self, entry: int, cell: CellState) -> TableCache:
        return TableCache([self._library[entry][1]], *cell[1:])

    def _source(self, scene: Scene, entry: int) -> Source:
        tables = self._tables(entry, _rounded(scene.cell))
        return partial(exact, _model(tables, scene.seen.layout, scene.seen.shape, scene.cell))


def _model(tables: TableCache, layout: RegionLayout, shape: LineShape, cell: CellState) -> Model:
    return Model(layout, shape, [BandDepths(tables, band, *cell) for band in layout.bands])


def _rounded(cell: CellState) -> CellState:
    kelvin, kpa = (
        math.exp(_SCREENING_STEP * round(math.log(value) / _SCREENING_STEP)) for value in cell[1:]
    )
    return 1.0, kelvin, kpa
