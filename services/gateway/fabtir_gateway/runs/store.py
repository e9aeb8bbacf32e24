"""The table of runs. A tool's runs never overlap, so no gas is put down to two of them.

A run that is replaced or withdrawn stays in the table, as *retired*.
"""

import itertools
from collections.abc import Sequence
from datetime import datetime
from typing import NamedTuple

from pydantic_core import to_json
from sqlalchemy import text
from sqlalchemy.ext.asyncio import AsyncConnection

from fabtir.api.runs import Run, RunsStored, StoredRun
from fabtir.errors import ConflictError, InputError, NotFoundError
from fabtir_gateway.context import Gateway
from fabtir_gateway.storage import audit

_COLUMNS = (
    'id, tool, start_at AS start, end_at AS "end", recipe, process, feed_kg, stored_at, stored_by'
)
# One writer at a time, or two could each find room for a run at the same time.
_LOCK = text("SELECT pg_advisory_xact_lock(hashtext('gateway.runs'), 0)")
_NAMED = """
    retired_at IS NULL
    AND (tool, id) IN (SELECT * FROM unnest(CAST(:tools AS text[]), CAST(:ids AS text[])))
"""
_SELECT_NAMED = text(f"SELECT {_COLUMNS} FROM gateway.runs WHERE {_NAMED}")
_RETIRE = text(f"""
    UPDATE gateway.runs SET retired_at = :now, retired_by = :actor, retired_reason = :why
    WHERE {_NAMED}
""")
_INSERT = text("""
    INSERT INTO gateway.runs (
        start_at, end_at, tool, id, recipe, process, feed_kg, stored_at, stored_by
    )
    SELECT *, :now, :actor FROM jsonb_to_recordset(CAST(CAST(:runs AS text) AS jsonb)) AS r(
        start timestamptz, "end" timestamptz, tool text, id text, recipe text, process text,
        feed_kg jsonb
    )
""")
# Stored runs do not overlap, so only the last one to start before a run's end can reach into it.
_FIRST_OVERLAP = text("""
    SELECT n.position, r.id FROM unnest(
        CAST(:tools AS text[]), CAST(:starts AS timestamptz[]), CAST(:ends AS timestamptz[])
    ) WITH ORDINALITY AS n(tool, start_at, end_at, position) CROSS JOIN LATERAL (
        SELECT id, end_at FROM gateway.runs r
        WHERE retired_at IS NULL AND r.tool = n.tool AND r.start_at < n.end_at
        ORDER BY r.start_at DESC LIMIT 1
    ) r WHERE r.end_at > n.start_at ORDER BY 1 LIMIT 1
""")


class Offered(NamedTuple):
    """A run that a caller wants stored."""

    run: Run
    place: str  # where the caller will find it, such as "line 7"


async def store(
    gateway: Gateway, offered: Sequence[Offered], actor: str, replace_reason: str | None
) -> RunsStored:
    """Store all of the runs, or none.

    A run that is stored already changes nothing. One that differs from the stored run of its tool
    and id replaces that, which needs `replace_reason`.
    """
    await _check_tools(gateway, offered)
    distinct = _distinct(offered)
    async with gateway.engine.begin() as connection:
        await connection.execute(_LOCK)
        new, changed = await _new_and_changed(
            connection, distinct, may_replace=bool(replace_reason)
        )
        stamp = {"now": gateway.clock.now(), "actor": actor}
        await connection.execute(_RETIRE, {**stamp, **_names(changed), "why": replace_reason})
        fresh = new + changed
        if fresh:
            await _refuse_overlap(connection, fresh)
            document = to_json([offer.run for offer in fresh]).decode()
            await connection.execute(_INSERT, {**stamp, "runs": document})
        if changed:
            first = changed[0].run
            detail = f"{len(changed)} replaced, the first being {first.id!r}: {replace_reason}"
            await audit.record(connection, actor, "runs.replace", first.tool, detail)
    return RunsStored(added=len(new), unchanged=len(distinct) - len(fresh), replaced=len(changed))


async def withdraw(gateway: Gateway, tool: str, run_id: str, actor: str, reason: str) -> None:
    """Retire a run, so that it counts no more."""
    values = {
        "now": gateway.clock.now(),
        "actor": actor,
        "why": reason,
        "tools": [tool],
        "ids": [run_id],
    }
    async with gateway.engine.begin() as connection:
        await connection.execute(_LOCK)
        retired = await connection.execute(_RETIRE, values)
        if not retired.rowcount:
            raise NotFoundError(f"{tool} has no run {run_id!r}")
        await audit.record(connection, actor, "runs.withdraw", tool, f"{run_id!r}: {reason}")


