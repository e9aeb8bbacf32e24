"""The model's uncertainty, flags and each instrument's validity in Grafana's views.

A view can gain columns only by being stated anew. Those of `0004` stay as they were, in order.
"""

from alembic import op

revision = "0007"
down_revision = "0006"

_SUMS = """
CREATE OR REPLACE VIEW views.{view} AS
SELECT {time} AS time, point, p.kind, p.tool, p.abatement, p.stack, gas,
    r.ppm_s / nullif(r.seen_s, 0) AS mean_ppm, r.ppm_min AS min_ppm, r.ppm_max AS max_ppm,
    r.seen_s AS valid_s, r.measured_s, r.suspect_s, r.invalid_s, r.up_s, r.down_s,
    m.kg AS measured_kg, m.kg * g.gwp AS measured_co2e_kg,
    sqrt(r.noise_mol2 + r.background_mol ^ 2) * g.molar_mass_g_per_mol / 1000 AS noise_kg,
    NOT s.counted_downstream @> tstzrange(NULL, NULL) AND NOT s.counted_downstream @> m.middle
        AS leaves_fab,
    p.tool IS NOT NULL AND p.kind IN ('tool', 'inlet') AND NOT s.counted_at_tool @> m.middle
        AS leaves_tool,
    r.marks & 4 > 0 AS modelled, r.marks & 8 > 0 AS simulated, r.marks & 2048 > 0 AS saturated,
    g.fluorinated,
    r.model_mol * g.molar_mass_g_per_mol / 1000 AS model_sigma_kg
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
_TERMS = """
    first_at, last_at, ppm_s, ppm_min, ppm_max, seen_s, measured_s, suspect_s, invalid_s, up_s,
    down_s, detected_mol, undetected_mol, limit_mol, noise_mol2, background_mol, model_mol, marks
"""
# A day in which another point takes over is given as its hours.
_DAYS = f"""gateway.days d JOIN gateway.streams s USING (point, gas)
CROSS JOIN LATERAL (
    SELECT (s.counted_downstream && span AND NOT s.counted_downstream @> span)
        OR (s.counted_at_tool && span AND NOT s.counted_at_tool @> span) AS split
    FROM (SELECT tstzrange(d.first_at, d.last_at) AS span) own
) day
CROSS JOIN LATERAL (
    SELECT {_TERMS} WHERE NOT day.split
    UNION ALL SELECT {_TERMS} FROM gateway.hours h
    WHERE day.split AND h.point = d.point AND h.gas = d.gas
        AND h.bucket >= d.bucket AND h.bucket < d.last_at
    OFFSET 0
) r"""

# A JSON list as an array. Null for anything else.
_TEXTS = """
CREATE FUNCTION views._texts(list jsonb) RETURNS text[] LANGUAGE sql IMMUTABLE AS $$
    SELECT CASE jsonb_typeof(list) WHEN 'array'
        THEN ARRAY(SELECT jsonb_array_elements_text(list)) END
