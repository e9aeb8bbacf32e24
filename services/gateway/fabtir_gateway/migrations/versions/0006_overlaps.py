"""The readings that do not count because others stand for their time."""

from alembic import op

revision = "0006"
down_revision = "0005"

_OVERLAPS = """
CREATE TABLE gateway.overlaps (
    end_at timestamptz NOT NULL, instrument text NOT NULL, scan_id text NOT NULL,
    point text NOT NULL, stored_at timestamptz NOT NULL,
    PRIMARY KEY (end_at, instrument, scan_id)
);
CREATE INDEX overlaps_by_arrival ON gateway.overlaps (stored_at)
"""


def upgrade() -> None:
    for statement in _OVERLAPS.split(";"):
        op.execute(statement)
