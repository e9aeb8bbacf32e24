"""Closed periods, their filings, and a count of the readings that came after those."""

from alembic import op

revision = "0012"
down_revision = "0011"

_PERIODS = """
CREATE TABLE gateway.periods (
    period text PRIMARY KEY, start_at timestamptz NOT NULL, end_at timestamptz NOT NULL,
    compared_at timestamptz, comparison jsonb  -- the latest, for the view
);
CREATE TABLE gateway.filings (
    period text NOT NULL REFERENCES gateway.periods, number integer NOT NULL,
    filing text NOT NULL, evidence text NOT NULL,  -- JSON, kept to the byte
    PRIMARY KEY (period, number)
);
CREATE TABLE gateway.late_readings (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    period text NOT NULL, point text NOT NULL,
    reason text,  -- of a revision. Null for a new reading
    count integer NOT NULL, start_at timestamptz NOT NULL, end_at timestamptz NOT NULL
);
CREATE VIEW views.closed_periods AS
SELECT p.period, start_at, end_at, c.*, (
    SELECT string_agg(cause ->> 'text', ' ') FROM jsonb_array_elements(comparison -> 'causes') cause
) AS causes, compared_at
FROM gateway.periods p, jsonb_to_record(comparison) AS c(
    filing integer, filed_at timestamptz, filed_by text, state text, gwp_set text,
    filed_fluorinated_co2e_kg float8, present_fluorinated_co2e_kg float8,
    filed_co2e_kg float8, present_co2e_kg float8
) WHERE comparison IS NOT NULL
"""


def upgrade() -> None:
    for statement in _PERIODS.split(";"):
        op.execute(statement)
