"""Adjusts chosen constants of an entry to spectra, by least squares."""

import json
from collections.abc import Iterator, Sequence
from fnmatch import fnmatchcase
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from pydantic import ValidationError
from scipy.optimize import least_squares

from fabtir.errors import InputError
from fabtir.spectroscopy.absorption.bands import BandModel, modelled_absorber
from fabtir.spectroscopy.data import Absorber, Floats
from fitting.entries import Entry
from fitting.recipes import Refine
from fitting.targets import COARSE_BLUR_PER_CM, Target

_NUDGE = 2e-3  # the misfit's change that a derivative is taken over; well above rounding
_NUDGE_TRIALS = 12
# What a step of one nudge costs. It holds constants that the spectra say nothing about.
_RESTRAINT = 5e-5
_STEPS_PER_BLUR = 7
_KEPT_BANDS = 256


class _Constant(NamedTuple):
    """Where a number stands in an entry."""

    path: str
    holder: Any  # a list or a dict
    key: int | str


def refine(entry: Entry, targets: Sequence[Target], step: Refine) -> float:
    """Change `entry` in place. Gives the rms of what is left, as a share of the spectra's."""
    constants = _matching(entry, step.refine)
    for blur_per_cm in step.blurs_per_cm:
        for target in targets:
            target.align(cross_section(entry, target))
        left = _Problem(entry, constants, targets, blur_per_cm).solve()
    for band in entry["bands"]:
        if any(constant.holder is band for constant in constants):
            band["basis"] = "fitted"
    return left


def cross_section(entry: Entry, target: Target) -> Floats:
    """The entry's, on the target's grid. Each band is computed anew only if it has changed."""
    total = np.zeros(target.grid.size)
    for band in entry["bands"]:
        states = [band.get("lower"), band.get("upper"), band.get("resonance", {}).get("upper")]
        alone = entry | {
            "bands": [band | {"area": 1e-18}],
            "states": {name: entry["states"][name] for name in states if name},
            "broadening": None if band["kind"] == "contour" else entry["broadening"],
        }
        total += band["area"] / 1e-18 * _band_cross_section(json.dumps(alone), target)
    return total


@lru_cache(maxsize=_KEPT_BANDS)
def _band_cross_section(text: str, target: Target) -> Floats:
    return _absorber(text).cross_section(
        target.grid, target.section.temperature_k, target.pressure_kpa
    )


@lru_cache(maxsize=4)
def _absorber(text: str) -> Absorber:
    return modelled_absorber(BandModel.model_validate_json(text))


class _Problem:
    """The fit at one blur. Each unknown is a constant's change, in units of its nudge."""

    def __init__(
        self, entry: Entry, constants: list[_Constant], targets: Sequence[Target], blur: float
    ) -> None:
        self._entry = entry
        self._constants = constants
        self._targets = targets
        self._blur_per_cm = blur
        self._start = np.array([constant.holder[constant.key] for constant in constants], float)
        self._start_misfit = self._misfit(self._start)
        self._nudges = np.array([self._nudge(index) for index in range(len(constants))])

    def solve(self) -> float:
        count = len(self._constants)
        found = least_squares(
            self._restrained,
            np.zeros(count),
            self._jacobian,
            ftol=2e-2,
            max_nfev=_STEPS_PER_BLUR,
            x_scale=100.0,
        )
        left = self._misfit(self._start + found.x * self._nudges)
        return float(np.linalg.norm(left) / np.sqrt(len(self._targets)))

    def _restrained(self, unknowns: Floats) -> Floats:
        try:
            misfit = self._misfit(self._start + unknowns * self._nudges)
        except (ValidationError, InputError):  # outside the format's bounds, so step back
            misfit = np.ones_like(self._start_misfit)
        return np.concatenate([misfit, _RESTRAINT * unknowns])

    def _jacobian(self, unknowns: Floats) -> Floats:
        here = self._restrained(unknowns)
        columns = []
        for step in np.eye(unknowns.size):
            change = self._restrained(unknowns + step) - here
            if np.linalg.norm(change) > 1:  # it crossed a bound
                change = here - self._restrained(unknowns - step)
            columns.append(change)
        return np.array(columns).T

    def _nudge(self, index: int) -> float:
        """A change of one constant that moves the misfit by about `_NUDGE`, or 0 if none does."""
        constant = self._constants[index]
        values = self._start.copy()
        nudge = 1e-4 * abs(values[index]) or 1e-8
        for _ in range(_NUDGE_TRIALS):
            values[index] = self._start[index] + nudge
            try:
                change = float(np.linalg.norm(self._misfit(values) - self._start_misfit))
            except (ValidationError, InputError):
                return nudge / 1000
            factor = min(_NUDGE / max(change, 1e-12), 1000)
            nudge *= factor
            if 0.1 < factor < 300:
                # A weak band's area may change by its own size, and no more, in ten nudges.
                return min(nudge, self._start[index] / 10) if constant.key == "area" else nudge
        return 0.0

    def _misfit(self, values: Floats) -> Floats:
        for constant, value in zip(self._constants, values.tolist(), strict=True):
            if constant.key == "area" and value <= 0:
                raise InputError("a band has no area left")
            constant.holder[constant.key] = value
        parts = []
        for target in self._targets:
            seen = target.seen(cross_section(self._entry, target))
            difference = target.weights * (seen - target.values)
            for blur_per_cm in (self._blur_per_cm, COARSE_BLUR_PER_CM):
                stride = max(1, int(blur_per_cm / target.step_per_cm))
                parts.append(target.blurred(difference, blur_per_cm)[::stride] * np.sqrt(stride))
            parts.append(target.saturated_misfit(seen))
        return np.concatenate(parts)


def _matching(entry: Entry, patterns: Sequence[str]) -> list[_Constant]:
    every = list(_numbers(entry, ""))
    for pattern in patterns:
        if not any(fnmatchcase(constant.path, pattern) for constant in every):
            raise InputError(f"{entry['gas']} has no constant that matches {pattern!r}")
    return [one for one in every if any(fnmatchcase(one.path, pattern) for pattern in patterns)]


def _numbers(holder: Any, prefix: str) -> Iterator[_Constant]:
    """Each number, with a path such as `states/nu3/diagonal/0` or `bands/nu3/area`."""
    for key, value in holder.items() if isinstance(holder, dict) else enumerate(holder):
        label = value.get("name", key) if isinstance(value, dict) else key
        if isinstance(value, dict | list):
            yield from _numbers(value, f"{prefix}{label}/")
        elif isinstance(value, int | float):
            yield _Constant(f"{prefix}{label}", holder, key)
