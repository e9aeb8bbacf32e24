"""The owners of the blocks of Modbus registers."""

from alembic import op

revision = "0013"
down_revision = "0012"

# `gas` is empty in a point's own block.
_REGISTER_BLOCKS = """
CREATE TABLE gateway.register_blocks (
    number integer PRIMARY KEY, point text NOT NULL, gas text NOT NULL, UNIQUE (point, gas)
)
"""


def upgrade() -> None:
    op.execute(_REGISTER_BLOCKS)
