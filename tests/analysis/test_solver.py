"""The forward engine's Gauss-Newton solver against SciPy's, on the same model and scan."""

import numpy as np
import pytest
from scipy.optimize import least_squares

from fabtir.spectroscopy.forward import solver
from fabtir.spectroscopy.instrument.regions import baseline_terms
from fabtir.spectroscopy.model.transmittance import FitState
from tests.analysis.bench import Bench, noisy

BENCH = Bench(stretch_ppm=30)
CLEAR = {"CF4": 30, "C2F6": 200, "SF6": 50, "H2O": 8000}
BLACK = {"CF4": 2e4, "C2F6": 5e4, "SF6": 1e4, "NF3": 100}


def minimum_by_scipy(scene, start_ppm):
    """The mixture and the stretch with the least sum of squares, and that sum.

    It takes no derivative, first guess or step from our solver.
    """
    observation = scene.observation
    terms = baseline_terms(observation.layout, scene.settings.baseline_orders)

    def state_at(parameters):
        """Every parameter starts at 1, so that one relative step suits them all."""
        return FitState(parameters[:-1] * start_ppm, (parameters[-1] - 1) * 0.01)

    def residual(parameters):
        shaded = observation.reference * scene.model.transmittance(state_at(parameters))
        design = (terms * shaded).T
        baseline, *_ = np.linalg.lstsq(design, observation.signal)
        return observation.signal - design @ baseline

    # The model is in single precision, so the differences need wide steps.
    start = np.ones(start_ppm.size + 1)
    found = least_squares(residual, start, "3-point", diff_step=1e-3, gtol=None)
    assert found.success
    return state_at(found.x), float(found.fun @ found.fun)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("mixture", [CLEAR, BLACK], ids=["clear", "black band"])
def test_it_reaches_the_minimum_that_scipy_finds(mixture, seed):
    # With much less noise, the rounding of single precision would show in the cost.
    sample = noisy(BENCH.scan(**mixture), 1e-4, seed)
    scene = BENCH.analyzer(list(mixture)).scene(sample, BENCH.scan())
    observation = scene.observation

    fit = solver.fit(observation, scene.model, len(mixture), scene.settings)
    best, least_cost = minimum_by_scipy(scene, 0.7 * np.array(list(mixture.values())))

    assert fit.converged
    assert (fit.transmittance.min() < 1e-3) == (mixture is BLACK)
    # The solver stops within about a tenth of a standard deviation; allow twice that.
    np.testing.assert_array_less(np.abs(fit.ppm - best.ppm), 0.2 * fit.sigma_ppm)
    assert fit.stretch == pytest.approx(best.stretch, abs=1e-6)

    # One standard deviation from the minimum would add one point's variance to the cost.
    transmittance = scene.model.transmittance(FitState(fit.ppm, fit.stretch))
    residual = observation.signal - observation.reference * fit.baseline * transmittance
    variance = least_cost / residual.size
    assert residual @ residual == pytest.approx(least_cost, abs=0.2 * variance)
