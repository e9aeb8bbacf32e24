"""The statistics of the checks. Section numbers are those of 40 CFR 1065, whose printed examples test them."""

import math
from collections.abc import Sequence
from statistics import fmean, linear_regression, stdev
from typing import NamedTuple


class Summary(NamedTuple):
    mean: float
    sd: float  # with n - 1 degrees of freedom
    n: int

    @classmethod
    def of(cls, values: Sequence[float]) -> "Summary":
        return cls(fmean(values), stdev(values), len(values))

    @property
    def standard_error(self) -> float:
        return self.sd / math.sqrt(self.n)


class TTest(NamedTuple):
    t: float
    degrees_of_freedom: float

    @property
    def critical(self) -> float:
        """Two-sided, at 95 %."""
        from scipy.special import stdtrit  # slow to import

        return float(stdtrit(self.degrees_of_freedom, 0.975))

    @property
    def significant(self) -> bool:
        return self.t > self.critical


class SpanLine(NamedTuple):
    """`true = scale × reading + offset`."""

    scale: float
    offset: float = 0.0


def rms(values: Sequence[float]) -> float:
    """602(d)."""
    return math.sqrt(fmean(value**2 for value in values))


def mean_error(values: Sequence[float], reference: float) -> float:
    """602(e), with its sign."""
    return fmean(values) - reference


def unpaired_t(first: Summary, second: Summary) -> TTest:
    """602(f)(1): Welch's test of whether two means differ."""
    a, b = first.standard_error**2, second.standard_error**2
    spread = a**2 / (first.n - 1) + b**2 / (second.n - 1)
    degrees = (a + b) ** 2 / spread if spread else first.n + second.n - 2
    return TTest(_ratio(abs(first.mean - second.mean), math.sqrt(a + b)), degrees)


def paired_t(differences: Summary) -> TTest:
    """602(f)(2), and the bias test of Method 301."""
    return TTest(_ratio(abs(differences.mean), differences.standard_error), differences.n - 1)


def f_ratio(sd: float, reference_sd: float) -> float:
    """602(g)."""
    return _ratio(sd**2, reference_sd**2)


def span_line(readings: Sequence[float], certified: Sequence[float]) -> SpanLine:
    """Through zero for one tank, through both for two, and by least squares for more."""
    slope, intercept = (
        linear_regression(readings, certified)
        if len(readings) > 1
        else (certified[0] / readings[0], 0)
    )
    return SpanLine(slope, intercept)


def _ratio(numerator: float, denominator: float) -> float:
    # Readings with no scatter at all must still give a number that can be stored.
    return numerator / max(denominator, 1e-12 * numerator, 1e-300)
