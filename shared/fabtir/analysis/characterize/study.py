"""The search: Gauss-Newton on the method's `[instrument]` table, with every scan fitted anew.

All the terms are fitted first. Those that the scans do not bear out are then dropped, the least
sure first, and the rest are fitted again. What is learnt is thus just what the new method applies.
"""

import math
import statistics
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fabtir.analysis.analyzer import Analyzer
from fabtir.analysis.characterize import detector, traits
from fabtir.analysis.characterize.outcome import Characterization, Sample, Trait
from fabtir.analysis.characterize.terms import FIELD, LOSS, OFFSET, OPD, Terms, Testimonies
from fabtir.analysis.scene import Background, Scene, SceneBuilder
from fabtir.analysis.scrutiny import noise_profile
from fabtir.analysis.verdict import residual_rms
from fabtir.errors import InputError
from fabtir.methods import Method, revisions
from fabtir.methods.method import with_settings
from fabtir.spectroscopy.data import Floats, Measurement, Spectrum
from fabtir.spectroscopy.forward import shapefit, solver
from fabtir.spectroscopy.model import noise
from fabtir.spectroscopy.model.tables import TableCache
from fabtir.spectroscopy.rough import steady
from fabtir.spectroscopy.rough.refit import Refit, refit

MAX_SCANS = 48  # more would take longer, and the references' errors would still decide
_LEAST_SCANS = 3  # to tell what is steady from what is not
_UNUSABLE = {"clipped", "low_light", "no_convergence"}
_MAX_ROUNDS = 8
_SETTLED_SIGMAS = 1.0
_SETTLED_PRIORS = 2e-3  # a step this small moves no reading by more than about 0.03 %
_LONGEST_STEP = 0.5  # in priors, for the line shape's terms: their derivatives hold that far
_SHAPE_STARTS = 3  # scans whose own line shapes give the start for a vendor's spectra
_MAX_STRETCH_PPM = 1500.0  # as the key allows


class _Subject(NamedTuple):
    """A scan that can be used, and what the method as given made of it."""

    sample: Sample
    stretch_ppm: float
    residual_rms: float
    absorbed: float  # the rms share of the light


class _Round(NamedTuple):
    """Every scan's fit with the terms in `applied`."""

    applied: Floats
    testimonies: list[Testimonies]
    stretches_ppm: list[float]  # of the scans that fix their axis
    residuals_rms: list[float]

    def heard(self, *, warily: bool) -> list[steady.Testimony]:
        return [both.wary if warily else both.plain for both in self.testimonies]


def characterize(method: Method, samples: Sequence[Sample]) -> Characterization:
    """Learn the line shape, the axis, the non-linearity and the zero offset from `samples`.

    Up to `MAX_SCANS` are used, evenly spread. Raises `InputError` if too few can be analysed.
    """
    newest = {"revision": revisions.newest()}
    plain = with_settings(method, analysis=newest | _for_learning(method))
    analyzer = Analyzer(plain)
    subjects = _subjects(analyzer, _spread(samples))
    of_detector, keys = detector.study(plain, [subject.sample for subject in subjects])

    study = _Study(with_settings(plain, instrument=keys), subjects)
    found, learnt_keys, last = study.run()
    of_axis, axis_keys = _axis(plain, last.stretches_ppm)
    keys |= learnt_keys | axis_keys
    return Characterization(
        method=with_settings(method, instrument=keys, analysis=newest),
        instrument=keys,
        traits=(*found, of_axis, of_detector),
        scans=len(subjects),
        residual_before=statistics.median(subject.residual_rms for subject in subjects),
        residual_after=statistics.median(last.residuals_rms),
    )


