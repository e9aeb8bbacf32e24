"""The views of quality checks that Grafana reads. `docs/grafana.md` describes them."""

from alembic import op

revision = "0002"
down_revision = "0001"

_VIEWS = """
CREATE SCHEMA IF NOT EXISTS views;
CREATE VIEW views.checks AS
SELECT coalesce("end", requested_at) AS time, id, instrument, kind, series, verdict, summary, simulated
FROM calibrator.quality_check;
CREATE VIEW views.check_figures AS
SELECT coalesce(c."end", c.requested_at) AS time, c.id, c.instrument, c.series, f.*
FROM calibrator.quality_check c, jsonb_to_recordset(c.figures)
    AS f(name text, gas text, value float8, unit text, low float8, high float8, passed boolean);
CREATE VIEW views.check_schedule AS
SELECT instrument, name AS series, verdict, checked_at, due_at, overdue_at FROM calibrator.series
"""


def upgrade() -> None:
    for statement in _VIEWS.split(";"):
        op.execute(statement)
