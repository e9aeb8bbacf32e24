"""What a point's corrections come to together, instant by instant.

Where they overlap, the flow that was given last holds, factors multiply, and a time is idle if any
says so. Withdrawals are of readings and not of time, so they have no part in this.
"""

import bisect
import math
from collections.abc import Iterator, Sequence
from datetime import datetime
from itertools import pairwise
from typing import NamedTuple

from pydantic import BaseModel

from fabtir.api.corrections import Correction
from fabtir.flow import Flow


class TrueFlow(NamedTuple):
    """A flow that a correction gives, and the time for which it does."""

    start: datetime
    end: datetime
    flow: Flow


class FullCorrection(BaseModel):
    """A correction, with all that is needed to apply it."""

    correction: Correction
    flows: list[TrueFlow] = []  # in order of time, and without overlaps
    water_fraction: float | None = None  # the site's then, for readings with no H2O of their own


class Adjustment(NamedTuple):
    """How the readings of a stretch of time are corrected."""

    start: datetime
    end: datetime
    corrections: list[int]  # the ids of those that bear on it
    factor: float  # for every gas
    gas_factors: dict[str, float]  # and for some, this too
    idle: bool
    flow: Flow | None = None
    water_fraction: float | None = None

    def factor_of(self, gas: str) -> float:
        return self.factor * self.gas_factors.get(gas, 1.0)


def resolve(corrections: Sequence[FullCorrection]) -> list[Adjustment]:
    """The adjustments that one point's corrections make, in order of time and without overlaps."""
    in_force = [
        each
        for each in sorted(corrections, key=lambda each: each.correction.id)
        if each.correction.kind in ("flow", "scale", "idle") and not each.correction.undone_by
    ]
    ranges = [(each.correction.start, each.correction.end) for each in in_force]
    adjustments: list[Adjustment] = []
    for start, end in pairwise(sorted({edge for edges in ranges for edge in edges})):
        covering = [
            each
            for each, (first, last) in zip(in_force, ranges, strict=True)
            if first <= start and last >= end
        ]
        flowless = _without_flow(start, end, [each.correction for each in covering])
        with_flows = [each for each in covering if each.flows]
        adjustments += (each for each in _with_flows(flowless, with_flows) if each.corrections)
    return sorted(adjustments, key=lambda adjustment: adjustment.start)


def within(
    adjustments: Sequence[Adjustment], start: datetime, end: datetime
) -> Iterator[Adjustment]:
    """Those of `resolve`'s adjustments that reach into a range, each cut to it."""
    index = bisect.bisect_right(adjustments, start, key=lambda adjustment: adjustment.end)
    while index < len(adjustments) and adjustments[index].start < end:
        whole = adjustments[index]
        yield whole._replace(start=max(whole.start, start), end=min(whole.end, end))
        index += 1


def _without_flow(start: datetime, end: datetime, covering: list[Correction]) -> Adjustment:
    factors: dict[str | None, list[float]] = {}
    for correction in covering:
        if correction.factor:
            factors.setdefault(correction.gas, []).append(correction.factor)
    return Adjustment(
        start,
        end,
        corrections=[correction.id for correction in covering if correction.kind != "flow"],
        factor=math.prod(factors.get(None, ())),
        gas_factors={gas: math.prod(own) for gas, own in factors.items() if gas},
        idle=any(correction.kind == "idle" for correction in covering),
    )


def _with_flows(flowless: Adjustment, corrections: list[FullCorrection]) -> Iterator[Adjustment]:
    """Cut an adjustment by these corrections' flows. The last has first pick, and leaves holes."""
    holes = [(flowless.start, flowless.end)]
    for each in reversed(corrections):
        left = []
        for hole_start, hole_end in holes:
            index = bisect.bisect_right(each.flows, hole_start, key=lambda step: step.end)
            reached = hole_start
            while index < len(each.flows) and each.flows[index].start < hole_end:
                step = each.flows[index]
                if step.start > reached:
                    left.append((reached, step.start))
                reached = min(step.end, hole_end)
                yield flowless._replace(
                    start=max(step.start, hole_start),
                    end=reached,
                    corrections=sorted([*flowless.corrections, each.correction.id]),
                    flow=step.flow,
                    water_fraction=each.water_fraction,
                )
                index += 1
            if reached < hole_end:
                left.append((reached, hole_end))
        holes = left
    for start, end in holes:
        yield flowless._replace(start=start, end=end)
