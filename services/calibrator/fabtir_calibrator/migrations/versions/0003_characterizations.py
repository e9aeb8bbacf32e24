"""Each instrument's characterizations, and activations that hold for one instrument."""

from alembic import op

revision = "0003"
down_revision = "0002"

_STATEMENTS = """
ALTER TABLE calibrator.activation ADD COLUMN instrument text;
CREATE TABLE calibrator.characterization (
    number bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    instrument text NOT NULL, actor text NOT NULL, requested_at timestamptz NOT NULL,
    start timestamptz NOT NULL, "end" timestamptz NOT NULL,
    outcome text NOT NULL, summary text NOT NULL,
    method text, base_version text, draft_version text,
    scans integer NOT NULL DEFAULT 0, scanned_at timestamptz,
    simulated boolean NOT NULL DEFAULT false,
    traits jsonb NOT NULL DEFAULT '[]', settings jsonb NOT NULL DEFAULT '{}',
    residual_before float8, residual_after float8
);
CREATE INDEX ON calibrator.characterization (instrument, number);
CREATE INDEX ON calibrator.characterization (number) WHERE outcome = 'pending';
CREATE TRIGGER keep BEFORE DELETE OR TRUNCATE ON calibrator.characterization
    EXECUTE FUNCTION calibrator.refuse_change();
CREATE TRIGGER keep_outcome BEFORE UPDATE ON calibrator.characterization FOR EACH ROW
    WHEN (OLD.outcome <> 'pending') EXECUTE FUNCTION calibrator.refuse_change();
CREATE VIEW views.traits AS
SELECT c.scanned_at AS time, c.number AS id, c.instrument, c.outcome, c.scans, c.simulated, t.*
FROM calibrator.characterization c, jsonb_to_recordset(c.traits)
    AS t(name text, stated float8, value float8, sigma float8, learnt boolean, at_per_cm float8)
"""


def upgrade() -> None:
    for statement in _STATEMENTS.split(";"):
        op.execute(statement)
