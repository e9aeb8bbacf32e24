"""Control charts: an exponentially weighted moving average, which sees a slow drift long before a tolerance does."""

import math
from collections.abc import Sequence
from datetime import datetime, timedelta
from itertools import pairwise
from statistics import fmean, linear_regression
from typing import Any

from fabtir.messages.checks import ChartPoint
from fabtir.site.quality import ChartRules

_RANGE_PER_SIGMA = 1.128  # d2, for ranges of two
_LEAST_SIGMA = 0.02  # of the room to the tolerance: a quiet instrument is not "drifting" for a change that small
_TREND_CHECKS = 7
_HORIZON = timedelta(days=365)


def control(points: Sequence[ChartPoint], rules: ChartRules) -> dict[str, Any]:
    """The fields of a `Chart` that follow from its points. The first that passed are the baseline."""
    good = [index for index, point in enumerate(points) if point.passed is not False][
        : rules.baseline_checks
    ]
    if len(good) < rules.baseline_checks:
        return {"points": tuple(points)}
    baseline = [points[index].value for index in good]
    centre = fmean(baseline)
    room = min(
        (abs(limit - centre) for limit in (points[-1].low, points[-1].high) if limit is not None),
        default=0.0,
    )
    # From moving ranges, which a drift within the baseline hardly widens.
    sigma = max(
        fmean(abs(b - a) for a, b in pairwise(baseline)) / _RANGE_PER_SIGMA, _LEAST_SIGMA * room
    )
    # The centre is itself uncertain, being the mean of a few checks.
    margin = rules.sigmas * sigma * math.sqrt(rules.weight / (2 - rules.weight) + 1 / len(baseline))
    charted, average = list(points[: good[-1] + 1]), centre
    for point in points[good[-1] + 1 :]:
        # A failure has been seen to already, and would keep the average away long after the repair.
        average += rules.weight * (point.value - average) if point.passed is not False else 0.0
        drifting = abs(average - centre) > margin + 1e-9 * abs(centre)
        charted.append(point.model_copy(update={"average": average, "drifting": drifting}))
    return {
        "points": tuple(charted),
        "centre": centre,
        "control_low": centre - margin,
        "control_high": centre + margin,
        "drifting": charted[-1].drifting,
        "limit_expected_at": _limit_expected_at(points)
        if charted[-1].drifting and points[-1].passed
        else None,
    }


def _limit_expected_at(points: Sequence[ChartPoint]) -> datetime | None:
    recent, last = [point for point in points[-_TREND_CHECKS:] if point.passed], points[-1]
    seconds = [(point.at - last.at).total_seconds() for point in recent]
    if len(set(seconds)) < 3:
        return None
    slope, level = linear_regression(seconds, [point.value for point in recent])
    limit = last.high if slope > 0 else last.low
    if limit is None or abs(limit - level) >= abs(slope) * _HORIZON.total_seconds():
        return None
    return last.at + timedelta(seconds=max((limit - level) / slope, 0.0))
