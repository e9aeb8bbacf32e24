"""The virtual experiment of Esler et al. and of Sandia: synthetic scans, analysed by the method itself."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from pydantic import Field

from fabtir.analysis.analyzer import Analyzer
from fabtir.config.tomlfile import Table
from fabtir.errors import InputError
from fabtir.methods import Method
from fabtir.methods.definition import PATH_RANGE_M
from fabtir.spectroscopy.cls.synthetic import mixtures
from fabtir.spectroscopy.cls.windows import Surface, sep_surface
from fabtir.spectroscopy.data import Cell
from fabtir.spectroscopy.model.transmittance import FitState
from fabtir.spectroscopy.outcome import Analysis

RESOLUTIONS_PER_CM = (0.25, 0.5, 1.0, 2.0, 4.0, 8.0, 16.0)
MODULATION_ERROR = 0.02  # of the imperfect instrument, at the largest path difference
TEMPERATURE_ERROR_K = 1.0
_PATH_FACTORS = np.geomspace(0.01, 100, 17)
_LEAST_RESPONSE = 0.02  # of a gas's response in an empty cell
_SCALE_ERROR = 0.03  # of a reading: no worse than its reference, so not counted as cross-talk
_MAX_NOISE = 0.01


class Noise(Table):
    """Absorbance noise, as in Sandia's Eq. 23: a part that grows as the cell loses light, and one that does not."""

    rms: float = Field(
        1e-4, ge=1e-7, le=_MAX_NOISE
    )  # the first, at the method's path and resolution
    fixed_rms: float = Field(0.0, ge=0, le=_MAX_NOISE)
    transmittance: float = Field(0.97, gt=0, le=1)  # of the empty cell, over `section_m`
    section_m: float = Field(0.55, gt=0)
    exponent: float = Field(1.0, ge=0, le=2)  # noise goes as resolution to the minus this

    def at(self, added_m: float, resolution_ratio: float) -> float:
        dimming = math.exp(min(-math.log(self.transmittance) * added_m / self.section_m, 50))
        return math.hypot(self.rms * dimming, self.fixed_rms) / math.pow(
            resolution_ratio, self.exponent
        )


@dataclass(frozen=True)
class DesignTrial:
    """One path and resolution. `limits_ppm` is each gas's detection limit with its cross-talk, in a typical mixture."""

    path_m: float
    resolution_per_cm: float
    noise_rms: float
    limits_ppm: dict[str, float]
    score: (
        float  # the worst gas's limit over its least of interest: under 1, the method does its job
    )
    saturated: tuple[str, ...]  # with every gas at its most


@dataclass(frozen=True, eq=False)
class Window:
    low_per_cm: float
    high_per_cm: float
    sep_ppm: float
    surface: Surface


def best(trials: Sequence[DesignTrial]) -> DesignTrial | None:
    """The lowest score among those in which no gas saturates."""
    return min(
        (trial for trial in trials if not trial.saturated),
        key=lambda trial: trial.score,
        default=None,
    )


