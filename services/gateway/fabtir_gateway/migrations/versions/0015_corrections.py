"""Corrections, what they come to, and their place in the sums and in Grafana's views.

Older rows hold null or zero in the new columns, so their totals stay as they were.
"""

from alembic import op

revision = "0015"
down_revision = "0014"

# `corrections` and `true_flows` are the record, and only grow. The other three hold what is in
# force, in the form in which the sums need it.
_TABLES = """
CREATE TABLE gateway.corrections (
    id integer PRIMARY KEY, kind text NOT NULL, point text NOT NULL,
    start_at timestamptz NOT NULL, end_at timestamptz NOT NULL,
    summary text NOT NULL, reason text NOT NULL, author text NOT NULL, made_at timestamptz NOT NULL,
    gas text, factor float8, water_fraction float8, undoes integer UNIQUE
);
CREATE TABLE gateway.true_flows (
    correction integer NOT NULL REFERENCES gateway.corrections,
    start_at timestamptz NOT NULL, end_at timestamptz NOT NULL, flow jsonb NOT NULL,
    PRIMARY KEY (correction, start_at)
);
CREATE TABLE gateway.adjustments (
    point text NOT NULL, start_at timestamptz NOT NULL, end_at timestamptz NOT NULL,
    corrections integer[] NOT NULL, factor float8 NOT NULL, gas_factors jsonb NOT NULL,
    idle boolean NOT NULL, flow jsonb, water_fraction float8,
    mol_per_s float8, is_dry boolean, flow_uncertainty float8,  -- of that flow
    PRIMARY KEY (point, end_at)
);
CREATE TABLE gateway.withdrawals (
    id integer PRIMARY KEY REFERENCES gateway.corrections, point text NOT NULL,
    start_at timestamptz NOT NULL, end_at timestamptz NOT NULL,
    first_at timestamptz NOT NULL, last_at timestamptz NOT NULL,  -- of its readings
    retakes integer NOT NULL DEFAULT 0,  -- how often its input was asked for again
    why_final text  -- it cannot be undone
);
CREATE INDEX withdrawals_by_point ON gateway.withdrawals (point);
CREATE TABLE gateway.idle_times (point text PRIMARY KEY, idle tstzmultirange NOT NULL);
ALTER TABLE gateway.readings ADD after_correction integer;  -- the latest when it was stored
ALTER TABLE gateway.condensed ADD after_correction integer;
ALTER TABLE gateway.condensed ADD is_dry boolean;
ALTER TABLE gateway.condensed ADD water_fraction float8;
CREATE FUNCTION gateway.seconds_in(times tstzmultirange) RETURNS float8 LANGUAGE sql IMMUTABLE AS $$
    SELECT coalesce(sum(date_part('epoch', upper(part) - lower(part))), 0) FROM unnest(times) part
$$
"""

# As `unnest`, from which the planner expects 100 rows, and so sorts what it had better hash.
_RANGES_IN = """
CREATE FUNCTION gateway.ranges_in(times tstzmultirange) RETURNS SETOF tstzrange
LANGUAGE plpgsql IMMUTABLE ROWS 1 AS $$ BEGIN RETURN QUERY SELECT unnest(times); END $$
"""

_COUNTS = """NOT r.superseded AND NOT EXISTS (
    SELECT FROM gateway.withdrawals w
    WHERE w.point = r.point AND w.start_at < r.end_at AND w.end_at > r.start_at
        AND w.id > coalesce(r.after_correction, 0) AND r.purpose IN ('sample', 'purge')
)"""

