"""Readings of a file or row that was written again: each is the next revision of the one before.

Such a reading has a scan id of its own, since its scan is another, and names the one that it
`replaces`. The two have the same interval.
"""

from collections.abc import Sequence
from datetime import datetime

from sqlalchemy import text
from sqlalchemy.ext.asyncio import AsyncConnection

from fabtir_gateway.storage.locks import lock_points
from fabtir_gateway.storage.rollups import Interval
from fabtir_gateway.storage.rows import ReadingRow, from_columns

_REASON = "its file was written again"
_BAD_STATUS = "vendor_status"

_STARTS = """(
    SELECT DISTINCT * FROM unnest(CAST(:starts AS timestamptz[]), CAST(:instruments AS text[]))
) AS s(start_at, instrument)"""
# The bounds let TimescaleDB pass over the other chunks.
_AT_STARTS = """r.start_at = s.start_at AND r.instrument = s.instrument
    AND r.start_at BETWEEN :first AND :last"""
_STORED = text(
    f"SELECT r.* FROM {_STARTS}, gateway.readings r WHERE {_AT_STARTS} ORDER BY revision"
)
_REPLACED = text(f"""
    SELECT r.start_at, r.instrument, scan_id, point, end_at, purpose
    FROM {_STARTS}, gateway.readings r
    WHERE {_AT_STARTS} AND NOT r.superseded AND EXISTS (
        SELECT FROM gateway.readings later
        WHERE later.start_at = r.start_at AND later.instrument = r.instrument
            AND later.start_at BETWEEN :first AND :last
            AND later.details ->> 'replaces' = r.scan_id
    )
""")
# One statement a scan. Through a join, TimescaleDB would decompress other points' rows too, and
# whoever sums those at that moment could miss them.
_SUPERSEDE = text("""
    UPDATE gateway.readings SET superseded = true
    WHERE start_at = :start_at AND instrument = :instrument AND scan_id = :scan_id
        AND NOT superseded
""")

_Key = tuple[datetime, str, str]  # start, instrument and scan id


def replaced_id(row: ReadingRow) -> str | None:
    """The scan id of the reading that this one replaces, if any."""
    return row["details"].get("replaces")


async def as_revisions(connection: AsyncConnection, rows: Sequence[ReadingRow]) -> list[ReadingRow]:
    """The rows, with each that replaces another made its next revision, or left out if a repeat."""
    rewritten = [row for row in rows if replaced_id(row)]
    if not rewritten:
        return list(rows)
    result = [row for row in rows if not replaced_id(row)]
    stored = (await connection.execute(_STORED, _parameters(rewritten))).mappings()
    latest = {_key(row): row for row in (*result, *map(from_columns, stored))}
    for row in rewritten:
        if _key(row) not in latest:
            earlier = latest.get((row["start_at"], row["instrument"], replaced_id(row) or ""))
            latest[_key(row)] = _following(earlier, row)
            result.append(latest[_key(row)])
    return result


async def retire(connection: AsyncConnection, rows: Sequence[ReadingRow]) -> list[Interval]:
    """Supersede what has been replaced at these rows' times, and give the samples among it."""
    replaced = (await connection.execute(_REPLACED, _parameters(rows))).all()
    samples = [row for row in replaced if row.purpose == "sample"]
    await lock_points(connection, {row.point for row in samples})  # if one moved to another point
    await supersede(connection, [(row.start_at, row.instrument, row.scan_id) for row in replaced])
    return [Interval(row.point, row.start_at, row.end_at) for row in samples]


async def supersede(connection: AsyncConnection, keys: Sequence[_Key]) -> None:
    """Supersede every revision of these scans' readings."""
    values = [
        {"start_at": start, "instrument": instrument, "scan_id": scan_id}
        for start, instrument, scan_id in sorted(keys)
    ]
    if values:
        await connection.execute(_SUPERSEDE, values)


def _following(earlier: ReadingRow | None, row: ReadingRow) -> ReadingRow:
    """Make `row` the revision after `earlier`, which may yet be on its way.

    The acquirer has labelled it by today's valves, gauges and flow. Those of its own time stand.
    """
    revision = row.copy()
    revision["revision"] = (earlier["revision"] if earlier else 1) + 1
    revision["revision_reason"] = _REASON
    if earlier is None:
        return revision
    if row["details"].get("names_point") and row["point"] != earlier["point"]:
        return revision  # its sample line was corrected, and the other point's flow is not its own
    revision["point"] = earlier["point"]
    revision["abatement_up"] = earlier["abatement_up"]
    if earlier["details"].get("flow") != row["details"].get("flow"):
        revision["details"] = row["details"].copy()
        revision["details"]["flow"] = earlier["details"].get("flow")
        revision["flow_mol_per_s"] = earlier["flow_mol_per_s"]
        revision["water_flow_mol_per_s"] = earlier["water_flow_mol_per_s"]
        revision["flow_relative_uncertainty"] = earlier["flow_relative_uncertainty"]
    if "paused" in earlier["flags"]:
        revision["flags"] = (*row["flags"], "paused")
        revision["purpose"] = "purge"
    elif _BAD_STATUS not in (*earlier["flags"], *row["flags"]):
        revision["purpose"] = earlier["purpose"]
    return revision


def _key(row: ReadingRow) -> _Key:
    return row["start_at"], row["instrument"], row["scan_id"]


def _parameters(rows: Sequence[ReadingRow]) -> dict[str, object]:
    starts = [row["start_at"] for row in rows]
    instruments = [row["instrument"] for row in rows]
    return {"starts": starts, "instruments": instruments, "first": min(starts), "last": max(starts)}
