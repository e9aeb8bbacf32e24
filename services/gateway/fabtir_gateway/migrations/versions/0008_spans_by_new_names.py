"""Span calibrations of gases that have since become known by name, under that name too.

New readings of `IPA` are stored as `isopropanol`, and would go uncorrected. The old rows stay, for
the readings that have the old spelling.
"""

from alembic import op
from sqlalchemy import text

from fabtir_gateway.gases import gas_name

revision = "0008"
down_revision = "0007"

# Nothing is copied to a name that has calibrations of its own, or two would apply at once.
_COPY = text("""
    INSERT INTO gateway.calibrations
    SELECT instrument, :new, id, revision, start_at, end_at, until_at,
        scale, scale_per_s, offset_ppm, offset_ppm_per_s
    FROM gateway.calibrations old
    WHERE gas = :old AND NOT EXISTS (
        SELECT FROM gateway.calibrations WHERE instrument = old.instrument AND gas = :new
    )
""")
_GASES = text("SELECT DISTINCT gas FROM gateway.calibrations ORDER BY gas")


def upgrade() -> None:
    connection = op.get_bind()
    for old in connection.scalars(_GASES).all():
        if gas_name(old) != old:
            connection.execute(_COPY, {"old": old, "new": gas_name(old)})
