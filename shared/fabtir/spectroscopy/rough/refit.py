"""The second fit of a scan, with room for a bent baseline and for imperfect references.

The model is the forward engine's, S = B b t, with three changes:

- b gains cosines, under the prior that the scan makes likeliest (`baseline`).
- Fringes get terms of their own (`ripples`).
- A point's variance gains a share of what each gas absorbs near it (`scatter`). A gas whose lines
  fit badly, as real water's do, then hardly disturbs the others.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from fabtir.spectroscopy.data import Floats
from fabtir.spectroscopy.instrument.regions import baseline_terms
from fabtir.spectroscopy.model import axis, noise
from fabtir.spectroscopy.model.transmittance import FitState, Model
from fabtir.spectroscopy.observation import EngineFit, FitSettings, Observation
from fabtir.spectroscopy.rough import baseline, linear, ripples, scatter

_MIN_PASSES = 3  # the baseline's prior and the variances each need the other's answer
_MAX_PASSES = 8  # bounds the time; what the last step still moves goes into the uncertainty
_SETTLED_SIGMAS = 0.3
_FIRST_SHARE = 0.01  # of what a gas absorbs: its misfit, until the residual says otherwise
# The same for a band model. It errs by a few per cent, but alike over dozens of points, and a
# baseline that followed that would take the band's area with it.
_LOOSE_SHARE = 0.2
_FIRST_HALO_SHARE = 0.002  # the same for the halo of all that is absorbed
# Of a gas's amount, plus the amount that has an optical depth of 1. Its derivatives hold that far.
_LONGEST_STEP = 0.5
_STALE_STEP = 0.03  # in the same measure: a longer step needs new derivatives
# A misfit is alike over about this many times as many points as noise is. If they counted singly
# in the choice of the baseline's prior, a misfit among water's lines would loosen it everywhere.
_MISFIT_REACH = 10.0
_OWN_SHARE = 0.3  # of a point's variance: with less, a gas's misfit hardly moves its own reading
_MAX_TURN = 1.0  # radians at the largest path difference, for the same reason


@dataclass(frozen=True, eq=False)
class Refit:
    """The second fit. `fit.covariance` holds the noise alone."""

    fit: EngineFit
    state: FitState  # of the joint solution, from which `fit.ppm` differs a little
    solution: linear.Solution  # the last step, whose first parameters are the gases
    responses: Floats  # the signal that each gas takes: its derivative times its amount
    model_variance: Floats  # of each gas, from the baseline's freedom and the references' misfit
    bend_rms: float  # of the baseline about its polynomial, as a share of the light
    misfit_points: float  # the part of χ² that is put down to misfit, and not to noise
    fine_rows: NDArray[np.intp]  # of `solution`: the cosines that are as fine as a gas's band

    def stiffened(self) -> "Refit":
        """The same without the fine cosines, which may have hidden a gas that the method lacks."""
        if not self.fine_rows.size:
            return self
        old = self.solution
        stiff = linear.solve(
            np.delete(old.design, self.fine_rows, axis=0),
            old.parameters @ old.design + old.residual,
            old.weight,
            np.delete(old.prior_precision, self.fine_rows),
        )
        return replace(self, solution=stiff, fine_rows=self.fine_rows[:0])


def refit(
    observation: Observation,
    model: Model,
    settings: FitSettings,
    first: EngineFit,
    noise_profile: Floats,
    is_loose: NDArray[np.bool_] | None = None,
) -> Refit:
    """Fit again, from where `first` ended. `noise_profile` is as in `scatter.noise_profile`.

    `is_loose` marks the gases whose references follow the true bands only loosely.
    """
    shares = np.full(first.ppm.size, _FIRST_SHARE)
    if is_loose is not None:
        shares[is_loose] = _LOOSE_SHARE
    problem = _Problem(observation, model, settings, first, noise_profile, shares)
    for number in range(1, _MAX_PASSES + 1):
        solution = problem.solve(choose_prior=number <= _MIN_PASSES)
        step_ppm = problem.advance(solution)
        sigma_ppm = np.sqrt(solution.covariance.diagonal()[: step_ppm.size])
        if number >= _MIN_PASSES and np.all(np.abs(step_ppm) < _SETTLED_SIGMAS * sigma_ppm):
            return problem.finish(solution, unsettled_ppm=0 * step_ppm)
        problem.reweigh(solution)
        if number == 1:
            problem.find_ripples(solution)
    return problem.finish(solution, unsettled_ppm=step_ppm)


class _Problem:
    """One scan's second fit. Parameters are the gases, the axis, and the baseline's terms."""

    def __init__(
        self,
        observation: Observation,
        model: Model,
        settings: FitSettings,
        first: EngineFit,
        noise_profile: Floats,
        first_shares: Floats,
    ) -> None:
        self._observation = observation
        self._model = model
        self._settings = settings
        self._first = first
        self._count = first.ppm.size
        self._scale_ppm = 1 / np.maximum(model.peak_per_ppm(self._count), 1e-30)
        self._polynomial = baseline_terms(observation.layout, settings.baseline_orders)
        self._cosines = baseline.cosines(observation.layout, observation.shape.max_opd_cm)
        self._correlation = noise.correlation_length(observation)

        self._state = FitState(first.ppm, first.stretch, first.shift_per_cm)
        self._baseline = first.baseline
        self._ripples: Floats = self._polynomial[:0]
        self._bend: Floats = np.zeros(1)
        self._prior: Floats | None = None
        self._transmittance = first.transmittance
        self._first_shares = np.append(first_shares, _FIRST_HALO_SHARE)
        self._linearise()
        self._spread = observation.noise_shape(first.baseline * first.transmittance)
        self._noise_variance = np.square(noise_profile * self._spread)
        self._variances = scatter.Variances(1.0, self._first_shares)
        slopes = self._derivatives[-1] * self._light
        self._levers = axis.levers(observation, settings)
        if not axis.is_determined(observation, slopes, first.residual):
            self._levers = self._levers[:0]

    def solve(self, *, choose_prior: bool) -> linear.Solution:
        """Solve for steps of the gases and the axis, and for the whole baseline."""
        observation = self._observation
        self._transmittance = self._model.transmittance(self._state)
        shaded = observation.reference * self._transmittance
        by_gases = self._derivatives[:-1] * self._light
        by_axis = -self._derivatives[-1] * self._light * self._levers
        free = np.concatenate([by_gases, by_axis, self._polynomial * shaded, self._ripples])
        supple = self._cosines.rows * shaded
        # Points that share their noise count as one.
        weight = 1 / (self._correlation * self._variance())

        no_prior = np.zeros(len(free))
        if choose_prior:
            white, shares = self._variances
            wide_shares = np.maximum(shares * math.sqrt(_MISFIT_REACH), self._first_shares)
            wary = 1 / (self._correlation * self._variance(scatter.Variances(white, wide_shares)))
            stiff = linear.solve(free, observation.signal, wary, no_prior)
            self._prior = baseline.likeliest_prior(self._cosines, stiff.extend(supple))
        if self._prior is None:
            return linear.solve(free, observation.signal, weight, no_prior)
        precision = np.concatenate([no_prior, 1 / self._prior])
        return linear.solve(np.concatenate([free, supple]), observation.signal, weight, precision)

    def advance(self, solution: linear.Solution) -> Floats:
        """Take the solution's step, as far as the derivatives hold. Gives the gases' whole step."""
        sizes = [self._count, len(self._levers), len(self._polynomial), len(self._ripples)]
        step_ppm, axis_terms, polynomial, _, cosines = np.split(
            solution.parameters, np.cumsum(sizes)
        )
        self._bend = cosines @ self._cosines.rows[: cosines.size]
        self._baseline = polynomial @ self._polynomial + self._bend

        state = self._state
        longest_ppm = _LONGEST_STEP * (np.abs(state.ppm) + self._scale_ppm)
        stretch, shift_per_cm = axis.split(self._settings, axis_terms)
        share = 1 / max(axis.turn(self._observation, stretch, shift_per_cm) / _MAX_TURN, 1.0)
        self._state = FitState(
            state.ppm + step_ppm.clip(-longest_ppm, longest_ppm),
            axis.bounded(state.stretch + share * stretch),
            state.shift_per_cm + share * shift_per_cm,
        )
        self._transmittance = self._transmittance + (
            (self._state.ppm - state.ppm) @ self._derivatives[:-1]
        )
        return step_ppm

    def reweigh(self, solution: linear.Solution) -> None:
        """Bring the derivatives and the points' variances up to date."""
        moved_ppm = np.abs(self._state.ppm - self._linearised_ppm)
        if np.any(moved_ppm > _STALE_STEP * (np.abs(self._state.ppm) + self._scale_ppm)):
            self._linearise()
        self._variances = scatter.likeliest_variances(
            solution.residual, self._noise_variance, self._envelopes, self._variances
        )

    def find_ripples(self, solution: linear.Solution) -> None:
        """Give terms to the ripples in the residual.

        A fringe scales the light, and may fade along the spectrum. A spike adds to it.
        """
        observation = self._observation
        weight = self._noise_variance / self._variance()
        waves = ripples.find(observation.layout, solution.residual * weight)
        shaded = observation.reference * self._transmittance
        along = np.linspace(-1, 1, shaded.size)
        level = float(np.abs(shaded).mean())
        self._ripples = np.concatenate([waves * shaded, waves * shaded * along, waves * level])

    def finish(self, solution: linear.Solution, unsettled_ppm: Floats) -> Refit:
        """Split each gas's variance into the noise's and the model's."""
        ppm, influence = self._readings(solution)
        white_rms = np.sqrt(self._variances.white * self._noise_variance)
        of_noise = noise.correlated_moments(self._observation, influence * white_rms)
        of_misfit = np.maximum(self._variance() - np.square(white_rms), 0.0)  # but for rounding
        of_references = np.square(influence) @ of_misfit
        model_variance = (
            self._correlation * of_references
            + solution.prior_variance(self._count)
            + np.square(unsettled_ppm)
        )
        fit = replace(
            self._first,
            ppm=ppm,
            covariance=of_noise,
            transmittance=self._transmittance,
            baseline=self._baseline,
            residual=solution.residual / self._spread,
            used=np.ones(solution.residual.size),
            stretch=self._state.stretch,
            shift_per_cm=self._state.shift_per_cm,
        )
        responses = self._state.ppm[:, None] * solution.design[: self._count]
        is_fine = self._cosines.frequency_cm * baseline.FINE_PERIOD_PER_CM > 1
        fine_rows = len(solution.design) - is_fine.size + np.flatnonzero(is_fine)
        return Refit(
            fine_rows=fine_rows[:0] if self._prior is None else fine_rows,
            fit=fit,
            state=self._state,
            solution=solution,
            responses=responses,
            model_variance=model_variance,
            bend_rms=float(self._bend.std()),
            misfit_points=float(solution.weight @ (self._variance() - self._noise_variance)),
        )

    def _readings(self, solution: linear.Solution) -> tuple[Floats, Floats]:
        """Each gas's ppm, and how far each point moves it.

        A gas's misfit is weighted down for the sake of the others. For its own sake it must not be:
        it would be read from its far wings, where a reference is least sure.
        """
        ppm = self._state.ppm.copy()
        influence = solution.influence(self._count)
        variance = self._variance()
        white, shares = self._variances
        of_gases = np.square(shares[:, None] * self._envelopes)[:-1]
        for gas in np.flatnonzero((of_gases / variance).max(axis=1) > _OWN_SHARE).tolist():
            # The halo at its bands is its own too.
            of_others = np.delete(of_gases, gas, axis=0).sum(axis=0)
            weight = 1 / (self._correlation * (white * self._noise_variance + of_others))
            own = linear.solve(
                solution.design, self._observation.signal, weight, solution.prior_precision
            )
            ppm[gas] += own.parameters[gas] - solution.parameters[gas]
            influence[gas] = own.influence(gas + 1)[gas]
        return ppm, influence

    @property
    def _light(self) -> Floats:
        return self._observation.reference * self._baseline

    def _linearise(self) -> None:
        self._linearised_ppm = self._state.ppm
        self._derivatives = self._model.linearise(self._state).derivatives
        responses = self._state.ppm[:, None] * self._derivatives[:-1] * self._light
        of_gases = scatter.envelopes(self._observation, responses)
        halo = scatter.halo(self._observation, self._light * (1 - self._transmittance))
        self._envelopes = np.concatenate([of_gases, halo[None]])

    def _variance(self, variances: scatter.Variances | None = None) -> Floats:
        white, shares = variances or self._variances
        of_misfit = np.square(shares) @ np.square(self._envelopes)
        variance: Floats = white * self._noise_variance + of_misfit
        return variance
