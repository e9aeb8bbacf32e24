"""The views that Grafana reads. `docs/grafana.md` describes them."""

from alembic import op

revision = "0004"
down_revision = "0003"

_SITE = """
ALTER TABLE gateway.site ADD non_detects text NOT NULL DEFAULT 'as_measured';
ALTER TABLE gateway.gases ADD expected boolean NOT NULL DEFAULT false;  -- by Subpart I, even if never detected
ALTER TABLE gateway.gases ADD fluorinated boolean NOT NULL DEFAULT true;
CREATE SCHEMA IF NOT EXISTS views;
CREATE VIEW views.site AS SELECT name, timezone, rollup_timezone, gwp_set, non_detects FROM gateway.site;
CREATE VIEW views.points AS
SELECT id AS point, name, kind, tool, abatement, stack, instrument, active, CASE
    WHEN NOT active THEN NULL
    WHEN kind IN ('inlet', 'outlet') THEN kind
    -- With no inlet point, the tools' points stand in for it, if every tool has one.
    WHEN kind = 'tool' AND (
        SELECT count(*) FILTER (WHERE kind = 'inlet') = 0 AND count(*) FILTER (WHERE kind = 'tool')
            = (SELECT nullif(count(*), 0) FROM gateway.tools t WHERE t.active AND t.abatement = p.abatement)
        FROM gateway.points q WHERE q.active AND q.abatement = p.abatement
    ) THEN 'inlet'
END AS side
FROM gateway.points p
"""

# When another point counts a gas in this one's place: the rules of accounting/boundary.py.
_STREAMS = """
CREATE VIEW gateway.streams AS
WITH seen AS (
    SELECT point, gas, min(first_at) AS first_at, max(last_at) AS last_at, sum(measured_s) > 0 AS measured,
        sum(detected_s) > 0 AS detected, max(last_at) = max(max(last_at)) OVER (PARTITION BY point) AS is_current
    FROM gateway.months GROUP BY 1, 2
), pairs AS MATERIALIZED (
    SELECT own.id AS own, other.id AS other, other.kind, other.active FROM gateway.points own JOIN gateway.points other
        ON own.tool = other.tool AND own.kind = 'inlet' AND other.kind = 'tool'
    UNION ALL SELECT own.id, other.id, other.kind, other.active FROM gateway.points own JOIN gateway.points other
        ON own.abatement = other.abatement
        AND (own.kind, other.kind) IN (('tool', 'inlet'), ('tool', 'outlet'), ('inlet', 'outlet'))
    UNION ALL SELECT own.id, other.id, other.kind, other.active FROM gateway.points own JOIN gateway.points other
        ON own.stack = other.stack AND own.kind <> 'stack' AND other.kind = 'stack'
), paired AS MATERIALIZED (  -- or the planner pairs all streams of a gas first
    SELECT s.point, s.gas, s.first_at, other, kind, active FROM pairs JOIN seen s ON s.point = own
), covers AS (
    SELECT s.point, s.gas, s.kind = 'tool' AS at_tool, tstzrange(
        CASE WHEN c.first_at > s.first_at + interval '24 hours' THEN c.first_at END,
        CASE WHEN NOT (c.is_current AND s.active) THEN c.last_at END
    ) AS span
    FROM paired s JOIN seen c ON c.point = s.other AND c.gas = s.gas AND c.measured
)
SELECT point, gas, detected,
    coalesce(range_agg(span) FILTER (WHERE NOT at_tool), '{}') AS counted_downstream,
    coalesce(range_agg(span) FILTER (WHERE at_tool), '{}') AS counted_at_tool
FROM seen LEFT JOIN covers USING (point, gas) GROUP BY 1, 2, 3
"""