async def find(
    connection: AsyncConnection,
    limit: int,
    *,
    start: datetime | None = None,
    end: datetime | None = None,
    tools: Sequence[str] = (),
    recipe: str | None = None,
    after: tuple[datetime, str] | None = None,
) -> list[StoredRun]:
    """The runs that start in the range, by start and then tool.

    `after` is the start and the tool that ended the last page.
    """
    conditions = ["retired_at IS NULL"]
    if start is not None:
        conditions.append("start_at >= :start")
    if end is not None:
        conditions.append("start_at < :end")
    if tools:
        conditions.append("tool = ANY(:tools)")
    if recipe is not None:
        conditions.append("recipe = :recipe")
    if after is not None:
        conditions.append("(start_at, tool) > (:after_at, :after_tool)")
    select = text(f"""
        SELECT {_COLUMNS} FROM gateway.runs WHERE {" AND ".join(conditions)}
        ORDER BY start_at, tool LIMIT :limit
    """)
    after_at, after_tool = after or (None, None)
    values = {
        "start": start,
        "end": end,
        "tools": list(tools),
        "recipe": recipe,
        "after_at": after_at,
        "after_tool": after_tool,
        "limit": limit,
    }
    rows = await connection.execute(select, values)
    return [StoredRun.model_validate(dict(row)) for row in rows.mappings()]


async def start_of_latest(
    connection: AsyncConnection, count: int, start: datetime, end: datetime
) -> datetime:
    """`start`, or a later time if it takes that to leave at most `count` runs in the range."""
    select = text("""
        SELECT start_at + interval '1 microsecond' FROM gateway.runs
        WHERE retired_at IS NULL AND start_at >= :start AND start_at < :end
        ORDER BY start_at DESC OFFSET :count LIMIT 1
    """)
    values = {"start": start, "end": end, "count": count}
    later: datetime | None = await connection.scalar(select, values)
    return later or start


async def next_starts(
    connection: AsyncConnection, tool: str, ends: Sequence[datetime]
) -> list[datetime | None]:
    """When the tool's next run begins, after each of these times. `None` where it has no more."""
    select = text("""
        SELECT (
            SELECT min(start_at) FROM gateway.runs
            WHERE retired_at IS NULL AND tool = :tool AND start_at >= e.at
        )
        FROM unnest(CAST(:ends AS timestamptz[])) WITH ORDINALITY AS e(at, position)
        ORDER BY position
    """)
    return list(await connection.scalars(select, {"tool": tool, "ends": list(ends)}))


async def _check_tools(gateway: Gateway, offered: Sequence[Offered]) -> None:
    """Refuse a tool that the site lacks, and name the first place that has it."""
    first_places = {run.tool: place for run, place in reversed(offered)}
    for tool, place in reversed(first_places.items()):
        try:
            await gateway.check_ids(tool=[tool])
        except NotFoundError as error:
            raise InputError(f"{place}: {error}") from None


def _distinct(offered: Sequence[Offered]) -> list[Offered]:
    """The first offer of each run. A repeat that differs from it is refused."""
    first_offers: dict[tuple[str, str], Offered] = {}
    for offer in offered:
        run = offer.run
        first = first_offers.setdefault((run.tool, run.id), offer)
        differing = _difference(run, first.run)
        if differing:
            raise InputError(
                f"{offer.place}: run {run.id!r} of {run.tool} has another {differing} "
                f"at {first.place}"
            )
    return list(first_offers.values())


async def _new_and_changed(
    connection: AsyncConnection, offered: Sequence[Offered], *, may_replace: bool
) -> tuple[list[Offered], list[Offered]]:
    """The offers of runs that are not stored, and of runs that are stored otherwise."""
    rows = await connection.execute(_SELECT_NAMED, _names(offered))
    stored = {(row.tool, row.id): row for row in rows}
    new = []
    changed = []
    for offer in offered:
        run = offer.run
        old = stored.get((run.tool, run.id))
        if old is None:
            new.append(offer)
            continue
        differing = _difference(run, old)
        if not differing:
            continue
        if not may_replace:
            raise ConflictError(
                f"{offer.place}: run {run.id!r} of {run.tool} is stored with another "
                f"{differing}; to correct it, give a reason in `replace` (--replace)"
            )
        changed.append(offer)
    return new, changed


def _difference(run: Run, other: object) -> str:
    """The fields in which another run or a stored row differs, in words. Empty if none does."""
    fields = ("start", "end", "recipe", "process", "feed_kg")
    return " and ".join(name for name in fields if getattr(run, name) != getattr(other, name))


def _names(offered: Sequence[Offered]) -> dict[str, list[str]]:
    """The values for `_NAMED`."""
    return {
        "tools": [offer.run.tool for offer in offered],
        "ids": [offer.run.id for offer in offered],
    }


async def _refuse_overlap(connection: AsyncConnection, fresh: Sequence[Offered]) -> None:
    """Refuse runs that overlap each other, or a stored run."""
    advice = "runs that share an exhaust cannot be told apart, so give them as one run"
    in_order = sorted(fresh, key=lambda offer: (offer.run.tool, offer.run.start))
    for (earlier, earlier_place), (run, place) in itertools.pairwise(in_order):
        if run.tool == earlier.tool and run.start < earlier.end:
            raise InputError(
                f"{place}: run {run.id!r} overlaps run {earlier.id!r} at {earlier_place}; {advice}"
            )

    values = {
        "tools": [offer.run.tool for offer in fresh],
        "starts": [offer.run.start for offer in fresh],
        "ends": [offer.run.end for offer in fresh],
    }
    clash = (await connection.execute(_FIRST_OVERLAP, values)).first()
    if clash:
        run, place = fresh[clash.position - 1]  # SQL counts from 1
        raise ConflictError(
            f"{place}: run {run.id!r} overlaps the stored run {clash.id!r} of {run.tool}; {advice}"
        )
