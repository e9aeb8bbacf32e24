"""The table of runs. A tool's runs never overlap, so no gas is put down to two of them."""

import itertools
from collections.abc import Sequence
from datetime import datetime
from typing import Any, NamedTuple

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
_LOCK = text("SELECT pg_advisory_xact_lock(hashtext('gateway.runs'), 0)")
_NAMED = "retired_at IS NULL AND (tool, id) IN (SELECT * FROM unnest(CAST(:tools AS text[]), CAST(:ids AS text[])))"
_RETIRE = text(
    f"UPDATE gateway.runs SET retired_at = :now, retired_by = :actor, retired_reason = :why WHERE {_NAMED}"
)
_INSERT = text("""
    INSERT INTO gateway.runs (start_at, end_at, tool, id, recipe, process, feed_kg, stored_at, stored_by)
    SELECT *, :now, :actor FROM jsonb_to_recordset(CAST(CAST(:runs AS text) AS jsonb))
        AS r(start timestamptz, "end" timestamptz, tool text, id text, recipe text, process text, feed_kg jsonb)
""")


class Offered(NamedTuple):
    run: Run
    place: str  # where the caller will find it, such as "line 7"


async def store(
    gateway: Gateway, offered: Sequence[Offered], actor: str, replace_reason: str | None
) -> RunsStored:
    """All or nothing. A run that is stored already changes nothing; one that differs needs `replace_reason`."""
    await _check_tools(gateway, offered)
    distinct = _distinct(offered)
    async with gateway.engine.begin() as connection:
        await connection.execute(_LOCK)
        found = await connection.execute(
            text(f"SELECT {_COLUMNS} FROM gateway.runs WHERE {_NAMED}"),
            _names([run for run, _ in distinct.values()]),
        )
        stored = {(row.tool, row.id): row for row in found}
        new = [each for name, each in distinct.items() if name not in stored]
        changed = [
            each
            for name, each in distinct.items()
            if name in stored and _difference(each.run, stored[name])
        ]
        if changed and not replace_reason:
            run, place = changed[0]
            raise ConflictError(
                f"{place}: run {run.id!r} of {run.tool} is stored with another "
                f"{_difference(run, stored[run.tool, run.id])}; to correct it, give a reason in `replace` (--replace)"
            )
        stamp = {"now": gateway.clock.now(), "actor": actor}
        await connection.execute(
            _RETIRE, stamp | _names([run for run, _ in changed]) | {"why": replace_reason}
        )
        if fresh := new + changed:
            await _refuse_overlap(connection, fresh)
            await connection.execute(
                _INSERT, stamp | {"runs": to_json([run for run, _ in fresh]).decode()}
            )
        if changed:
            detail = (
                f"{len(changed)} replaced, the first being {changed[0].run.id!r}: {replace_reason}"
            )
            await audit.record(connection, actor, "runs.replace", changed[0].run.tool, detail)
    return RunsStored(added=len(new), unchanged=len(distinct) - len(fresh), replaced=len(changed))


async def withdraw(gateway: Gateway, tool: str, run_id: str, actor: str, reason: str) -> None:
    values = {
        "now": gateway.clock.now(),
        "actor": actor,
        "why": reason,
        "tools": [tool],
        "ids": [run_id],
    }
    async with gateway.engine.begin() as connection:
        await connection.execute(_LOCK)
        if not (await connection.execute(_RETIRE, values)).rowcount:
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
    """Those that start in the range, by start and then tool."""
    after_at, after_tool = after or (None, None)
    conditions = {
        "start_at >= :start": start,
        "start_at < :end": end,
        "tool = ANY(:tools)": tools or None,
        "recipe = :recipe": recipe,
        "(start_at, tool) > (:after_at, :after_tool)": after,
    }
    where = " AND ".join(
        ["retired_at IS NULL", *(sql for sql, value in conditions.items() if value is not None)]
    )
    values = {"start": start, "end": end, "tools": list(tools), "recipe": recipe, "limit": limit}
    select = text(
        f"SELECT {_COLUMNS} FROM gateway.runs WHERE {where} ORDER BY start_at, tool LIMIT :limit"
    )
    rows = await connection.execute(
        select, values | {"after_at": after_at, "after_tool": after_tool}
    )
    return [StoredRun.model_validate(dict(row)) for row in rows.mappings()]


