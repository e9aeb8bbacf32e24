"""Sets of time, each a list of ranges that are in order and do not overlap."""

import bisect
from collections.abc import Iterable, Sequence
from datetime import datetime

from fabtir_gateway.accounting.sums import Range
from fabtir_gateway.calendar import EPOCH, FOREVER, merge_ranges


def union(ranges: Iterable[Range]) -> list[Range]:
    """The time in any of the ranges, which may be empty, overlap, or come in any order."""
    return merge_ranges((start, end) for start, end in ranges if start < end)


def common(ranges: Iterable[Range], others: Sequence[Range]) -> list[Range]:
    """The parts of `ranges` that lie in `others`."""
    parts = []
    for start, end in ranges:
        index = bisect.bisect_right(others, start, key=lambda other: other[1])
        while index < len(others) and others[index][0] < end:
            other_start, other_end = others[index]
            parts.append((max(start, other_start), min(end, other_end)))
            index += 1
    return [(start, end) for start, end in parts if start < end]


def without(ranges: Iterable[Range], others: Sequence[Range]) -> list[Range]:
    """The parts of `ranges` that lie outside `others`."""
    starts = [EPOCH, *(end for _, end in others)]
    ends = [*(start for start, _ in others), FOREVER]
    return common(ranges, list(zip(starts, ends, strict=True)))


def edges(ranges: Iterable[Range]) -> list[datetime]:
    """Each time at which a range starts or ends, in order."""
    return sorted({edge for each in ranges for edge in each})


def seconds(ranges: Iterable[Range]) -> float:
    """How long the ranges last together."""
    return sum((end - start).total_seconds() for start, end in ranges)
