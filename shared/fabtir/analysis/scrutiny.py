"""Checks an engine's fit against what real instruments do: the second revision's share of the work.

See docs/mathematics.md, "Imperfect instruments".
"""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fabtir.analysis import ladders
from fabtir.analysis.doubts import Doubt
from fabtir.analysis.scene import Scene, SceneBuilder
from fabtir.analysis.verdict import noise_level
from fabtir.methods import Method
from fabtir.spectroscopy.data import Floats
from fabtir.spectroscopy.model.laddered import ladders_of
from fabtir.spectroscopy.observation import EngineFit
from fabtir.spectroscopy.rough import misfit, scatter, suspects
from fabtir.spectroscopy.rough.refit import Refit, refit

# A line list's widths and strengths are good to a few per cent each, which is this many times the
# default tolerance for a measured spectrum.
_LINE_LIST_TOLERANCE = 3.0
# How far water's lines may differ from the stated cell before that is flagged. Their widths also
# depend on the carrier gas: nitrogen makes them about a tenth wider than air does.
_CELL_RANGES: Mapping[suspects.Name, tuple[float, float]] = {
    "temperature": (-0.015, 0.015),
    "pressure": (-0.04, 0.15),
}
_LEVELLED_ESTIMATORS = ("weighted", "bands")  # the others follow a protocol to the letter
_DIMMEST_BASELINE = 0.01  # of its brightest part, so that a black region is not divided by zero
_NAMING_CREDENCE = 0.5  # with less, a flag would send its reader after the wrong fault
_BLACK_DEPTH = 3.0  # base e, which lets through a twentieth of the light
_REACH_SIGMAS = 2.0  # the most that a misfit could do is no standard deviation, but about two
_CELL_SIGMAS = 2.0  # by which the estimate must lie outside its range
_FLAGS: Mapping[suspects.Name, str | None] = {
    "line_shape": "line_shape",
    "zero_offset": "zero_offset",
    "changing": "changing",
    "temperature": "cell_state",
    "pressure": "cell_state",
}


class Scrutiny(NamedTuple):
    """The fit to report, and what to add to the verdict on it."""

    fit: EngineFit
    doubts: list[Doubt]
    diagnostics: dict[str, float]


def scrutinise(
    method: Method,
    scenes: SceneBuilder,
    scene: Scene,
    first: EngineFit,
    classical: Callable[[Scene], EngineFit] | None,
) -> Scrutiny:
    """Look at what `first` leaves. If that is more than noise, fit again and seek the cause.

    The forward engine reports the second fit. CLS, which `classical` runs, reports its own, since
    that is what an auditor can repeat; its distance from the second becomes a doubt.
    """
    observation = scene.observation
    level = noise_level(method, observation, first)
    if scatter.is_noise(observation, first, level):
        return Scrutiny(first, [], {})

    profile = noise_profile(method, scene, first)
    is_modelled = np.array([absorber.modelled for absorber in method.absorbers.values()])
    # Water's continuum lies under its own lines, and must still be able to bend the baseline.
    is_loose = is_modelled & ~scenes.ambient
    second = refit(observation, scene.model, scene.settings, first, profile, is_loose)
    second = ladders.with_slack(second, scene)
    findings = suspects.convict(second, scenes.line_up(scene, second))

    doubts = [
        Doubt(gas, math.sqrt(variance), hides=True)
        for gas, variance in enumerate(second.model_variance.tolist())
    ]
    doubts += _of_misfit(method, scene, second)
    doubts += _of_findings(findings, second.fit.ppm)
    if "changing" in findings and findings["changing"].credence >= _NAMING_CREDENCE:
        # The higher level may hide in a black band, and then the shift is only a lower bound.
        depths = second.fit.ppm * scene.model.peak_per_ppm(second.fit.ppm.size)
        black = np.flatnonzero((depths > _BLACK_DEPTH) & ~scenes.ambient).tolist()
        doubts += [Doubt(gas, flag="changing", certain=True) for gas in black]
    diagnostics = {"baseline_bend": second.bend_rms} | _describe(findings, scene)
    if classical is None:
        return Scrutiny(second.fit, doubts, diagnostics)
    fit = first
    if method.definition.analysis.estimator in _LEVELLED_ESTIMATORS:
        fit = _on_level_baseline(scene, second.fit.baseline, classical)
    differences_ppm = (fit.ppm - second.fit.ppm).tolist()
    doubts += [Doubt(gas, ppm, "biased") for gas, ppm in enumerate(differences_ppm)]
    # A baseline that was taken from the scan has its noise, of which CLS knows nothing.
    unknown = (second.fit.covariance - fit.covariance).diagonal().clip(0)
    doubts += [Doubt(gas, ppm, hides=True) for gas, ppm in enumerate(np.sqrt(unknown).tolist())]
    return Scrutiny(fit, doubts, diagnostics)