# The first half of leaves_fab lets a query pass over a whole stream without reading its rows.
_SUMS = """
CREATE VIEW views.{view} AS
SELECT {time} AS time, point, p.kind, p.tool, p.abatement, p.stack, gas,
    r.ppm_s / nullif(r.seen_s, 0) AS mean_ppm, r.ppm_min AS min_ppm, r.ppm_max AS max_ppm,
    r.seen_s AS valid_s, r.measured_s, r.suspect_s, r.invalid_s, r.up_s, r.down_s,
    m.kg AS measured_kg, m.kg * g.gwp AS measured_co2e_kg,
    sqrt(r.noise_mol2 + r.background_mol ^ 2) * g.molar_mass_g_per_mol / 1000 AS noise_kg,
    NOT s.counted_downstream @> tstzrange(NULL, NULL) AND NOT s.counted_downstream @> m.middle AS leaves_fab,
    p.tool IS NOT NULL AND p.kind IN ('tool', 'inlet') AND NOT s.counted_at_tool @> m.middle AS leaves_tool,
    r.marks & 4 > 0 AS modelled, r.marks & 8 > 0 AS simulated, r.marks & 2048 > 0 AS saturated, g.fluorinated
FROM {rows}
JOIN gateway.points p ON p.id = point
LEFT JOIN gateway.gases g USING (gas)
CROSS JOIN LATERAL (
    SELECT r.first_at + (r.last_at - r.first_at) / 2 AS middle, g.molar_mass_g_per_mol / 1000 * (
        r.detected_mol + CASE (SELECT non_detects FROM gateway.site)
            WHEN 'as_measured' THEN r.undetected_mol
            WHEN 'half_limit' THEN r.limit_mol / 2
            WHEN 'subpart_i' THEN CASE WHEN s.detected OR g.expected THEN r.limit_mol / 2 ELSE 0 END
            ELSE 0
        END
    ) AS kg
) m
"""
_USED = (
    *("first_at", "last_at", "ppm_s", "ppm_min", "ppm_max", "seen_s", "measured_s", "suspect_s", "invalid_s", "up_s"),
    *("down_s", "detected_mol", "undetected_mol", "limit_mol", "noise_mol2", "background_mol", "marks"),
)
# A day in which another point takes over is given as its hours.
_DAYS = f"""gateway.days d JOIN gateway.streams s USING (point, gas)
CROSS JOIN LATERAL (
    SELECT (s.counted_downstream && span AND NOT s.counted_downstream @> span)
        OR (s.counted_at_tool && span AND NOT s.counted_at_tool @> span) AS split
    FROM (SELECT tstzrange(d.first_at, d.last_at) AS span) own
) day
CROSS JOIN LATERAL (
    SELECT {", ".join(f"d.{name}" for name in _USED)} WHERE NOT day.split
    UNION ALL SELECT {", ".join(f"h.{name}" for name in _USED)} FROM gateway.hours h
    WHERE day.split AND h.point = d.point AND h.gas = d.gas AND h.bucket >= d.bucket AND h.bucket < d.last_at
    OFFSET 0
) r"""
# Where a day begins, up to the first whose sums are out of date. Stored ones, so that no time zone rule is needed.
_DAY_STARTS = """
CREATE VIEW views._day_starts AS SELECT point, bucket AS time FROM gateway.days
WHERE bucket <= (SELECT coalesce(min(day), 'infinity') FROM gateway.stale_days)
"""

