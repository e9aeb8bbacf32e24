"""Why a closed period is no longer as filed.

Something that came after the filing is a cause only if the gas has moved at its point and in its
month. What moved with no such cause is said to have none.
"""

import itertools
from collections.abc import AsyncIterator, Iterator, Sequence

from sqlalchemy import text
from sqlalchemy.ext.asyncio import AsyncConnection

import fabtir
from fabtir.api.closed import Cause
from fabtir.api.filings import Filing
from fabtir_gateway.accounting import stretches
from fabtir_gateway.accounting.ledger import Ledger
from fabtir_gateway.accounting.sums import Range
from fabtir_gateway.periods import site_causes
from fabtir_gateway.periods.correction_causes import corrections
from fabtir_gateway.periods.evidence import Evidence, InvalidTime, SeriesEvidence, Span
from fabtir_gateway.periods.moves import Move, Moves, listed
from fabtir_gateway.periods.statement import Statement, differs

_MAX_OF_A_KIND = 10  # the rest are counted, since every answer for the period carries the causes

_LATE = text("""
    SELECT reason, j.actor, point, sum(count) AS count,
        min(l.start_at) AS start, max(l.end_at) AS "end"
    FROM gateway.late_readings l LEFT JOIN (
        SELECT actor, 'reprocessing ' || id || ': ' || reason AS reason FROM gateway.reprocessings
    ) j USING (reason)
    WHERE period = :period
    GROUP BY 1, 2, 3, date_trunc('month', l.start_at, :timezone) ORDER BY 1 NULLS FIRST
""")
# The points at which an instrument has readings that touch a time, and how far those may reach.
_FED = text("""
    SELECT f.point, f.longest FROM gateway.feeds f WHERE f.instrument = :instrument AND EXISTS (
        SELECT FROM gateway.hours h WHERE h.point = f.point AND h.bucket < :end
            AND h.bucket > CAST(:start AS timestamptz) - interval '2 hours'
            AND h.first_at < :end AND h.last_at > :start
    )
""")


async def find(ledger: Ledger, filing: Filing, filed: Evidence, present: Statement) -> list[Cause]:
    """The causes for a period whose figures have moved. There is at least one."""
    connection = ledger.connection
    now = present.evidence
    timezone = present.emissions.timezone
    moves = Moves(filed, now, ledger.history.zone)
    causes = [cause async for cause in _readings(connection, filing.period, timezone, moves)]
    causes += [cause async for cause in _validity(connection, filed.invalid, now.invalid, moves)]
    causes += [cause async for cause in _spans(connection, filed.spans, now.spans, moves)]
    causes += [cause async for cause in corrections(connection, filed.last_correction, moves)]
    causes += [cause async for cause in site_causes.site_versions(ledger, filed, now, moves)]
    causes += site_causes.new_constants(ledger, filed)
    causes += _readings_outside(moves)

    unexplained = _without_knock_on(ledger, moves)
    if unexplained or not causes:
        causes.append(_last_resort(filing, unexplained))
    return list(_abridged(causes))


async def _readings(
    connection: AsyncConnection, period: str, timezone: str, moves: Moves
) -> AsyncIterator[Cause]:
    """Readings that came late, were written again or were reprocessed."""
    found = await connection.execute(_LATE, {"period": period, "timezone": timezone})
    rows = [
        row for row in found.mappings() if moves.claim([row["point"]], row["start"], row["end"])
    ]
    for (reason, actor), group in itertools.groupby(
        rows, lambda row: (row["reason"], row["actor"])
    ):
        own = list(group)
        count = sum(row["count"] for row in own)
        readings = "reading" if count == 1 else "readings"
        during = moves.during(min(row["start"] for row in own), max(row["end"] for row in own))
        where = f"at {listed(row['point'] for row in own)}, {during}"
        if reason is None:
            yield Cause(kind="late_readings", text=f"{count:,} late {readings} {where}.")
        elif actor:
            words = f"{count:,} {readings} {where}, revised by {actor} in {reason}."
            yield Cause(kind="reprocessing", text=words)
        else:
            words = f"{count:,} {readings} {where}, revised: {reason}."
            yield Cause(kind="rewritten_readings", text=words)


async def _validity(
    connection: AsyncConnection,
    filed: Sequence[InvalidTime],
    present: Sequence[InvalidTime],
    moves: Moves,
) -> AsyncIterator[Cause]:
    """Time that has become invalid, or valid again. Suspect time counts, so it moves nothing."""
    for periods, others, words in (
        (present, filed, "{} was made invalid {} ({})."),
        (filed, present, "{} is no longer invalid {}, as it was when filed ({})."),
    ):
        for instrument, start, end, reason in periods:
            covered = [(each.start, each.end) for each in others if each.instrument == instrument]
            for part in stretches.without([(start, end)], covered):
                if await _claim_for(connection, moves, instrument, part):
                    said = words.format(instrument, moves.during(*part), reason)
                    yield Cause(kind="validity", text=said)


