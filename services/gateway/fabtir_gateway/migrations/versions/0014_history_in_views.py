"""Grafana's views by the ducting and rules of each time.

The gateway fills the tables when it starts, from the site's versions: see `storage/site_spans.py`.
"""

from alembic import op

revision = "0014"
down_revision = "0013"

_TABLES = """
CREATE TABLE gateway.placements (
    point text NOT NULL, start_at timestamptz NOT NULL, end_at timestamptz NOT NULL,
    kind text NOT NULL, tool text, abatement text, stack text,
    state text NOT NULL, version integer NOT NULL, rank integer NOT NULL,
    PRIMARY KEY (point, start_at)
);
CREATE TABLE gateway.sides (
    point text NOT NULL, start_at timestamptz NOT NULL, end_at timestamptz NOT NULL,
    abatement text NOT NULL, side text NOT NULL,
    points integer NOT NULL,  -- on both sides together
    PRIMARY KEY (point, start_at)
);
CREATE TABLE gateway.gas_rules (
    gas text NOT NULL, start_at timestamptz NOT NULL, end_at timestamptz NOT NULL,
    molar_mass_g_per_mol float8, gwp float8, non_detects text NOT NULL, expected boolean NOT NULL,
    PRIMARY KEY (gas, start_at)
);
CREATE VIEW views._sides AS SELECT * FROM gateway.sides
"""

# A gas at a point, for a time in which its place and its rules stay the same, and when another
# point counts it in this one's place: the rules of accounting/boundary.py.
_STAYS = """
CREATE VIEW gateway.stays AS
WITH seen AS (
    SELECT point, gas, min(first_at) AS first_at, max(last_at) AS last_at,
        sum(measured_s) > 0 AS measured, sum(detected_s) > 0 AS detected,
        max(last_at) = max(max(last_at)) OVER (PARTITION BY point) AS is_current
    FROM gateway.months GROUP BY 1, 2
), placed AS MATERIALIZED (
    SELECT *, CASE kind WHEN 'tool' THEN tool WHEN 'stack' THEN stack ELSE abatement END AS owner
    FROM gateway.placements WHERE state <> 'absent'
), pairs AS MATERIALIZED (
    SELECT own.point, own.start_at, way.role, other.point AS other,
        other.state = 'active' AS active, tstzrange(other.start_at, other.end_at) AS span,
        way.role = 'same' OR other.state = 'coming'
            AND (own.state, own.version) <> (other.state, other.version) AS from_first
    FROM placed own CROSS JOIN LATERAL (VALUES
        ('same', own.kind, own.owner),
        ('tool', 'tool', CASE WHEN own.kind = 'inlet' THEN own.tool END),
        ('downstream', 'inlet', CASE WHEN own.kind = 'tool' THEN own.abatement END),
        ('downstream', 'outlet', CASE WHEN own.kind IN ('tool', 'inlet') THEN own.abatement END),
        ('downstream', 'stack', CASE WHEN own.kind <> 'stack' THEN own.stack END)
    ) way(role, kind, owner)
    JOIN placed other ON other.kind = way.kind AND other.owner = way.owner
        AND other.start_at < own.end_at AND other.end_at > own.start_at
    WHERE way.role <> 'same' OR other.rank < own.rank
), paired AS MATERIALIZED (  -- or the planner pairs all streams of a gas first
    SELECT pairs.*, gas, first_at FROM pairs JOIN seen USING (point)
), covers AS (
    SELECT s.point, s.gas, s.start_at,
        range_agg(duty) FILTER (WHERE role <> 'tool') AS counted_downstream,
        range_agg(duty) FILTER (WHERE role <> 'downstream') AS counted_at_tool
    FROM paired s JOIN seen c ON c.point = s.other AND c.gas = s.gas AND c.measured
    CROSS JOIN LATERAL (SELECT s.span * tstzrange(
        CASE WHEN from_first OR c.first_at > s.first_at + interval '24 hours' THEN c.first_at END,
        CASE WHEN role = 'same' OR NOT (c.is_current AND s.active) THEN c.last_at END
    ) AS duty) duty
    GROUP BY 1, 2, 3
)
SELECT seen.point, seen.gas, p.kind, p.tool, p.abatement, p.stack, own.span,
    p.state <> 'absent' AND NOT coalesce(counted_downstream @> own.span, false) AS may_leave_fab,
    p.tool IS NOT NULL AND p.kind IN ('tool', 'inlet') AS may_leave_tool,
    coalesce(counted_downstream, '{}') AS counted_downstream,
    coalesce(counted_at_tool, '{}') AS counted_at_tool,
    g.molar_mass_g_per_mol, g.gwp, gases.fluorinated,
    CASE g.non_detects WHEN 'as_measured' THEN 1 ELSE 0 END AS share_of_value,
    CASE WHEN g.non_detects = 'half_limit'
        OR g.non_detects = 'subpart_i' AND (detected OR g.expected) THEN float8 '0.5' ELSE 0
    END AS share_of_limit
FROM seen JOIN gateway.placements p USING (point)
LEFT JOIN covers c ON (c.point, c.gas, c.start_at) = (seen.point, seen.gas, p.start_at)
LEFT JOIN gateway.gases ON gases.gas = seen.gas
LEFT JOIN gateway.gas_rules g
    ON g.gas = seen.gas AND g.start_at < p.end_at AND g.end_at > p.start_at
CROSS JOIN LATERAL (
    SELECT tstzrange(greatest(p.start_at, g.start_at), least(p.end_at, g.end_at)) AS span
) own
OFFSET 0
"""

