"""Sets a scan up for a fit: its background, its cell, the model and what else is fitted."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from fabtir import shelf
from fabtir.analysis import leftovers
from fabtir.analysis.leftovers import Leftovers
from fabtir.analysis.observer import Observer, Prepared
from fabtir.errors import InputError
from fabtir.gases import same_gas
from fabtir.methods import Method, revisions
from fabtir.methods.definition import PATH_RANGE_M, PRESSURE_RANGE_KPA, TEMPERATURE_RANGE_K
from fabtir.spectroscopy.absorption.lines import ATMOSPHERE_KPA, REFERENCE_K
from fabtir.spectroscopy.cls import windows
from fabtir.spectroscopy.data import Cell, Floats, Interferogram, Measurement, Spectrum
from fabtir.spectroscopy.forward import solver
from fabtir.spectroscopy.instrument.lineshape import LineShape
from fabtir.spectroscopy.instrument.regions import Region, RegionLayout
from fabtir.spectroscopy.model.ladder import find_ladder
from fabtir.spectroscopy.model.laddered import LadderedModel
from fabtir.spectroscopy.model.tables import Keeper, TableCache
from fabtir.spectroscopy.model.transmittance import FitState, Model, PathGas, band_depths
from fabtir.spectroscopy.observation import CellState, FitSettings, Observation
from fabtir.spectroscopy.rough import suspects
from fabtir.spectroscopy.rough.refit import Refit
from fabtir.spectroscopy.signal import beams

# The forward engine's baseline is a parabola, and gains one order for each of these. More orders
# follow more drift, and take more of a broad band with them.
_BASELINE_SPAN_PER_CM = 600.0
# Times x w. Smoothing by a Gaussian of x in path difference keeps detail out to about 3 x, which is
# 3 x w periods over a width w; and a polynomial needs about π orders for each period.
_SELF_BACKGROUND_ORDERS = 10
_POINTS_PER_ORDER = 4  # at least, so that the baseline leaves most of a narrow region to the gases
# Taken for gas outside the cell. With a path of 1 m, its "ppm" are ppm·m.
_ROOM = CellState(path_m=1.0, temperature_k=REFERENCE_K, pressure_kpa=ATMOSPHERE_KPA)
# Gas in the background slows every scan's fit, so it is modelled only if it is beyond doubt and
# its lines are deeper than this share of the light.
_PATH_GAS_SIGMAS = 8.0
_PATH_GAS_DEPTH = 0.002
_AIR = ("H2O", "CO2")  # what leaks into a purge, and what no process switches
POINTS_PER_UNKNOWN = 2  # with fewer, a fit has too little left over to show a misfit
_STRETCH_DECIMALS = 5  # of a window's starting value, since tables are kept for each one


class BackgroundLines(NamedTuple):
    """The gas whose lines show in a background itself, and its transmittance."""

    state: FitState
    transmittance: Floats


@dataclass(frozen=True, eq=False)
class Background:
    """A background whose share of the work is done, so that many scans can use it.

    Get one from `Analyzer.prepare_background`, and pass it to `Analyzer.analyze` in the place of
    the scan that it came from. Threads may share it. An analyzer of another version of the method
    refuses it with `InputError`.

    Attributes:
        method_version: The version of the method that it was prepared for.
        prepared: The single beam, in a form that is the analyzer's own.
        path_gas: Gas outside the cell whose lines it shows, such as water in the instrument's
            purge; also the analyzer's own.
        leftovers: How much of each of the method's gases it holds; also the analyzer's own.
    """

    method_version: str
    prepared: Prepared
    path_gas: BackgroundLines | None = None
    leftovers: Leftovers | None = None


@dataclass(frozen=True, eq=False)
class Scene:
    """One scan, with all that a fit of it needs."""

    observation: Observation
    model: Model
    settings: FitSettings
    cell: CellState
    leftovers: Leftovers | None = None

    def with_shape(self, shape: LineShape) -> "Scene":
        """The same scan, taken to have another line shape."""
        observation = replace(self.observation, shape=shape)
        return replace(self, observation=observation, model=replace(self.model, shape=shape))


class SceneBuilder:
    """Makes the scenes of one method and engine, and holds the tables that they share."""

    def __init__(self, method: Method, engine: str, tables: TableCache | None = None) -> None:
        self._method = method
        self._engine = engine
        self.observer = Observer(method)
        cell = method.definition.cell
        self.tables = tables or TableCache(
            list(method.absorbers.values()),
            cell.temperature_k or REFERENCE_K,
            cell.pressure_kpa or ATMOSPHERE_KPA,
            _keeper(method),
        )
        self.ambient = np.array([any(same_gas(gas, air) for air in _AIR) for gas in method.gases])
        # A steady cell needs no new model.
        self._latest_model = lru_cache(maxsize=1)(self._checked_model)

    def prepare_background(self, background: Measurement) -> Background:
        """Transform a background, and find the gas that shows in it."""
        _require_scan(background, "background")
        prepared = self.observer.prepare(background)
        lines = None
        if isinstance(background, Interferogram) and isinstance(prepared, beams.BackgroundBeam):
            lines = self._find_lines(background)
        held = None
        if prepared is not None and self._method.revision >= revisions.ROUGH:
            held = self._find_leftovers(background)
        return Background(self._method.version, prepared, lines, held)

    def build(
        self, sample: Measurement, background: Measurement | Background | None, cell: Cell | None
    ) -> Scene:
        """The scene of all the method's regions."""
        _require_scan(sample, "scan")
        cell_state = self.cell_state(cell)
        ready = self._ready(sample, background)
        observation = self.observer.observe(sample, ready.prepared)
        # Backgrounds without lines all give the same model, so they share one key in the cache.
        with_lines = ready if ready.path_gas else None
        model = self._latest_model(observation.layout, observation.shape, cell_state, with_lines)
        settings = self._settings(observation, self._engine, self.observer.self_background)
        return Scene(observation, model, settings, cell_state, ready.leftovers)

    def narrow(self, scene: Scene, regions: tuple[Region, ...], stretch: float) -> Scene:
        """The part of `scene` in `regions`.

        A narrow window may not fix the axis by itself, so its fit starts from `stretch`.
        """
        observation, index = windows.narrow(scene.observation, regions)
        path_gas = scene.model.path_gas
        lines = BackgroundLines(path_gas.state, path_gas.transmittance[index]) if path_gas else None
        model = self.model(observation.layout, observation.shape, scene.cell, lines)
        settings = self._settings(observation, self._engine, self.observer.self_background)
        start = settings.stretch + round(stretch - settings.stretch, _STRETCH_DECIMALS)
        return Scene(
            observation, model, replace(settings, stretch=start), scene.cell, scene.leftovers
        )

    def model(
        self,
        layout: RegionLayout,
        shape: LineShape,
        cell: CellState,
        lines: BackgroundLines | None = None,
    ) -> Model:
        """The model of the method's gases in `cell`, behind the background's `lines` if any."""
        path_gas = None
        if lines:
            outside = band_depths(self.tables, layout, _ROOM)
            path_gas = PathGas(outside, lines.state, lines.transmittance)
        depths = band_depths(self.tables, layout, cell)
        ladders = {}
        if self._method.revision >= revisions.ROUGH:
            for gas, absorber in enumerate(self.tables.absorbers):
                if ladder := find_ladder(absorber.levels, layout, shape, cell):
                    ladders[gas] = ladder
        if ladders:
            return LadderedModel(layout, shape, depths, path_gas, ladders)
        return Model(layout, shape, depths, path_gas)

    def line_up(self, scene: Scene, fitted: Refit) -> dict[suspects.Name, suspects.Suspect]:
        """The terms of each fault that could have left the residual of `fitted`."""
        observation = scene.observation

        def model_in(cell: CellState) -> Model:
            other = self.model(observation.layout, observation.shape, cell)
            return replace(other, path_gas=scene.model.path_gas)

        return suspects.line_up(
            observation, scene.model, fitted, scene.cell, model_in, self.ambient
        )

    def cell_state(self, cell: Cell | None) -> CellState:
        """The scan's `cell`, checked, with the method's values where it has none."""
        return CellState(
            self._cell_value(cell, "path_m", PATH_RANGE_M),
            self._cell_value(cell, "temperature_k", TEMPERATURE_RANGE_K),
            self._cell_value(cell, "pressure_kpa", PRESSURE_RANGE_KPA),
        )

    def _cell_value(self, cell: Cell | None, key: str, limits: tuple[float, float]) -> float:
        value = getattr(cell, key, None)
        if value is None:
            value = getattr(self._method.definition.cell, key)
        if value is None:
            raise InputError(
                f"neither the scan nor the method gives the cell's {key}; set cell.{key}"
            )
        low, high = limits
        if not low <= value <= high:
            raise InputError(
                f"the cell's {key} is {value:g}; it must be between {low:g} and {high:g}"
            )
        return float(value)

    def _ready(
        self, sample: Measurement, background: Measurement | Background | None
    ) -> Background:
        """`background` prepared; or an empty one, if there is none or the sample needs none."""
        version = self._method.version
        is_ratio = isinstance(sample, Spectrum) and sample.quantity != "single_beam"
        if background is None or is_ratio:
            return Background(version, None)
        if not isinstance(background, Background):
            return self.prepare_background(background)
        if background.method_version != version:
            raise InputError(
                f"the background was prepared for method version {background.method_version}, "
                f"not {version}; prepare it again"
            )
        return background

    def _find_lines(self, background: Interferogram) -> BackgroundLines | None:
        """Analyse the background against itself for the gases that have narrow lines."""
        has_lines = np.array([not absorber.levels for absorber in self._method.absorbers.values()])
        observation = self.observer.observe_alone(background)
        if not has_lines.any() or not self.observer.shows_lines(observation, _PATH_GAS_DEPTH):
            return None
        model = self.model(observation.layout, observation.shape, _ROOM)
        settings = self._settings(observation, "forward", self_background=True)
        fit = solver.fit(observation, model, has_lines.size, settings)
        is_real = has_lines & (fit.ppm > _PATH_GAS_SIGMAS * fit.sigma_ppm)
        if not (fit.converged and is_real.any()):
            return None
        state = FitState(fit.ppm * is_real, fit.stretch, fit.shift_per_cm)
        return BackgroundLines(state, model.transmittance(state).astype(np.float32))

    def _find_leftovers(self, background: Measurement) -> Leftovers | None:
        """Analyse the background against itself for every gas, in the cell's usual state."""
        if isinstance(background, Spectrum) and background.quantity != "single_beam":
            return None  # no scan can use it, and `observe` says so
        observation = self.observer.observe_alone(background)
        stated = self._method.definition.cell
        cell = CellState(
            stated.path_m or _ROOM.path_m,
            stated.temperature_k or _ROOM.temperature_k,
            stated.pressure_kpa or _ROOM.pressure_kpa,
        )
        model = self.model(observation.layout, observation.shape, cell)
        settings = self._settings(observation, "forward", self_background=True)
        return leftovers.find(observation, model, len(self._method.gases), settings, cell)

    def _settings(
        self, observation: Observation, engine: str, self_background: bool
    ) -> FitSettings:
        definition = self._method.definition
        orders = []
        for where in observation.layout.region_slices:
            points = where.stop - where.start
            width_per_cm = points * observation.layout.step_per_cm
            order = self._baseline_order(width_per_cm, engine, self_background)
            orders.append(min(order, points // _POINTS_PER_ORDER))
        stretch = (1 + definition.instrument.stretch_ppm * 1e-6) * observation.axis_scale - 1
        analysis = definition.analysis
        return FitSettings(tuple(orders), analysis.axis_fit, stretch, analysis.max_absorbance)

    def _baseline_order(self, width_per_cm: float, engine: str, self_background: bool) -> int:
        analysis = self._method.definition.analysis
        # A stated order is for the method's own kind of background, not for `_find_lines`.
        is_own_kind = self_background == self.observer.self_background
        if analysis.baseline_order is not None and is_own_kind:
            return analysis.baseline_order
        if self_background:
            # The smoothed scan still holds the gases' mean absorption, which the baseline must
            # give back.
            opd_cm = analysis.self_background_opd_cm
            return 1 + math.ceil(_SELF_BACKGROUND_ORDERS * opd_cm * width_per_cm)
        if engine == "cls":
            return 1  # the straight line of Appendix D
        return 2 + int(width_per_cm / _BASELINE_SPAN_PER_CM)

    def _checked_model(
        self, layout: RegionLayout, shape: LineShape, cell: CellState, background: Background | None
    ) -> Model:
        """The model, unless the regions miss a gas or hold too few points."""
        model = self.model(layout, shape, cell, background.path_gas if background else None)
        covered: set[int] = set()
        for depths in model.depths:
            covered.update(depths.present[depths.peak_per_ppm > 0].tolist())
        for index, gas in enumerate(self._method.gases):
            if index not in covered:
                raise InputError(
                    f"gas {gas} has no reference data in the part of the scan that is analysed"
                )
        unknowns = count_unknowns(len(self._method.gases), layout)
        if layout.size < POINTS_PER_UNKNOWN * unknowns:
            raise InputError(
                f"the regions hold {layout.size} points for {unknowns} unknowns; widen them"
            )
        return model


def count_unknowns(gases: int, layout: RegionLayout) -> int:
    """The gases, a straight baseline in each region, and the axis."""
    return gases + 2 * len(layout.region_slices) + 1


def _keeper(method: Method) -> Keeper | None:
    """Puts each gas's tables on the shelf, if one is in use, under the digests of its files."""
    in_use = shelf.current()
    if in_use is None:
        return None
    sources = [[file.digest for file in method.references[gas]] for gas in method.gases]

    def keep(gas: int, what: str, build: Callable[[], Floats]) -> Floats:
        return in_use.get(f"{sources[gas]} {what}", lambda: shelf.Entry([build()])).arrays[0]

    return keep


def _require_scan(given: object, role: str) -> None:
    """Refuse what is neither an interferogram nor a spectrum, such as a path or an array."""
    if not isinstance(given, Interferogram | Spectrum):
        raise InputError(
            f"the {role} is of type {type(given).__name__}, not an Interferogram or a Spectrum; "
            "take it from fabtir.read(path).scans, "
            "or wrap an array in fabtir.Interferogram or fabtir.Spectrum"
        )
