"""Gas in a background. Whatever it holds is missing from every reading that is taken against it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fabtir.analysis.doubts import PURGE_GAS, Doubt
from fabtir.spectroscopy.absorption.lines import column_per_cm2
from fabtir.spectroscopy.data import Floats
from fabtir.spectroscopy.forward import solver
from fabtir.spectroscopy.model.transmittance import Model
from fabtir.spectroscopy.observation import CellState, FitSettings, Observation
from fabtir.spectroscopy.rough import scatter
from fabtir.spectroscopy.rough.refit import refit

# A background is one draw that serves all day, and a real one has bands of its own. So a gas counts
# as a doubt well before it counts as found.
_DOUBTED_SIGMAS = 3.0
_FOUND_SIGMAS = 6.0
_PURGE_CHANGE = 0.3  # of the air's gases outside the cell, between a background and a scan
_SPOILT = 1 / 3  # of a reading: with a greater doubt it cannot be told from zero


class Leftovers(NamedTuple):
    """Each gas's molecules per cm² in a background's beam."""

    column_per_cm2: Floats
    sigma_per_cm2: Floats


def find(
    alone: Observation, model: Model, count: int, settings: FitSettings, cell: CellState
) -> Leftovers:
    """Fit a background against a smoothed copy of itself, as if its gases were in `cell`."""
    fit = solver.fit(alone, model, count, settings)
    variance = fit.covariance.diagonal()
    level = scatter.noise_level(alone, fit)
    if not scatter.is_noise(alone, fit, level):
        second = refit(alone, model, settings, fit, scatter.noise_profile(alone, fit, level))
        fit = second.fit
        variance = fit.covariance.diagonal() + second.model_variance
    per_ppm = column_per_cm2(*cell)
    return Leftovers(fit.ppm * per_ppm, np.sqrt(np.abs(variance)) * per_ppm)


def found_ppm(leftovers: Leftovers, cell: CellState) -> dict[int, float]:
    """By number, the gases that are there beyond doubt, as ppm in `cell`."""
    return _beyond(leftovers, cell, _FOUND_SIGMAS)


def _beyond(leftovers: Leftovers, cell: CellState, sigmas: float) -> dict[int, float]:
    columns = zip(leftovers.column_per_cm2.tolist(), leftovers.sigma_per_cm2.tolist(), strict=True)
    return {
        gas: column / column_per_cm2(*cell)
        for gas, (column, sigma) in enumerate(columns)
        if column > sigmas * sigma
    }


def doubts(
    leftovers: Leftovers, cell: CellState, readings_ppm: Floats, ambient: NDArray[np.bool_]
) -> Iterator[Doubt]:
    """What a background's gases may have done to a scan's readings.

    They are not added back, since one beam cannot tell where they are:

    - A process gas was most likely left in the cell, and then the reading is low by all of it.
    - One of the `ambient` gases is most likely in the instrument's purge. It then cancels, but for
      what it has changed since.
    """
    found = found_ppm(leftovers, cell)
    for gas, ppm in _beyond(leftovers, cell, _DOUBTED_SIGMAS).items():
        if not ambient[gas]:
            yield Doubt(gas, ppm, "background" if gas in found else None)
            continue
        change_ppm = _PURGE_CHANGE * ppm
        is_spoilt = gas in found and change_ppm > _SPOILT * readings_ppm[gas]
        yield Doubt(gas, change_ppm, PURGE_GAS if is_spoilt else None, is_spoilt, hides=True)
