"""Process runs."""

from alembic import op

revision = "0002"
down_revision = "0001"

_RUNS = """
CREATE TABLE gateway.runs (
    number bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    start_at timestamptz NOT NULL, end_at timestamptz NOT NULL,
    tool text NOT NULL, id text NOT NULL, recipe text NOT NULL, process text NOT NULL, feed_kg jsonb NOT NULL,
    stored_at timestamptz NOT NULL, stored_by text NOT NULL,
    retired_at timestamptz, retired_by text, retired_reason text  -- a run that is replaced or withdrawn is kept
);
CREATE UNIQUE INDEX runs_by_id ON gateway.runs (tool, id) WHERE retired_at IS NULL;
CREATE INDEX runs_by_tool ON gateway.runs (tool, start_at) WHERE retired_at IS NULL;
CREATE INDEX runs_by_time ON gateway.runs (start_at, tool) WHERE retired_at IS NULL
"""


def upgrade() -> None:
    for statement in _RUNS.split(";"):
        op.execute(statement)
