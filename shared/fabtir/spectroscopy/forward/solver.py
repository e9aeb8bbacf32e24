"""The forward engine: fit background × baseline × ILS ⊗ exp(−Σ τ) to the sample's single beam.

Noise is uniform in the single beam, so a black band needs no mask: its points carry no
information, and no error. The fit is Gauss-Newton from a CLS first guess. A Jacobian is kept for
as long as it holds. See docs/mathematics.md, "The forward engine".

The model comes in two grades. The draft, on a coarse grid, gives the Jacobian and steers. The
exact model decides where the fit ends. "Cost" is the sum of the squared residuals.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fabtir.spectroscopy.cls import least_squares
from fabtir.spectroscopy.data import Floats
from fabtir.spectroscopy.forward import guesses
from fabtir.spectroscopy.instrument.regions import baseline_terms
from fabtir.spectroscopy.model import axis, noise
from fabtir.spectroscopy.model.transmittance import FitState, Model
from fabtir.spectroscopy.observation import EngineFit, FitSettings, Observation

# Bounds the time that a hopeless scan takes. A fit that needs more is reported as not converged.
_MAX_STEPS = 40
# The relative error allowed for in a fresh Jacobian, since it comes from the draft.
_DRAFT_ERROR = 0.02
# The error at which a Jacobian is replaced. A lower one costs Jacobians, and a higher one steps.
_STALE = 0.1
# Standard deviations that the fit may still be from its minimum: 0.5 % more, in quadrature.
_SETTLED = 0.1
# Of the signal: the rounding of single precision, below which no residual can be brought.
_PRECISION = 1e-7
# Of the signal. A residual this large may be a false minimum, and is worth a second descent.
_GROSS_MISFIT = 0.03
# Fractions of a step that went uphill. They fall fast, as each costs one run of the exact model.
_SHORTER_STEPS = (0.3, 0.1, 0.02, 0.003)
# Of the cost. A Jacobian that is a little wrong promises a little gain even at the minimum.
_NEGLIGIBLE_GAIN = 0.02
# Radians at the largest path difference, in one step. Past about π the finest detail of the
# spectrum is out of phase, and the derivatives point the wrong way.
_MAX_TURN = 3
# Three times the pure gas: room to overshoot on the way, but not to run off in a black band.
_MAX_PPM = 3e6
# At two points for each resolution element, the finest ripple changes sign at every point, so its
# differences are twice its size. That times the two points is the most that there can be.
_SHARPEST = 4
# Of the brightest part of the baseline: the least that an empty cell is taken to pass.
_DIMMEST_BASELINE = 0.5


@dataclass(frozen=True, eq=False)
class _Point:
    """One value of every parameter, and how well the model fits there."""

    state: FitState
    coefficients: Floats  # of the baseline
    transmittance: Floats
    residual: Floats
    cost: float


@dataclass(frozen=True, eq=False)
class _Jacobian:
    """The derivatives of the modelled signal at `state`."""

    state: FitState
    design: Floats  # one a row: by the gases, the baseline terms and the axis terms
    normal_inverse: Floats
    of_transmittance: Floats  # by the gases
    fits_axis: bool
    scale_ppm: Floats  # a change of each gas by so much changes the derivatives wholly
    # How fast the derivatives turn as the axis moves, over the most that the resolution allows.
    sharpness: float


class _Proposal(NamedTuple):
    """A Gauss-Newton step that has not been tried yet."""

    step: Floats  # in the order of the Jacobian's rows
    gain: float  # the fall in cost that it promises
    target: FitState  # where it ends
    error: float  # the Jacobian's relative error there


class _Descent(NamedTuple):
    """Where a descent ended."""

    fit: EngineFit
    cost: float


def fit(observation: Observation, model: Model, count: int, settings: FitSettings) -> EngineFit:
    """Fit the `count` gases of `model`, the baseline and the axis to `observation`."""
    return _Problem(observation, model, count, settings).solve()


class _Problem:
    """The least-squares problem of one scan."""

    def __init__(
        self, observation: Observation, model: Model, count: int, settings: FitSettings
    ) -> None:
        self.observation = observation
        self.model = model
        self.count = count
        self.settings = settings
        self.terms = baseline_terms(observation.layout, settings.baseline_orders)
        self.baseline_rows = slice(count, count + len(self.terms))
        self.levers = axis.levers(observation, settings)
        self.references = least_squares.references(model, count, settings.stretch)
        self.peak_per_ppm = np.maximum(model.peak_per_ppm(count), 1e-30)
        self.signal_squared = float(observation.signal @ observation.signal)
        self.least_cost = _PRECISION**2 * self.signal_squared + 1e-200

    def solve(self) -> EngineFit:
        """Descend from the CLS guess. If that ends badly, try another guess and keep the better."""
        first = self._descend(self._guess())
        if first.fit.converged and first.cost < _GROSS_MISFIT**2 * self.signal_squared:
            return first.fit
        ppm = guesses.from_below(self.observation, self.references)
        second = self._descend(FitState(ppm, self.settings.stretch))
        return second.fit if second.cost < first.cost else first.fit

    def _descend(self, start: FitState) -> _Descent:
        """Go downhill from `start` to a minimum of the cost.

        After long steps on the draft, each pass proposes one step, and meets one of these cases:

        1. The step, taken along the derivatives, ends close enough to the minimum. Done.
        2. It goes uphill from a point of the draft. The two grades' costs cannot be compared, so
           compute that point exactly and propose again.
        3. It goes uphill though the Jacobian was made at this very point, so it is too long.
           Shorten it, and go on as in 5. If no shorter step helps, the fit has stalled.
        4. It goes uphill with a Jacobian from an earlier point. Stay, and make a new one here.
        5. It goes downhill. Take it, and make a new Jacobian if the old one is stale there.

        If the passes run out, the fit has not converged.
        """
        point, jacobian, first = self._approach(start)
        point_is_exact = False
        for number in range(_MAX_STEPS):
            proposal = self._propose(point, jacobian) if number else first
            if point_is_exact and self._is_last(point, proposal):  # case 1
                return self._finish(point, jacobian, proposal, converged=True)

            trial = self._try(point, proposal)
            went_uphill = trial.cost >= point.cost
            if went_uphill and not point_is_exact:  # case 2
                point = self._evaluate(point.state, point.coefficients)
                point_is_exact = True
                continue

            jacobian_is_fresh = jacobian.state is point.state
            if went_uphill and jacobian_is_fresh:  # case 3
                shorter = self._shorter(point, proposal.step)
                if shorter is None:
                    return self._stalled(point, jacobian, proposal)
                trial = shorter
                went_uphill = False

            if went_uphill or proposal.error >= _STALE:  # case 4, or 5 with a stale Jacobian
                point = trial if trial.cost < point.cost else point
                _, jacobian = self._linearise(point.state, jacobian.fits_axis)
            else:  # case 5
                point = trial
            point_is_exact = True
        return self._finish(point, jacobian, _no_step(point, proposal), converged=False)

    def _approach(self, start: FitState) -> tuple[_Point, _Jacobian, _Proposal]:
        """Take long steps on the draft model alone, for as long as they go downhill."""
        point, jacobian = self._linearise(start, fit_axis=False)
        proposal = self._propose(point, jacobian)
        for _ in range(_MAX_STEPS):
            if proposal.error < _STALE:
                break
            trial, trial_jacobian = self._linearise(proposal.target, jacobian.fits_axis)
            went_downhill = trial.cost < point.cost
            if not went_downhill:
                break
            point = trial
            jacobian = trial_jacobian
            proposal = self._propose(point, jacobian)
        return point, jacobian, proposal

    def _propose(self, point: _Point, jacobian: _Jacobian) -> _Proposal:
        """Solve the normal equations for the step from `point`."""
        gradient = jacobian.design @ point.residual
        step = jacobian.normal_inverse @ gradient
        gain = float(step @ gradient)
        target = self._advance(point.state, step)
        error = _DRAFT_ERROR + self._distance(jacobian, target)
        return _Proposal(step, gain, target, error)

    def _is_last(self, point: _Point, proposal: _Proposal) -> bool:
        """Whether the step ends within `_SETTLED` standard deviations of the minimum.

        It is √(gain / variance) standard deviations long, and misses by the share `error` of that.
        """
        variance = max(point.cost - proposal.gain, self.least_cost) / point.residual.size
        miss_squared = proposal.gain * proposal.error**2
        return proposal.error < _STALE and miss_squared <= _SETTLED**2 * variance

    def _try(self, point: _Point, proposal: _Proposal) -> _Point:
        """The exact model at the step's end. After a long step the baseline is fitted afresh."""
        if proposal.error < _STALE:
            coefficients = point.coefficients + proposal.step[self.baseline_rows]
            return self._evaluate(proposal.target, coefficients)
        return self._evaluate(proposal.target)

    def _shorter(self, point: _Point, step: Floats) -> _Point | None:
        """The end of the first fraction of `step` that lowers the cost, if one does."""
        for share in _SHORTER_STEPS:
            trial = self._evaluate(self._advance(point.state, share * step))
            if trial.cost < point.cost:
                return trial
        return None

    def _stalled(self, point: _Point, jacobian: _Jacobian, proposal: _Proposal) -> _Descent:
        """End where no step helps. That is the minimum only if the step promised little."""
        converged = proposal.gain < _NEGLIGIBLE_GAIN * point.cost + self.least_cost
        return self._finish(point, jacobian, _no_step(point, proposal), converged=converged)

    def _guess(self) -> FitState:
        """The start that CLS gives, with the axis moved no further than one step may."""
        guess = guesses.by_cls(
            self.observation, self.references, self.terms, self.settings, self.peak_per_ppm
        )
        start = FitState(guess.ppm, self.settings.stretch)
        return self._moved(start, 0.0, guess.stretch - start.stretch, guess.shift_per_cm)

    def _evaluate(self, state: FitState, coefficients: Floats | None = None) -> _Point:
        """The exact model at `state`."""
        return self._point(state, self.model.transmittance(state), coefficients)

    def _point(self, state: FitState, transmittance: Floats, coefficients: Floats | None) -> _Point:
        """Compare `transmittance` with the scan. With no `coefficients`, fit the baseline first."""
        signal = self.observation.signal
        shaded = self.observation.reference * transmittance
        if coefficients is None:
            rows = self.terms * shaded
            coefficients = noise.inverse(rows @ rows.T) @ (rows @ signal)
        residual = signal - (coefficients @ self.terms) * shaded
        return _Point(state, coefficients, transmittance, residual, float(residual @ residual))

    def _linearise(self, state: FitState, fit_axis: bool) -> tuple[_Point, _Jacobian]:
        """The draft at `state`, and its Jacobian.

        The axis joins the fit once the scan determines it, and `fit_axis` keeps it in.
        """
        observation = self.observation
        transmittance, derivatives = self.model.linearise(state)
        point = self._point(state, transmittance, None)
        baseline = point.coefficients @ self.terms
        light = observation.reference * baseline
        by_wavenumber = derivatives[-1] * light
        fit_axis = fit_axis or axis.is_determined(observation, by_wavenumber, point.residual)
        levers = self.levers if fit_axis else self.levers[:0]

        design = np.empty((self.baseline_rows.stop + len(levers), light.size))
        np.multiply(derivatives[:-1], light, out=design[: self.count])
        shaded = observation.reference * transmittance
        np.multiply(self.terms, shaded, out=design[self.baseline_rows])
        np.multiply(-by_wavenumber, levers, out=design[self.baseline_rows.stop :])
        jacobian = _Jacobian(
            state=state,
            design=design,
            normal_inverse=noise.inverse(design @ design.T),
            of_transmittance=derivatives[:-1],
            fits_axis=fit_axis,
            scale_ppm=np.abs(state.ppm) + 1 / self.peak_per_ppm,
            sharpness=self._sharpness(derivatives[-1]),
        )
        return point, jacobian

    def _sharpness(self, slope: Floats) -> float:
        """Near 0 for broad bands, and about 1 for lines as narrow as the instrument can show."""
        bend = slope[1:] - slope[:-1]
        change_per_point = math.sqrt((bend @ bend) / (slope @ slope + 1e-200))
        return change_per_point * self.observation.points_per_resolution / _SHARPEST

    def _advance(self, state: FitState, step: Floats) -> FitState:
        """`state` after `step`, which is in the order of the Jacobian's rows."""
        stretch, shift_per_cm = axis.split(self.settings, step[self.baseline_rows.stop :])
        return self._moved(state, step[: self.count], stretch, shift_per_cm)

    def _moved(
        self, state: FitState, ppm: Floats | float, stretch: float, shift_per_cm: float
    ) -> FitState:
        """`state` plus these changes, within bounds, and with the axis's cut to `_MAX_TURN`."""
        turn = axis.turn(self.observation, stretch, shift_per_cm)
        share = 1 / max(turn / _MAX_TURN, 1.0)
        max_shift = axis.MAX_STRETCH * self.observation.layout.bands[-1].centre_per_cm
        return FitState(
            np.minimum(np.maximum(state.ppm + ppm, -_MAX_PPM), _MAX_PPM),
            axis.bounded(state.stretch + share * stretch),
            min(max(state.shift_per_cm + share * shift_per_cm, -max_shift), max_shift),
        )

    def _distance(self, jacobian: _Jacobian, end: FitState) -> float:
        """About the relative change of the derivatives, from where they were taken to `end`.

        They go as exp(−τ), so a gas changes them by its change in depth. Only depths below 1
        count, since deeper points are dark: for a strong gas it is the relative change in ppm.
        """
        start = jacobian.state
        depth = np.abs(end.ppm - start.ppm) / jacobian.scale_ppm
        turn = axis.turn(
            self.observation, end.stretch - start.stretch, end.shift_per_cm - start.shift_per_cm
        )
        return float(np.maximum.reduce(depth)) + turn * jacobian.sharpness

    def _finish(
        self, point: _Point, jacobian: _Jacobian, last: _Proposal, *, converged: bool
    ) -> _Descent:
        """Take the last step along the derivatives, and work out the uncertainties."""
        observation = self.observation
        count = self.count
        step = last.step
        state = last.target
        residual = point.residual - step @ jacobian.design
        baseline = (point.coefficients + step[self.baseline_rows]) @ self.terms
        spread = observation.noise_shape(point.transmittance * baseline)
        covariance = noise.covariance(
            observation, jacobian.design, jacobian.normal_inverse, residual, spread, count
        )
        # A region that is black throughout can be fitted by a dark baseline, which must not pass
        # for an empty cell.
        dimmest = _DIMMEST_BASELINE * min(float(np.maximum.reduce(baseline)), 1.0)
        clear = observation.reference * np.maximum(baseline, dimmest)
        in_bounds = abs(state.stretch) < axis.MAX_STRETCH and all(
            abs(ppm) < _MAX_PPM for ppm in state.ppm.tolist()
        )
        fit = EngineFit(
            ppm=state.ppm,
            covariance=covariance,
            transmittance=point.transmittance + step[:count] @ jacobian.of_transmittance,
            baseline=baseline,
            residual=residual / spread,
            used=np.ones(residual.size),
            sensitivity=least_squares.sensitivity(jacobian.design[:count], self.references, clear),
            stretch=state.stretch,
            shift_per_cm=state.shift_per_cm,
            converged=converged and in_bounds and math.isfinite(point.cost),
        )
        return _Descent(fit, point.cost)


def _no_step(point: _Point, like: _Proposal) -> _Proposal:
    return _Proposal(0 * like.step, 0.0, point.state, like.error)
