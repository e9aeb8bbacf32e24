"""Applies a method to scans."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fabtir.analysis.verdict import judge
from fabtir.errors import InputError
from fabtir.methods import Method
from fabtir.methods.definition import PATH_RANGE_M, PRESSURE_RANGE_KPA, TEMPERATURE_RANGE_K
from fabtir.spectroscopy import beams, cls, forward, spectra
from fabtir.spectroscopy.data import Cell, Grid, Interferogram, Measurement, Spectrum
from fabtir.spectroscopy.observation import Fit, FitSettings, Observation
from fabtir.spectroscopy.outcome import Analysis, Curves
from fabtir.spectroscopy.regions import Region
from fabtir.spectroscopy.tables import BandDepths, TableCache
from fabtir.spectroscopy.transform import complete, to_absorbance

ENGINES = {"forward": forward.fit, "cls": cls.fit}
DEFAULT_REGION_PER_CM = (700.0, 4200.0)
_BASELINE_SPAN_PER_CM = 600.0  # the forward engine's baseline gains one order for each of these


@dataclass(frozen=True, eq=False)
class Background:
    """A background made ready by `Analyzer.prepare_background`, for analyzers of the same method version."""

    method_version: str
    prepared: beams.BackgroundBeam | Spectrum | None


class Analyzer:
    """Keeps what depends only on the method and the cell. Safe to share between threads and instruments."""

    def __init__(self, method: Method, engine: str | None = None) -> None:
        definition = method.definition
        self.method = method
        self.engine = engine or definition.analysis.engine
        if self.engine not in ENGINES:
            raise InputError(f"engine {self.engine!r} is unknown; allowed: {', '.join(ENGINES)}")
        self._optics = definition.instrument.optics
        self._self_background = definition.analysis.background == "self"
        anchor = (definition.cell.temperature_k or 296.0, definition.cell.pressure_kpa or 101.325)
        self._tables = TableCache(list(method.absorbers.values()), *anchor)

    def prepare_background(self, background: Measurement) -> Background:
        """Do a background's share of the work once. Pass the result to `analyze` in its place."""
        prepared: beams.BackgroundBeam | Spectrum | None
        if self._self_background:
            prepared = None
        elif isinstance(background, Interferogram):
            prepared = beams.prepare(
                replace(background, optics=complete(background.optics, self._optics)), self._regions
            )
        else:
            prepared = background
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

        `curves` adds the measured and fitted spectra. `fit_line_shape` also fits the field of view and the
        effective resolution, and reports them in `diagnostics`; it is some thirty times slower.
        """
        path_m, temperature_k, pressure_kpa = self._cell(cell or Cell())
        seen = self.observe(sample, background)
        depths = [BandDepths(self._tables, band, path_m, temperature_k, pressure_kpa) for band in seen.layout.bands]
        self._check(seen, depths)
        settings = self._settings(seen)
        fit = ENGINES[self.engine](seen, depths, len(self.method.gases), settings)
        if not (np.isfinite(fit.ppm).all() and np.isfinite(fit.covariance).all()):
            raise InputError("the scan cannot be fitted: check that it and its background have light in the regions")
        result = judge(self.method, self.engine, seen, fit, temperature_k, pressure_kpa)
        return replace(result, curves=self._curves(seen, depths, fit)) if curves else result

    def observe(self, sample: Measurement, background: Measurement | Background | None = None) -> Observation:
        """The scan's signal and its background's in the analysis regions, as the engines take them."""
        optics = complete(sample.optics, self._optics)
        sigma_cm = self.method.definition.analysis.self_background_opd_cm if self._self_background else None
        if isinstance(sample, Spectrum):
            reference = self._prepared(background) if sample.quantity == "single_beam" else None
            if isinstance(reference, beams.BackgroundBeam) or (reference and reference.quantity != "single_beam"):
                raise InputError("the scan does not fit its background: only the scan is a single-beam spectrum")
            seen = spectra.observe(replace(sample, optics=optics), reference, self._regions, sigma_cm)
        elif sigma_cm is not None:
            seen = beams.observe_alone(Interferogram(sample.samples, optics), self._regions, sigma_cm)
        else:
            reference = self._prepared(background)
            if reference is None:
                raise InputError('the interferogram needs a background; give one, or set analysis.background = "self"')
            if isinstance(reference, Spectrum):
                raise InputError("the scan does not fit its background: it is an interferogram, and that a spectrum")
            seen = beams.observe(Interferogram(sample.samples, optics), reference)
        instrument = self.method.definition.instrument
        if not (instrument.field_of_view_mrad or instrument.modulation_loss):
            return seen
        optical = {"field_of_view_mrad": instrument.field_of_view_mrad, "modulation_loss": instrument.modulation_loss}
        return replace(seen, shape=replace(seen.shape, **optical))

    def _prepared(self, background: Measurement | Background | None) -> beams.BackgroundBeam | Spectrum | None:
        if background is None:
            return None
        if not isinstance(background, Background):
            return self.prepare_background(background).prepared
        if background.method_version != self.method.version:
            raise InputError(
                f"the background was prepared for method version {background.method_version}, "
                f"not {self.method.version}; prepare it again"
            )
        return background.prepared

    def _regions(self, axis: Grid) -> Sequence[Region]:
        if regions := self.method.definition.analysis.regions:
            return regions
        spans = [span for absorber in self.method.absorbers.values() for span in absorber.ranges_per_cm]
        low = max(DEFAULT_REGION_PER_CM[0], axis.start_per_cm, min(a for a, _ in spans))
        end = axis.start_per_cm + axis.step_per_cm * (axis.size - 1)
        high = min(DEFAULT_REGION_PER_CM[1], end, max(b for _, b in spans))
        if low >= high:
            raise InputError("the scan and the references share no part of 700-4200 cm-1; set analysis.regions")
        return [(low, high)]

    def _cell(self, cell: Cell) -> tuple[float, float, float]:
        values = []
        limits = {"path_m": PATH_RANGE_M, "temperature_k": TEMPERATURE_RANGE_K, "pressure_kpa": PRESSURE_RANGE_KPA}
        for key, (low, high) in limits.items():
            value = getattr(cell, key)
            value = getattr(self.method.definition.cell, key) if value is None else value
            if value is None:
                raise InputError(f"neither the scan nor the method gives the cell's {key}; set cell.{key}")
            if not low <= value <= high:
                raise InputError(f"the cell's {key} is {value:g}; it must be between {low:g} and {high:g}")
            values.append(float(value))
        return values[0], values[1], values[2]

    def _settings(self, seen: Observation) -> FitSettings:
        analysis = self.method.definition.analysis
        orders = []
        for band in seen.layout.bands:
            width = 2 * band.half_width_per_cm
            if analysis.baseline_order is not None:
                order = analysis.baseline_order
            elif self._self_background:
                # The smoothed scan still holds the gases' mean absorption, which the baseline must give back.
                order = 1 + math.ceil(10 * analysis.self_background_opd_cm * width)
            else:
                order = 1 if self.engine == "cls" else 2 + int(width / _BASELINE_SPAN_PER_CM)
            orders.append(min(order, band.points.size // 4))
        stretch = self.method.definition.instrument.stretch_ppm * 1e-6
        return FitSettings(tuple(orders), analysis.axis_fit, stretch, analysis.max_absorbance)

    def _check(self, seen: Observation, depths: Sequence[BandDepths]) -> None:
        covered = {gas for band in depths for gas in band.present.tolist()}
        for index, gas in enumerate(self.method.gases):
            if index not in covered:
                raise InputError(f"gas {gas} has no reference data in the part of the scan that is analysed")
        unknowns = len(self.method.gases) + 2 * len(depths) + 1
        if seen.signal.size < 2 * unknowns:
            raise InputError(f"the regions hold {seen.signal.size} points for {unknowns} unknowns; widen them")
        if seen.reference.max() <= 10 * (seen.dark_noise or 0.0) * math.sqrt(seen.background_variance):
            raise InputError("the background has no light in the analysis regions; check them against the detector")

    def _curves(self, seen: Observation, depths: Sequence[BandDepths], fit: Fit) -> Curves:
        alone = np.diag(fit.ppm)
        if self.engine == "cls":
            gases = list(alone @ cls.references(seen, depths, len(alone), fit.stretch) / math.log(10))
        else:
            gases = [to_absorbance(forward.transmittance(seen, depths, ppm, fit)) for ppm in alone]
        ratio = np.divide(seen.signal, seen.reference, out=np.zeros(seen.signal.size), where=seen.reference > 0)
        fitted = to_absorbance(fit.baseline * fit.transmittance)
        by_name = dict(zip(self.method.gases, gases, strict=True))
        return Curves(seen.layout.wavenumber_per_cm, to_absorbance(ratio), fitted, by_name)
