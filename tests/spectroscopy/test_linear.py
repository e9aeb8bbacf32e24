"""Adding rows to a solved least-squares problem."""

import numpy as np
from pytest import approx

from fabtir.spectroscopy.rough import linear

POINTS = 200


def test_an_extension_gives_what_solving_for_all_rows_does():
    random = np.random.default_rng(0)
    design, target = random.normal(size=(6, POINTS)), random.normal(size=POINTS)
    weight = random.uniform(1, 9, POINTS)
    prior_precision = np.array([0, 0, 50, 500, 0, 0])

    whole = linear.solve(design, target, weight, prior_precision)
    added = linear.solve(design[:4], target, weight, prior_precision[:4]).extend(design[4:])

    assert np.linalg.inv(added.normal) == approx(whole.covariance[4:, 4:])
    assert np.linalg.solve(added.normal, added.gradient) == approx(whole.parameters[4:])


def test_rows_that_the_old_ones_explain_have_no_weight_below_zero():
    random = np.random.default_rng(0)
    design = 1 + 1e-4 * random.normal(size=(4, POINTS))  # nearly alike
    solved = linear.solve(design, np.ones(POINTS), np.full(POINTS, 1e12), np.zeros(4))

    added = solved.extend(random.normal(size=(20, 4)) @ design)

    assert added.normal.diagonal().min() >= 0
