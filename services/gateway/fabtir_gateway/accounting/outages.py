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
_WEEK = "interval '180 hours'"  # and half a day, since the clocks may change
_FEWEST_DAYS = 5  # of the week before, to tell what is routine

# The days of the span `p`, with all gases together, which makes far fewer rows. `share` is the part
# of a day that was measured. A day is `plain` if it has no pause, and every gas carries on from the
# day before and into the next.
_DAYS = f"""
    SELECT *,
        coalesce(NOT doubtful AND carries_on AND lead(carries_on) OVER in_turn, false) AS plain
    FROM (
        SELECT bucket, gases, first_at, last_at,
            span_s - least_s > :pause_s AND (
                count(*) OVER week < {_FEWEST_DAYS}
                OR span_s - least_s / max(share) OVER week > 2 * :pause_s / 3
            ) AS doubtful,
            gases = lag(gases) OVER in_turn
                AND date_part('epoch', all_from - lag(all_until) OVER in_turn) <= :pause_s
                AS carries_on
        FROM (
            SELECT bucket, array_agg(gas) AS gases, min(measured_s) AS least_s,
                min(first_at) AS first_at, max(first_at) AS all_from,
                max(last_at) AS last_at, min(last_at) AS all_until,
                date_part('epoch', max(last_at) - min(first_at)) AS span_s,
                max(measured_s) / greatest(date_part('epoch', max(last_at) - min(first_at)), 86400)
                    AS share
            FROM gateway.days r
            WHERE r.point = p.point AND r.measured_s > 0
                AND r.bucket >= p.start_at - {_WEEK} AND r.bucket < p.end_at
            GROUP BY bucket
        ) days
        WINDOW in_turn AS (ORDER BY bucket),
            week AS (in_turn RANGE BETWEEN {_WEEK} PRECEDING AND interval '1 hour' PRECEDING)
    ) days WHERE bucket >= p.start_at WINDOW in_turn AS (ORDER BY bucket)
"""

# Each unbroken run of plain days, as one row for each gas.
_PLAIN_RUNS = """
    SELECT unnest(gases) AS gas, min(first_at) AS first_at, max(last_at) AS last_at FROM (
        SELECT *, count(*) FILTER (WHERE NOT plain) OVER (ORDER BY bucket) AS run FROM days
    ) numbered WHERE plain GROUP BY run, gases
"""

# The rows of one gas's day `s` that hold no long pause: its hours, or else their minutes.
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
        WITH days AS ({_DAYS}), by_gas AS (
            SELECT r.*, d.doubtful FROM days d CROSS JOIN LATERAL (
                SELECT point, gas, bucket, first_at, last_at FROM gateway.days
                WHERE point = p.point AND bucket = d.bucket AND measured_s > 0 AND gas = ANY(:gases)
                OFFSET 0
            ) r WHERE NOT d.plain
        ), watched AS (
            SELECT * FROM ({_PLAIN_RUNS}) runs WHERE gas = ANY(:gases)
            UNION ALL
            SELECT gas, first_at, last_at FROM by_gas WHERE NOT doubtful
            UNION ALL
            SELECT gas, parts.* FROM by_gas s, LATERAL ({_PARTS_OF_DAY}) parts WHERE doubtful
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

_WITH_READINGS = text("""
    SELECT s.start_at, s.end_at
    FROM unnest(CAST(:starts AS timestamptz[]), CAST(:ends AS timestamptz[])) AS s(start_at, end_at)
    CROSS JOIN LATERAL (
        SELECT FROM gateway.hours r
        WHERE r.point = ANY(:points) AND r.measured_s > 0
            AND r.bucket > s.start_at - interval '2 hours' AND r.bucket < s.end_at
            AND r.last_at > s.start_at + CAST(:margin AS interval)
            AND r.first_at < s.end_at - CAST(:margin AS interval)
        LIMIT 1
    ) found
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


async def with_readings(
    connection: AsyncConnection, points: Iterable[str], ranges: Iterable[Range], margin: timedelta
) -> set[Range]:
    """Those of `ranges` in which one of the points may have readings, `margin` from either end.

    It costs far less than `find`, and rules out the outages of a whole site.
    """
    starts, ends = zip(*ranges, strict=True)
    values = {"points": list(points), "starts": starts, "ends": ends, "margin": margin}
    return {(start, end) for start, end in await connection.execute(_WITH_READINGS, values)}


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
