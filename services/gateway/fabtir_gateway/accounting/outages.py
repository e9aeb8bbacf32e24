"""Finding when a point was not watched, and when an abatement unit was down.

A year of minutes is too much to read. So a day is searched only if it has less measured time than
the best of the week before it: gaps that every day has, for checks or a shared instrument's turns,
are routine. What is found for a time never depends on the range asked for.
"""

from collections.abc import Iterable, Sequence
from datetime import datetime, timedelta

from sqlalchemy import text
from sqlalchemy.ext.asyncio import AsyncConnection

from fabtir_gateway.accounting import stretches
from fabtir_gateway.accounting.long_gaps import ByName
from fabtir_gateway.accounting.sums import GasSeries, Range
from fabtir_gateway.calendar import EPOCH, FOREVER
from fabtir_gateway.storage.terms import SPANS, PointRange, rows_in_span, span_parameters

LONGEST_PAUSE = timedelta(days=1)
_MARGIN = timedelta(days=3)  # so the search's ends lie more than `LONGEST_PAUSE` from those asked
_SPAN_S = "date_part('epoch', r.last_at - r.first_at)"
_MEASURED = "r.point = s.point AND r.gas = s.gas AND r.measured_s > 0"
_OVER_A_DAY = "interval '26 hours'"
_FEWEST_DAYS = 5  # of the week before, to tell what is routine

# The days in a span. `share` is the most of a day that was measured in the week before.
_DAYS = f"""
    SELECT gas, bucket, first_at, last_at, span_s - measured_s > :pause_s AND (
        earlier_days < {_FEWEST_DAYS} OR span_s - measured_s / share > 2 * :pause_s / 3
    ) AS doubtful
    FROM (
        SELECT gas, bucket, first_at, last_at, measured_s, {_SPAN_S} AS span_s,
            count(*) OVER week AS earlier_days,
            max(measured_s / greatest({_SPAN_S}, 86400)) OVER week AS share
        FROM gateway.days r
        WHERE r.point = p.point AND r.measured_s > 0
            AND r.bucket >= p.start_at - interval '180 hours' AND r.bucket < p.end_at
        WINDOW week AS (
            PARTITION BY gas COLLATE "C" ORDER BY bucket
            RANGE BETWEEN interval '180 hours' PRECEDING AND interval '1 hour' PRECEDING
        )
    ) days WHERE bucket >= p.start_at
"""

# The rows of one such day `s` that hold no long pause: its hours, or else their minutes.
_PARTS_OF_DAY = f"""
    SELECT coalesce(m.first_at, h.first_at), coalesce(m.last_at, h.last_at) FROM (
        SELECT bucket, first_at, last_at, {_SPAN_S} - measured_s > :pause_s
            OR seen_s + invalid_s > measured_s + 1e-3 AS doubtful
        FROM gateway.hours r WHERE {_MEASURED} AND r.bucket >= s.bucket AND r.bucket < s.last_at
    ) h LEFT JOIN LATERAL (
        SELECT first_at, last_at FROM gateway.minutes r
        WHERE h.doubtful AND {_MEASURED} AND r.bucket >= h.bucket AND r.bucket < h.last_at
        OFFSET 0
    ) m ON true
"""

