"""Weighted least squares in which some parameters have a Gaussian prior about zero."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fabtir.spectroscopy.data import Floats
from fabtir.spectroscopy.model import noise

_REFINEMENTS = 3


class Extension(NamedTuple):
    """Further rows of a solved problem, with all that its own rows can explain taken out."""

    normal: Floats
    gradient: Floats
    displacement: Floats  # how far each old parameter falls, for one unit of each new one


@dataclass(frozen=True, eq=False)
class Solution:
    """A solved problem. `weight` is the inverse of each point's variance."""

    design: Floats  # one row for each parameter
    weight: Floats
    prior_precision: Floats  # 0 for a free parameter
    parameters: Floats
    covariance: Floats  # of the posterior
    residual: Floats
    whitened: Floats  # the design, times the root of the weight

    @property
    def chi_squared(self) -> float:
        return float(self.weight @ np.square(self.residual))

    def influence(self, count: int) -> Floats:
        """How far each of the first `count` parameters moves for a unit change of each point."""
        return self.covariance[:count] @ self.design * self.weight

    def prior_variance(self, count: int) -> Floats:
        """The variance that those parameters have because others are known only by their priors."""
        return np.square(self.covariance[:count]) @ self.prior_precision

    def extend(self, rows: Floats) -> Extension:
        """The problem for `rows`, by Schur's complement, so that nothing is solved twice."""
        root = np.sqrt(self.weight)
        whitened = rows * root
        cross = self.whitened @ whitened.T
        displacement = self.covariance @ cross
        # As sums of squares. A difference of two normal matrices can round to below zero.
        unexplained = whitened - displacement.T @ self.whitened
        strain = displacement.T * np.sqrt(self.prior_precision)
        normal = unexplained @ unexplained.T + strain @ strain.T
        return Extension(normal, whitened @ (root * self.residual), displacement)


def solve(design: Floats, target: Floats, weight: Floats, prior_precision: Floats) -> Solution:
    """The most probable parameters."""
    root = np.sqrt(weight)
    whitened = design * root  # whose product with itself takes half the time of any other
    covariance = noise.inverse(whitened @ whitened.T + np.diag(prior_precision))
    # The target may be a million times its noise, and the rows nearly alike. The inverse's rounding
    # then leaves more than the noise, so what it leaves is solved for again.
    parameters = np.zeros(len(design))
    left = aim = target * root
    for _ in range(_REFINEMENTS):
        parameters = parameters + covariance @ (whitened @ left - prior_precision * parameters)
        left = aim - parameters @ whitened
    residual = target - parameters @ design
    return Solution(design, weight, prior_precision, parameters, covariance, residual, whitened)
