"""Applies a method to scans."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from fabtir.analysis.observer import Observer, Prepared
from fabtir.analysis.verdict import judge
from fabtir.errors import InputError
from fabtir.methods import Method
from fabtir.methods.definition import PATH_RANGE_M, PRESSURE_RANGE_KPA, TEMPERATURE_RANGE_K
from fabtir.spectroscopy import axis, beams, cls, forward, noise, shapefit
from fabtir.spectroscopy.data import Cell, Interferogram, Measurement, Spectrum
from fabtir.spectroscopy.depths import BandDepths
from fabtir.spectroscopy.lines import ATMOSPHERE_KPA, REFERENCE_K
from fabtir.spectroscopy.model import Model, PathGas, State
from fabtir.spectroscopy.observation import Fit, FitSettings, Observation
from fabtir.spectroscopy.outcome import Analysis, Curves
from fabtir.spectroscopy.regions import baseline_terms
from fabtir.spectroscopy.tables import TableCache
from fabtir.spectroscopy.transform import to_absorbance
from fabtir.tomlfile import one_of

ENGINES = {"forward": forward.fit, "cls": cls.fit}
_BASELINE_SPAN_PER_CM = 600.0  # the forward engine's baseline gains one order for each of these
_ROOM = (1.0, REFERENCE_K, ATMOSPHERE_KPA)  # the path, temperature and pressure taken for gas outside the cell
_PATH_GAS_SIGMAS = 8.0
_PATH_GAS_DEPTH = 0.002

CellState = tuple[float, float, float]  # path_m, temperature_k, pressure_kpa


@dataclass(frozen=True, eq=False)
class Background:
    """A background made ready by `Analyzer.prepare_background`, for analyzers of the same method version."""

    method_version: str
    prepared: Prepared
    path_gas: tuple[State, np.ndarray] | None = None  # the lines in the background itself, and their transmittance


class Analyzer:
    """Keeps what depends only on the method and the cell. Safe to share between threads and instruments."""

    def __init__(self, method: Method, engine: str | None = None) -> None:
        definition = method.definition
        self.method = method
        self.engine = engine or definition.analysis.engine
        if self.engine not in ENGINES:
            raise InputError(f"engine {self.engine!r} is unknown; allowed: {', '.join(ENGINES)}")
        self._observer = Observer(method)
        anchor = (definition.cell.temperature_k or REFERENCE_K, definition.cell.pressure_kpa or ATMOSPHERE_KPA)
        self._tables = TableCache(list(method.absorbers.values()), *anchor)

    def prepare_background(self, background: Measurement) -> Background:
        """Do a background's share of the work once. Pass the result to `analyze` in its place."""
        prepared = self._observer.prepare(background)
        if isinstance(background, Interferogram) and isinstance(prepared, beams.BackgroundBeam):
            return Background(self.method.version, prepared, self._find_path_gas(background))
        return Background(self.method.version, prepared)

    def analyze(
        self,
        sample: Measurement,
        background: Measurement | Background | None = None,
        cell: Cell | None = None,
        *,
        curves: bool = False,
        fit_line_shape: bool = False,
    ) -> Analysis:
        """The concentrations in `sample`. Absorbance and transmittance spectra need no background.

        `curves` adds the measured and fitted spectra. `fit_line_shape` fits the field of view and the effective
        resolution first, analyses with them, and reports them in `diagnostics`; it is some thirty times slower.
        """
        state = self._cell(cell)
        ready = self._ready(sample, background)
        seen = self._observer.observe(sample, ready.prepared)
        model = self._model(seen, state, ready)
        self._check(seen, model)
        settings = self._settings(seen, self.engine, self._observer.self_background)
        fit, result = self._solve(seen, model, settings, state)
        if fit_line_shape:
            shape = shapefit.fit(seen, model, fit.ppm.size, replace(settings, stretch=fit.stretch))
            seen, model = replace(seen, shape=shape), replace(model, shape=shape)
            fit, result = self._solve(seen, model, settings, state)
            result.diagnostics.update(shapefit.describe(seen, shape))
        return replace(result, curves=self._curves(seen, model, fit)) if curves else result

    def synthesize(
        self, ppm: Mapping[str, float], cell: Cell | None = None, noise_rms: float = 0.0, seed: int = 0
    ) -> Spectrum:
        """The transmittance that the method's instrument would show, by the forward model, for `analyze` to take.

        It is 1 outside the regions. `noise_rms` is in absorbance where nothing absorbs.
        """
        for gas, value in ppm.items():
            if gas not in self.method.gases:
                raise InputError(f"gas {gas!r} is not in the method; {one_of(gas, self.method.gases)}")
            if not 0 <= value <= 1e6:
                raise InputError(f"{gas} at {value:g} ppm; it must be from 0 to 1,000,000")
        blank = self._observer.blank()
        seen = self._observer.observe(blank, None)
        amounts = np.array([ppm.get(gas, 0.0) for gas in self.method.gases], float)
        state = State(amounts, self.method.definition.instrument.stretch_ppm * 1e-6)
        values = self._model(seen, self._cell(cell)).transmittance(state)
        spread = seen.noise_shape(values) / seen.noise_shape(np.ones(1))
        values += noise_rms * math.log(10) * spread * noise.draw(seen, np.random.default_rng(seed))
        blank.values[seen.layout.take(np.arange(blank.values.size))] = values
        return blank

    def _solve(self, seen: Observation, model: Model, settings: FitSettings, cell: CellState) -> tuple[Fit, Analysis]:
        """Fit; and if that leaves a residual, see whether the axis is far off."""
        fit, result = self._attempt(seen, model, settings, cell)
        if settings.axis_fit == "none" or not {"residual", "no_convergence"} & set(result.flags):
            return fit, result
        gases = cls.references(model, fit.ppm.size, settings.stretch).values
        rows = np.concatenate([gases, baseline_terms(seen.layout, settings.baseline_orders)])
        stretch = axis.search(seen, rows, settings.stretch)
        if stretch is None:
            return fit, result
        second = self._attempt(seen, model, replace(settings, stretch=stretch), cell)
        return second if second[1].residual_rms < result.residual_rms else (fit, result)

    def _attempt(self, seen: Observation, model: Model, settings: FitSettings, cell: CellState) -> tuple[Fit, Analysis]:
        fit = ENGINES[self.engine](seen, model, len(self.method.gases), settings)
        if not math.isfinite(fit.ppm.sum() + fit.covariance.trace()):
            raise InputError("the scan cannot be fitted: check that it and its background have light in the regions")
        return fit, judge(self.method, self.engine, seen, fit, *cell[1:])

    def _ready(self, sample: Measurement, background: Measurement | Background | None) -> Background:
        if background is None or (isinstance(sample, Spectrum) and sample.quantity != "single_beam"):
            return Background(self.method.version, None)
        if not isinstance(background, Background):
            return self.prepare_background(background)
        if background.method_version != self.method.version:
            raise InputError(
                f"the background was prepared for method version {background.method_version}, "
                f"not {self.method.version}; prepare it again"
            )
        return background

    def _model(self, seen: Observation, cell: CellState, background: Background | None = None) -> Model:
        def depths(state: CellState) -> list[BandDepths]:
            return [BandDepths(self._tables, band, *state) for band in seen.layout.bands]

        path_gas = PathGas(depths(_ROOM), *background.path_gas) if background and background.path_gas else None
        return Model(seen.layout, seen.shape, depths(cell), path_gas)

    def _find_path_gas(self, background: Interferogram) -> tuple[State, np.ndarray] | None:
        """Analyse the background against itself for the gases that have narrow lines."""
        has_lines = np.array([not absorber.levels for absorber in self.method.absorbers.values()])
        seen = self._observer.observe_alone(background)
        if not has_lines.any() or not self._observer.shows_lines(seen, _PATH_GAS_DEPTH):
            return None
        model = self._model(seen, _ROOM)
        fit = forward.fit(seen, model, has_lines.size, self._settings(seen, "forward", self_background=True))
        real = has_lines & (fit.ppm > _PATH_GAS_SIGMAS * np.sqrt(np.abs(fit.covariance.diagonal())))
        if not (fit.converged and real.any()):
            return None
        state = State(fit.ppm * real, fit.stretch, fit.shift_per_cm)
        return state, model.transmittance(state).astype(np.float32)

    def _cell(self, cell: Cell | None) -> CellState:
        values = []
        limits = {"path_m": PATH_RANGE_M, "temperature_k": TEMPERATURE_RANGE_K, "pressure_kpa": PRESSURE_RANGE_KPA}
        for key, (low, high) in limits.items():
            value = getattr(cell, key, None)
            value = getattr(self.method.definition.cell, key) if value is None else value
            if value is None:
                raise InputError(f"neither the scan nor the method gives the cell's {key}; set cell.{key}")
            if not low <= value <= high:
                raise InputError(f"the cell's {key} is {value:g}; it must be between {low:g} and {high:g}")
            values.append(float(value))
        return values[0], values[1], values[2]

    def _settings(self, seen: Observation, engine: str, self_background: bool) -> FitSettings:
        analysis = self.method.definition.analysis
        orders = []
        for where in seen.layout.region_slices:
            points = where.stop - where.start
            width = points * seen.layout.step_per_cm
            order = 1 if engine == "cls" else 2 + int(width / _BASELINE_SPAN_PER_CM)
            if self_background:
                # The smoothed scan still holds the gases' mean absorption, which the baseline must give back.
                order = 1 + math.ceil(10 * analysis.self_background_opd_cm * width)
            if analysis.baseline_order is not None and self_background == self._observer.self_background:
                order = analysis.baseline_order
            orders.append(min(order, points // 4))
        stretch = (1 + self.method.definition.instrument.stretch_ppm * 1e-6) * seen.axis_scale - 1
        return FitSettings(tuple(orders), analysis.axis_fit, stretch, analysis.max_absorbance)

    def _check(self, seen: Observation, model: Model) -> None:
        covered = {gas for band in model.depths for gas in band.present[band.peak_per_ppm > 0].tolist()}
        for index, gas in enumerate(self.method.gases):
            if index not in covered:
                raise InputError(f"gas {gas} has no reference data in the part of the scan that is analysed")
        unknowns = len(self.method.gases) + 2 * len(seen.layout.region_slices) + 1
        if seen.signal.size < 2 * unknowns:
            raise InputError(f"the regions hold {seen.signal.size} points for {unknowns} unknowns; widen them")

    def _curves(self, seen: Observation, model: Model, fit: Fit) -> Curves:
        alone = np.diag(fit.ppm)
        if self.engine == "cls":
            gases = list(alone @ cls.references(model, len(alone), fit.stretch).values / math.log(10))
        else:
            bare = replace(model, path_gas=None)
            gases = [to_absorbance(bare.transmittance(State(ppm, fit.stretch, fit.shift_per_cm))) for ppm in alone]
        ratio = np.divide(seen.signal, seen.reference, out=np.zeros(seen.signal.size), where=seen.reference > 0)
        fitted = to_absorbance(fit.baseline * fit.transmittance)
        by_name = dict(zip(self.method.gases, gases, strict=True))
        return Curves(seen.layout.wavenumber_per_cm / seen.axis_scale, to_absorbance(ratio), fitted, by_name)