$$
"""

_SCANS = """
CREATE OR REPLACE VIEW views.scans AS
SELECT start_at AS time, end_at, instrument, scan_id, point, purpose, method, method_version, flags,
    archived, residual_ratio,
    CAST(details #>> '{diagnostics,light}' AS float8) AS light,
    CAST(details #>> '{diagnostics,noise_rms}' AS float8) AS noise_rms,
    CAST(details #>> '{diagnostics,stretch_ppm}' AS float8) AS stretch_ppm,
    CAST(details #>> '{cell,temperature_k}' AS float8) AS temperature_k,
    CAST(details #>> '{cell,pressure_kpa}' AS float8) AS pressure_kpa,
    date_part('epoch', stored_at - end_at) AS delay_s,
    views._texts(details -> 'scan_flags') AS scan_flags
FROM gateway.readings WHERE NOT superseded
"""

_READINGS = """
CREATE OR REPLACE VIEW views.readings AS
SELECT r.start_at AS time, r.end_at, r.instrument, r.scan_id, r.point, r.purpose, g.gas,
    k.scale * g.ppm + k.offset_ppm AS ppm, k.scale * g.sigma_ppm AS sigma_ppm,
    k.scale * g.limit_ppm AS detection_limit_ppm,
    CASE WHEN g.marks & 1 > 0 OR v.invalid THEN 'invalid'
        WHEN g.marks & 2 > 0 OR v.marked THEN 'suspect'
        ELSE 'valid' END AS validity,
    g.marks & 4 > 0 AS modelled, g.marks & 8 > 0 AS simulated,
    k.scale * g.model_ppm AS model_sigma_ppm,
    coalesce(views._texts(r.details -> 'gas_flags' -> g.gas), '{}') AS gas_flags
FROM gateway.readings r
CROSS JOIN LATERAL (
    SELECT bool_or(state = 'invalid') AS invalid, count(*) > 0 AS marked,
        r.start_at + (r.end_at - r.start_at) / 2 AS middle
    FROM gateway.validity v
    WHERE v.instrument = r.instrument
        AND coalesce(v.end_at, 'infinity') > r.start_at AND v.start_at < r.end_at
) v
CROSS JOIN unnest(r.gases, r.ppm, r.sigma_ppm, r.limit_ppm, r.model_ppm, r.marks)
    AS g(gas, ppm, sigma_ppm, limit_ppm, model_ppm, marks)
LEFT JOIN gateway.calibrations c
    ON c.instrument = r.instrument AND c.gas = g.gas
    AND c.start_at <= v.middle AND c.until_at > v.middle
    AND g.marks & 1024 = 0  -- not reprocessed
CROSS JOIN LATERAL (SELECT date_part('epoch', v.middle - c.start_at) AS seconds) since
CROSS JOIN LATERAL (
    SELECT coalesce(c.scale + c.scale_per_s * since.seconds, 1) AS scale,
        coalesce(c.offset_ppm + c.offset_ppm_per_s * since.seconds, 0) AS offset_ppm
) k
WHERE NOT r.superseded
"""

# An instrument is in doubt if, at one of its points, a gas is marked invalid (1) or suspect (2) in
# all of the latest samples: ten, so that a passing flag does not count, or those of the last minute
# if scans are slow. Water and CO2 count only where there is no other gas.
_DOUBTED_INSTRUMENTS = """
CREATE VIEW gateway.doubted_instruments AS
WITH latest AS (
    SELECT r.*, max(r.end_at) OVER (PARTITION BY r.point) AS newest_at
    FROM gateway.points p JOIN gateway.feeds f ON f.point = p.id AND f.instrument = p.instrument
    CROSS JOIN LATERAL (
        SELECT point, instrument, end_at, flags, gases, marks FROM gateway.readings
        WHERE point = p.id AND purpose = 'sample' AND NOT superseded
        ORDER BY point DESC, start_at DESC LIMIT 10
    ) r
    WHERE p.active AND r.instrument = p.instrument
), of_gases AS (
    SELECT instrument, point, gas,
        bool_and(g.marks & 3 > 0) AS doubted, bool_and(g.marks & 1 > 0) AS invalid,
        max(array_to_string(flags, ', ')) FILTER (WHERE end_at = newest_at) AS flags
    FROM latest r CROSS JOIN unnest(r.gases, r.marks) AS g(gas, marks)
    WHERE end_at > newest_at - interval '1 min'
        AND (gas NOT IN ('H2O', 'CO2') OR r.gases <@ ARRAY['H2O', 'CO2'])
    GROUP BY 1, 2, 3 HAVING max(end_at) = max(newest_at)
), of_points AS (
    SELECT instrument, point, bool_and(invalid) AS invalid, max(flags) AS flags,
        string_agg(gas, ', ' ORDER BY gas) FILTER (WHERE doubted) AS gases
    FROM of_gases GROUP BY 1, 2
)
SELECT instrument, CASE WHEN bool_and(invalid) THEN 'invalid' ELSE 'suspect' END AS state,
    'the latest readings are all in doubt: ' || string_agg(
        gases || ' at ' || point || coalesce(' (' || nullif(flags, '') || ')', ''),
        '; ' ORDER BY point
    ) AS reason
FROM of_points GROUP BY 1 HAVING count(gases) > 0
"""

# Its validity is the worst of the periods that hold now and of its latest readings. A period's
# reason goes first, as in the API.
_INSTRUMENTS = """
CREATE OR REPLACE VIEW views.instruments AS
SELECT instrument, received_at AS heard_at,
    coalesce(received_at > now() - interval '30 s', false) AS online,
    heartbeat ->> 'state' AS state, heartbeat ->> 'driver' AS driver,
    CAST(heartbeat ->> 'last_scan_at' AS timestamptz) AS last_scan_at,
    date_part('epoch', CAST(heartbeat ->> 'at' AS timestamptz) - received_at) AS clock_lead_s,
    CAST(heartbeat ->> 'spool_depth' AS bigint) AS spool_depth,
    CAST(heartbeat ->> 'dropped' AS bigint) AS dropped,
    heartbeat ->> 'last_error' AS last_error,
    coalesce(worst.state, 'valid') AS validity, worst.reason AS validity_reason
FROM (SELECT DISTINCT instrument FROM gateway.points WHERE active AND instrument IS NOT NULL) i
LEFT JOIN gateway.heartbeats USING (instrument)
LEFT JOIN (
    SELECT DISTINCT ON (instrument) instrument, state, reason FROM (
        SELECT instrument, state, reason, start_at FROM gateway.validity
        WHERE start_at <= now() AND coalesce(end_at, 'infinity') > now()
        UNION ALL SELECT instrument, state, reason, 'infinity' FROM gateway.doubted_instruments
    ) causes ORDER BY instrument, state = 'invalid' DESC, start_at
) worst USING (instrument)
"""


def upgrade() -> None:
    for table in ("minutes", "hours"):
        rows = f"gateway.{table} r JOIN gateway.streams s USING (point, gas)"
        op.execute(_SUMS.format(view=table, time="r.bucket", rows=rows))
    op.execute(_SUMS.format(view="_days", time="d.bucket", rows=_DAYS))
    for statement in (_TEXTS, _SCANS, _READINGS, _DOUBTED_INSTRUMENTS, _INSTRUMENTS):
        op.execute(statement)