class _Study:
    """The shared terms of some scans."""

    def __init__(self, method: Method, subjects: list[_Subject]) -> None:
        self._method = method
        self._subjects = subjects
        self._scenes = SceneBuilder(method, "forward")
        self._tables: TableCache = self._scenes.tables
        sample = subjects[0].sample
        self._terms = Terms(method, self._scenes.build(*sample))
        # We choose the path difference of our own transforms, and a file's own outranks a method's.
        self._fits_opd = all(
            isinstance(one.sample.scan, Spectrum) and one.sample.scan.optics.max_opd_cm is None
            for one in subjects
        )

    def run(self) -> tuple[list[Trait], dict[str, Any], _Round]:
        """The traits, the keys of those that are learnt, and the fits with those."""
        free = np.ones(self._terms.count, bool)
        free[LOSS if self._fits_opd else OPD] = False  # the two would stand in for each other
        latest = self._settle(self._fit_all(self._start()), free, warily=True)
        verdicts = traits.judge(self._terms, latest.heard(warily=True), latest.applied, free)
        latest = self._settle(latest, verdicts.kept, warily=False)
        consensus = steady.agree(latest.heard(warily=False), latest.applied, verdicts.kept)
        found = traits.describe(self._terms, verdicts, consensus, latest.applied)
        return found, self._terms.keys(latest.applied), latest

    def _start(self) -> Floats:
        """No change; but a vendor's path difference has false minima, so that is searched for."""
        if not self._fits_opd:
            return np.zeros(self._terms.count)
        strongest = sorted(self._subjects, key=lambda subject: -subject.absorbed)[:_SHAPE_STARTS]
        starts = []
        for subject in strongest:
            scene = _on_its_axis(self._scenes.build(*subject.sample), subject)
            count = len(self._method.gases)
            shape = shapefit.fit(scene.observation, scene.model, count, scene.settings)
            starts.append(self._terms.values_of(shape))
        return self._terms.applicable(np.median(starts, axis=0))

    def _settle(self, latest: _Round, free: NDArray[np.bool_], *, warily: bool) -> _Round:
        """Step until the terms that are `free` stand still, and the others are zero."""
        for _ in range(_MAX_ROUNDS):
            consensus = self._within_bounds(latest.heard(warily=warily), latest.applied, free)
            step = self._terms.applicable(consensus.values) - latest.applied
            if _is_short(step, consensus.covariance) and not latest.applied[~free].any():
                break
            longest = float(np.abs(step[: OFFSET.start] * free[: OFFSET.start]).max())
            applied = latest.applied + step / max(longest / _LONGEST_STEP, 1.0)
            latest = self._fit_all(applied * free)
        return latest

    def _within_bounds(
        self, scans: list[steady.Testimony], applied: Floats, free: NDArray[np.bool_]
    ) -> steady.Consensus:
        """The consensus; with no field of view if its square would be negative."""
        consensus = steady.agree(scans, applied, free)
        if self._terms.field_mrad2(consensus.values[FIELD]) >= 0:
            return consensus
        least = self._terms.applicable(consensus.values)[FIELD]
        shift = np.zeros(free.size)
        shift[FIELD] = least
        others = free.copy()
        others[FIELD] = False
        bounded = steady.agree(scans, applied - shift, others)
        return bounded._replace(values=bounded.values + shift)

    def _fit_all(self, applied: Floats) -> _Round:
        method = with_settings(self._method, instrument=self._terms.keys(applied))
        scenes = SceneBuilder(method, "forward", self._tables)
        prepared = _once_each(scenes.prepare_background)
        latest = _Round(applied, [], [], [])
        for subject in self._subjects:
            scan, background, cell = subject.sample
            scene = _on_its_axis(scenes.build(scan, prepared(background), cell), subject)
            fitted = _fit(method, scene)
            latest.testimonies.append(self._terms.testimony(scenes, scene, fitted, applied))
            latest.residuals_rms.append(residual_rms(scene.observation, fitted.fit))
            if fitted.fit.stretch != scene.settings.stretch:
                scale = scene.observation.axis_scale
                latest.stretches_ppm.append(((1 + fitted.fit.stretch) / scale - 1) * 1e6)
        return latest