_SCANS = f"""
CREATE OR REPLACE VIEW views.scans AS
SELECT start_at AS time, end_at, instrument, scan_id, point, purpose, method, method_version, flags,
    archived, residual_ratio, CAST(details #>> '{{diagnostics,light}}' AS float8) AS light,
    CAST(details #>> '{{diagnostics,noise_rms}}' AS float8) AS noise_rms,
    CAST(details #>> '{{diagnostics,stretch_ppm}}' AS float8) AS stretch_ppm,
    CAST(details #>> '{{cell,temperature_k}}' AS float8) AS temperature_k,
    CAST(details #>> '{{cell,pressure_kpa}}' AS float8) AS pressure_kpa,
    date_part('epoch', stored_at - end_at) AS delay_s,
    views._texts(details -> 'scan_flags') AS scan_flags
FROM gateway.readings r WHERE {_COUNTS}
"""

_READINGS = f"""
CREATE OR REPLACE VIEW views.readings AS
SELECT r.start_at AS time, r.end_at, r.instrument, r.scan_id, r.point, r.purpose, g.gas,
    k.scale * g.ppm + k.offset_ppm AS ppm, k.scale * g.sigma_ppm AS sigma_ppm,
    k.scale * g.limit_ppm AS detection_limit_ppm,
    CASE WHEN g.marks & 1 > 0 OR v.invalid THEN 'invalid'
        WHEN g.marks & 2 > 0 OR v.marked THEN 'suspect'
        ELSE 'valid' END AS validity,
    g.marks & 4 > 0 AS modelled, g.marks & 8 > 0 AS simulated,
    k.scale * g.model_ppm AS model_sigma_ppm,
    coalesce(views._texts(r.details -> 'gas_flags' -> g.gas), '{{}}') AS gas_flags,
    coalesce(a.corrections, '{{}}') AS corrections
FROM gateway.readings r
CROSS JOIN LATERAL (
    SELECT bool_or(state = 'invalid') AS invalid, count(*) > 0 AS marked,
        r.start_at + (r.end_at - r.start_at) / 2 AS middle
    FROM gateway.validity v
    WHERE v.instrument = r.instrument
        AND coalesce(v.end_at, 'infinity') > r.start_at AND v.start_at < r.end_at
) v
LEFT JOIN LATERAL (
    SELECT * FROM gateway.adjustments WHERE point = r.point AND end_at > v.middle
    ORDER BY end_at LIMIT 1
) a ON a.start_at <= v.middle AND r.purpose = 'sample'
CROSS JOIN unnest(r.gases, r.ppm, r.sigma_ppm, r.limit_ppm, r.model_ppm, r.marks)
    AS g(gas, ppm, sigma_ppm, limit_ppm, model_ppm, marks)
LEFT JOIN gateway.calibrations c
    ON c.instrument = r.instrument AND c.gas = g.gas
    AND c.start_at <= v.middle AND c.until_at > v.middle
    AND g.marks & 1024 = 0  -- not reprocessed
CROSS JOIN LATERAL (
    SELECT date_part('epoch', v.middle - c.start_at) AS seconds,
        coalesce(a.factor, 1) * coalesce(CAST(a.gas_factors ->> g.gas AS float8), 1) AS factor
) x
CROSS JOIN LATERAL (
    SELECT x.factor * coalesce(c.scale + c.scale_per_s * x.seconds, 1) AS scale,
        x.factor * coalesce(c.offset_ppm + c.offset_ppm_per_s * x.seconds, 0) AS offset_ppm
) k
WHERE {_COUNTS}
"""

_CORRECTIONS = """
CREATE VIEW views.corrections AS
SELECT c.id, c.kind, c.point, c.start_at, c.end_at, c.summary, c.reason, c.author, c.made_at,
    c.undoes, undoing.id AS undone_by
FROM gateway.corrections c LEFT JOIN gateway.corrections undoing ON undoing.undoes = c.id
"""


def upgrade() -> None:
    for statement in (*_TABLES.split(";"), _RANGES_IN, _SCANS, _READINGS, _CORRECTIONS):
        op.execute(statement)
    for table in ("minutes", "hours", "days", "months"):
        op.execute(f"ALTER TABLE gateway.{table} ADD measured_idle_s float8 NOT NULL DEFAULT 0")
