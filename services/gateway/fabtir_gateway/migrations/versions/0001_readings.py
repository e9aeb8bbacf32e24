"""The site, readings, their rollups, keys and dead letters."""

from alembic import op
from sqlalchemy import text

revision = "0001"
down_revision = None

_SITE = """
CREATE TABLE gateway.site (
    single boolean PRIMARY KEY DEFAULT true CHECK (single),
    name text NOT NULL,
    timezone text NOT NULL,
    gwp_set text NOT NULL,
    rollup_timezone text NOT NULL  -- the zone at the first start, which the rollups keep for ever
);
CREATE TABLE gateway.tools (
    id text PRIMARY KEY, name text NOT NULL, abatement text, stack text, active boolean NOT NULL
);
CREATE TABLE gateway.points (
    id text PRIMARY KEY, name text NOT NULL, kind text NOT NULL,
    tool text, abatement text, stack text, instrument text, active boolean NOT NULL
);
CREATE TABLE gateway.gases (gas text PRIMARY KEY, molar_mass_g_per_mol float8, gwp float8);
CREATE TABLE gateway.heartbeats (
    instrument text PRIMARY KEY, received_at timestamptz NOT NULL, heartbeat jsonb NOT NULL
)
"""

_READINGS = """
CREATE TABLE gateway.readings (
    start_at timestamptz NOT NULL,
    end_at timestamptz NOT NULL,
    stored_at timestamptz NOT NULL,
    flow_mol_per_s float8,  -- on the same wet or dry basis as the concentrations
    flow_relative_uncertainty float8,
    residual_ratio float8,
    revision integer NOT NULL,
    superseded boolean NOT NULL,
    archived boolean NOT NULL,
    abatement_up boolean,
    instrument text NOT NULL,
    scan_id text NOT NULL,
    point text,
    purpose text NOT NULL,
    method text,
    method_version text,
    revision_reason text,
    flags text[] NOT NULL,
    gases text[] NOT NULL,  -- the arrays that follow run parallel to this one
    ppm float8[] NOT NULL,
    sigma_ppm float8[] NOT NULL,
    background_ppm float8[] NOT NULL,
    limit_ppm float8[] NOT NULL,
    reference_ppm float8[] NOT NULL,
    path_ppm float8[] NOT NULL,
    marks integer[] NOT NULL,
    details jsonb NOT NULL,
    PRIMARY KEY (start_at, instrument, scan_id, revision)
);
CREATE INDEX readings_by_point ON gateway.readings (point, start_at, end_at);
CREATE INDEX readings_not_samples ON gateway.readings (instrument, start_at) WHERE purpose <> 'sample';
CREATE INDEX readings_by_scan ON gateway.readings (instrument, scan_id);
CREATE TABLE gateway.feeds (
    point text NOT NULL,
    instrument text NOT NULL,
    longest interval NOT NULL,  -- how far back to look for a reading that reaches a given time
    PRIMARY KEY (point, instrument)
);
CREATE TABLE gateway.horizons (point text PRIMARY KEY, condensed_until timestamptz NOT NULL);
CREATE TABLE gateway.condensed (
    from_at timestamptz NOT NULL, to_at timestamptz NOT NULL,
    start_at timestamptz NOT NULL, end_at timestamptz NOT NULL,
    seconds float8 NOT NULL, flow_mol float8, flow_relative_uncertainty float8,
    ppm float8 NOT NULL, mean_ppm float8 NOT NULL, ppm_min float8 NOT NULL, ppm_max float8 NOT NULL,
    noise_ppm2_s2 float8 NOT NULL, noise_mol2 float8, rate2 float8,
    background_ppm float8, limit_ppm float8, reference_ppm float8, path_ppm float8,
    marks integer NOT NULL, detected boolean NOT NULL, abatement_up boolean,
    point text NOT NULL, instrument text NOT NULL, gas text NOT NULL
);
CREATE INDEX condensed_by_point ON gateway.condensed (point, from_at)
"""

_OVERLAY = """
CREATE TABLE gateway.validity_revisions (instrument text PRIMARY KEY, revision bigint NOT NULL);
CREATE TABLE gateway.validity (
    instrument text NOT NULL, start_at timestamptz NOT NULL, end_at timestamptz,
    state text NOT NULL, reason text NOT NULL
);
CREATE INDEX validity_by_end ON gateway.validity (instrument, coalesce(end_at, 'infinity'));
CREATE TABLE gateway.calibrations (
    instrument text NOT NULL, gas text NOT NULL, id text NOT NULL, revision bigint NOT NULL,
    start_at timestamptz NOT NULL, end_at timestamptz,
    until_at timestamptz NOT NULL,  -- its end or the next one's start, so that two never apply at once
    scale float8 NOT NULL, scale_per_s float8 NOT NULL, offset_ppm float8 NOT NULL, offset_ppm_per_s float8 NOT NULL,
    PRIMARY KEY (instrument, gas, id)
);
CREATE INDEX calibrations_by_end ON gateway.calibrations (until_at)
"""

