"""Each reading's `model_sigma_ppm` with its sums, and the wet flow of a dry reading's water.

Older rows hold null or zero in these, so their totals stay as they were.
"""

from alembic import op

revision = "0005"
down_revision = "0004"

# A compressed hypertable takes a new column only if that is nullable or has a constant default.
_READINGS = (
    "ALTER TABLE gateway.readings ADD model_ppm float8[]",
    "ALTER TABLE gateway.readings ADD water_flow_mol_per_s float8",
    "ALTER TABLE gateway.condensed ADD model_ppm float8",
)
_ROLLUPS = ("minutes", "hours", "days", "months")
_TERMS = ("model_mol", "model_ppm_s")


def upgrade() -> None:
    for statement in _READINGS:
        op.execute(statement)
    for table in _ROLLUPS:
        for term in _TERMS:
            op.execute(f"ALTER TABLE gateway.{table} ADD {term} float8 NOT NULL DEFAULT 0")