# `watched` also has the nearest day on either side of the span, or else the end of time. A row may
# begin or end with readings that do not count, so the minutes give each pause its true ends.
_PAUSES = text(f"""
    WITH {SPANS} SELECT s.point, s.gas,
        coalesce((
            SELECT last_at FROM gateway.minutes r WHERE {_MEASURED}
                AND r.bucket < s.start_at AND r.bucket > s.start_at - {_OVER_A_DAY}
            ORDER BY bucket DESC LIMIT 1
        ), s.start_at),
        coalesce((
            SELECT first_at FROM gateway.minutes r WHERE {_MEASURED}
                AND r.bucket > s.end_at - interval '1 min' AND r.bucket < s.end_at + {_OVER_A_DAY}
            ORDER BY bucket LIMIT 1
        ), s.end_at)
    FROM spans p CROSS JOIN LATERAL (
        WITH days AS (SELECT p.point, * FROM ({_DAYS}) d WHERE gas = ANY(:gases)), watched AS (
            SELECT gas, first_at, last_at FROM days WHERE NOT doubtful
            UNION ALL
            SELECT gas, parts.* FROM days s, LATERAL ({_PARTS_OF_DAY}) parts WHERE doubtful
            UNION ALL
            SELECT gas, edge, edge
            FROM (SELECT p.point, unnest(CAST(:gases AS text[])) AS gas) s, unnest(ARRAY[
                coalesce((
                    SELECT last_at FROM gateway.days r WHERE {_MEASURED} AND r.bucket < p.start_at
                    ORDER BY bucket DESC LIMIT 1
                ), :beginning),
                coalesce((
                    SELECT first_at FROM gateway.days r WHERE {_MEASURED} AND r.bucket >= p.end_at
                    ORDER BY bucket LIMIT 1
                ), :forever)
            ]) AS edge
        )
        SELECT p.point, gas, first_at AS end_at,
            lag(last_at) OVER (PARTITION BY gas COLLATE "C" ORDER BY first_at, last_at) AS start_at
        FROM watched
    ) s
    WHERE date_part('epoch', s.end_at - s.start_at) > :pause_s
""")

# Each minute, of the hours in which a point's unit was ever down.
_STATES = text(f"""
    WITH {SPANS} SELECT s.point, m.* FROM spans s
    CROSS JOIN LATERAL (
        SELECT bucket, max(last_at) AS last_at {rows_in_span("days")} AND down_s > 0 GROUP BY 1
    ) d
    CROSS JOIN LATERAL (
        SELECT bucket, max(last_at) AS last_at FROM gateway.hours r
        WHERE r.point = s.point AND r.bucket >= d.bucket AND r.bucket < d.last_at AND down_s > 0
        GROUP BY 1
    ) h
    CROSS JOIN LATERAL (
        SELECT min(first_at) AS first_at, max(last_at), max(down_s) > max(up_s)
        FROM gateway.minutes r
        WHERE r.point = s.point AND r.bucket >= h.bucket AND r.bucket < h.last_at GROUP BY bucket
    ) m
    ORDER BY s.point, m.first_at
""")


async def find(
    connection: AsyncConnection,
    all_series: Sequence[GasSeries],
    wanted: Iterable[Range],
    pause: timedelta,
) -> ByName:
    """The times of more than `pause` with no counted reading, that reach into `wanted`.

    Each is whole. That before a series' first counted reading starts at `EPOCH`, and that after its
    latest ends at `FOREVER`. `pause` must not exceed `LONGEST_PAUSE`.
    """
    wanted = stretches.union(wanted)
    found: ByName = {(series.point, series.gas): [] for series in all_series}
    spans = _spans({series.point for series in all_series}, wanted)
    if not spans:
        return found
    values = span_parameters(spans) | {
        "gases": list({series.gas for series in all_series}),
        "pause_s": pause.total_seconds(),
        "beginning": EPOCH,
        "forever": FOREVER,
    }
    for point, gas, start, end in await connection.execute(_PAUSES, values):
        if (point, gas) in found and stretches.common([(start, end)], wanted):
            found[point, gas].append((start, end))
    return {name: stretches.union(ranges) for name, ranges in found.items()}


async def downtimes(
    connection: AsyncConnection, points: Iterable[str], wanted: Iterable[Range], pause: timedelta
) -> dict[str, list[Range]]:
    """By point: when its samples said that its abatement unit was down, to the minute.

    The state lasts until the point's next sample, if that comes within `pause`.
    """
    spans = _spans(points, wanted)
    if not spans:
        return {}
    found: dict[str, list[Range]] = {}
    down_until: dict[str, datetime] = {}
    for point, start, end, is_down in await connection.execute(_STATES, span_parameters(spans)):
        since = down_until.pop(point, None)
        if since and start - since <= pause:
            found[point].append((since, start))
        if is_down:
            found.setdefault(point, []).append((start, end))
            down_until[point] = end
    return {point: stretches.union(ranges) for point, ranges in found.items()}


def _spans(points: Iterable[str], wanted: Iterable[Range]) -> list[PointRange]:
    widened = stretches.union((start - _MARGIN, end + _MARGIN) for start, end in wanted)
    return [PointRange(point, start, end, start) for point in points for start, end in widened]
