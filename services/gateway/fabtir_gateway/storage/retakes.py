"""Readings of a file or row that was taken again after a withdrawal, perhaps with another time.

Such a reading has a scan id of its own, and names the earlier ones in `retakes`. It supersedes them
for good, so that undoing the withdrawal cannot count the same measurement twice.
"""

from collections.abc import Sequence

from sqlalchemy import text
from sqlalchemy.ext.asyncio import AsyncConnection

from fabtir_gateway.storage.horizons import DROPPED
from fabtir_gateway.storage.rewrites import supersede
from fabtir_gateway.storage.rows import ReadingRow
from fabtir_gateway.storage.withdrawals import WITHDRAWN

_REASON = "taken again after a withdrawal"

_STORED = text(f"""
    SELECT instrument, scan_id, array_agg(DISTINCT start_at) AS starts,
        bool_or(purpose = 'sample' AND NOT superseded AND NOT {WITHDRAWN}) AS counts
    FROM gateway.readings r WHERE NOT {DROPPED} AND (r.instrument, r.scan_id) IN (
        SELECT * FROM unnest(CAST(:instruments AS text[]), CAST(:scan_ids AS text[]))
    ) GROUP BY 1, 2
""")
# A condensed row no longer says which readings it came from, so it cannot be superseded.
_MAKE_FINAL = text("""
    UPDATE gateway.withdrawals w
    SET why_final = 'retention had condensed its readings, and their input was taken again'
    FROM gateway.horizons h
    WHERE h.point = w.point AND w.first_at < h.condensed_until AND w.point = ANY(:points)
""")


def earlier_ids(row: ReadingRow) -> Sequence[str]:
    """The scan ids under which this one's file or row was taken before."""
    return row["details"].get("retakes", ())


async def admit(connection: AsyncConnection, rows: Sequence[ReadingRow]) -> list[ReadingRow]:
    """Supersede what these rows take again, and leave out those whose earlier reading counts.

    That is so if the withdrawal was undone meanwhile, or was of another of the instrument's points.
    """
    retaken = [row for row in rows if earlier_ids(row)]
    if not retaken:
        return list(rows)
    stored = (await connection.execute(_STORED, _parameters(retaken))).all()
    counts = {(each.instrument, each.scan_id): each.counts for each in stored}
    admitted = []
    unmatched = []
    for row in retaken:
        earlier = [counts.get((row["instrument"], scan_id)) for scan_id in earlier_ids(row)]
        if not any(earlier):
            row["revision_reason"] = _REASON
            admitted.append(row)
        if all(each is None for each in earlier):
            unmatched.append(row["point"])
    taken = {(row["instrument"], scan_id) for row in admitted for scan_id in earlier_ids(row)}
    replaced = [each for each in stored if (each.instrument, each.scan_id) in taken]
    await supersede(
        connection,
        [(start, each.instrument, each.scan_id) for each in replaced for start in each.starts],
    )
    if unmatched:
        await connection.execute(_MAKE_FINAL, {"points": unmatched})
    return [row for row in rows if not earlier_ids(row)] + admitted


def _parameters(rows: Sequence[ReadingRow]) -> dict[str, list[str]]:
    return {
        "instruments": [row["instrument"] for row in rows for _ in earlier_ids(row)],
        "scan_ids": [scan_id for row in rows for scan_id in earlier_ids(row)],
    }
