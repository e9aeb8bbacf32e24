"""The versions of the site file. The gateway stores the first when it next starts."""

from alembic import op

revision = "0010"
down_revision = "0009"

# As `json`, which keeps the order of keys and takes any text.
_VERSIONS = """
CREATE TABLE gateway.site_versions (
    number integer PRIMARY KEY,
    start_at timestamptz,  -- null for the first, which holds for all earlier time
    stored_at timestamptz NOT NULL,
    author text NOT NULL,
    reason text,
    replaces integer,
    differences text[] NOT NULL,
    edits json NOT NULL,  -- see history/facts.py
    read_until json NOT NULL,
    content json NOT NULL
)
"""


def upgrade() -> None:
    op.execute(_VERSIONS)
