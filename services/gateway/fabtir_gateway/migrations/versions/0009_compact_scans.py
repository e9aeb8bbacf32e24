"""The compact form of every sample, and what share of its period a reprocessing job can change."""

from alembic import op

revision = "0009"
down_revision = "0008"

_TABLES = """
CREATE TABLE gateway.compact_scans (
    day date NOT NULL,  -- of its arrival, in UTC
    instrument text NOT NULL, scan_id text NOT NULL, background_id text,
    scan bytea NOT NULL,  -- the message as it travelled, which carries its own version
    PRIMARY KEY (instrument, scan_id)
);
ALTER TABLE gateway.compact_scans ALTER scan SET STORAGE EXTERNAL;
CREATE INDEX compact_scans_by_day ON gateway.compact_scans (instrument, day);
CREATE INDEX compact_scans_by_background ON gateway.compact_scans (instrument, background_id);
CREATE TABLE gateway.compact_days (  -- a row outlives its scans, to say that they expired
    first_at timestamptz NOT NULL, size_bytes bigint NOT NULL, day date NOT NULL,
    instrument text NOT NULL, expired boolean NOT NULL,
    PRIMARY KEY (instrument, day)
);
ALTER TABLE gateway.reprocessings ADD reach jsonb, ADD revised_compact bigint NOT NULL DEFAULT 0
"""


def upgrade() -> None:
    for statement in _TABLES.split(";"):
        op.execute(statement)