class Experiment:
    """`method` must give the cell, the resolution, and a `range_ppm` for each gas."""

    def __init__(self, method: Method, noise: Noise) -> None:
        definition = method.definition
        if missing := [gas.name for gas in definition.gas if gas.range_ppm is None]:
            raise InputError(
                f"no range is given for {', '.join(missing)}; set range_ppm, or use --range GAS=LEAST:MOST"
            )
        if definition.cell.path_m is None or definition.instrument.max_opd_cm is None:
            raise InputError(
                "a design starts from cell.path_m and instrument.max_opd_cm; set them in the method"
            )
        self.method, self._noise = method, noise
        self.path_m, self.resolution_per_cm = (
            definition.cell.path_m,
            1 / definition.instrument.max_opd_cm,
        )
        self.ranges_ppm = {gas.name: gas.range_ppm for gas in definition.gas if gas.range_ppm}
        self._most = {gas: most for gas, (_, most) in self.ranges_ppm.items()}
        self.least_ppm = {
            gas: least or most / 1000 for gas, (least, most) in self.ranges_ppm.items()
        }
        self._typical = {
            gas: math.sqrt(least * self._most[gas]) for gas, least in self.least_ppm.items()
        }
        self._analyzer = self._analyzer_at(self.resolution_per_cm)
        self.noise_rms = noise.at(0.0, 1.0)

    def detection_limits(self, *, crowded: bool) -> dict[str, float]:
        """In clean gas, or `crowded`: with every other gas at its most."""
        if not crowded:
            return {gas: one.detection_limit_ppm for gas, one in self._read({}).gases.items()}
        return {
            gas: self._read(self._most | {gas: 0.0}).gases[gas].detection_limit_ppm
            for gas in self._most
        }

    def cross_talk(self) -> dict[str, dict[str, float]]:
        """For each gas alone at its most, what the others read on an imperfect instrument."""
        readings = {
            gas: self._misread(self._analyzer, {gas: most}, self.path_m)
            for gas, most in self._most.items()
        }
        return {
            gas: {other: ppm for other, ppm in read.items() if other != gas}
            for gas, read in readings.items()
        }

    @cached_property
    def paths(self) -> list[DesignTrial]:
        """From a hundredth of the method's path to where it saturates or runs out of light, the best one included."""
        from scipy.optimize import minimize_scalar  # slow to import

        def score(path_m: float) -> float:
            trials.append(self._trial(self._analyzer, path_m, self.resolution_per_cm))
            return trials[-1].score

        trials: list[DesignTrial] = []
        for path_m in (self.path_m * _PATH_FACTORS).clip(*PATH_RANGE_M).tolist():
            if self._noise.at(path_m - self.path_m, 1.0) > 2 * _MAX_NOISE or (
                len(trials) > 1 and trials[-2].saturated
            ):
                break
            score(path_m)
        if (coarse := best(trials)) and (at := trials.index(coarse)):
            after = trials[min(at + 1, len(trials) - 1)]
            bounds = (trials[at - 1].path_m, (coarse if after.saturated else after).path_m)
            minimize_scalar(
                score, bounds=bounds, options={"xatol": 0.001 * coarse.path_m, "maxiter": 12}
            )
        return sorted(trials, key=lambda trial: trial.path_m)

    @cached_property
    def resolutions(self) -> list[DesignTrial]:
        """At the method's path. Those that the references or the regions do not allow are left out."""
        sections = [absorber.levels for absorber in self.method.absorbers.values()]
        finest = max(
            min((s.resolution_per_cm or 0.0 for s in levels), default=0.0) for levels in sections
        )
        trials = [self._trial(self._analyzer, self.path_m, self.resolution_per_cm)]
        for resolution in RESOLUTIONS_PER_CM:
            if resolution >= 0.9 * finest and abs(resolution / self.resolution_per_cm - 1) > 0.1:
                try:
                    trials.append(
                        self._trial(self._analyzer_at(resolution), self.path_m, resolution)
                    )
                except InputError:
                    continue
        return sorted(trials, key=lambda trial: trial.resolution_per_cm)

    @cached_property
    def windows(self) -> dict[str, Window]:
        """For each gas, the window within one of the regions that predicts it best."""
        found: dict[str, Window] = {}
        for surface in self._surfaces():
            for index, gas in enumerate(self.method.gases):
                (low, high), sep_ppm = surface.best(index)
                if sep_ppm < (found[gas].sep_ppm if gas in found else math.inf):
                    found[gas] = Window(
                        low,
                        high,
                        sep_ppm,
                        Surface(surface.edges_per_cm, surface.sep_ppm[..., [index]]),
                    )
        return found

    def _surfaces(self) -> Iterator[Surface]:
        analyzer, gases, ppm = (
            self._analyzer,
            self.method.gases,
            mixtures(list(self.ranges_ppm.values())),
        )
        scans = [
            analyzer.synthesize(dict(zip(gases, row, strict=True)), None, self.noise_rms, seed)
            for seed, row in enumerate(ppm)
        ]
        layout = analyzer.scene(scans[0]).seen.layout
        spectra = -np.log10(np.maximum([layout.take(scan.values) for scan in scans], 1e-7))
        usable = 1.0 * (spectra.max(axis=0) <= self.method.definition.analysis.max_absorbance)
        for where in layout.region_slices:
            yield sep_surface(
                layout.wavenumber_per_cm[where], ppm, spectra[:, where], usable[where]
            )

    def _analyzer_at(self, resolution_per_cm: float) -> Analyzer:
        definition = self.method.definition
        changes = {
            "instrument": definition.instrument.model_copy(
                update={"max_opd_cm": 1 / resolution_per_cm}
            ),
            "gas": tuple(gas.model_copy(update={"purge_scale": None}) for gas in definition.gas),
        }
        return Analyzer(Method(definition.model_copy(update=changes), self.method.references))

    def _read(self, ppm: Mapping[str, float]) -> Analysis:
        return self._analyzer.analyze(self._analyzer.synthesize(ppm, None, self.noise_rms))

    def _trial(self, analyzer: Analyzer, path_m: float, resolution_per_cm: float) -> DesignTrial:
        """Every trial has the same draw of noise, so that chance does not choose between them."""
        cell, noise_rms = (
            Cell(path_m),
            self._noise.at(path_m - self.path_m, resolution_per_cm / self.resolution_per_cm),
        )
        scan = analyzer.synthesize(self._typical, cell, noise_rms)
        read, misread = (
            analyzer.analyze(scan, cell=cell),
            self._misread(analyzer, self._typical, path_m),
        )
        limits = {
            gas: math.hypot(
                read.gases[gas].detection_limit_ppm,
                max(abs(misread[gas] - ppm) - _SCALE_ERROR * ppm, 0),
            )
            for gas, ppm in self._typical.items()
        }
        model, most = analyzer.scene(scan, cell=cell).model, np.array(list(self._most.values()))
        empty, full = (
            np.linalg.norm(model.linearise(FitState(ppm))[1][:-1], axis=1)
            for ppm in (0 * most, most)
        )
        saturated = tuple(
            gas for gas, left in zip(limits, full / empty, strict=True) if left < _LEAST_RESPONSE
        )
        score = max(limit / self.least_ppm[gas] for gas, limit in limits.items())
        return DesignTrial(path_m, resolution_per_cm, noise_rms, limits, score, saturated)

    def _misread(
        self, analyzer: Analyzer, ppm: Mapping[str, float], path_m: float
    ) -> dict[str, float]:
        """With no noise, but a cell that is warmer than stated and a line shape that is a little wider."""
        kelvin = self.method.definition.cell.temperature_k
        scan = analyzer.synthesize(ppm, Cell(path_m, kelvin and kelvin + TEMPERATURE_ERROR_K))
        # Points lie half a resolution apart, so this kernel takes MODULATION_ERROR off at the far end.
        layout, side = analyzer.scene(scan).seen.layout, MODULATION_ERROR / 4
        values, index = scan.values.copy(), layout.take(np.arange(scan.values.size))
        for where in layout.region_slices:
            values[index[where][1:-1]] += side * np.diff(values[index[where]], 2)
        gases = analyzer.analyze(replace(scan, values=values), cell=Cell(path_m)).gases
        return {gas: one.ppm for gas, one in gases.items()}
