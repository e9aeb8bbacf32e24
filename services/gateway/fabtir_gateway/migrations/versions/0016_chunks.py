"""The gateway takes compression over from TimescaleDB, and finds the latest samples by their time.

No row changes.
"""

from alembic import op

revision = "0016"
down_revision = "0015"

# It has no rows, and is only ever locked: see `storage.locks.begin_snapshot`.
_GUARD = "CREATE TABLE gateway.snapshot_guard (unused boolean)"

_REMOVE_POLICIES = """
DO $$ BEGIN
    IF to_regclass('timescaledb_information.jobs') IS NOT NULL THEN
        PERFORM remove_compression_policy(format('gateway.%I', hypertable_name))
        FROM (
            SELECT DISTINCT hypertable_name FROM timescaledb_information.jobs
            WHERE hypertable_schema = 'gateway' AND proc_name = 'policy_compression'
        ) policies;
    END IF;
END $$
"""

# Up to `most` of each point's latest samples that count. A search with no bounds would plan for
# every chunk, and lock it. So the first looks at the last two days, and any further ones around a
# silent point's last hour: a reading lasts a day at most, and a zone's hour 90 minutes.
#
# It has its owner's rights, since Grafana's role comes to it through a view.
_LATEST_SAMPLES = """
CREATE FUNCTION gateway.latest_samples(points text[], most integer) RETURNS SETOF gateway.readings
LANGUAGE plpgsql STABLE SECURITY DEFINER ROWS 200 SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    sample gateway.readings;
    silent text[] := points;
    quiet record;
BEGIN
    FOR sample IN
        SELECT * FROM gateway.samples_between(points, most, now() - interval '48 h', 'infinity')
    LOOP
        silent := array_remove(silent, sample.point);
        RETURN NEXT sample;
    END LOOP;
    FOR quiet IN
        SELECT date_bin('24 h', bucket, 'epoch') AS day, array_agg(id) AS ids
        FROM unnest(silent) AS id CROSS JOIN LATERAL (
            SELECT bucket FROM gateway.hours WHERE point = id ORDER BY bucket DESC LIMIT 1
        ) last GROUP BY 1
    LOOP
        RETURN QUERY SELECT * FROM gateway.samples_between(
            quiet.ids, most, quiet.day - interval '24 h', quiet.day + interval '26 h'
        );
    END LOOP;
END $$
"""

_SAMPLES_BETWEEN = """
CREATE FUNCTION gateway.samples_between(
    points text[], most integer, since timestamptz, before timestamptz
) RETURNS SETOF gateway.readings
LANGUAGE plpgsql STABLE SET plan_cache_mode = force_custom_plan AS $$ BEGIN
    RETURN QUERY SELECT r.* FROM unnest(points) AS p(id)
    LEFT JOIN gateway.horizons h ON h.point = p.id
    CROSS JOIN LATERAL (
        SELECT * FROM gateway.readings r
        WHERE r.point = p.id AND r.start_at >= since AND r.start_at < before
            AND r.purpose = 'sample' AND NOT r.superseded
            AND r.end_at > coalesce(h.condensed_until, '-infinity')
            AND NOT EXISTS (
                SELECT FROM gateway.withdrawals w
                WHERE w.point = r.point AND w.start_at < r.end_at AND w.end_at > r.start_at
                    AND w.id > coalesce(r.after_correction, 0)
                OFFSET 0
            )
        ORDER BY r.point DESC, r.start_at DESC, r.end_at DESC LIMIT most
    ) r;
END $$
"""

# As in `0007`, but for where `latest` comes from.
_DOUBTED_INSTRUMENTS = """
CREATE OR REPLACE VIEW gateway.doubted_instruments AS
WITH latest AS (
    SELECT r.point, r.instrument, end_at, flags, gases, marks,
        max(r.end_at) OVER (PARTITION BY r.point) AS newest_at
    FROM gateway.latest_samples(ARRAY(SELECT id FROM gateway.points WHERE active), 10) r
    JOIN gateway.points p ON p.id = r.point AND p.instrument = r.instrument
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


def upgrade() -> None:
    for statement in (
        _GUARD,
        _REMOVE_POLICIES,
        _SAMPLES_BETWEEN,
        _LATEST_SAMPLES,
        _DOUBTED_INSTRUMENTS,
    ):
        op.execute(statement)
