"""Finding the gaps that are too long to estimate.

A gap runs from one counted reading to the next, whatever the calendar or the range asked for. The
search reads a row a month for each series, and finer rows only where a long gap may lie.
"""

from collections.abc import Sequence
from datetime import timedelta

from sqlalchemy import text
from sqlalchemy.ext.asyncio import AsyncConnection

from fabtir_gateway.accounting import stretches
from fabtir_gateway.accounting.sums import GasSeries, Range

ByName = dict[tuple[str, str], list[Range]]  # by point and gas

_SPAN_S = "date_part('epoch', last_at - first_at)"
_LONGEST_DAY_S = 25 * 3600

# A row's first and last readings may be ones that do not count. This is the most by which those
# that do can lie further in: the time that its days leave open, and a day.
_SLACK_S = f"""
    CASE WHEN seen_s + invalid_s < measured_s + 1e-3 THEN 0
    ELSE {_SPAN_S} - measured_s - greatest(filled_s - {_LONGEST_DAY_S}, 0) END
"""

_MEASURED_MINUTES = """
    FROM gateway.minutes r WHERE r.point = g.point AND r.gas = g.gas AND r.measured_s > 0
"""

# The points at which some gas leaves two months in a row open for long enough, or skips a month.
# This takes a point's gases together, and spares the others the search below.
_SUSPECTS = text(f"""
    SELECT DISTINCT point FROM (
        SELECT point, gases <> lag(gases) OVER in_turn AS other_gases,
            date_part('epoch', last_at - min(first_at) OVER pair)
                - sum(watched_s) OVER pair AS open_s
        FROM (
            SELECT point, bucket, sum(hashtext(gas)) AS gases,  -- in whatever order they come
                min(measured_s + filled_s) AS watched_s,
                min(first_at) AS first_at, max(last_at) AS last_at
            FROM gateway.months WHERE point = ANY(:points) GROUP BY 1, 2
        ) months
        WINDOW in_turn AS (PARTITION BY point ORDER BY bucket), pair AS (in_turn ROWS 1 PRECEDING)
    ) pairs WHERE other_gases OR open_s + 2 * {_LONGEST_DAY_S} > :limit_s
""")

# `watched` has rows that hold no long gap, and a row of no length for each end of a series.
# `OFFSET 0` keeps the planner from reading every day.
_LONG_GAPS = text(f"""
    WITH series AS (
        SELECT * FROM unnest(
            CAST(:points AS text[]), CAST(:gases AS text[]),
            CAST(:firsts AS timestamptz[]), CAST(:lasts AS timestamptz[])
        ) AS s(point, gas, first_at, last_at)
    ), months AS (
        SELECT point, gas, bucket, first_at, last_at, {_SLACK_S} AS slack_s,
            {_SPAN_S} - measured_s - filled_s AS open_s
        FROM gateway.months WHERE measured_s > 0 AND point = ANY(:each_point)
    ), judged AS NOT MATERIALIZED (
        SELECT *, open_s + 2 * least(slack_s, {_LONGEST_DAY_S}) > :limit_s AS doubtful FROM months
    ), watched AS (
        SELECT point, gas, first_at, last_at, slack_s FROM judged WHERE NOT doubtful
        UNION ALL
        SELECT m.point, m.gas, d.* FROM judged m CROSS JOIN LATERAL (
            SELECT first_at, last_at, {_SLACK_S} FROM gateway.days r
            WHERE r.point = m.point AND r.gas = m.gas AND r.measured_s > 0
                AND r.bucket >= m.bucket AND r.bucket < m.last_at
            OFFSET 0
        ) d WHERE doubtful
        UNION ALL
        SELECT point, gas, edge, edge, 0 FROM series, unnest(ARRAY[first_at, last_at]) AS edge
    ), gaps AS (
        SELECT point, gas, lag(last_at) OVER in_turn AS start_at, first_at AS end_at,
            lag(slack_s) OVER in_turn AS start_slack_s, slack_s AS end_slack_s
        FROM watched WINDOW in_turn AS (
            PARTITION BY point COLLATE "C", gas COLLATE "C" ORDER BY first_at, last_at
        )
    )
    SELECT point, gas,
        CASE WHEN start_slack_s = 0 THEN start_at ELSE coalesce((
            SELECT last_at {_MEASURED_MINUTES} AND bucket < g.start_at ORDER BY bucket DESC LIMIT 1
        ), start_at) END,
        CASE WHEN end_slack_s = 0 THEN end_at ELSE coalesce((
            SELECT first_at {_MEASURED_MINUTES} AND bucket > g.end_at - interval '1 min'
            ORDER BY bucket LIMIT 1
        ), end_at) END
    FROM gaps g
    WHERE date_part('epoch', end_at - start_at) + start_slack_s + end_slack_s > :limit_s
    ORDER BY start_at
""")


async def find(
    connection: AsyncConnection, all_series: Sequence[GasSeries], limit: timedelta
) -> ByName:
    """The gaps of these series that are longer than `limit`, which must be a day or more.

    Where a gap begins or ends in a minute that also has readings that do not count, the rest of
    that minute is left out of it. Idle time does not count toward its length.
    """
    old_enough = [series for series in all_series if series.last - series.first > limit]
    if old_enough:
        points = list({series.point for series in old_enough})
        asked = {"points": points, "limit_s": limit.total_seconds()}
        suspects = set(await connection.scalars(_SUSPECTS, asked))
        old_enough = [series for series in old_enough if series.point in suspects]
    if not old_enough:
        return {}
    values = {
        "points": [series.point for series in old_enough],
        "gases": [series.gas for series in old_enough],
        "firsts": [series.first for series in old_enough],
        "lasts": [series.last for series in old_enough],
        "each_point": list({series.point for series in old_enough}),
        "limit_s": limit.total_seconds(),
    }
    found: ByName = {}
    for point, gas, start, end in await connection.execute(_LONG_GAPS, values):
        found.setdefault((point, gas), []).append((start, end))
    return longer_than(limit, found, old_enough)


def longer_than(limit: timedelta, gaps: ByName, all_series: Sequence[GasSeries]) -> ByName:
    """Those of these series' gaps that are longer than `limit` without their idle time."""
    idle = {series.point: series.idle for series in all_series}
    found: ByName = {}
    for (point, gas), own in gaps.items():
        for gap in own:
            running = stretches.without([gap], idle.get(point, ()))
            if stretches.seconds(running) > limit.total_seconds():
                found.setdefault((point, gas), []).append(gap)
    return found