_FUNCTIONS = """
CREATE FUNCTION views.sums(start_at timestamptz, end_at timestamptz, step interval DEFAULT NULL)
RETURNS SETOF views.minutes LANGUAGE sql STABLE AS $$
    WITH whole AS MATERIALIZED (
        SELECT least(low, end_at) AS low, CASE
            WHEN step < interval '1 hour' OR low > end_at THEN least(low, end_at)
            ELSE date_trunc('hour', end_at, rollup_timezone)
        END AS high
        FROM views.site, date_trunc('hour', start_at + interval '3599.999999 s', rollup_timezone) AS low
    ), days AS MATERIALIZED (
        SELECT coalesce(min(d.low), (SELECT high FROM whole)) AS low,
            coalesce(max(d.high), (SELECT high FROM whole)) AS high
        FROM whole, views.points p, LATERAL (
            SELECT min(time) AS low, max(time) AS high FROM views._day_starts
            WHERE point = p.point AND time BETWEEN whole.low AND whole.high
        ) d WHERE step IS NULL
    )
    SELECT * FROM views.minutes WHERE time >= start_at AND time < (SELECT low FROM whole)
    UNION ALL SELECT * FROM views.hours WHERE time >= (SELECT low FROM whole) AND time < (SELECT low FROM days)
    UNION ALL SELECT * FROM views._days
        WHERE step IS NULL AND time >= (SELECT low FROM days) AND time < (SELECT high FROM days)
    UNION ALL SELECT * FROM views.hours
        WHERE step IS NULL AND time >= (SELECT high FROM days) AND time < (SELECT high FROM whole)
    UNION ALL SELECT * FROM views.minutes WHERE time >= (SELECT high FROM whole) AND time < end_at
$$;
CREATE FUNCTION views.rates(start_at timestamptz, end_at timestamptz, step interval DEFAULT NULL)
RETURNS TABLE (
    "time" timestamptz, point text, tool text, abatement text, gas text, mean_ppm float8, max_ppm float8,
    kg_per_h float8, co2e_kg_per_h float8, noise_kg_per_h float8, leaves_fab boolean, leaves_tool boolean
) LANGUAGE sql STABLE AS $$
    SELECT coalesce(date_bin(step, time, 'epoch'), start_at), point, tool, abatement, gas,
        sum(mean_ppm * valid_s) / nullif(sum(valid_s), 0), max(max_ppm),
        3600 * sum(measured_kg) / nullif(sum(measured_s), 0),
        3600 * sum(measured_co2e_kg) / nullif(sum(measured_s), 0),
        3600 * sum(noise_kg) / nullif(sum(measured_s), 0), bool_and(leaves_fab), bool_and(leaves_tool)
    FROM views.sums(start_at, end_at, step) GROUP BY 1, 2, 3, 4, 5
$$;
CREATE FUNCTION views.removal(start_at timestamptz, end_at timestamptz, step interval DEFAULT NULL)
RETURNS TABLE ("time" timestamptz, abatement text, gas text, inlet_kg_per_h float8, outlet_kg_per_h float8, dre float8)
LANGUAGE sql STABLE AS $$
    WITH sides AS MATERIALIZED (
        SELECT point, side, count(*) OVER (PARTITION BY abatement) AS points FROM views.points WHERE side IS NOT NULL
    )
    SELECT time, abatement, gas, inlet, outlet, CASE WHEN inlet > 10 * noise THEN 1 - outlet / inlet END FROM (
        SELECT time, abatement, gas, sum(kg_per_h) FILTER (WHERE side = 'inlet') AS inlet,
            sum(kg_per_h) FILTER (WHERE side = 'outlet') AS outlet,
            sum(noise_kg_per_h) FILTER (WHERE side = 'inlet') AS noise
        FROM views.rates(start_at, end_at, step) JOIN sides USING (point)
        GROUP BY 1, 2, 3 HAVING count(kg_per_h) = max(points)
    ) both_sides WHERE inlet + outlet IS NOT NULL
$$
"""