def _on_level_baseline(
    scene: Scene, baseline: Floats, classical: Callable[[Scene], EngineFit]
) -> EngineFit:
    """CLS of the scan with `baseline` divided out, since its own baseline is a straight line."""
    shape = np.maximum(baseline / np.abs(baseline).max(), _DIMMEST_BASELINE)
    observation = replace(scene.observation, reference=scene.observation.reference * shape)
    fit = classical(replace(scene, observation=observation))
    return replace(fit, baseline=fit.baseline * shape)


def noise_profile(method: Method, scene: Scene, fit: EngineFit) -> Floats:
    """Each point's noise: the method's throughout, if it states one."""
    level = noise_level(method, scene.observation, fit)
    if method.definition.analysis.noise_rms is not None:
        return np.full(fit.residual.size, level)
    return scatter.noise_profile(scene.observation, fit, level)


def _of_misfit(method: Method, scene: Scene, second: Refit) -> list[Doubt]:
    """The flag `residual`, on the gases that are read from where the fit is poor or may be moved.

    The baseline's fine cosines may have taken up a missing gas, so the fit is judged without them,
    and what they move a gas by is a doubt.
    """
    settings = method.definition.analysis
    is_line_list = np.array([not absorber.levels for absorber in method.absorbers.values()])
    is_line_list[list(ladders_of(scene.model))] = True  # between its levels a ladder is no better
    tolerances = settings.model_tolerance * np.where(is_line_list, _LINE_LIST_TOLERANCE, 1.0)
    profile = noise_profile(method, scene, second.fit)
    stiff = second.stiffened()
    gases = misfit.affected(scene.observation, stiff, profile, tolerances, settings.residual_limit)
    doubts = [Doubt(gas, flag="residual", certain=True) for gas in gases]

    count = second.fit.ppm.size
    by_fine = stiff.solution.parameters[:count] - second.solution.parameters[:count]
    doubts += [Doubt(gas, ppm, hides=True) for gas, ppm in enumerate(by_fine.tolist())]
    if gases:
        reach_ppm = misfit.reach_ppm(scene.observation, stiff, profile) / _REACH_SIGMAS
        doubts += [Doubt(gas, ppm, "residual") for gas, ppm in enumerate(reach_ppm.tolist())]
    return doubts


def _of_findings(
    findings: Mapping[suspects.Name, suspects.Finding], ppm: Floats
) -> Iterator[Doubt]:
    for name, finding in findings.items():
        flag = _FLAGS[name] if finding.credence >= _NAMING_CREDENCE else None
        for gas, shift_ppm in enumerate(finding.shift_ppm.tolist()):
            yield Doubt(gas, finding.credence * shift_ppm, flag)
    # Every reading is a count of molecules divided by the cell's density, p / T.
    for name, (least, most) in _CELL_RANGES.items():
        if name not in findings:
            continue
        finding = findings[name]
        margin = _CELL_SIGMAS * finding.sigma
        is_wrong = not least - margin <= finding.value <= most + margin
        for gas, amount in enumerate(ppm.tolist()):
            flag = "cell_state" if is_wrong else None
            yield Doubt(gas, amount * finding.value, flag, certain=is_wrong)


def _describe(findings: Mapping[suspects.Name, suspects.Finding], scene: Scene) -> dict[str, float]:
    """What the scan suggests of the faults that a person can check."""
    described = {}
    if (offset := findings.get("zero_offset")) and offset.credence == 1:
        described["zero_offset"] = offset.value
    if warmer := findings.get("temperature"):
        described["lines_temperature_k"] = scene.cell.temperature_k * (1 + warmer.value)
    if denser := findings.get("pressure"):
        described["lines_pressure_kpa"] = scene.cell.pressure_kpa * (1 + denser.value)
    return described
