"""Library search: which gases, added to the fit, would explain its residual (after Calcmet)."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy.fft
from scipy.special import expit

from fabtir.spectroscopy.cls.tangent import ClsProblem, Source, Tangent, TangentStep, significant
from fabtir.spectroscopy.data import Floats
from fabtir.spectroscopy.model import noise
from fabtir.spectroscopy.model.transmittance import FitState

LIKELY = 0.5
"""The probability from which a gas counts as found."""

_MAX_FOUND = 6  # each gas that is added costs a whole refit
# Standard deviations of noise. Chance is unlikely to reach this in a library of hundreds.
_WORTH_LISTING = 5.0
# In units of what the residual's own structure gives by chance. The first is low, since gases that
# overlap hide one another until all are fitted.
_WORTH_TRYING = 2.0
_EVEN_ODDS = 5.0  # at which a gas is as likely present as not
# Of the signal of the strongest gas found. Even odds then need 1.5 % of it, since in a large
# library some gas always looks like the error of that one's reference.
_REFERENCE_ERROR = 0.003
_OWN_BANDS = 0.05  # of a gas's peak: where it absorbs less, misfit is not held against it
_BAND_REACH = 2  # resolution elements by which its bands are widened, for the line shape's lobes
_NOISE_ALLOWANCE = 1.25  # of the noise's variance, which is itself an estimate
# Of a gas's sum of squares. If the fit's other terms mimic all but this, it cannot be told apart.
_LEAST_DISTINCT = 1e-8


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
        """A score from 0 to 1 to rank by, not a calibrated frequency."""
        return self.fit * float(expit((self.significance**2 - _EVEN_ODDS**2) / 2))

    @property
    def detected(self) -> bool:
        return self.ppm > _WORTH_LISTING * self.sigma_ppm


class Search:
    """A search of one scan's residual.

    `known` gives the tangents of the method's gases. `library` has one gas's absorbance per ppm a
    row, for screening. `source_of` gives an entry's own tangents, for the fit of those that pass.
    """

    def __init__(
        self,
        problem: ClsProblem,
        known: Source,
        library: Floats,
        source_of: Callable[[int], Source],
    ) -> None:
        self._problem = problem
        self._known = known
        self._library = library
        self._source_of = source_of
        self._used = problem.used
        self._count = len(problem.references.values)

    def run(self, start: FitState) -> list[SearchMatch]:
        """The gases that are found, those that explain most first, and then the runners-up.

        Gases whose bands overlap can be judged only together. So it adds every gas that is worth
        trying, and then drops the weakest until all that remain are likely.
        """
        found: list[int] = []
        bare = self._refit(found, start)
        step = bare
        while len(found) < _MAX_FOUND:
            screened = self._screen(step, found)
            hopeful = [match for match in screened if match.significance > _WORTH_TRYING]
            if not hopeful:
                break
            best = max(hopeful, key=lambda match: match.gain)
            found.append(best.entry)
            ppm = np.append(significant(step), best.ppm)
            step = self._refit(found, replace(step.state, ppm=ppm))

        while found:
            weakest = min(self._fitted(step, found), key=lambda match: match.probability)
            is_unlikely = weakest.probability < LIKELY
            if not is_unlikely:
                break
            ppm = np.delete(significant(step), self._count + found.index(weakest.entry))
            found.remove(weakest.entry)
            step = self._refit(found, replace(step.state, ppm=ppm)) if found else bare

        likely = sorted(self._fitted(step, found), key=lambda match: -match.gain)
        runners_up = _beside(likely, self._screen(step, found))
        runners_up.sort(key=lambda match: (-round(match.probability, 2), -match.gain))
        return likely + runners_up

    def _refit(self, found: Sequence[int], start: FitState) -> TangentStep:
        """Fit the method's gases and the `found` entries together."""
        sources = [self._source_of(entry) for entry in found]
        return self._problem.iterate(partial(self._together, sources), start).step

    def _together(self, sources: Sequence[Source], state: FitState) -> Tangent:
        """The tangent of the method's gases, with one more gas from each of `sources`."""
        parts = np.split(state.ppm, self._count + np.arange(len(sources)))
        tangents = [
            source(replace(state, ppm=ppm))
            for source, ppm in zip([self._known, *sources], parts, strict=True)
        ]
        return Tangent(
            np.concatenate([tangent.values for tangent in tangents]),
            np.sum([tangent.offset for tangent in tangents], axis=0),
            np.sum([tangent.slope for tangent in tangents], axis=0),
        )

    def _screen(self, step: TangentStep, found: Sequence[int]) -> list[SearchMatch]:
        """A linear estimate of each gas that is not yet in the fit, if it would be detected."""
        solution = step.solution
        rows = self._library * self._problem.measured.weight
        mimicked = (rows @ solution.design.T) @ solution.normal_inverse @ solution.design
        matches = []
        for entry, (row, own) in enumerate(zip(rows, rows - mimicked, strict=True)):
            if entry not in found and own @ own > _LEAST_DISTINCT * (row @ row):
                ppm = float(own @ solution.residual / (own @ own))
                if ppm > 0:
                    matches.append(self._match(entry, ppm, row, own, solution.residual - ppm * own))
        return [match for match in matches if match.detected]

    def _fitted(self, step: TangentStep, found: Sequence[int]) -> list[SearchMatch]:
        """Each gas that the search has added to the fit."""
        solution = step.solution
        inverse = solution.normal_inverse
        matches = []
        for place, entry in enumerate(found, self._count):
            ppm = float(step.state.ppm[place])
            own = inverse[place] @ solution.design / inverse[place, place]
            matches.append(self._match(entry, ppm, solution.design[place], own, solution.residual))
        return _beside(matches, matches)

    def _match(self, entry: int, ppm: float, row: Floats, own: Floats, left: Floats) -> SearchMatch:
        """Score one gas.

        `own` is the part of its weighted `row` that no other term can mimic, and `left` is the
        residual with the gas fitted.
        """
        observation = self._problem.observation
        size = math.sqrt(float(own @ own)) + 1e-100
        covariance = noise.covariance(observation, own[None] / size, np.eye(1), left, self._used)
        sigma_ppm = math.sqrt(covariance[0, 0]) / size

        # What the gas would read from the residual, at every shift of one against the other.
        overlaps = scipy.fft.irfft(scipy.fft.rfft(own) * scipy.fft.rfft(left).conj(), own.size)
        by_chance_ppm = max(float(np.sqrt(np.mean(overlaps**2))) / size**2, sigma_ppm, 1e-100)

        gain = (ppm * size) ** 2
        return SearchMatch(
            entry=entry,
            ppm=ppm,
            sigma_ppm=sigma_ppm,
            fit=gain / (gain + self._unexplained(row, left) + 1e-200),
            significance=max(ppm, 0) / by_chance_ppm,
            gain=gain,
        )

    def _unexplained(self, row: Floats, left: Floats) -> float:
        """The sum of squares that is `left` in a gas's own bands, beyond the noise."""
        observation = self._problem.observation
        width = 2 * round(_BAND_REACH * observation.points_per_resolution) + 1
        absorbs_nearby = (
            scipy.ndimage.maximum_filter1d(np.abs(row), width) >= _OWN_BANDS * np.abs(row).max()
        )
        in_bands = absorbs_nearby * self._used
        noise_rms = noise.estimate(observation, left, self._used)
        allowed: float = _NOISE_ALLOWANCE * noise_rms**2 * in_bands.sum()
        return max(float(in_bands @ left**2) - allowed, 0.0)


def _beside(found: Sequence[SearchMatch], matches: Sequence[SearchMatch]) -> list[SearchMatch]:
    """`matches`, each no more significant than the error of the strongest of `found` allows."""
    error = _REFERENCE_ERROR * math.sqrt(max((one.gain for one in found), default=0.0)) + 1e-100
    return [
        replace(match, significance=min(match.significance, math.sqrt(match.gain) / error))
        for match in matches
    ]