_READINGS = """
CREATE VIEW views.scans AS
SELECT start_at AS time, end_at, instrument, scan_id, point, purpose, method, method_version, flags, archived,
    residual_ratio, CAST(details #>> '{diagnostics,light}' AS float8) AS light,
    CAST(details #>> '{diagnostics,noise_rms}' AS float8) AS noise_rms,
    CAST(details #>> '{diagnostics,stretch_ppm}' AS float8) AS stretch_ppm,
    CAST(details #>> '{cell,temperature_k}' AS float8) AS temperature_k,
    CAST(details #>> '{cell,pressure_kpa}' AS float8) AS pressure_kpa,
    date_part('epoch', stored_at - end_at) AS delay_s
FROM gateway.readings WHERE NOT superseded;
CREATE VIEW views.readings AS
SELECT r.start_at AS time, r.end_at, r.instrument, r.scan_id, r.point, r.purpose, g.gas,
    k.scale * g.ppm + k.offset_ppm AS ppm, k.scale * g.sigma_ppm AS sigma_ppm,
    k.scale * g.limit_ppm AS detection_limit_ppm,
    CASE WHEN g.marks & 1 > 0 OR v.invalid THEN 'invalid' WHEN g.marks & 2 > 0 OR v.marked THEN 'suspect'
        ELSE 'valid' END AS validity,
    g.marks & 4 > 0 AS modelled, g.marks & 8 > 0 AS simulated
FROM gateway.readings r
CROSS JOIN LATERAL (
    SELECT bool_or(state = 'invalid') AS invalid, count(*) > 0 AS marked,
        r.start_at + (r.end_at - r.start_at) / 2 AS middle
    FROM gateway.validity v
    WHERE v.instrument = r.instrument AND coalesce(v.end_at, 'infinity') > r.start_at AND v.start_at < r.end_at
) v
CROSS JOIN unnest(r.gases, r.ppm, r.sigma_ppm, r.limit_ppm, r.marks) AS g(gas, ppm, sigma_ppm, limit_ppm, marks)
LEFT JOIN gateway.calibrations c
    ON c.instrument = r.instrument AND c.gas = g.gas AND c.start_at <= v.middle AND c.until_at > v.middle
    AND g.marks & 1024 = 0  -- not reprocessed
CROSS JOIN LATERAL (
    SELECT coalesce(c.scale + c.scale_per_s * date_part('epoch', v.middle - c.start_at), 1) AS scale,
        coalesce(c.offset_ppm + c.offset_ppm_per_s * date_part('epoch', v.middle - c.start_at), 0) AS offset_ppm
) k
WHERE NOT r.superseded;
CREATE VIEW views.validity AS SELECT instrument, start_at, end_at, state, reason FROM gateway.validity;
CREATE VIEW views.runs AS
SELECT tool, id AS run, start_at, end_at, recipe, process, feed_kg FROM gateway.runs WHERE retired_at IS NULL
"""

_HEALTH = """
CREATE VIEW views.instruments AS
SELECT instrument, received_at AS heard_at, coalesce(received_at > now() - interval '30 s', false) AS online,
    heartbeat ->> 'state' AS state, heartbeat ->> 'driver' AS driver,
    CAST(heartbeat ->> 'last_scan_at' AS timestamptz) AS last_scan_at,
    date_part('epoch', CAST(heartbeat ->> 'at' AS timestamptz) - received_at) AS clock_lead_s,
    CAST(heartbeat ->> 'spool_depth' AS bigint) AS spool_depth, CAST(heartbeat ->> 'dropped' AS bigint) AS dropped,
    heartbeat ->> 'last_error' AS last_error
FROM (SELECT DISTINCT instrument FROM gateway.points WHERE active AND instrument IS NOT NULL) i
LEFT JOIN gateway.heartbeats USING (instrument);
CREATE VIEW views.alarms AS
SELECT id, kind, subject, severity, message, gas, instrument, raised_at, cleared_at, acknowledged_at
FROM gateway.alarms;
CREATE VIEW views.pipeline AS SELECT bucket AS time, stage, waiting, lag_s, discarded FROM gateway.pipeline_minutes;
CREATE VIEW views.losses AS SELECT cause, subject, count, last_at, detail FROM gateway.losses;
CREATE VIEW views.dead_letters AS SELECT at AS time, stage, source, instrument, cause FROM gateway.dead_letters
"""


def upgrade() -> None:
    sums = [
        _SUMS.format(view=table, time="r.bucket", rows=f"gateway.{table} r JOIN gateway.streams s USING (point, gas)")
        for table in ("minutes", "hours")
    ]
    sums += [_SUMS.format(view="_days", time="d.bucket", rows=_DAYS), _DAY_STARTS]
    for statement in ";".join((_SITE, _STREAMS, *sums, _FUNCTIONS, _READINGS, _HEALTH)).split(";"):
        op.execute(statement)
