"""People's sessions, and deliveries that are for one recipient or are reminders."""

from alembic import op

revision = "0011"
down_revision = "0010"

_PEOPLE = """
CREATE TABLE gateway.sessions (
    id text PRIMARY KEY, sha256 bytea NOT NULL UNIQUE, name text NOT NULL,
    issuer text NOT NULL, client_id text NOT NULL, groups text[] NOT NULL,
    created_at timestamptz NOT NULL, expires_at timestamptz NOT NULL
);
ALTER TABLE gateway.deliveries ADD recipient text, ADD reminder integer NOT NULL DEFAULT 0
"""


def upgrade() -> None:
    for statement in _PEOPLE.split(";"):
        op.execute(statement)
