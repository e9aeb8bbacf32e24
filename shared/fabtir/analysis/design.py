"""The virtual experiment of Esler et al. and of Sandia: synthetic scans, analysed by the method.

See docs/design.md.
"""

import contextlib
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from pydantic import Field

from fabtir.analysis.analyzer import Analyzer
from fabtir.analysis.verdict import finest_resolution_per_cm
from fabtir.config.tomlfile import Table
from fabtir.errors import InputError
from fabtir.methods import Method
from fabtir.methods.definition import PATH_RANGE_M
from fabtir.spectroscopy.cls.synthetic import mixtures
from fabtir.spectroscopy.cls.windows import Surface, sep_surface
from fabtir.spectroscopy.data import Cell, Floats
from fabtir.spectroscopy.model.transmittance import FitState, Model
from fabtir.spectroscopy.outcome import Analysis

RESOLUTIONS_PER_CM = (0.25, 0.5, 1.0, 2.0, 4.0, 8.0, 16.0)
# A perfect model has no cross-talk, so the instrument is given these two faults.
MODULATION_ERROR = 0.02  # lost at the largest path difference
TEMPERATURE_ERROR_K = 1.0
_PATH_FACTORS = np.geomspace(0.01, 100, 17)  # four to a decade; the best is then refined
_PATH_TOLERANCE = 0.001  # of the best path: about the three digits that are reported
_MAX_REFINEMENTS = 12  # each is a whole trial
_LEAST_RESPONSE = 0.02  # of a gas's response in an empty cell; with less it counts as saturated
_SCALE_ERROR = 0.03  # of a reading: no worse than its reference, so not counted as cross-talk
_MAX_NOISE = 0.01  # absorbance; it is about where an analysis flags `low_light`
_DEFAULT_RANGE_RATIO = 1000  # a gas's most over its least, if the least is given as 0
_SAME_RESOLUTION = 0.1  # resolutions within this share count as one, since they are nominal
_MAX_DIMMING = 50  # keeps the exponential finite in a very long cell
_DARKEST = 1e-7  # the least transmittance whose logarithm is taken: single precision's floor


class Noise(Table):
    """Absorbance noise, as in Sandia's Eq. 23.

    One part grows as the cell loses light, and one does not. The default loss is that of Sandia's
    White cell.
    """

    rms: float = Field(1e-4, ge=1e-7, le=_MAX_NOISE)  # grows; at the method's path and resolution
    fixed_rms: float = Field(0.0, ge=0, le=_MAX_NOISE)
    transmittance: float = Field(0.97, gt=0, le=1)  # of the empty cell, over `section_m`
    section_m: float = Field(0.55, gt=0)
    exponent: float = Field(1.0, ge=0, le=2)  # noise goes as resolution to the minus this

    def at(self, added_m: float, resolution_ratio: float) -> float:
        """The rms with `added_m` more path, and this multiple of the method's resolution."""
        added_depth = -math.log(self.transmittance) * added_m / self.section_m
        dimming = math.exp(min(added_depth, _MAX_DIMMING))
        total = math.hypot(self.rms * dimming, self.fixed_rms)
        return total / math.pow(resolution_ratio, self.exponent)


@dataclass(frozen=True)
class DesignTrial:
    """How the method would do at one path and resolution."""

    path_m: float
    resolution_per_cm: float
    noise_rms: float
    limits_ppm: dict[str, float]  # detection limits with the cross-talk, in a typical mixture
    score: float  # the worst gas's limit over its least of interest: under 1, the method will do
    saturated: tuple[str, ...]  # with every gas at its most


@dataclass(frozen=True, eq=False)
class Window:
    """One gas's best CLS window, and the standard error of prediction of all that were tried."""

    low_per_cm: float
    high_per_cm: float
    sep_ppm: float
    surface: Surface


def best(trials: Sequence[DesignTrial]) -> DesignTrial | None:
    """The lowest score among those in which no gas saturates."""
    usable = [trial for trial in trials if not trial.saturated]
    return min(usable, key=lambda trial: trial.score, default=None)