def _is_short(step: Floats, covariance: Floats) -> bool:
    """Whether a step is within the uncertainty. Terms that mimic each other are judged together."""
    index = np.flatnonzero((step != 0) & (covariance.diagonal() > 0))
    if np.abs(step).max() <= _SETTLED_PRIORS:
        return True
    if not index.size:
        return False
    precision = noise.inverse(covariance[np.ix_(index, index)])
    return bool(step[index] @ precision @ step[index] <= _SETTLED_SIGMAS**2)


def _for_learning(method: Method) -> dict[str, Any]:
    """The settings of `[analysis]` with which a scan shows the most of the instrument."""
    plain = {"engine": "forward", "calibration": "auto", "estimator": "weighted"}
    plain |= {"weights": "noise", "basis": "wet"}
    if method.definition.analysis.axis_fit in ("none", "shift"):
        plain["axis_fit"] = "stretch"
    return plain


def _spread(samples: Sequence[Sample]) -> list[Sample]:
    places = np.linspace(0, len(samples) - 1, min(len(samples), MAX_SCANS)).round()
    return [samples[int(place)] for place in places]


def _subjects(analyzer: Analyzer, samples: list[Sample]) -> list[_Subject]:
    """The scans that can be analysed, and are neither clipped nor dark."""
    subjects = []
    prepared = _once_each(analyzer.prepare_background)
    cause = "they are too few"
    for sample in samples:
        scan, background, cell = sample
        try:
            fit, analysis = analyzer.solve(analyzer.scene(scan, prepared(background), cell))
        except InputError as error:
            cause = str(error)
            continue
        if unusable := _UNUSABLE.intersection(analysis.scan_flags):
            cause = f"they are flagged {', '.join(sorted(unusable))}"
            continue
        absorbed = math.sqrt(float(np.square(1 - fit.transmittance).mean()))
        stretch_ppm = analysis.diagnostics["stretch_ppm"]
        subjects.append(_Subject(sample, stretch_ppm, analysis.residual_rms, absorbed))
    if len(subjects) < _LEAST_SCANS:
        raise InputError(
            f"it takes {_LEAST_SCANS} good scans to tell what is steady, "
            f"and {len(subjects)} of these {len(samples)} are: {cause}"
        )
    return subjects


def _once_each(
    prepare: Callable[[Measurement], Background],
) -> Callable[[Measurement | None], Background | None]:
    """`prepare`, but once for each background, since many scans share one."""
    by_identity: dict[int, Background] = {}

    def prepared(background: Measurement | None) -> Background | None:
        if background is not None and id(background) not in by_identity:
            by_identity[id(background)] = prepare(background)
        return by_identity.get(id(background))

    return prepared


def _on_its_axis(scene: Scene, subject: _Subject) -> Scene:
    """`scene`, with its fit starting at the stretch that the scan showed before, to 10 ppm."""
    stretch = (1 + round(subject.stretch_ppm, -1) * 1e-6) * scene.observation.axis_scale - 1
    return replace(scene, settings=replace(scene.settings, stretch=stretch))


def _fit(method: Method, scene: Scene) -> Refit:
    first = solver.fit(scene.observation, scene.model, len(method.gases), scene.settings)
    profile = noise_profile(method, scene, first)
    return refit(scene.observation, scene.model, scene.settings, first, profile)


def _axis(method: Method, stretches_ppm: list[float]) -> tuple[Trait, dict[str, Any]]:
    stated = method.definition.instrument.stretch_ppm
    trait = traits.of_axis(stated, stretches_ppm)
    if not trait.learnt or trait.value is None:
        return trait, {}
    return trait, {
        "stretch_ppm": round(min(max(trait.value, -_MAX_STRETCH_PPM), _MAX_STRETCH_PPM), 1)
    }