async def _spans(
    connection: AsyncConnection, filed: Sequence[Span], present: Sequence[Span], moves: Moves
) -> AsyncIterator[Cause]:
    before = {(span.instrument, span.gas, span.id): span for span in filed}
    after = {(span.instrument, span.gas, span.id): span for span in present}
    for key, span in (before | after).items():
        old = _effect(before.get(key))
        new = _effect(after.get(key))
        if old == new:  # one that only ends sooner has given way to another, which is the cause
            continue
        if await _claim_for(connection, moves, span.instrument, (span.start, span.end), span.gas):
            which = f"The span calibration of {span.gas} on {span.instrument}"
            during = moves.during(span.start, span.end)
            yield Cause(kind="calibration", text=f"{which} {during} is {new}; it was {old}.")


def _effect(span: Span | None) -> str:
    if span is None:
        return "× 1"
    scales = dict.fromkeys(f"{scale:.9g}" for scale in (span.start_scale, span.end_scale))
    offsets = dict.fromkeys(f"{ppm:+.9g}" for ppm in (span.start_offset_ppm, span.end_offset_ppm))
    has_offset = span.start_offset_ppm or span.end_offset_ppm
    return f"× {' to '.join(scales)}" + (f", {' to '.join(offsets)} ppm" if has_offset else "")


async def _claim_for(
    connection: AsyncConnection, moves: Moves, instrument: str, time: Range, gas: str | None = None
) -> bool:
    """Claim the moves of the readings that an instrument took in this time, if there are any."""
    start, end = time
    fed = await connection.execute(_FED, {"instrument": instrument, "start": start, "end": end})
    claimed = [moves.claim([point], start - reach, end + reach, gas) for point, reach in fed]
    return any(claimed)


def _readings_outside(moves: Moves) -> Iterator[Cause]:
    """Readings after or before the period, which end a gap at its edge or give that its rate."""
    points_by_words: dict[str, set[str]] = {}
    changed_before = {
        new.gas
        for key, new in moves.present.items()
        if (old := moves.filed.get(key)) and _differ(old.around[2:4], new.around[2:4])
    }
    for move in moves.unexplained:
        old = moves.filed.get((move.point, move.gas))
        new = moves.present.get((move.point, move.gas))
        if not move.only_estimated or new is None:
            continue
        if words := _change_outside(move, old, new, move.gas in changed_before):
            moves.explained.add(move)
            points_by_words.setdefault(words, set()).add(move.point)
    for words, points in points_by_words.items():
        yield Cause(kind="estimate", text=words.format(listed(points)))


def _change_outside(
    move: Move, old: SeriesEvidence | None, new: SeriesEvidence, gas_changed_before: bool
) -> str | None:
    """What has changed outside the period for a series whose estimate moved, with {} for where."""
    last_before, first_after = old.around[:2] if old else (None, None)
    is_at_end = not any(new.measured_s[move.month + 1 :])
    is_at_start = not any(new.measured_s[: move.month])
    has_resumed = new.goes_on and not (old and old.goes_on)
    if is_at_end and (has_resumed or new.around.first_after != first_after):
        return "Readings after the period, at {}, have changed the estimate for a gap at its end."
    if is_at_start and new.around.last_before != last_before:
        return "Readings before the period, at {}, have changed the estimate for its first gap."
    if old and new.leans_outside and _differ(old.around[2:], new.around[2:]):
        return "Gaps at {} take their rate from readings outside the period, which have changed."
    if new.from_upstream and move.month == 0 and gas_changed_before:
        return "An outage at {} takes its baseline from readings before the period, which changed."
    return None


def _differ(old: Sequence[float | None], new: Sequence[float | None]) -> bool:
    return any(differs(was or 0, now or 0) for was, now in zip(old, new, strict=True))


def _without_knock_on(ledger: Ledger, moves: Moves) -> list[Move]:
    """The unexplained moves, less the estimates that follow from an explained one.

    A gap takes its rate from its own point's other months, or from the points upstream.
    """

    def duct(move: Move) -> tuple[str | None, str]:
        point = ledger.gateway.points.get(move.point)
        return (point and (point.stack or point.abatement or point.tool)) or move.point, move.gas

    explained = set(map(duct, moves.explained))
    return [m for m in moves.unexplained if not (m.only_estimated and duct(m) in explained)]


def _last_resort(filing: Filing, unexplained: Sequence[Move]) -> Cause:
    where = f" at {listed(move.point for move in unexplained)}" if unexplained else ""
    if filing.software_version == fabtir.__version__:
        return Cause(kind="unknown", text=f"No record explains the change{where}.")
    return Cause(
        kind="upgrade",
        text=f"It was filed with fabtir {filing.software_version}. No record explains the "
        f"change{where}, which leaves the rules of {fabtir.__version__}; see its changelog.",
    )


def _abridged(causes: Sequence[Cause]) -> Iterator[Cause]:
    for kind in dict.fromkeys(cause.kind for cause in causes):
        own = [cause for cause in causes if cause.kind == kind]
        yield from own[:_MAX_OF_A_KIND]
        if len(own) > _MAX_OF_A_KIND:
            words = f"And {len(own) - _MAX_OF_A_KIND:,} more of the kind {kind}."
            yield Cause(kind=kind, text=words)
