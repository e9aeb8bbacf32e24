"""Applies a method to scans."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fabtir.analysis import corrections, darkness, ladders, leftovers
from fabtir.analysis.doubts import with_doubts, with_gases
from fabtir.analysis.scene import (
    POINTS_PER_UNKNOWN,
    Background,
    Scene,
    SceneBuilder,
    count_unknowns,
)
from fabtir.analysis.scrutiny import scrutinise
from fabtir.analysis.verdict import in_order, judge
from fabtir.errors import InputError
from fabtir.methods import Method, MethodDefinition, revisions
from fabtir.spectroscopy.cls import least_squares
from fabtir.spectroscopy.cls.engine import Classical, Variant
from fabtir.spectroscopy.data import Cell, Floats, Measurement, Spectrum
from fabtir.spectroscopy.forward import shapefit, solver
from fabtir.spectroscopy.instrument.regions import Region, baseline_terms
from fabtir.spectroscopy.model import axis, noise
from fabtir.spectroscopy.model.transmittance import FitState
from fabtir.spectroscopy.observation import EngineFit
from fabtir.spectroscopy.outcome import Analysis, Curves
from fabtir.spectroscopy.signal.transform import to_absorbance
from fabtir.text.wording import one_of

ENGINES = ("forward", "cls")
_POOR_FIT_FLAGS = ("residual", "no_convergence")


class MissingPurgeError(InputError):
    """The method subtracts a second beam's reading, and `analyze` was given no `purge` scan."""


class Solved(NamedTuple):
    """An engine's fit of a scene, and the verdict on it."""

    fit: EngineFit
    analysis: Analysis


