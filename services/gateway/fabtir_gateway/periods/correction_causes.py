"""The corrections that were made or undone after a filing, and have moved its gas."""

from collections.abc import AsyncIterator
from datetime import timedelta
from typing import Any

from sqlalchemy import Row, text
from sqlalchemy.ext.asyncio import AsyncConnection

from fabtir.api.closed import Cause
from fabtir_gateway.periods.moves import Move, Moves

_MONTH = timedelta(days=31)  # the most that a mean is taken over

# One that was both made and undone since leaves nothing behind. A flow or a scale needs readings.
_SINCE = text("""
    SELECT c.id, c.point, c.start_at, c.end_at, c.summary, c.reason, c.author, c.made_at, acts.gas,
        coalesce((SELECT max(longest) FROM gateway.feeds WHERE point = c.point), '0') AS reach
    FROM gateway.corrections c JOIN gateway.corrections acts ON acts.id = coalesce(c.undoes, c.id)
    WHERE c.id > :filed AND coalesce(c.undoes, 0) <= :filed
        AND NOT EXISTS (SELECT FROM gateway.corrections WHERE undoes = c.id)
        AND (acts.kind NOT IN ('flow', 'scale') OR EXISTS (
            SELECT FROM gateway.hours h
            WHERE h.point = c.point AND h.bucket > c.start_at - interval '2 hours'
                AND h.bucket < c.end_at AND h.first_at < c.end_at AND h.last_at > c.start_at
        ))
    ORDER BY c.id
""")


async def corrections(
    connection: AsyncConnection, filed_id: int, moves: Moves
) -> AsyncIterator[Cause]:
    """`filed_id` is the latest correction that the filing includes."""
    found = (await connection.execute(_SINCE, {"filed": filed_id})).all()
    inside = {
        row.id
        for row in found
        if moves.claim([row.point], row.start_at - row.reach, row.end_at + row.reach, row.gas)
    }
    left = [move for move in moves.unexplained if move.only_estimated]
    for row in found:
        estimates = [move for move in left if _bears_on_estimate(row, move, moves)]
        moves.explained.update(estimates)
        if row.id in inside or estimates:
            yield Cause(
                kind="correction",
                text=f"Correction {row.id}, by {row.author} on {moves.time(row.made_at)} "
                f"({row.reason}): {row.summary}, at {row.point} "
                f"{moves.during(row.start_at, row.end_at)}.",
            )


def _bears_on_estimate(correction: Row[Any], move: Move, moves: Moves) -> bool:
    """Whether a correction outside a month is of the readings that its gaps lie between."""
    if correction.point != move.point or correction.gas not in (None, move.gas):
        return False
    key = (move.point, move.gas)
    sides = [each[key].around for each in (moves.filed, moves.present) if key in each]
    earliest = min(around.last_before or move.start for around in sides)
    latest = max(around.first_after or move.end for around in sides)
    return bool(correction.start_at < latest + _MONTH and correction.end_at > earliest - _MONTH)
