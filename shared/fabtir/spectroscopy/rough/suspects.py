"""Faults that one scan can show but cannot be trusted to mend.

Each suspect is a few further terms of the signal. They are never applied, because they mimic each
other: a zero offset that is free in every scan fits a plasma that switches, and then reads further
off than before. Those that the residual calls for say how far each gas would move, which goes into
its uncertainty and may flag it. `characterize` applies the steady ones, on many scans' evidence.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fabtir.spectroscopy.data import Floats
from fabtir.spectroscopy.instrument.regions import baseline_terms
from fabtir.spectroscopy.model import noise
from fabtir.spectroscopy.model.transmittance import Model
from fabtir.spectroscopy.observation import CellState, Observation
from fabtir.spectroscopy.rough.linear import Extension
from fabtir.spectroscopy.rough.refit import Refit

Name = Literal["line_shape", "zero_offset", "changing", "temperature", "pressure"]

# Twice the logarithm of the odds that a suspect needs. It is high, since a misfit is not normal.
# Narrow regions have too few points to give so much, and there it falls to half.
_LEAST_EVIDENCE = 25.0
_MOST_EXPLAINED = 0.999  # keeps a logarithm finite
# Of the misfit. The true cause explains more than this, and a chance likeness under half of it.
_FULL_CREDENCE = 0.75
# The priors' standard deviations: large faults, but ones that an instrument in service can have.
_LINE_SHAPE_SHARE = 0.2  # of the modulation at the largest path difference
_OFFSET_SHARES = (0.1, 0.05, 0.02)  # of the light: the mean, the slope and the curvature
_SECOND_LEVEL_SHARE = 1.0
_CELL_SHARE = 0.1
# The steps of the differences: well above the model's rounding, and within the linear range.
_CELL_STEP = 0.02
_LOSS_STEP = 0.1
_SECOND_LEVEL = 0.35  # of the mean: far enough below it that black bands open up
_HIGH_LEVEL = 6.0


class Suspect(NamedTuple):
    """Terms of the signal, each scaled to a prior standard deviation of 1."""

    rows: Floats
    unit: float = 1.0  # the first term's value, for a parameter of 1


class Finding(NamedTuple):
    """A suspect that the scan bears out."""

    value: float  # of its first term
    sigma: float
    shift_ppm: Floats  # by how much each gas would change if it were applied
    credence: float  # from 0 to 1: how much of the misfit it and its fellows explain


def line_up(
    observation: Observation,
    model: Model,
    fitted: Refit,
    cell: CellState,
    model_in: Callable[[CellState], Model],
    ambient: NDArray[np.bool_],
) -> dict[Name, Suspect]:
    """Every suspect's terms.

    `model_in` gives the model in another cell. `ambient` marks the gases of the air, which a
    process does not switch, and whose lines are the thermometer and the gauge.
    """
    light = observation.reference * fitted.fit.baseline
    exact = model.transmittance(fitted.state)
    suspects: dict[Name, Suspect] = {
        "line_shape": Suspect(_line_shape_rows(model, fitted, exact) * light),
        "zero_offset": Suspect(offset_rows(observation, exact) * light, _OFFSET_SHARES[0]),
        "changing": Suspect(_second_level_rows(model, fitted, exact, ambient) * light),
    }
    if ambient.any():
        warmer = cell._replace(temperature_k=cell.temperature_k * (1 + _CELL_STEP))
        denser = cell._replace(pressure_kpa=cell.pressure_kpa * (1 + _CELL_STEP))
        others: dict[Name, CellState] = {"temperature": warmer, "pressure": denser}
        for name, other in others.items():
            # With as many molecules in the beam, so that only the shapes tell.
            path_m = cell.path_m * _density(cell) / _density(other)
            change = model_in(other._replace(path_m=path_m)).transmittance(fitted.state) - exact
            suspects[name] = Suspect(change[None] * light * _CELL_SHARE / _CELL_STEP, _CELL_SHARE)
    return suspects


def offset_rows(observation: Observation, transmittance: Floats) -> Floats:
    """Light that is in the scan and its background alike, and that the gases do not absorb."""
    low, high = observation.layout.span_per_cm
    reduced = 2 * (observation.layout.wavenumber_per_cm - low) / (high - low) - 1
    shapes = np.polynomial.legendre.legvander(reduced, len(_OFFSET_SHARES) - 1).T
    rows: Floats = np.array(_OFFSET_SHARES)[:, None] * shapes * (1 - transmittance)
    return rows


def convict(fitted: Refit, suspects: Mapping[Name, Suspect]) -> dict[Name, Finding]:
    """The suspects that explain the residual: the likeliest first, then any that add to it."""
    added = fitted.solution.extend(np.concatenate([one.rows for one in suspects.values()]))
    ends = np.cumsum([len(one.rows) for one in suspects.values()])
    places = dict(zip(suspects, np.split(np.arange(ends[-1]), ends[:-1]), strict=True))

    chi_squared = fitted.solution.chi_squared
    least_evidence = float(np.clip(chi_squared / 4, _LEAST_EVIDENCE / 2, _LEAST_EVIDENCE))
    chosen: list[Name] = []
    evidence = 0.0
    while len(chosen) < len(suspects):
        trials = {
            name: _evidence(
                added, np.concatenate([places[one] for one in (*chosen, name)]), chi_squared
            )
            for name in suspects
            if name not in chosen
        }
        if "changing" in trials and not _reads_low(fitted, added, places["changing"]):
            trials["changing"] = 0.0
        best = max(trials, key=trials.__getitem__)
        if trials[best] - evidence < least_evidence:
            break
        chosen.append(best)
        evidence = trials[best]
    if not chosen:
        return {}

    index = np.concatenate([places[name] for name in chosen])
    covariance = _posterior(added, index)
    values = covariance @ added.gradient[index]
    # A poor reference leaves a misfit that any suspect explains a little of, with a large value.
    by_chance = index.size - float(covariance.trace())
    explained = max(float(values @ added.gradient[index]) - by_chance, 0.0)
    credence = min(explained / (_FULL_CREDENCE * fitted.misfit_points + 1e-300), 1.0) ** 2
    findings = {}
    for name in chosen:
        own = np.flatnonzero(np.isin(index, places[name]))
        shift_ppm = -added.displacement[: fitted.state.ppm.size, index[own]] @ values[own]
        if name == chosen[0]:
            shift_ppm += fitted.state.ppm - fitted.fit.ppm
        unit = suspects[name].unit
        sigma = unit * float(covariance[own[0], own[0]]) ** 0.5
        findings[name] = Finding(unit * float(values[own[0]]), sigma, shift_ppm, credence)
    return findings


def _reads_low(fitted: Refit, added: Extension, index: NDArray[np.intp]) -> bool:
    """Whether these terms would raise the absorption. A gas that changes can only hide some."""
    values = _posterior(added, index) @ added.gradient[index]
    count = fitted.state.ppm.size
    shift_ppm = -added.displacement[:count, index] @ values
    by_gases = fitted.solution.design[:count]
    return bool((shift_ppm @ by_gases) @ fitted.responses.sum(axis=0) > 0)


def _posterior(added: Extension, index: NDArray[np.intp]) -> Floats:
    return noise.inverse(added.normal[np.ix_(index, index)] + np.eye(index.size))


def _evidence(added: Extension, index: NDArray[np.intp], chi_squared: float) -> float:
    """Twice the gain in log likelihood, less the price of the terms' freedom.

    The variances were fitted to the misfit, so χ² is about the number of points however large that
    is. Terms that explain most of it would shrink the variances, and so gain more than χ² falls.
    """
    covariance = _posterior(added, index)
    gradient = added.gradient[index]
    share = min(float(gradient @ covariance @ gradient) / (chi_squared + 1e-300), _MOST_EXPLAINED)
    gain = -chi_squared * math.log1p(-share)
    return gain + float(np.linalg.slogdet(covariance).logabsdet)


def _line_shape_rows(model: Model, fitted: Refit, exact: Floats) -> Floats:
    """Lines that are wider, wider at one end of the spectrum, lopsided, or short of modulation."""
    series = model.series(fitted.state)
    # A move of one radian at the largest path difference.
    move_per_cm = 1 / (2 * np.pi * model.shape.max_opd_cm)
    wider = 2 * series[2] * move_per_cm**2
    lopsided = 6 * series[3] * move_per_cm**3
    wavenumber = model.layout.wavenumber_per_cm
    tilt = np.square(wavenumber / wavenumber.mean()) - 1  # a field of view smears in proportion
    lossy = replace(model.shape, modulation_loss=model.shape.modulation_loss + _LOSS_STEP)
    loss = (replace(model, shape=lossy).transmittance(fitted.state) - exact) / _LOSS_STEP
    return _LINE_SHAPE_SHARE * np.array([wider, wider * tilt, lopsided, loss])


def _second_level_rows(
    model: Model, fitted: Refit, exact: Floats, ambient: NDArray[np.bool_]
) -> Floats:
    """The process gases stood at a lower level for a part of the scan, and so higher for the rest.

    The first rows are that level's transmittance, and the next a far higher one's, since a fit of
    black bands settles near the lower level. The others let each gas's own level differ.
    """
    ppm = fitted.state.ppm
    lower = replace(fitted.state, ppm=np.where(ambient, ppm, _SECOND_LEVEL * ppm))
    by_gases = model.linearise(lower).derivatives[:-1] * lower.ppm[:, None]
    higher = replace(fitted.state, ppm=np.where(ambient, ppm, _HIGH_LEVEL * ppm))
    levels = [model.transmittance(state) - exact for state in (lower, higher)]
    # Each region has its own share of them, or one that cannot show it would silence the others.
    in_region = baseline_terms(model.layout, (0,) * len(model.layout.region_slices))
    rows = np.concatenate([*(level * in_region for level in levels), by_gases[~ambient]])
    return _SECOND_LEVEL_SHARE * rows


def _density(cell: CellState) -> float:
    return cell.pressure_kpa / cell.temperature_k
