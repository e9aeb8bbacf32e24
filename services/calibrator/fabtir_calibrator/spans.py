"""From span checks to the calibrations that the gateway lays over the readings, as in Esler et al. (2000)."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime

from fabtir.messages.events import ValidityPeriod
from fabtir.messages.methods import Activation, Catalog
from fabtir_calibrator.statistics import Line

_UNCORRECTED = Line(1.0)


@dataclass(frozen=True)
class Span:
    """What one passed span check found for one gas."""

    check_id: str
    at: datetime
    line: Line
    method_version: str | None


@dataclass(frozen=True)
class Interval:
    check_id: str
    start: datetime
    end: datetime | None
    first: Line
    last: Line


def intervals(
    spans: Sequence[Span], not_valid: Sequence[ValidityPeriod], activations: Sequence[Activation]
) -> list[Interval]:
    """One interval for each of a gas's spans, which are given in order of time.

    A span that was read while the data was invalid took in the fault, so it is passed over. And a scale belongs to
    the method version that read the tank, so it is never carried into another.
    """
    trusted = [span for span in spans if not _invalid_at(span.at, not_valid)]
    found = []
    for span, following in zip(spans, [*spans[1:], None], strict=True):
        change = _next_change(span, activations)
        end = min(filter(None, (change, following.at if following else None)), default=None)
        usable = [one for one in trusted if one.method_version == span.method_version]
        before = next((one for one in reversed(usable) if one.at <= span.at), None)
        after = next((one for one in usable if one.at > span.at and (change is None or one.at < change)), None)
        lines = [_line_at(time, before, after) for time in (span.at, end or span.at)]
        found.append(Interval(span.check_id, span.at, end, *lines))
    return [interval for interval in found if interval.start != interval.end]


def _invalid_at(time: datetime, periods: Sequence[ValidityPeriod]) -> bool:
    return any(p.state == "invalid" and p.start < time and (p.end is None or time < p.end) for p in periods)


def _next_change(span: Span, activations: Sequence[Activation]) -> datetime | None:
    catalog = Catalog(activations={"method": tuple(activations)})
    later = sorted(activation.start for activation in activations if activation.start > span.at)
    return next((time for time in later if catalog.version_at("method", time) != span.method_version), None)


def _line_at(time: datetime, before: Span | None, after: Span | None) -> Line:
    if before is None or after is None:
        return before.line if before else _UNCORRECTED
    share = (time - before.at) / (after.at - before.at)
    return Line(*(first + share * (last - first) for first, last in zip(before.line, after.line, strict=True)))
