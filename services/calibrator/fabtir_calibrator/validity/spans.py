"""From span checks to the calibrations that the gateway lays over the readings, as in Esler et al. (2000)."""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime

from fabtir.messages.events import ValidityPeriod
from fabtir.messages.methods import Activation, Catalog
from fabtir_calibrator.statistics import SpanLine

_UNCORRECTED = SpanLine(1.0)


@dataclass(frozen=True)
class SpanResult:
    """What one passed span check found for one gas."""

    check_id: str
    at: datetime
    line: SpanLine
    method_version: str | None


@dataclass(frozen=True)
class SpanInterval:
    check_id: str
    start: datetime
    end: datetime | None
    first: SpanLine
    last: SpanLine


def intervals(
    spans: Sequence[SpanResult],
    not_valid: Sequence[ValidityPeriod],
    activations: Sequence[Activation],
) -> list[SpanInterval]:
    """One interval for each of a gas's spans, which are given in order of time.

    A span that was read while the data was invalid took in the fault, so it is passed over. And a scale belongs to
    the method version that read the tank, so it is never carried into another.
    """
    trusted = defaultdict(list)
    for span in (span for span in spans if not _invalid_at(span.at, not_valid)):
        trusted[span.method_version].append(span)
    found = []
    for span, following in zip(spans, [*spans[1:], None], strict=True):
        change = next_change(span.at, span.method_version, activations)
        end = min(filter(None, (change, following.at if following else None)), default=None)
        usable = trusted[span.method_version]
        later = bisect_right(usable, span.at, key=lambda one: one.at)
        before = usable[later - 1] if later else None
        after = (
            usable[later]
            if later < len(usable) and (change is None or usable[later].at < change)
            else None
        )
        lines = [_line_at(time, before, after) for time in (span.at, end or span.at)]
        found.append(SpanInterval(span.check_id, span.at, end, *lines))
    return [interval for interval in found if interval.start != interval.end]


def _invalid_at(time: datetime, periods: Sequence[ValidityPeriod]) -> bool:
    return any(
        p.state == "invalid" and p.start < time and (p.end is None or time < p.end) for p in periods
    )


def next_change(
    at: datetime, version: str | None, activations: Sequence[Activation]
) -> datetime | None:
    """The first time after `at` when another method version takes over."""
    catalog = Catalog(activations={"method": tuple(activations)})
    later = sorted(activation.start for activation in activations if activation.start > at)
    return next((time for time in later if catalog.version_at("method", time) != version), None)


def _line_at(time: datetime, before: SpanResult | None, after: SpanResult | None) -> SpanLine:
    if before is None or after is None:
        return before.line if before else _UNCORRECTED
    share = (time - before.at) / (after.at - before.at)
    return SpanLine(
        *(
            first + share * (last - first)
            for first, last in zip(before.line, after.line, strict=True)
        )
    )
