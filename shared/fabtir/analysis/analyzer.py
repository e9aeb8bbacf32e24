"""Applies a method to scans."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from fabtir.analysis import corrections
from fabtir.analysis.observer import Observer, Prepared
from fabtir.analysis.verdict import FLAGS, judge
from fabtir.errors import InputError
from fabtir.methods import Method, MethodDefinition
from fabtir.methods.definition import PATH_RANGE_M, PRESSURE_RANGE_KPA, TEMPERATURE_RANGE_K
from fabtir.spectroscopy.absorption.lines import ATMOSPHERE_KPA, REFERENCE_K
from fabtir.spectroscopy.cls import least_squares, windows
from fabtir.spectroscopy.cls.engine import Classical, Variant
from fabtir.spectroscopy.data import Cell, Interferogram, Measurement, Spectrum
from fabtir.spectroscopy.forward import shapefit, solver
from fabtir.spectroscopy.instrument.lineshape import LineShape
from fabtir.spectroscopy.instrument.regions import Region, RegionLayout, baseline_terms
from fabtir.spectroscopy.model import axis, noise
from fabtir.spectroscopy.model.depths import BandDepths
from fabtir.spectroscopy.model.tables import TableCache
from fabtir.spectroscopy.model.transmittance import FitState, Model, PathGas
from fabtir.spectroscopy.observation import CellState, EngineFit, FitSettings, Observation
from fabtir.spectroscopy.outcome import Analysis, Curves
from fabtir.spectroscopy.signal import beams
from fabtir.spectroscopy.signal.transform import to_absorbance
from fabtir.text.wording import one_of

ENGINES = ("forward", "cls")
_BASELINE_SPAN_PER_CM = 600.0  # the forward engine's baseline gains one order for each of these
_ROOM = (
    1.0,
    REFERENCE_K,
    ATMOSPHERE_KPA,
)  # the path, temperature and pressure taken for gas outside the cell
_PATH_GAS_SIGMAS = 8.0
_PATH_GAS_DEPTH = 0.002


@dataclass(frozen=True, eq=False)
class Background:
    """A background made ready by `Analyzer.prepare_background`, for analyzers of the same method version."""

    method_version: str
    prepared: Prepared
    path_gas: tuple[FitState, np.ndarray] | None = (
        None  # the lines in the background itself, and their transmittance
    )


@dataclass(frozen=True, eq=False)
class Scene:
    """One scan, with all that a fit of it needs."""

    seen: Observation
    model: Model
    settings: FitSettings
    cell: CellState


class Analyzer:
    """Keeps what depends only on the method and the cell. Safe to share between threads and instruments."""

    def __init__(self, method: Method, engine: str | None = None) -> None:
        definition = method.definition
        self.method = method
        self.engine = engine or definition.analysis.engine
        if self.engine not in ENGINES:
            raise InputError(f"engine {self.engine!r} is unknown; allowed: {', '.join(ENGINES)}")
        self._observer = Observer(method)
        anchor = (
            definition.cell.temperature_k or REFERENCE_K,
            definition.cell.pressure_kpa or ATMOSPHERE_KPA,
        )
        self._tables = TableCache(list(method.absorbers.values()), *anchor)
        self.classical = Classical(self._tables, _variant(definition))
        self._checked_model = lru_cache(maxsize=1)(
            self._check_model
        )  # a steady cell needs no new one
        self._purge_scales = {
            gas.name: gas.purge_scale for gas in definition.gas if gas.purge_scale
        }
        self._dried_by = definition.water if definition.analysis.basis == "dry" else None
        self._own_regions: dict[tuple[Region, ...], list[str]] = {}
        for gas in definition.gas:
            if gas.regions and gas.regions != definition.regions:
                self._own_regions.setdefault(gas.regions, []).append(gas.name)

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
        purge: Measurement | None = None,
    ) -> Analysis:
        """The concentrations in `sample`. Absorbance and transmittance spectra need no background.

        `curves` adds the measured and fitted spectra. `fit_line_shape` fits the field of view and the effective
        resolution first, analyses with them, and reports them in `diagnostics`; it is some thirty times slower.
        `purge` is the scan of a second beam that passes the cell by, for a method whose gases have a `purge_scale`.
        """
        self._check_purge(purge)
        scene = self.scene(sample, background, cell)
        fit, result = self.solve(scene)
        if fit_line_shape:
            shape = shapefit.fit(
                scene.seen, scene.model, fit.ppm.size, replace(scene.settings, stretch=fit.stretch)
            )
            scene = replace(
                scene,
                seen=replace(scene.seen, shape=shape),
                model=replace(scene.model, shape=shape),
            )
            fit, result = self.solve(scene)
            result.diagnostics.update(shapefit.describe(scene.seen, shape))
        result = self._in_own_regions(scene, fit, result)
        if purge is not None:
            outside = self.scene(purge, None, cell)
            reading = self._in_own_regions(outside, *self.solve(outside))
            result = corrections.subtract_purge(result, reading, self._purge_scales)
        if self._dried_by:
            result = corrections.to_dry(result, self._dried_by)
        return (
            replace(result, curves=self._curves(scene.seen, scene.model, fit)) if curves else result
        )

    def scene(
        self,
        sample: Measurement,
        background: Measurement | Background | None = None,
        cell: Cell | None = None,
    ) -> Scene:
        """The first half of `analyze`, for this package's other tools: `solve` is the second."""
        state, ready = self._cell(cell), self._ready(sample, background)
        seen = self._observer.observe(sample, ready.prepared)
        model = self._checked_model(
            seen.layout, seen.shape, state, ready if ready.path_gas else None
        )
        return Scene(
            seen, model, self._settings(seen, self.engine, self._observer.self_background), state
        )

    def solve(self, scene: Scene) -> tuple[EngineFit, Analysis]:
        """Fit all the regions; and if that leaves a residual, see whether the axis is far off."""
        fit, result = self._attempt(scene)
        seen, settings = scene.seen, scene.settings
        if settings.axis_fit == "none" or not {"residual", "no_convergence"} & set(result.flags):
            return fit, result
        gases = least_squares.references(scene.model, fit.ppm.size, settings.stretch).values
        rows = np.concatenate([gases, baseline_terms(seen.layout, settings.baseline_orders)])
        stretch = axis.search(seen, rows, settings.stretch)
        if stretch is None:
            return fit, result
        second = self._attempt(replace(scene, settings=replace(settings, stretch=stretch)))
        return second if second[1].residual_rms < result.residual_rms else (fit, result)

    def synthesize(
        self,
        ppm: Mapping[str, float],
        cell: Cell | None = None,
        noise_rms: float = 0.0,
        seed: int = 0,
    ) -> Spectrum:
        """The transmittance that the method's instrument would show, by the forward model, for `analyze` to take.

        It is 1 outside the regions. `ppm` is on the method's basis, and `noise_rms` is absorbance where it is clear.
        """
        for gas, value in ppm.items():
            if gas not in self.method.gases:
                raise InputError(
                    f"gas {gas!r} is not in the method; {one_of(gas, self.method.gases)}"
                )
            if not 0 <= value <= 1e6:
                raise InputError(f"{gas} at {value:g} ppm; it must be from 0 to 1,000,000")
        blank = self._observer.blank()
        seen = self._observer.observe(blank, None)
        dry_share = 1 - ppm.get(self._dried_by or "", 0.0) * 1e-6
        amounts = np.array(
            [
                ppm.get(gas, 0.0) * (1 if gas == self._dried_by else dry_share)
                for gas in self.method.gases
            ]
        )
        state = FitState(amounts, self.method.definition.instrument.stretch_ppm * 1e-6)
        values = self._model(seen.layout, seen.shape, self._cell(cell)).transmittance(state)
        spread = seen.noise_shape(values) / seen.noise_shape(np.ones(1))
        values += noise_rms * math.log(10) * spread * noise.draw(seen, np.random.default_rng(seed))
        blank.values[seen.layout.take(np.arange(blank.values.size))] = values
        return blank

    def _attempt(self, scene: Scene) -> tuple[EngineFit, Analysis]:
        if self.engine == "cls":
            fit = self.classical.fit(scene.seen, scene.model, scene.settings, scene.cell)
        else:
            fit = solver.fit(scene.seen, scene.model, len(self.method.gases), scene.settings)
        if not math.isfinite(sum(fit.ppm.tolist() + fit.covariance.diagonal().tolist())):
            raise InputError(
                "the scan cannot be fitted: check that it and its background have light in the regions"
            )
        return fit, judge(
            self.method,
            self.engine,
            scene.seen,
            fit,
            scene.model.peak_per_ppm(fit.ppm.size),
            scene.cell,
        )

    def _in_own_regions(self, scene: Scene, whole: EngineFit, result: Analysis) -> Analysis:
        """As in Calcmet, a gas with regions of its own is read from a fit of those alone, by all the gases."""
        if not self._own_regions:
            return result
        gases = dict(result.gases)
        for regions, names in self._own_regions.items():
            own = self.solve(self._narrowed(scene, regions, whole.stretch))[1]
            alarms = tuple(flag for flag in own.flags if flag in ("residual", "no_convergence"))
            gases |= {
                name: replace(own.gases[name], flags=own.gases[name].flags + alarms)
                for name in names
            }
        of_scan = set(result.flags).difference(*(gas.flags for gas in result.gases.values()))
        raised = of_scan.union(*(gas.flags for gas in gases.values()))
        return replace(result, gases=gases, flags=tuple(flag for flag in FLAGS if flag in raised))

    def _narrowed(self, scene: Scene, regions: tuple[Region, ...], stretch: float) -> Scene:
        seen, index = windows.narrow(scene.seen, regions)
        lines = scene.model.path_gas
        background = Background(
            self.method.version, None, (lines.state, lines.transmittance[index]) if lines else None
        )
        settings = self._settings(seen, self.engine, self._observer.self_background)
        # A narrow window may not fix the axis by itself. Rounded, since tables are kept for each starting value.
        settings = replace(
            settings, stretch=settings.stretch + round(stretch - settings.stretch, 5)
        )
        return Scene(
            seen, self._model(seen.layout, seen.shape, scene.cell, background), settings, scene.cell
        )

    def _check_purge(self, purge: Measurement | None) -> None:
        if purge is None and self._purge_scales:
            raise InputError(
                "the method has a purge_scale, so each scan needs the second beam's; give it with --purge"
            )
        if purge is not None and not self._purge_scales:
            raise InputError(
                "a second beam's scan is given, but no gas of the method has a purge_scale; set one"
            )

    def _ready(
        self, sample: Measurement, background: Measurement | Background | None
    ) -> Background:
        if background is None or (
            isinstance(sample, Spectrum) and sample.quantity != "single_beam"
        ):
            return Background(self.method.version, None)
        if not isinstance(background, Background):
            return self.prepare_background(background)
        if background.method_version != self.method.version:
            raise InputError(
                f"the background was prepared for method version {background.method_version}, "
                f"not {self.method.version}; prepare it again"
            )
        return background

    def _model(
        self,
        layout: RegionLayout,
        shape: LineShape,
        cell: CellState,
        background: Background | None = None,
    ) -> Model:
        def depths(state: CellState) -> list[BandDepths]:
            return [BandDepths(self._tables, band, *state) for band in layout.bands]

        path_gas = (
            PathGas(depths(_ROOM), *background.path_gas)
            if background and background.path_gas
            else None
        )
        return Model(layout, shape, depths(cell), path_gas)

    def _find_path_gas(self, background: Interferogram) -> tuple[FitState, np.ndarray] | None:
        """Analyse the background against itself for the gases that have narrow lines."""
        has_lines = np.array([not absorber.levels for absorber in self.method.absorbers.values()])
        seen = self._observer.observe_alone(background)
        if not has_lines.any() or not self._observer.shows_lines(seen, _PATH_GAS_DEPTH):
            return None
        model = self._model(seen.layout, seen.shape, _ROOM)
        fit = solver.fit(
            seen, model, has_lines.size, self._settings(seen, "forward", self_background=True)
        )
        real = has_lines & (fit.ppm > _PATH_GAS_SIGMAS * np.sqrt(np.abs(fit.covariance.diagonal())))
        if not (fit.converged and real.any()):
            return None
        state = FitState(fit.ppm * real, fit.stretch, fit.shift_per_cm)
        return state, model.transmittance(state).astype(np.float32)

    def _cell(self, cell: Cell | None) -> CellState:
        values = []
        limits = {
            "path_m": PATH_RANGE_M,
            "temperature_k": TEMPERATURE_RANGE_K,
            "pressure_kpa": PRESSURE_RANGE_KPA,
        }
        for key, (low, high) in limits.items():
            value = getattr(cell, key, None)
            value = getattr(self.method.definition.cell, key) if value is None else value
            if value is None:
                raise InputError(
                    f"neither the scan nor the method gives the cell's {key}; set cell.{key}"
                )
            if not low <= value <= high:
                raise InputError(
                    f"the cell's {key} is {value:g}; it must be between {low:g} and {high:g}"
                )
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
            if (
                analysis.baseline_order is not None
                and self_background == self._observer.self_background
            ):
                order = analysis.baseline_order
            orders.append(min(order, points // 4))
        stretch = (1 + self.method.definition.instrument.stretch_ppm * 1e-6) * seen.axis_scale - 1
        return FitSettings(tuple(orders), analysis.axis_fit, stretch, analysis.max_absorbance)

    def _check_model(
        self, layout: RegionLayout, shape: LineShape, cell: CellState, background: Background | None
    ) -> Model:
        model = self._model(layout, shape, cell, background)
        covered = {
            gas for band in model.depths for gas in band.present[band.peak_per_ppm > 0].tolist()
        }
        for index, gas in enumerate(self.method.gases):
            if index not in covered:
                raise InputError(
                    f"gas {gas} has no reference data in the part of the scan that is analysed"
                )
        unknowns = len(self.method.gases) + 2 * len(layout.region_slices) + 1
        if layout.size < 2 * unknowns:
            raise InputError(
                f"the regions hold {layout.size} points for {unknowns} unknowns; widen them"
            )
        return model

    def _curves(self, seen: Observation, model: Model, fit: EngineFit) -> Curves:
        alone = np.diag(fit.ppm)
        bare = replace(model, path_gas=None)
        gases = [
            to_absorbance(bare.transmittance(FitState(ppm, fit.stretch, fit.shift_per_cm)))
            for ppm in alone
        ]
        ratio = np.divide(
            seen.signal, seen.reference, out=np.zeros(seen.signal.size), where=seen.reference > 0
        )
        fitted = to_absorbance(fit.baseline * fit.transmittance)
        by_name = dict(zip(self.method.gases, gases, strict=True))
        return Curves(
            seen.layout.wavenumber_per_cm / seen.axis_scale, to_absorbance(ratio), fitted, by_name
        )


def _variant(definition: MethodDefinition) -> Variant:
    analysis = definition.analysis
    ranges_ppm = tuple(gas.range_ppm for gas in definition.gas if gas.range_ppm)
    peaks = tuple(gas.peak_per_cm for gas in definition.gas)
    return Variant(
        analysis.calibration, analysis.estimator, analysis.weights == "equal", ranges_ppm, peaks
    )