_TERMS = """
    bucket timestamptz NOT NULL, first_at timestamptz NOT NULL, last_at timestamptz NOT NULL,
    measured_s float8 NOT NULL, suspect_s float8 NOT NULL, invalid_s float8 NOT NULL, detected_s float8 NOT NULL,
    up_s float8 NOT NULL, down_s float8 NOT NULL, flow_mol float8 NOT NULL,
    detected_mol float8 NOT NULL, undetected_mol float8 NOT NULL, limit_mol float8 NOT NULL,
    noise_mol2 float8 NOT NULL, background_mol float8 NOT NULL, reference_mol float8 NOT NULL, path_mol float8 NOT NULL,
    flow_error_mol float8 NOT NULL, rate2 float8 NOT NULL,
    seen_s float8 NOT NULL, ppm_s float8 NOT NULL, noise_ppm2_s2 float8 NOT NULL, background_ppm_s float8 NOT NULL,
    ppm_min float8, ppm_max float8, marks integer NOT NULL, point text NOT NULL, gas text NOT NULL
"""
_FILLS = """
    filled_s float8 NOT NULL, filled_s2 float8 NOT NULL,
    filled_detected_mol float8 NOT NULL, filled_undetected_mol float8 NOT NULL, filled_limit_mol float8 NOT NULL
"""
# The room left in each page lets the constant updates of the newest rows leave the index alone.
_ROLLUPS = f"""
CREATE TABLE gateway.minutes ({_TERMS}, PRIMARY KEY (point, bucket, gas)) WITH (fillfactor = 80);
CREATE TABLE gateway.hours ({_TERMS}, PRIMARY KEY (point, bucket, gas)) WITH (fillfactor = 80);
CREATE TABLE gateway.days ({_FILLS}, {_TERMS}, PRIMARY KEY (point, bucket, gas));
CREATE TABLE gateway.months ({_FILLS}, {_TERMS}, PRIMARY KEY (point, bucket, gas));
CREATE TABLE gateway.stale_days (point text NOT NULL, day timestamptz NOT NULL);
CREATE TABLE gateway.stale_hours (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY, point text NOT NULL, hour timestamptz NOT NULL
);
CREATE INDEX stale_hours_by_point ON gateway.stale_hours (point, hour)
"""

_OTHERS = """
CREATE TABLE gateway.keys (
    id text PRIMARY KEY, name text NOT NULL, scope text NOT NULL, sha256 bytea NOT NULL UNIQUE,
    created_at timestamptz NOT NULL, created_by text NOT NULL, revoked_at timestamptz
);
CREATE TABLE gateway.audit_outbox (id text PRIMARY KEY, entry bytea NOT NULL);
CREATE TABLE gateway.dead_letters (
    id text PRIMARY KEY, at timestamptz NOT NULL, stage text NOT NULL, source text NOT NULL, cause text NOT NULL,
    instrument text, scan_id text, size_bytes integer NOT NULL, payload bytea
);
CREATE INDEX dead_letters_by_time ON gateway.dead_letters (at, id)
"""

# Table -> its time column, days in a chunk, and how to segment and order it when compressed.
_HYPERTABLES = {
    "readings": ("start_at", 1, "point, instrument", "start_at, scan_id, revision"),
    "minutes": ("bucket", 7, "point, gas", "bucket"),
    "condensed": ("from_at", 7, "point, gas", "from_at"),
}


def upgrade() -> None:
    for statement in ";".join((_SITE, _READINGS, _OVERLAY, _ROLLUPS, _OTHERS)).split(";"):
        op.execute(statement)
    if "timescaledb" in _setting("shared_preload_libraries") or _setting("timescaledb.license"):
        _add_hypertables()


def _setting(name: str) -> str:
    # pg_settings hides what the role may not read, where current_setting() would fail.
    query = text("SELECT setting FROM pg_settings WHERE name = :name")
    return str(op.get_bind().scalar(query, {"name": name}) or "")


def _add_hypertables() -> None:
    op.execute("CREATE EXTENSION IF NOT EXISTS timescaledb")
    for table, (time, days, segments, order) in _HYPERTABLES.items():
        op.execute(
            f"SELECT create_hypertable('gateway.{table}', '{time}', "
            f"chunk_time_interval => interval '{days} days', create_default_indexes => false)"
        )
        if _setting("timescaledb.license") == "timescale":
            op.execute(
                f"ALTER TABLE gateway.{table} SET (timescaledb.compress, "
                f"timescaledb.compress_segmentby = '{segments}', timescaledb.compress_orderby = '{order}')"
            )
            # Past the 14 days for which NATS can replay a result.
            op.execute(f"SELECT add_compression_policy('gateway.{table}', interval '15 days')")
