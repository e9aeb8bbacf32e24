"""From span checks to the calibrations that the gateway lays over the readings.

The scale runs linearly in time from one span to the next, as in Esler et al. (2000).
"""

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
    """The time from one span to the next, with the correction at its start and at its end."""

    check_id: str
    start: datetime
    end: datetime | None  # None: until further notice
    first: SpanLine
    last: SpanLine


def intervals(
    spans: Sequence[SpanResult],
    not_valid: Sequence[ValidityPeriod],
    activations: Sequence[Activation],
) -> list[SpanInterval]:
    """One interval for each of a gas's spans, which are given in order of time.

    A span that was read while the data was invalid took in the fault, so its line is passed over.
    And a scale belongs to the method version that read the tank, so it is never carried into
    another.
    """
    trusted_by_version = defaultdict(list)
    for span in spans:
        if not _invalid_at(span.at, not_valid):
            trusted_by_version[span.method_version].append(span)

    found = []
    for span, following in zip(spans, [*spans[1:], None], strict=True):
        changed_at = next_change(span.at, span.method_version, activations)
        end = changed_at
        if following and (end is None or following.at < end):
            end = following.at
        if end == span.at:
            continue
        before, after = _neighbours(trusted_by_version[span.method_version], span.at)
        if after and changed_at and changed_at <= after.at:
            after = None
        first = _line_at(span.at, before, after)
        last = _line_at(end or span.at, before, after)
        found.append(SpanInterval(span.check_id, span.at, end, first, last))
    return found


def _neighbours(
    spans: Sequence[SpanResult], time: datetime
) -> tuple[SpanResult | None, SpanResult | None]:
    """The last span at or before `time`, and the first after it."""
    index = bisect_right(spans, time, key=lambda span: span.at)
    before = spans[index - 1] if index > 0 else None
    after = spans[index] if index < len(spans) else None
    return before, after


def _invalid_at(time: datetime, periods: Sequence[ValidityPeriod]) -> bool:
    """The ends of a period are outside it: they are the passed checks on either side of a fault."""
    for period in periods:
        inside = period.start < time and (period.end is None or time < period.end)
        if inside and period.state == "invalid":
            return True
    return False


def next_change(
    at: datetime, version: str | None, activations: Sequence[Activation]
) -> datetime | None:
    """The first time after `at` when another method version takes over."""
    catalog = Catalog(activations={"method": tuple(activations)})
    later = sorted(activation.start for activation in activations if activation.start > at)
    return next((time for time in later if catalog.version_at("method", time) != version), None)


def _line_at(time: datetime, before: SpanResult | None, after: SpanResult | None) -> SpanLine:
    """Interpolate between two spans. After the last its line holds; before the first, none does."""
    if before is None:
        return _UNCORRECTED
    if after is None:
        return before.line
    share = (time - before.at) / (after.at - before.at)
    return SpanLine(
        scale=before.line.scale + share * (after.line.scale - before.line.scale),
        offset=before.line.offset + share * (after.line.offset - before.line.offset),
    )