class Experiment:
    """A study of one method: its detection limits, cross-talk, windows, path and resolution.

    `method` must give the cell, the resolution, and a `range_ppm` for each gas.
    """

    def __init__(self, method: Method, noise: Noise) -> None:
        definition = method.definition
        missing = [gas.name for gas in definition.gas if gas.range_ppm is None]
        if missing:
            raise InputError(
                f"no range is given for {', '.join(missing)}; "
                "set range_ppm, or use --range GAS=LEAST:MOST"
            )
        if definition.cell.path_m is None or definition.instrument.max_opd_cm is None:
            raise InputError(
                "a design starts from cell.path_m and instrument.max_opd_cm; set them in the method"
            )
        self.method = method
        self._noise = noise
        self.path_m = definition.cell.path_m
        self.resolution_per_cm = 1 / definition.instrument.max_opd_cm
        self.ranges_ppm = {gas.name: gas.range_ppm for gas in definition.gas if gas.range_ppm}
        self.least_ppm: dict[str, float] = {}
        self._most_ppm: dict[str, float] = {}
        self._typical_ppm: dict[str, float] = {}
        for gas, (least, most) in self.ranges_ppm.items():
            self.least_ppm[gas] = least or most / _DEFAULT_RANGE_RATIO
            self._most_ppm[gas] = most
            self._typical_ppm[gas] = math.sqrt(self.least_ppm[gas] * most)
        self._analyzer = self._analyzer_at(self.resolution_per_cm)
        self.noise_rms = noise.at(0.0, 1.0)

    def detection_limits(self, *, crowded: bool) -> dict[str, float]:
        """Each gas's limit in ppm: in clean gas, or `crowded` by every other gas at its most."""
        if not crowded:
            clean = self._read({})
            return {gas: reading.detection_limit_ppm for gas, reading in clean.gases.items()}
        limits_ppm = {}
        for gas in self._most_ppm:
            among_others = self._read(self._most_ppm | {gas: 0.0})
            limits_ppm[gas] = among_others.gases[gas].detection_limit_ppm
        return limits_ppm

    def cross_talk(self) -> dict[str, dict[str, float]]:
        """For each gas alone at its most, what the others read on an imperfect instrument."""
        cross_talk = {}
        for gas, most in self._most_ppm.items():
            misread = self._misread(self._analyzer, {gas: most}, self.path_m)
            cross_talk[gas] = {other: ppm for other, ppm in misread.items() if other != gas}
        return cross_talk

    @cached_property
    def paths(self) -> list[DesignTrial]:
        """Trials from a hundredth of the method's path to where it saturates or runs out of light.

        More are made about the best one.
        """
        trials: list[DesignTrial] = []
        for path_m in (self.path_m * _PATH_FACTORS).clip(*PATH_RANGE_M).tolist():
            too_dark = self._noise.at(path_m - self.path_m, 1.0) > 2 * _MAX_NOISE
            past_saturation = len(trials) > 1 and bool(trials[-2].saturated)
            if too_dark or past_saturation:
                break
            trials.append(self._trial(self._analyzer, path_m, self.resolution_per_cm))
        trials += self._refinements(trials)
        return sorted(trials, key=lambda trial: trial.path_m)

    @cached_property
    def resolutions(self) -> list[DesignTrial]:
        """Trials at the method's path, of each resolution that the references and regions allow."""
        finest = max(map(finest_resolution_per_cm, self.method.absorbers.values()))
        trials = [self._trial(self._analyzer, self.path_m, self.resolution_per_cm)]
        for resolution in RESOLUTIONS_PER_CM:
            is_allowed = resolution >= (1 - _SAME_RESOLUTION) * finest
            is_new = abs(resolution / self.resolution_per_cm - 1) > _SAME_RESOLUTION
            if is_allowed and is_new:
                with contextlib.suppress(InputError):
                    analyzer = self._analyzer_at(resolution)
                    trials.append(self._trial(analyzer, self.path_m, resolution))
        return sorted(trials, key=lambda trial: trial.resolution_per_cm)

    @cached_property
    def windows(self) -> dict[str, Window]:
        """For each gas, the window within one of the regions that predicts it best."""
        found: dict[str, Window] = {}
        for surface in self._surfaces():
            for index, gas in enumerate(self.method.gases):
                (low, high), sep_ppm = surface.best(index)
                to_beat = found[gas].sep_ppm if gas in found else math.inf
                if sep_ppm < to_beat:
                    own_surface = Surface(surface.edges_per_cm, surface.sep_ppm[..., [index]])
                    found[gas] = Window(low, high, sep_ppm, own_surface)
        return found

    def _refinements(self, coarse: list[DesignTrial]) -> list[DesignTrial]:
        """The trials of a search between the neighbours of the best of the `coarse` paths."""
        from scipy.optimize import minimize_scalar  # slow to import

        middle = best(coarse)
        if middle is None or middle is coarse[0]:
            return []
        place = coarse.index(middle)
        shorter = coarse[place - 1]
        longer = coarse[min(place + 1, len(coarse) - 1)]
        if longer.saturated:
            longer = middle
        trials = []

        def score(path_m: float) -> float:
            trial = self._trial(self._analyzer, path_m, self.resolution_per_cm)
            trials.append(trial)
            return trial.score

        options = {"xatol": _PATH_TOLERANCE * middle.path_m, "maxiter": _MAX_REFINEMENTS}
        minimize_scalar(score, bounds=(shorter.path_m, longer.path_m), options=options)
        return trials

    def _surfaces(self) -> Iterator[Surface]:
        """For each region, the error of every window in it, on one noisy training set."""
        ppm = mixtures(list(self.ranges_ppm.values()))
        scans = []
        for seed, row in enumerate(ppm):
            mixture = dict(zip(self.method.gases, row, strict=True))
            scans.append(self._analyzer.synthesize(mixture, None, self.noise_rms, seed))
        layout = self._analyzer.scene(scans[0]).observation.layout
        transmittances = [layout.take(scan.values) for scan in scans]
        spectra = -np.log10(np.maximum(transmittances, _DARKEST))
        max_absorbance = self.method.definition.analysis.max_absorbance
        usable = (spectra.max(axis=0) <= max_absorbance).astype(np.float64)
        for where in layout.region_slices:
            wavenumber = layout.wavenumber_per_cm[where]
            yield sep_surface(wavenumber, ppm, spectra[:, where], usable[where])

    def _analyzer_at(self, resolution_per_cm: float) -> Analyzer:
        """An analyzer of the method at this resolution, which asks for no second beam."""
        definition = self.method.definition
        instrument = definition.instrument.model_copy(update={"max_opd_cm": 1 / resolution_per_cm})
        gases = tuple(gas.model_copy(update={"purge_scale": None}) for gas in definition.gas)
        changed = definition.model_copy(update={"instrument": instrument, "gas": gases})
        return Analyzer(Method(changed, self.method.references))

    def _read(self, ppm: Mapping[str, float]) -> Analysis:
        return self._analyzer.analyze(self._analyzer.synthesize(ppm, None, self.noise_rms))

    def _trial(self, analyzer: Analyzer, path_m: float, resolution_per_cm: float) -> DesignTrial:
        """Score one path and resolution on the typical mixture.

        Every trial has the same draw of noise, so that chance does not choose between them.
        """
        cell = Cell(path_m)
        noise_rms = self._noise.at(path_m - self.path_m, resolution_per_cm / self.resolution_per_cm)
        scan = analyzer.synthesize(self._typical_ppm, cell, noise_rms)
        analysis = analyzer.analyze(scan, cell=cell)
        misread = self._misread(analyzer, self._typical_ppm, path_m)
        limits_ppm = {}
        for gas, ppm in self._typical_ppm.items():
            cross_talk_ppm = max(abs(misread[gas] - ppm) - _SCALE_ERROR * ppm, 0)
            limits_ppm[gas] = math.hypot(analysis.gases[gas].detection_limit_ppm, cross_talk_ppm)
        score = max(limit / self.least_ppm[gas] for gas, limit in limits_ppm.items())
        saturated = self._saturated(analyzer.scene(scan, cell=cell).model)
        return DesignTrial(path_m, resolution_per_cm, noise_rms, limits_ppm, score, saturated)

    def _saturated(self, model: Model) -> tuple[str, ...]:
        """The gases that have next to no response left when every gas is at its most."""

        def response(ppm: Floats) -> Floats:
            by_gases = model.linearise(FitState(ppm)).derivatives[:-1]
            sizes: Floats = np.linalg.norm(by_gases, axis=1)
            return sizes

        most_ppm = np.array(list(self._most_ppm.values()))
        shares_left = response(most_ppm) / response(0 * most_ppm)
        gases = zip(self._most_ppm, shares_left, strict=True)
        return tuple(gas for gas, share in gases if share < _LEAST_RESPONSE)

    def _misread(
        self, analyzer: Analyzer, ppm: Mapping[str, float], path_m: float
    ) -> dict[str, float]:
        """What each gas reads with no noise, but in a warmer cell and with a wider line shape."""
        stated_k = self.method.definition.cell.temperature_k
        true_k = None if stated_k is None else stated_k + TEMPERATURE_ERROR_K
        scan = analyzer.synthesize(ppm, Cell(path_m, true_k))
        layout = analyzer.scene(scan).observation.layout
        # Points lie half a resolution apart, so at the far end of the interferogram a second
        # difference is −4 times the signal. This share of it takes `MODULATION_ERROR` off there.
        share = MODULATION_ERROR / 4
        values = scan.values.copy()
        in_regions = layout.take(np.arange(values.size))
        for where in layout.region_slices:
            points = in_regions[where]
            values[points[1:-1]] += share * np.diff(values[points], 2)
        analysis = analyzer.analyze(replace(scan, values=values), cell=Cell(path_m))
        return {gas: reading.ppm for gas, reading in analysis.gases.items()}
