"""Fits the line shape to a scan: the field of view, and the loss of resolution that it does not explain."""

import math
from dataclasses import replace

import numpy as np

from fabtir.spectroscopy.data import Floats
from fabtir.spectroscopy.forward import solver
from fabtir.spectroscopy.instrument.lineshape import LineShape
from fabtir.spectroscopy.model.transmittance import Model
from fabtir.spectroscopy.observation import FitSettings, Observation

_MAX_SMEAR = 3.0  # in units of the resolution
_MAX_FIELD_OF_VIEW_MRAD = 150.0


def fit(observation: Observation, model: Model, count: int, settings: FitSettings) -> LineShape:
    """The shape with which the forward engine leaves the least residual.

    Beside the field of view it fits the modulation loss, or for a spectrum that other software has transformed,
    the path difference, since that is then only the vendor's word.
    """
    from scipy.optimize import least_squares  # slow to import, and seldom needed

    nominal, centre = observation.shape, _centre_per_cm(observation)
    # The first parameter is the square of the smear, which unlike the angle has a slope at zero.
    per_smear = 2e6 / (nominal.max_opd_cm * centre)

    def shape(x: Floats) -> LineShape:
        trial = replace(nominal, field_of_view_mrad=math.sqrt(x[0] ** 0.5 * per_smear))
        if nominal.roll_off:
            return replace(trial, modulation_loss=float(x[1]))
        return replace(trial, max_opd_cm=nominal.max_opd_cm * (1 - float(x[1])))

    def residual(x: Floats) -> Floats:
        trial = shape(x)
        return solver.fit(
            replace(observation, shape=trial), replace(model, shape=trial), count, settings
        ).residual

    longest = model.layout.bands[0].opd_cm[-1] / nominal.max_opd_cm
    widest = min(_MAX_SMEAR, _MAX_FIELD_OF_VIEW_MRAD**2 / per_smear) ** 2
    lower, upper = (
        np.array([0.0, -0.5 if nominal.roll_off else max(1 - longest, -0.5)]),
        np.array([widest, 0.9]),
    )
    # A wrong path difference has false minima, so it is tried in steps first.
    starts = [0.02] if nominal.roll_off else np.arange(lower[1] + 0.01, 0.8, 0.05).tolist()
    start = min(
        (np.array([0.01 * widest, x]) for x in starts),
        key=lambda x: float(np.linalg.norm(residual(x))),
    )
    scale = float(np.linalg.norm(residual(start))) + 1e-100

    def jacobian(x: Floats) -> Floats:
        # Steps wide enough to stand clear of the inner fit's own tolerance.
        ends = [
            (np.minimum(x + step, upper), np.maximum(x - step, lower)) for step in 0.01 * np.eye(2)
        ]
        return np.array([(residual(a) - residual(b)) / (scale * (a - b).sum()) for a, b in ends]).T

    found = least_squares(
        lambda x: residual(x) / scale, start, jacobian, (lower, upper), ftol=1e-4, max_nfev=15
    )
    return shape(found.x)


def describe(observation: Observation, fitted: LineShape) -> dict[str, float]:
    """At the middle of the regions. The resolution is 1 / L of the ideal instrument with lines as wide."""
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
