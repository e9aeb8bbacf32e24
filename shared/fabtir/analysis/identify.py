"""Finds the gases that a method lacks, by searching a library for its residual."""

import logging
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache, partial

import numpy as np

from fabtir.analysis.analyzer import Analyzer
from fabtir.analysis.scene import Background, Scene
from fabtir.errors import InputError
from fabtir.gases import same_gas
from fabtir.library import BUILTIN_GASES, builtin_absorber
from fabtir.spectroscopy.absorption.lines import column_per_cm2
from fabtir.spectroscopy.cls import least_squares
from fabtir.spectroscopy.cls.search import LIKELY, Search, SearchMatch
from fabtir.spectroscopy.cls.tangent import ClsProblem, Source, exact
from fabtir.spectroscopy.data import Absorber, Cell, Floats, Measurement
from fabtir.spectroscopy.instrument.lineshape import LineShape
from fabtir.spectroscopy.instrument.regions import RegionLayout
from fabtir.spectroscopy.model.tables import TableCache
from fabtir.spectroscopy.model.transmittance import FitState, Model, band_depths
from fabtir.spectroscopy.observation import CellState

MAX_CANDIDATES = 10
# Base 10, and twice a fit's default, so that more of a strong unknown gas's bands stay in view.
_MAX_ABSORBANCE = 1.0
_LEAST_BASELINE_ORDER = 2  # a curved baseline must not pass for a broad band
# Screening spectra take long to make and need not be exact, so scans share them if their
# temperatures and pressures are this close, as logarithms, and their stretches round alike.
_SCREENING_STEP = 0.04
_STRETCH_DECIMALS = 4
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Candidate:
    """A library gas that would explain some of a residual.

    `fit` and `probability` are scores from 0 to 1: see docs/identify.md.
    """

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
    """Searches the residual of an analyzer's fit for gases that its method lacks.

    It tries each gas of `library`, and each built-in gas that `library` does not have.
    """

    def __init__(self, analyzer: Analyzer, library: Mapping[str, Absorber] | None = None) -> None:
        self._analyzer = analyzer
        given = dict(library or {})
        builtin = {gas: builtin_absorber(gas) for gas in BUILTIN_GASES if not _among(gas, given)}
        self._library = [
            (gas, absorber)
            for gas, absorber in (given | builtin).items()
            if not _among(gas, analyzer.method.gases)
        ]
        self._screening = lru_cache(maxsize=4)(self._screening_spectra)
        self._tables = lru_cache(maxsize=8)(self._tables_of)

    def identify(
        self,
        sample: Measurement,
        background: Measurement | Background | None = None,
        cell: Cell | None = None,
    ) -> list[Candidate]:
        """The likely gases, and then the runners-up. Empty if nothing stands out of the noise."""
        scene = self._analyzer.scene(sample, background, cell)
        fit = self._analyzer.solve(scene).fit
        if not self._library:
            return []
        observation = scene.observation
        orders = [max(order, _LEAST_BASELINE_ORDER) for order in scene.settings.baseline_orders]
        settings = replace(
            scene.settings, baseline_orders=tuple(orders), max_absorbance=_MAX_ABSORBANCE
        )
        rounded_cell = _rounded(scene.cell)
        rounded_stretch = round(fit.stretch, _STRETCH_DECIMALS)
        spectra = self._screening(
            observation.layout, observation.shape, rounded_cell, rounded_stretch
        )
        search = Search(
            problem=ClsProblem(observation, scene.model, fit.ppm.size, settings),
            known=self._analyzer.classical.source(scene.model, scene.cell),
            library=spectra * (column_per_cm2(*scene.cell) / column_per_cm2(*rounded_cell)),
            source_of=partial(self._source, scene),
        )
        matches = search.run(FitState(fit.ppm.clip(0), fit.stretch, fit.shift_per_cm))
        return [self._candidate(match) for match in matches[:MAX_CANDIDATES]]

    def _candidate(self, match: SearchMatch) -> Candidate:
        gas, absorber = self._library[match.entry]
        return Candidate(
            gas=gas,
            fit=match.fit,
            probability=match.probability,
            ppm=match.ppm,
            sigma_ppm=match.sigma_ppm,
            modelled=absorber.modelled,
        )

    def _screening_spectra(
        self, layout: RegionLayout, shape: LineShape, cell: CellState, stretch: float
    ) -> Floats:
        """Each entry's absorbance per ppm by Protocol A; zero if it cannot be modelled.

        The tables are not kept, since a library may hold hundreds of gases.
        """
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
        _, absorber = self._library[entry]
        return TableCache([absorber], cell.temperature_k, cell.pressure_kpa)

    def _source(self, scene: Scene, entry: int) -> Source:
        """One entry's tangents by Protocol B."""
        tables = self._tables(entry, _rounded(scene.cell))
        model = _model(tables, scene.observation.layout, scene.observation.shape, scene.cell)
        return partial(exact, model)


def _among(gas: str, names: Iterable[str]) -> bool:
    return any(same_gas(gas, name) for name in names)


def _model(tables: TableCache, layout: RegionLayout, shape: LineShape, cell: CellState) -> Model:
    return Model(layout, shape, band_depths(tables, layout, cell))


def _rounded(cell: CellState) -> CellState:
    """A cell of 1 m at the nearest of the states for which screening spectra are made."""

    def nearest(value: float) -> float:
        return math.exp(_SCREENING_STEP * round(math.log(value) / _SCREENING_STEP))

    return CellState(1.0, nearest(cell.temperature_k), nearest(cell.pressure_kpa))
