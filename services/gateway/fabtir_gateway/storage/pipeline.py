"""Reading the pipeline's lag and losses, as they were last measured."""

from dataclasses import dataclass
from datetime import datetime
from typing import Literal

from sqlalchemy import text
from sqlalchemy.ext.asyncio import AsyncConnection

_STAGES = text("""
    SELECT stage, checked_at, date_part('epoch', now() - checked_at) AS unchecked_s,
        waiting, lag_s
    FROM gateway.pipeline ORDER BY stage DESC
""")
_LOSSES = text("""
    SELECT cause, subject, count, last_at, alarmed, detail
    FROM gateway.losses ORDER BY cause, subject
""")


@dataclass(frozen=True)
class StageRow:
    """How far behind a stage was at `checked_at`, which is `unchecked_s` ago."""

    stage: str
    checked_at: datetime
    unchecked_s: float
    waiting: int
    lag_s: float


@dataclass(frozen=True)
class LossRow:
    """How many scans or results an instrument or a stage has ever lost to one cause."""

    cause: Literal["dropped", "discarded", "dead_letters"]
    subject: str
    count: int
    last_at: datetime
    alarmed: int  # the count that an alarm has told of
    detail: str | None  # why the latest dead letter was refused


async def stages(connection: AsyncConnection) -> list[StageRow]:
    """Each stage that has been measured: scans, results, compact, archive."""
    rows = await connection.execute(_STAGES)
    return [StageRow(**row) for row in rows.mappings()]


async def losses(connection: AsyncConnection) -> list[LossRow]:
    """Every count of losses, by cause and subject."""
    rows = await connection.execute(_LOSSES)
    return [LossRow(**row) for row in rows.mappings()]