class Analyzer:
    """Finds the concentrations of a method's gases in scans. It needs no server.

    Make one for a method and keep it: the first scan builds tables that later ones reuse. Threads
    and instruments may share it, and no result depends on the scans that came before.

        analyzer = fabtir.Analyzer(fabtir.load_method("method.toml"))
        analysis = analyzer.analyze(sample, background)
        print(analysis.gases["CF4"].ppm, analysis.flags)

    Args:
        method: The gases, their references and the settings, from `load_method`.
        engine: "forward" fits a model of the cell and the instrument to the single beam. "cls" is
            classical least squares on absorbance. The default is the method's choice.

    Attributes:
        method: As given.
        engine: The engine in use.

    Raises:
        InputError: The engine is unknown.
    """

    def __init__(self, method: Method, engine: str | None = None) -> None:
        definition = method.definition
        self.method = method
        self.engine = engine or definition.analysis.engine
        if self.engine not in ENGINES:
            raise InputError(f"engine {self.engine!r} is unknown; allowed: {', '.join(ENGINES)}")
        self._scenes = SceneBuilder(method, self.engine)
        own_levels = method.revision < revisions.ROUGH
        self.classical = Classical(self._scenes.tables, _variant(definition), own_levels=own_levels)
        self._purge_scales = {
            gas.name: gas.purge_scale for gas in definition.gas if gas.purge_scale
        }
        self._dried_by = definition.water if definition.analysis.basis == "dry" else None
        self._own_regions: dict[tuple[Region, ...], list[str]] = {}
        for gas in definition.gas:
            if gas.regions and gas.regions != definition.regions:
                self._own_regions.setdefault(gas.regions, []).append(gas.name)

    def prepare_background(self, background: Measurement) -> Background:
        """Do a background's share of the work once, for many scans.

        Args:
            background: An interferogram or a single-beam spectrum of the empty cell.

        Returns:
            What to pass to `analyze` in its place.

        Raises:
            InputError: The background is unusable, or the method lacks a setting that it needs.
        """
        return self._scenes.prepare_background(background)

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
        """Find the concentrations in one scan.

        Args:
            sample: An `Interferogram` or a `Spectrum`, such as one of the scans that `read` gives.
            background: A scan of the empty cell, of the same kind, or a prepared one. Absorbance
                and transmittance need none, nor does a method with `background = "self"`.
            cell: The path, temperature and pressure. What it leaves out is the method's.
            curves: Add the measured and fitted spectra to the result.
            fit_line_shape: First fit the field of view and the effective resolution, analyse with
                them, and report them in `diagnostics`. It is some thirty times slower.
            purge: The scan of a second beam that passes the cell by. A method whose gases have a
                `purge_scale` needs it, and any other refuses it.

        Returns:
            Each gas's ppm with its uncertainties. A poor fit is no error: it shows in `flags`.

        Raises:
            InputError: The scan cannot be analysed. For example it does not match its background,
                it misses the method's regions, or a value of the cell is missing or out of range.
        """
        self._check_purge(purge)
        scene = self.scene(sample, background, cell)
        solved = self.solve(scene)
        if fit_line_shape:
            settings = replace(scene.settings, stretch=solved.fit.stretch)
            shape = shapefit.fit(scene.observation, scene.model, solved.fit.ppm.size, settings)
            scene = scene.with_shape(shape)
            solved = self.solve(scene)
            solved.analysis.diagnostics.update(shapefit.describe(scene.observation, shape))
        analysis = self._in_own_regions(scene, solved)
        if purge is not None:
            purge_scene = self.scene(purge, None, cell)
            outside = self._in_own_regions(purge_scene, self.solve(purge_scene))
            analysis = corrections.subtract_purge(analysis, outside, self._purge_scales)
        if self._dried_by:
            analysis = corrections.to_dry(analysis, self._dried_by)
        if curves:
            analysis = replace(analysis, curves=self._curves(scene, solved.fit))
        return analysis

    def scene(
        self,
        sample: Measurement,
        background: Measurement | Background | None = None,
        cell: Cell | None = None,
    ) -> Scene:
        """Set a scan up for a fit: the first half of `analyze`, for fabtir's other tools."""
        return self._scenes.build(sample, background, cell)

    def solve(self, scene: Scene) -> Solved:
        """Fit all the regions: the second half of `analyze`, for fabtir's other tools.

        The first revision ends with the engine's fit. Later ones go on to scrutinise it.
        """
        solved = self._on_best_axis(scene)
        if self.method.revision < revisions.ROUGH:
            return solved
        classical = self._fit if self.engine == "cls" else None
        fit, doubts, diagnostics = scrutinise(
            self.method, self._scenes, scene, solved.fit, classical
        )
        analysis = solved.analysis
        if fit is not solved.fit or "residual" in analysis.scan_flags:
            analysis = self._judge_again(scene, solved.fit, fit)
        if scene.leftovers:
            ambient = self._scenes.ambient
            doubts += leftovers.doubts(scene.leftovers, scene.cell, fit.ppm, ambient)
            for gas, ppm in leftovers.found_ppm(scene.leftovers, scene.cell).items():
                kind = "purge_gas" if ambient[gas] else "background"
                diagnostics[f"{kind}_{self.method.gases[gas]}_ppm"] = ppm
        analysis.diagnostics.update(diagnostics)
        analysis = with_doubts(analysis, doubts)
        analysis = with_doubts(analysis, ladders.doubts(scene.model, analysis))
        return Solved(fit, darkness.check(analysis, self.method, scene, fit))

    def _on_best_axis(self, scene: Scene) -> Solved:
        """Run the engine. If its fit is poor, look whether the axis is far off, and fit again."""
        first = self._attempt(scene)
        settings = scene.settings
        is_poor = any(flag in _POOR_FIT_FLAGS for flag in first.analysis.flags)
        if settings.axis_fit == "none" or not is_poor:
            return first

        gases = least_squares.references(scene.model, first.fit.ppm.size, settings.stretch).values
        baseline = baseline_terms(scene.observation.layout, settings.baseline_orders)
        rows = np.concatenate([gases, baseline])
        stretch = axis.search(scene.observation, rows, settings.stretch)
        if stretch is None:
            return first
        second = self._attempt(replace(scene, settings=replace(settings, stretch=stretch)))
        return second if second.analysis.residual_rms < first.analysis.residual_rms else first

    def synthesize(
        self,
        ppm: Mapping[str, float],
        cell: Cell | None = None,
        noise_rms: float = 0.0,
        seed: int = 0,
    ) -> Spectrum:
        """Compute the spectrum that the method's instrument would show for a mixture.

        Args:
            ppm: By gas, on the method's basis, from 0 to 1,000,000. A gas left out is absent.
            cell: The path, temperature and pressure. What it leaves out is the method's.
            noise_rms: Of the noise to add, as absorbance (base 10) where the spectrum is clear.
            seed: The same seed gives the same noise.

        Returns:
            A transmittance that `analyze` takes. It is 1 outside the method's regions.

        Raises:
            InputError: A gas is not in the method or is out of range, or the resolution or a value
                of the cell is missing.
        """
        wet_ppm = self._wet_ppm(ppm)
        blank = self._scenes.observer.blank()
        observation = self._scenes.observer.observe(blank, None)
        cell_state = self._scenes.cell_state(cell)
        model = self._scenes.model(observation.layout, observation.shape, cell_state)
        stretch = self.method.definition.instrument.stretch_ppm * 1e-6
        values = model.transmittance(FitState(wet_ppm, stretch))

        spread = observation.noise_shape(values) / observation.noise_shape(np.ones(1))
        unit_noise = noise.draw(observation, np.random.default_rng(seed))
        values += noise_rms * math.log(10) * spread * unit_noise
        instrument = self.method.definition.instrument
        if instrument.zero_offset:
            own_axis = observation.layout.wavenumber_per_cm / observation.axis_scale
            offset = instrument.zero_offset_at(own_axis)
            values = offset + (1 - offset) * values
        in_regions = observation.layout.take(np.arange(blank.values.size))
        blank.values[in_regions] = values
        return blank

    def _wet_ppm(self, ppm: Mapping[str, float]) -> Floats:
        """Check a mixture on the method's basis, and give each gas's share of the wet gas."""
        for gas, value in ppm.items():
            if gas not in self.method.gases:
                raise InputError(
                    f"gas {gas!r} is not in the method; {one_of(gas, self.method.gases)}"
                )
            if not 0 <= value <= 1e6:
                raise InputError(f"{gas} at {value:g} ppm; it must be from 0 to 1,000,000")
        water_ppm = ppm.get(self._dried_by, 0.0) if self._dried_by else 0.0
        dry_share = 1 - water_ppm * 1e-6
        amounts = []
        for gas in self.method.gases:
            amount = ppm.get(gas, 0.0)
            amounts.append(amount if gas == self._dried_by else amount * dry_share)
        return np.array(amounts)

    def _attempt(self, scene: Scene) -> Solved:
        """Run the engine once, and judge its fit."""
        fit = self._fit(scene)
        return Solved(fit, self._judge(scene, fit, of_whole_scan=True))

    def _fit(self, scene: Scene) -> EngineFit:
        count = len(self.method.gases)
        if self.engine == "cls":
            fit = self.classical.fit(scene.observation, scene.model, scene.settings, scene.cell)
        else:
            fit = solver.fit(scene.observation, scene.model, count, scene.settings)
        numbers = fit.ppm.tolist() + fit.covariance.diagonal().tolist()
        if not math.isfinite(sum(numbers)):
            raise InputError(
                "the scan cannot be fitted: "
                "check that it and its background have light in the regions"
            )
        return fit

    def _judge(self, scene: Scene, fit: EngineFit, *, of_whole_scan: bool) -> Analysis:
        peak_per_ppm = scene.model.peak_per_ppm(fit.ppm.size)
        return judge(
            self.method,
            self.engine,
            scene.observation,
            fit,
            peak_per_ppm,
            scene.cell,
            of_whole_scan=of_whole_scan,
        )

    def _judge_again(self, scene: Scene, first: EngineFit, second: EngineFit) -> Analysis:
        """The verdict on `second`. Calcmet's alarm holds for `first` too, which hides no peak."""
        analysis = self._judge(scene, second, of_whole_scan=False)
        if self.method.definition.analysis.max_residual_absorbance is None:
            return analysis
        if "residual" not in self._judge(scene, first, of_whole_scan=False).scan_flags:
            return analysis
        alarmed = replace(analysis, scan_flags=in_order({*analysis.scan_flags, "residual"}))
        return with_gases(alarmed, alarmed.gases)

    def _in_own_regions(self, scene: Scene, whole: Solved) -> Analysis:
        """As in Calcmet, read a gas that has regions of its own from a fit of those alone.

        All the gases take part in that fit.
        """
        analysis = whole.analysis
        if not self._own_regions:
            return analysis
        gases = dict(analysis.gases)
        for regions, names in self._own_regions.items():
            window = self._scenes.narrow(scene, regions, whole.fit.stretch)
            own = self.solve(window).analysis
            layout = window.observation.layout
            can_vouch = layout.size >= POINTS_PER_UNKNOWN * count_unknowns(len(gases), layout)
            for name in names:
                if self.method.revision >= revisions.ROUGH:
                    gases[name] = darkness.from_window(own, analysis, name, can_vouch=can_vouch)
                else:
                    poor_fit_flags = tuple(flag for flag in own.flags if flag in _POOR_FIT_FLAGS)
                    gas = own.gases[name]
                    gases[name] = replace(gas, flags=gas.flags + poor_fit_flags)
        from_windows = with_gases(analysis, gases)
        # A missing gas must still show, though no reading is taken from where it absorbs.
        misfit = {"residual"}.intersection(analysis.flags)
        return replace(from_windows, flags=in_order({*from_windows.flags, *misfit}))

    def _check_purge(self, purge: Measurement | None) -> None:
        if purge is None and self._purge_scales:
            raise MissingPurgeError(
                "the method has a purge_scale, so each scan needs the second beam's"
            )
        if purge is not None and not self._purge_scales:
            raise InputError(
                "a second beam's scan is given, but no gas of the method has a purge_scale; set one"
            )

    def _curves(self, scene: Scene, fit: EngineFit) -> Curves:
        observation = scene.observation
        cell_only = replace(scene.model, path_gas=None)
        gases = {}
        for name, ppm_alone in zip(self.method.gases, np.diag(fit.ppm), strict=True):
            state = FitState(ppm_alone, fit.stretch, fit.shift_per_cm)
            gases[name] = to_absorbance(cell_only.transmittance(state))
        lit = observation.reference > 0
        ratio = np.zeros(observation.signal.size)
        np.divide(observation.signal, observation.reference, out=ratio, where=lit)
        return Curves(
            wavenumber_per_cm=observation.layout.wavenumber_per_cm / observation.axis_scale,
            measured=to_absorbance(ratio),
            fitted=to_absorbance(fit.baseline * fit.transmittance),
            gases=gases,
        )


def _variant(definition: MethodDefinition) -> Variant:
    analysis = definition.analysis
    return Variant(
        calibration=analysis.calibration,
        estimator=analysis.estimator,
        equal_weights=analysis.weights == "equal",
        ranges_ppm=tuple(gas.range_ppm for gas in definition.gas if gas.range_ppm),
        peaks=tuple(gas.peak_per_cm for gas in definition.gas),
    )
