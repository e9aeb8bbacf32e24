"""Control charts.

Each follows an exponentially weighted moving average, which sees a slow drift long before a
tolerance does.
"""

import math
from collections.abc import Sequence
from datetime import datetime, timedelta
from itertools import pairwise
from statistics import fmean, linear_regression
from typing import TypedDict

from fabtir.messages.checks import ChartPoint
from fabtir.site.quality import ChartRules

_RANGE_PER_SIGMA = 1.128  # d2, for ranges of two: 2 / √π
# Of the room to the tolerance: a quiet instrument is not "drifting" for a change that small.
_LEAST_SIGMA = 0.02
_ROUNDING = 1e-9  # of the centre: a constant figure has no margin, and must not drift by rounding
_TREND_CHECKS = 7  # more would steady the trend's slope, but follow a new drift later
_LEAST_TREND_CHECKS = 3  # a line through two would only follow their noise
_HORIZON = timedelta(days=365)  # a trend that takes longer to reach the tolerance gets no date


class ControlFields(TypedDict, total=False):
    """The fields of a `Chart` that follow from its points."""

    points: tuple[ChartPoint, ...]
    centre: float
    control_low: float
    control_high: float
    drifting: bool
    limit_expected_at: datetime | None


def control(points: Sequence[ChartPoint], rules: ChartRules) -> ControlFields:
    """Chart the points against a baseline: the first that did not fail.

    Until there are enough of those, the points are given as they are, with no limits.
    """
    not_failed = [index for index, point in enumerate(points) if point.passed is not False]
    if len(not_failed) < rules.baseline_checks:
        return ControlFields(points=tuple(points))
    in_baseline = not_failed[: rules.baseline_checks]
    baseline = [points[index].value for index in in_baseline]
    centre = fmean(baseline)
    margin = _margin(baseline, _room(points[-1], centre), rules)

    after_baseline = in_baseline[-1] + 1
    charted = list(points[:after_baseline])
    average = centre
    for point in points[after_baseline:]:
        # A failure has been seen to already, and would keep the average away long after the repair.
        if point.passed is not False:
            average += rules.weight * (point.value - average)
        drifting = abs(average - centre) > margin + _ROUNDING * abs(centre)
        charted.append(point.model_copy(update={"average": average, "drifting": drifting}))

    last = charted[-1]
    return ControlFields(
        points=tuple(charted),
        centre=centre,
        control_low=centre - margin,
        control_high=centre + margin,
        drifting=last.drifting,
        limit_expected_at=_limit_expected_at(points) if last.drifting and last.passed else None,
    )


def _room(point: ChartPoint, centre: float) -> float:
    """The distance from the centre to the point's nearer limit; zero if it has none."""
    limits = [limit for limit in (point.low, point.high) if limit is not None]
    return min((abs(limit - centre) for limit in limits), default=0.0)


def _margin(baseline: Sequence[float], room: float, rules: ChartRules) -> float:
    """How far the average may stray from the centre before it counts as drifting."""
    # From moving ranges, which a drift within the baseline hardly widens.
    mean_range = fmean(abs(later - earlier) for earlier, later in pairwise(baseline))
    sigma = max(mean_range / _RANGE_PER_SIGMA, _LEAST_SIGMA * room)
    # Both are shares of one check's variance. The centre is the mean of only a few checks.
    average_variance = rules.weight / (2 - rules.weight)
    centre_variance = 1 / len(baseline)
    return rules.sigmas * sigma * math.sqrt(average_variance + centre_variance)


def _limit_expected_at(points: Sequence[ChartPoint]) -> datetime | None:
    """When a straight line through the latest passes reaches the tolerance."""
    last = points[-1]
    recent = [point for point in points[-_TREND_CHECKS:] if point.passed]
    times_s = [(point.at - last.at).total_seconds() for point in recent]
    if len(set(times_s)) < _LEAST_TREND_CHECKS:
        return None
    slope, level = linear_regression(times_s, [point.value for point in recent])
    limit = last.high if slope > 0 else last.low
    if limit is None or abs(limit - level) >= abs(slope) * _HORIZON.total_seconds():
        return None
    return last.at + timedelta(seconds=max((limit - level) / slope, 0.0))