# A row goes by its middle. `may_leave_fab` lets a query pass over a whole stay without its rows.
_SUMS = """
CREATE OR REPLACE VIEW views.{view} AS
SELECT {time} AS time, point, s.kind, s.tool, s.abatement, s.stack, gas,
    r.ppm_s / nullif(r.seen_s, 0) AS mean_ppm, r.ppm_min AS min_ppm, r.ppm_max AS max_ppm,
    r.seen_s AS valid_s, r.measured_s, r.suspect_s, r.invalid_s, r.up_s, r.down_s,
    m.kg AS measured_kg, m.kg * s.gwp AS measured_co2e_kg,
    sqrt(r.noise_mol2 + r.background_mol ^ 2) * s.molar_mass_g_per_mol / 1000 AS noise_kg,
    s.may_leave_fab AND NOT s.counted_downstream @> m.middle AS leaves_fab,
    s.may_leave_tool AND NOT s.counted_at_tool @> m.middle AS leaves_tool,
    r.marks & 4 > 0 AS modelled, r.marks & 8 > 0 AS simulated, r.marks & 2048 > 0 AS saturated,
    s.fluorinated,
    r.model_mol * s.molar_mass_g_per_mol / 1000 AS model_sigma_kg
FROM {rows}
CROSS JOIN LATERAL (
    SELECT r.first_at + (r.last_at - r.first_at) / 2 AS middle, s.molar_mass_g_per_mol / 1000 * (
        r.detected_mol + s.share_of_value * r.undetected_mol + s.share_of_limit * r.limit_mol
    ) AS kg
) m
WHERE s.span @> m.middle
"""
_TERMS = """
    first_at, last_at, ppm_s, ppm_min, ppm_max, seen_s, measured_s, suspect_s, invalid_s, up_s,
    down_s, detected_mol, undetected_mol, limit_mol, noise_mol2, background_mol, model_mol, marks
"""
# A day in which the site is edited, or another point takes over, is given as its hours.
_DAYS = f"""gateway.days d JOIN gateway.stays s USING (point, gas)
CROSS JOIN LATERAL (
    SELECT s.span && own.span AS touched, NOT s.span @> own.span
        OR (s.counted_downstream && own.span AND NOT s.counted_downstream @> own.span)
        OR (s.counted_at_tool && own.span AND NOT s.counted_at_tool @> own.span) AS split
    FROM (SELECT tstzrange(d.first_at, d.last_at) AS span) own
) day
CROSS JOIN LATERAL (
    SELECT {_TERMS} WHERE NOT day.split
    UNION ALL SELECT {_TERMS} FROM gateway.hours h
    WHERE day.split AND day.touched AND h.point = d.point AND h.gas = d.gas
        AND h.bucket >= d.bucket AND h.bucket < d.last_at
    OFFSET 0
) r"""

# Where a unit's points change within a step, each set of them weighs by the time that it measured.
_REMOVAL = """
CREATE OR REPLACE FUNCTION views.removal(
    start_at timestamptz, end_at timestamptz, step interval DEFAULT NULL
) RETURNS TABLE (
    "time" timestamptz, abatement text, gas text,
    inlet_kg_per_h float8, outlet_kg_per_h float8, dre float8
) LANGUAGE sql STABLE AS $$
    WITH by_point AS (
        SELECT coalesce(date_bin(step, r.time, 'epoch'), $1) AS time, r.abatement, gas,
            s.start_at AS since, side, points, sum(measured_s) AS measured_s,
            3600 * sum(measured_kg) / nullif(sum(measured_s), 0) AS kg_per_h,
            3600 * sum(noise_kg) / nullif(sum(measured_s), 0) AS noise_kg_per_h
        FROM views.sums($1, $2, step) r JOIN views._sides s USING (point, abatement)
        WHERE r.time >= s.start_at AND r.time < s.end_at
        GROUP BY 1, 2, 3, 4, 5, 6, point
    ), by_set AS (
        SELECT time, abatement, gas, max(measured_s) AS weight,
            sum(kg_per_h) FILTER (WHERE side = 'inlet') AS inlet,
            sum(kg_per_h) FILTER (WHERE side = 'outlet') AS outlet,
            sum(noise_kg_per_h) FILTER (WHERE side = 'inlet') AS noise
        FROM by_point GROUP BY 1, 2, 3, since HAVING count(kg_per_h) = max(points)
    )
    SELECT time, abatement, gas, inlet, outlet,
        CASE WHEN inlet > 10 * noise THEN 1 - outlet / inlet END
    FROM (
        SELECT time, abatement, gas, sum(weight * inlet) / sum(weight) AS inlet,
            sum(weight * outlet) / sum(weight) AS outlet, sum(weight * noise) / sum(weight) AS noise
        FROM by_set WHERE inlet + outlet IS NOT NULL GROUP BY 1, 2, 3
    ) both_sides
$$
"""


def upgrade() -> None:
    for statement in (*_TABLES.split(";"), _STAYS):
        op.execute(statement)
    for table in ("minutes", "hours"):
        rows = f"gateway.{table} r JOIN gateway.stays s USING (point, gas)"
        op.execute(_SUMS.format(view=table, time="r.bucket", rows=rows))
    op.execute(_SUMS.format(view="_days", time="d.bucket", rows=_DAYS))
    op.execute(_REMOVAL)
    op.execute("DROP VIEW gateway.streams")