async def start_of_latest(
    connection: AsyncConnection, count: int, start: datetime, end: datetime
) -> datetime:
    """`start`, or a later time if it takes that to leave at most `count` runs in the range."""
    select = text("""
        SELECT start_at + interval '1 microsecond' FROM gateway.runs
        WHERE retired_at IS NULL AND start_at >= :start AND start_at < :end ORDER BY start_at DESC OFFSET :count LIMIT 1
    """)
    later: datetime | None = await connection.scalar(
        select, {"start": start, "end": end, "count": count}
    )
    return later or start


async def next_starts(
    connection: AsyncConnection, tool: str, ends: Sequence[datetime]
) -> list[datetime | None]:
    """When the tool's next run begins, after each of these times."""
    select = text("""
        SELECT (SELECT min(start_at) FROM gateway.runs WHERE retired_at IS NULL AND tool = :tool AND start_at >= e.at)
        FROM unnest(CAST(:ends AS timestamptz[])) WITH ORDINALITY AS e(at, position) ORDER BY position
    """)
    return list(await connection.scalars(select, {"tool": tool, "ends": list(ends)}))


async def _check_tools(gateway: Gateway, offered: Sequence[Offered]) -> None:
    first_places = {run.tool: place for run, place in reversed(offered)}
    for tool, place in reversed(first_places.items()):
        try:
            await gateway.check_ids(tool=[tool])
        except NotFoundError as error:
            raise InputError(f"{place}: {error}") from None


def _distinct(offered: Sequence[Offered]) -> dict[tuple[str, str], Offered]:
    distinct: dict[tuple[str, str], Offered] = {}
    for each in offered:
        run, first = each.run, distinct.setdefault((each.run.tool, each.run.id), each)
        if differing := _difference(run, first.run):
            raise InputError(
                f"{each.place}: run {run.id!r} of {run.tool} has another {differing} at {first.place}"
            )
    return distinct


def _difference(run: Run, other: object) -> str:
    fields = ("start", "end", "recipe", "process", "feed_kg")
    return " and ".join(name for name in fields if getattr(run, name) != getattr(other, name))


def _names(runs: Sequence[Run]) -> dict[str, Any]:
    return {"tools": [run.tool for run in runs], "ids": [run.id for run in runs]}


async def _refuse_overlap(connection: AsyncConnection, fresh: Sequence[Offered]) -> None:
    advice = "; runs that share an exhaust cannot be told apart, so give them as one run"
    in_order = sorted(fresh, key=lambda each: (each.run.tool, each.run.start))
    for (earlier, earlier_place), (run, place) in itertools.pairwise(in_order):
        if run.tool == earlier.tool and run.start < earlier.end:
            raise InputError(
                f"{place}: run {run.id!r} overlaps run {earlier.id!r} at {earlier_place}{advice}"
            )
    # Stored runs do not overlap, so only the last one to start before a run's end can reach into it.
    select = text("""
        SELECT n.position, r.id FROM unnest(
            CAST(:tools AS text[]), CAST(:starts AS timestamptz[]), CAST(:ends AS timestamptz[])
        ) WITH ORDINALITY AS n(tool, start_at, end_at, position) CROSS JOIN LATERAL (
            SELECT id, end_at FROM gateway.runs r WHERE retired_at IS NULL AND r.tool = n.tool AND r.start_at < n.end_at
            ORDER BY r.start_at DESC LIMIT 1
        ) r WHERE r.end_at > n.start_at ORDER BY 1 LIMIT 1
    """)
    runs = [run for run, _ in fresh]
    values = _names(runs) | {
        "starts": [run.start for run in runs],
        "ends": [run.end for run in runs],
    }
    if clash := (await connection.execute(select, values)).first():
        run, place = fresh[clash.position - 1]
        raise ConflictError(
            f"{place}: run {run.id!r} overlaps the stored run {clash.id!r} of {run.tool}{advice}"
        )
