"""Where a chart's bars and ticks go. The template draws them as SVG."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from fabtir_gateway.reports.document import Bar, ReportChart

# More of any of these would show more, and crowd a chart that is one page wide.
_MAX_TIME_LABELS = 8
_MAX_RANKED_BARS = 12
_MAX_STEPS = 5

_SHORTEST_AXIS = 1e-12  # a chart of zeros still needs an axis with a logarithm
_ROUNDING = 1e-9  # a value that is over a round number by this share still fits under it


@dataclass(frozen=True)
class PlacedBar:
    """A bar on its axis. `value` is its total in the chart's unit; the rest are shares of the axis.

    `low` and `high` are the ends of its whisker.
    """

    label: str
    labelled: bool
    value: float
    measured: float
    total: float
    low: float
    high: float


class Tick(NamedTuple):
    """A round value, and its place as a share of the axis."""

    value: float
    place: float


@dataclass(frozen=True)
class ChartLayout:
    """What the template draws. `left_out` counts the smallest bars of a long ranking."""

    bars: list[PlacedBar]
    ticks: list[Tick]
    left_out: int


def lay_out(chart: ReportChart) -> ChartLayout:
    """Put a chart's bars on an axis that runs from zero to a round number.

    A negative total is noise about zero, and is drawn as nothing; the tables show it.
    """
    if chart.over_time:
        bars = list(chart.bars)
        label_every = math.ceil(len(bars) / _MAX_TIME_LABELS)
    else:
        bars = sorted(chart.bars, key=lambda bar: -bar.total)[:_MAX_RANKED_BARS]
        label_every = 1

    highest = max(bar.total + bar.uncertainty for bar in bars)
    highest = max(highest, _SHORTEST_AXIS)
    step = round_step(highest)
    steps = math.ceil(highest / step)
    axis_end = steps * step
    return ChartLayout(
        bars=[
            _place(bar, axis_end, labelled=index % label_every == 0)
            for index, bar in enumerate(bars)
        ],
        ticks=[Tick(index * step, index / steps) for index in range(steps + 1)],
        left_out=len(chart.bars) - len(bars),
    )


def round_step(highest: float) -> float:
    """The least step of 1, 2 or 5 times a power of ten that reaches `highest` in `_MAX_STEPS`."""
    decade: float = 10 ** math.floor(math.log10(highest / _MAX_STEPS))
    candidates = (size * decade for size in (1, 2, 5, 10))
    return next(step for step in candidates if step * _MAX_STEPS >= highest * (1 - _ROUNDING))


def _place(bar: Bar, axis_end: float, *, labelled: bool) -> PlacedBar:
    def share(value: float) -> float:
        return max(value, 0) / axis_end

    return PlacedBar(
        label=bar.label,
        labelled=labelled,
        value=bar.total,
        measured=share(min(bar.measured, bar.total)),
        total=share(bar.total),
        low=share(bar.total - bar.uncertainty),
        high=share(bar.total + bar.uncertainty),
    )
