"""Fits the line shape to a scan: the field of view, and any loss of resolution beyond it."""

import math
from dataclasses import replace

import numpy as np

from fabtir.spectroscopy.data import Floats
from fabtir.spectroscopy.forward import solver
from fabtir.spectroscopy.instrument.lineshape import LineShape
from fabtir.spectroscopy.model.transmittance import Model
from fabtir.spectroscopy.observation import FitSettings, Observation

# The bounds of the search. Wider ones would admit stranger instruments, and more false minima.
_MAX_SMEAR = 3.0  # in units of the resolution
_MAX_FIELD_OF_VIEW_MRAD = 150.0
_LEAST_LOSS = -0.5
_MOST_LOSS = 0.9
# Of the derivatives: wide enough to stand clear of the inner fit's own tolerance.
_DIFFERENCE_STEP = 0.01
# Every residual is a whole fit of the scan, so the search stops early.
_COST_TOLERANCE = 1e-4
_MAX_EVALUATIONS = 15


def fit(observation: Observation, model: Model, count: int, settings: FitSettings) -> LineShape:
    """The shape with which the forward engine leaves the least residual.

    There are two parameters. The first is the square of the field of view's smear, which unlike
    the angle has a slope at zero. The second is a loss:

    - of modulation, for a scan that we transformed, whose shape has a roll-off;
    - of path difference, for a spectrum that other software transformed, since that is then only
      the vendor's word.
    """
    from scipy.optimize import least_squares  # slow to import, and seldom needed

    nominal = observation.shape
    # The smear is ν α² / 2, in resolutions of 1 / L, with α in radians and so 10⁶ for mrad².
    mrad2_per_smear = 2e6 / (nominal.max_opd_cm * _centre_per_cm(observation))

    def shape(parameters: Floats) -> LineShape:
        smear = parameters[0] ** 0.5
        loss = float(parameters[1])
        trial = replace(nominal, field_of_view_mrad=math.sqrt(smear * mrad2_per_smear))
        if nominal.roll_off:
            return replace(trial, modulation_loss=loss)
        return replace(trial, max_opd_cm=nominal.max_opd_cm * (1 - loss))

    def residual(parameters: Floats) -> Floats:
        trial = shape(parameters)
        reshaped = replace(observation, shape=trial)
        return solver.fit(reshaped, replace(model, shape=trial), count, settings).residual

    def misfit(parameters: Floats) -> float:
        return float(np.linalg.norm(residual(parameters)))

    if nominal.roll_off:
        least_loss = _LEAST_LOSS
        first_losses = [0.02]  # next to an ideal instrument
    else:
        # The path difference can grow only as far as the model's grid holds.
        longest = model.layout.bands[0].opd_cm[-1] / nominal.max_opd_cm
        least_loss = max(1 - longest, _LEAST_LOSS)
        # A wrong one has false minima, so it is tried in steps first.
        first_losses = np.arange(least_loss + 0.01, 0.8, 0.05).tolist()
    widest = min(_MAX_SMEAR, _MAX_FIELD_OF_VIEW_MRAD**2 / mrad2_per_smear) ** 2
    lower = np.array([0.0, least_loss])
    upper = np.array([widest, _MOST_LOSS])
    starts = [np.array([0.01 * widest, loss]) for loss in first_losses]  # off the lower bound
    start = min(starts, key=misfit)
    scale = misfit(start) + 1e-100

    def jacobian(parameters: Floats) -> Floats:
        columns = []
        for step in _DIFFERENCE_STEP * np.eye(2):
            above = np.minimum(parameters + step, upper)
            below = np.maximum(parameters - step, lower)
            columns.append((residual(above) - residual(below)) / (scale * (above - below).sum()))
        return np.array(columns).T

    found = least_squares(
        lambda parameters: residual(parameters) / scale,
        start,
        jacobian,
        bounds=(lower, upper),
        ftol=_COST_TOLERANCE,
        max_nfev=_MAX_EVALUATIONS,
    )
    return shape(found.x)


def describe(observation: Observation, fitted: LineShape) -> dict[str, float]:
    """A fitted shape as diagnostics, at the middle of the regions.

    The resolution is 1 / L of the ideal instrument whose lines are as wide.
    """
    centre = _centre_per_cm(observation)
    ideal = replace(fitted, field_of_view_mrad=0.0, modulation_loss=0.0)
    width = fitted.fwhm_per_cm(centre)
    return {
        "resolution_per_cm": width / ideal.fwhm_per_cm(centre) / fitted.max_opd_cm,
        "fwhm_per_cm": width,
        "field_of_view_mrad": fitted.field_of_view_mrad,
        "modulation_loss": fitted.modulation_loss,
        "max_opd_cm": fitted.max_opd_cm,
    }


def _centre_per_cm(observation: Observation) -> float:
    return float(observation.layout.wavenumber_per_cm.mean())
