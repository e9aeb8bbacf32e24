"""Where a chart's bars and ticks go. The template draws them as SVG."""

import math
from dataclasses import dataclass

from fabtir_gateway.reports.document import ReportChart

_MAX_TIME_LABELS = 8
_MAX_RANKED = 12


@dataclass(frozen=True)
class PlacedBar:
    """Each length is a share of the value axis."""

    label: str
    labelled: bool
    value: float
    measured: float
    total: float
    low: float
    high: float


@dataclass(frozen=True)
class ChartLayout:
    bars: list[PlacedBar]
    ticks: list[tuple[float, float]]  # the value, and its place
    left_out: int


def lay_out(chart: ReportChart) -> ChartLayout:
    """A negative total is noise about zero, and is drawn as nothing; the tables show it."""
    bars = list(chart.bars)
    if not chart.over_time:
        bars = sorted(bars, key=lambda bar: -bar.measured - bar.estimated)[:_MAX_RANKED]
    most = max(max(bar.measured + bar.estimated + bar.uncertainty for bar in bars), 1e-12)
    decade = 10 ** math.floor(math.log10(most / 5))
    step = next(size * decade for size in (1, 2, 5, 10) if size * decade * 5 >= most * (1 - 1e-9))
    steps = math.ceil(most / step)
    every = math.ceil(len(bars) / _MAX_TIME_LABELS) if chart.over_time else 1
    placed = []
    for index, bar in enumerate(bars):
        total = bar.measured + bar.estimated
        ends = (min(bar.measured, total), total, total - bar.uncertainty, total + bar.uncertainty)
        placed.append(
            PlacedBar(
                bar.label,
                index % every == 0,
                total,
                *(max(end, 0) / (steps * step) for end in ends),
            )
        )
    return ChartLayout(
        placed, [(i * step, i / steps) for i in range(steps + 1)], len(chart.bars) - len(bars)
    )
