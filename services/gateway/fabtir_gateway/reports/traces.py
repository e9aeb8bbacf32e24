"""Where the lines and ticks of a level against time go. The template draws them as SVG."""

import math
from dataclasses import dataclass
from datetime import datetime
from itertools import groupby

from fabtir.text.zones import Zone
from fabtir_gateway.reports.charts import Tick, round_step
from fabtir_gateway.reports.document import ReportTrace

_COLUMNS = 700  # as many as a page shows; each keeps its extremes, so that no peak is lost
_MAX_TIME_LABELS = 8
_DAY_S = 86_400
_TIME_STEPS_S = (1, 5, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10_800, 21_600, 43_200)
_SHORTEST_AXIS = 1e-9  # a trace of zeros still needs an axis with a logarithm
_JOINED_S = 1e-3  # steps that are further apart have a gap between them

_Line = list[tuple[float, float]]


@dataclass(frozen=True)
class TraceLayout:
    """What the template draws. Every place is a share of its axis."""

    lines: list[_Line]
    ticks: list[Tick]
    times: list[tuple[str, float]]
    spans: list[tuple[float, float, str]]


def lay_out_trace(trace: ReportTrace, zone: Zone) -> TraceLayout:
    """Put the steps on an axis from zero to a round number. Noise below zero is drawn as zero."""
    start_s = trace.start.timestamp()
    length_s = trace.end.timestamp() - start_s
    highest = max([_SHORTEST_AXIS, *(level for _, _, level in trace.steps)])
    step = round_step(highest)
    count = math.ceil(highest / step)

    def place(time_s: float) -> float:
        return min(max((time_s - start_s) / length_s, 0), 1)

    lines: list[_Line] = []
    last_end_s = -math.inf
    for first_s, last_s, level in trace.steps:
        if first_s - last_end_s > max(_JOINED_S, length_s / _COLUMNS):
            lines.append([])
        height = max(level, 0) / (count * step)
        lines[-1] += [(place(first_s), height), (place(last_s), height)]
        last_end_s = last_s
    return TraceLayout(
        lines=[_thinned(line) for line in lines],
        ticks=[Tick(index * step, index / count) for index in range(count + 1)],
        times=[(text, place(time_s)) for text, time_s in _round_times(trace, zone)],
        spans=[
            (place(first.timestamp()), place(last.timestamp()), text)
            for first, last, text in trace.spans
            if first < trace.end and last > trace.start
        ],
    )


def _thinned(line: _Line) -> _Line:
    """Of each column's points: the first, the lowest, the highest and the last."""
    kept: _Line = []
    for _, group in groupby(line, key=lambda point: int(point[0] * _COLUMNS)):
        points = list(group)
        heights = [height for _, height in points]
        chosen = {0, heights.index(min(heights)), heights.index(max(heights)), len(points) - 1}
        kept += [points[index] for index in sorted(chosen)]
    return kept


def _round_times(trace: ReportTrace, zone: Zone) -> list[tuple[str, float]]:
    """Labels for the time axis, each with its POSIX time."""
    start_s = trace.start.timestamp()
    end_s = trace.end.timestamp()
    least_s = (end_s - start_s) / _MAX_TIME_LABELS
    whole_days_s = _DAY_S * math.ceil(least_s / _DAY_S)
    step_s = next((step_s for step_s in _TIME_STEPS_S if step_s >= least_s), whole_days_s)
    form = "%H:%M:%S" if step_s < 60 else "%H:%M" if end_s - start_s < _DAY_S else "%d %b %H:%M"
    offset = trace.start.astimezone(zone).utcoffset()
    first_s = start_s + -(start_s + (offset.total_seconds() if offset else 0)) % step_s
    times_s = range(round(first_s), math.floor(end_s) + 1, step_s)
    return [(f"{datetime.fromtimestamp(time_s, zone):{form}}", time_s) for time_s in times_s]
