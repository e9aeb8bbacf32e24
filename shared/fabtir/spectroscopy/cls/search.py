"""Library search: which gases, added to the fit, would explain its residual (after Calcmet)."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy.fft
from scipy.ndimage import maximum_filter1d
from scipy.special import expit

from fabtir.spectroscopy.cls.tangent import ClsProblem, Source, Tangent, TangentStep, significant
from fabtir.spectroscopy.data import Floats
from fabtir.spectroscopy.model import noise
from fabtir.spectroscopy.model.transmittance import FitState

LIKELY = 0.5
"""The probability from which a gas counts as found."""

_MAX_FOUND = 6
_MAX_TRIED = 10
_WORTH_LISTING = 5.0  # standard deviations of noise
_WORTH_TRYING = 2.0  # and of the residual's own structure, of which
_EVEN_ODDS = 5.0  # this many make a gas as likely present as not
_OWN_BANDS = 0.05  # of a gas's peak
_NOISE_ALLOWANCE = 1.25  # of its variance, which is itself an estimate


@dataclass(frozen=True)
class SearchMatch:
    """How well the library's gas number `entry` explains what the other gases leave."""

    entry: int
    ppm: float
    sigma_ppm: float
    fit: float  # the share of the misfit in its own bands that it removes
    significance: float  # `ppm` over what any other part of the residual would give by chance
    gain: float  # the fall in the sum of squares

    @property
    def probability(self) -> float:
        return self.fit * float(expit((self.significance**2 - _EVEN_ODDS**2) / 2))

    @property
    def detected(self) -> bool:
        return self.ppm > _WORTH_LISTING * self.sigma_ppm


class Search:
    """`known` gives the method's tangents. `library` has one gas's absorbance per ppm a row, for screening, and
    `source_of` gives an entry's own tangents, for the fit of those that pass."""

    def __init__(
        self,
        problem: ClsProblem,
        known: Source,
        library: Floats,
        source_of: Callable[[int], Source],
    ) -> None:
        self._problem, self._known, self._library, self._source_of = (
            problem,
            known,
            library,
            source_of,
        )
        self._used = problem.used
        self._count = len(problem.references.values)

    def run(self, start: FitState) -> list[SearchMatch]:
        """The gases that are found, in the order in which they explain most, and then the runners-up."""
        found: list[int] = []
        step = bare = self._refit(found, start)
        for _ in range(_MAX_TRIED):
            hopeful = [m for m in self._screen(step, found) if m.significance > _WORTH_TRYING]
            best = max(hopeful, key=lambda match: match.gain, default=None)
            if best is None or len(found) == _MAX_FOUND:
                break
            found.append(best.entry)
            step = self._refit(
                found, replace(step.state, ppm=np.append(significant(step), best.ppm))
            )
        # Gases whose bands overlap can be judged only together, so add first, and then drop the weakest.
        while (
            found
            and (weakest := min(self._fitted(step, found), key=lambda m: m.probability)).probability
            < LIKELY
        ):
            ppm = np.delete(significant(step), self._count + found.index(weakest.entry))
            found.remove(weakest.entry)
            step = self._refit(found, replace(step.state, ppm=ppm)) if found else bare
        others = sorted(
            self._screen(step, found), key=lambda match: (-round(match.probability, 2), -match.gain)
        )
        return [*sorted(self._fitted(step, found), key=lambda match: -match.gain), *others]

    def _refit(self, found: Sequence[int], start: FitState) -> TangentStep:
        sources = [self._source_of(entry) for entry in found]
        return self._problem.iterate(partial(self._together, sources), start)[0]

    def _together(self, sources: Sequence[Source], state: FitState) -> Tangent:
        parts = np.split(state.ppm, self._count + np.arange(len(sources)))
        each = [
            source(replace(state, ppm=ppm))
            for source, ppm in zip([self._known, *sources], parts, strict=True)
        ]
        return Tangent(
            np.concatenate([tangent.values for tangent in each]),
            np.sum([tangent.offset for tangent in each], axis=0),
            np.sum([tangent.slope for tangent in each], axis=0),
        )

    def _screen(self, step: TangentStep, found: Sequence[int]) -> list[SearchMatch]:
        """Each gas that is not yet in the fit, if it would be detected."""
        solution, matches = step.solution, []
        rows = self._library * self._problem.measured.weight
        new = rows - (rows @ solution.design.T) @ solution.normal_inverse @ solution.design
        for entry, (row, own) in enumerate(zip(rows, new, strict=True)):
            if entry not in found and own @ own > 1e-8 * (row @ row):
                ppm = float(own @ solution.residual / (own @ own))
                if ppm > 0:
                    matches.append(self._match(entry, ppm, row, own, solution.residual - ppm * own))
        return [match for match in matches if match.detected]

    def _fitted(self, step: TangentStep, found: Sequence[int]) -> list[SearchMatch]:
        design, inverse = step.solution.design, step.solution.normal_inverse
        return [
            self._match(
                entry,
                float(step.state.ppm[at]),
                design[at],
                inverse[at] @ design / inverse[at, at],
                step.solution.residual,
            )
            for at, entry in enumerate(found, self._count)
        ]

    def _match(self, entry: int, ppm: float, row: Floats, own: Floats, left: Floats) -> SearchMatch:
        """`own` is the part of the gas's `row` that no other term can mimic, and `left` the residual with it fitted."""
        seen, size = self._problem.observation, math.sqrt(float(own @ own)) + 1e-100
        sigma = (
            math.sqrt(noise.covariance(seen, own[None] / size, np.eye(1), left, self._used)[0, 0])
            / size
        )
        overlaps = scipy.fft.irfft(scipy.fft.rfft(own) * scipy.fft.rfft(left).conj(), own.size)
        by_chance = max(float(np.sqrt(np.mean(overlaps**2))) / size**2, sigma, 1e-100)
        reach = 2 * round(2 * seen.points_per_resolution) + 1
        bands = (
            maximum_filter1d(np.abs(row), reach) >= _OWN_BANDS * np.abs(row).max()
        ) * self._used
        allowed = _NOISE_ALLOWANCE * noise.estimate(seen, left, self._used) ** 2 * bands.sum()
        gain, unexplained = (ppm * size) ** 2, max(float(bands @ left**2) - allowed, 0.0)
        return SearchMatch(
            entry, ppm, sigma, gain / (gain + unexplained + 1e-200), max(ppm, 0) / by_chance, gain
        )
