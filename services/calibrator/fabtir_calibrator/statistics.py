"""The statistics of the checks.

Section numbers are those of 40 CFR 1065, whose printed examples test them.
"""

import math
from collections.abc import Sequence
from statistics import fmean, linear_regression, stdev
from typing import NamedTuple

# Readings with no scatter at all must still give a number that can be stored. So a ratio is capped
# at the inverse of the first, far above any critical value, and the second makes 0 / 0 zero.
_LEAST_RELATIVE_DENOMINATOR = 1e-12
_LEAST_DENOMINATOR = 1e-300


class Summary(NamedTuple):
    """The mean, standard deviation and number of some readings."""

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
    """Student's t, without its sign."""

    t: float
    degrees_of_freedom: float

    @property
    def critical(self) -> float:
        """The t above which a difference is significant: two-sided, at 95 %."""
        from scipy.special import stdtrit  # slow to import

        return float(stdtrit(self.degrees_of_freedom, 0.975))

    @property
    def significant(self) -> bool:
        return self.t > self.critical


class SpanLine(NamedTuple):
    """The correction that span tanks give: `true = scale × reading + offset`."""

    scale: float
    offset: float = 0.0


def rms(values: Sequence[float]) -> float:
    """The root mean square, 602(d)."""
    return math.sqrt(fmean(value**2 for value in values))


def mean_error(values: Sequence[float], reference: float) -> float:
    """The accuracy of 602(e), but with its sign."""
    return fmean(values) - reference


def unpaired_t(first: Summary, second: Summary) -> TTest:
    """Welch's test of whether two means differ, 602(f)(1)."""
    first_variance = first.standard_error**2
    second_variance = second.standard_error**2
    variance = first_variance + second_variance
    spread = first_variance**2 / (first.n - 1) + second_variance**2 / (second.n - 1)
    degrees = variance**2 / spread if spread else first.n + second.n - 2
    return TTest(_ratio(abs(first.mean - second.mean), math.sqrt(variance)), degrees)


def paired_t(differences: Summary) -> TTest:
    """Test whether a mean difference is zero: 602(f)(2), and the bias test of Method 301."""
    return TTest(_ratio(abs(differences.mean), differences.standard_error), differences.n - 1)


def f_ratio(sd: float, reference_sd: float) -> float:
    """The ratio of two variances, 602(g)."""
    return _ratio(sd**2, reference_sd**2)


def span_line(readings: Sequence[float], certified: Sequence[float]) -> SpanLine:
    """Fit the line: through zero for one tank, through both for two, by least squares for more."""
    if len(readings) > 1:
        slope, intercept = linear_regression(readings, certified)
        return SpanLine(slope, intercept)
    return SpanLine(certified[0] / readings[0], 0)


def _ratio(numerator: float, denominator: float) -> float:
    return numerator / max(denominator, _LEAST_RELATIVE_DENOMINATOR * numerator, _LEAST_DENOMINATOR)
