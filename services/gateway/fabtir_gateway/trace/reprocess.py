"""Reprocessing jobs. Each batch's revisions and the job's place are stored together, so a restart loses nothing."""

import asyncio
import time
from collections.abc import Mapping
from typing import Any

from sqlalchemy import RowMapping, text

from fabtir.api.reprocessing import Reprocessing
from fabtir.bus import ask
from fabtir.bus.client import unavailable
from fabtir.errors import InputError, NotFoundError, UnavailableError
from fabtir.messages.analysis import Analyze
from fabtir.messages.scans import Scan
from fabtir.runtime.retry import every
from fabtir_gateway.context import Gateway
from fabtir_gateway.storage import audit, ingest
from fabtir_gateway.storage.leases import Lease
from fabtir_gateway.storage.rows import ReadingRow, to_row
from fabtir_gateway.trace import archive
from fabtir_gateway.trace.fits import ANALYSIS_TIMEOUT_S

MAX_LIVE_BACKLOG = 50  # scans waiting for an analyzer
_BATCH = 200
_BATCH_S = 1.0  # of analysis

_CHOSEN = """
    FROM gateway.readings WHERE start_at >= :start_at AND start_at < :end_at AND purpose = 'sample' AND NOT superseded
        AND (point = :point OR CAST(:point AS text) IS NULL)
        AND (instrument = :instrument OR CAST(:instrument AS text) IS NULL)
        AND (method = :method OR coalesce(:point, :instrument) IS NOT NULL)
"""
_SECONDS = "date_part('epoch', end_at - start_at)"
_SURVEY = text(f"""
    SELECT count(*) AS readings, coalesce(sum({_SECONDS}), 0) AS readings_s, count(*) FILTER (WHERE archived) AS scans,
        coalesce(sum({_SECONDS}) FILTER (WHERE method_version = :version AND NOT archived), 0) AS covered_s {_CHOSEN}
""")
_BEGIN = text("""
    UPDATE gateway.reprocessings SET (state, readings, readings_s, scans, covered_s, last_start_at)
        = ('running', :readings, :readings_s, :scans, :covered_s, start_at), last_instrument = '', last_scan_id = ''
    WHERE id = :id AND state = 'queued'
""")
_NEXT = text(f"""
    SELECT start_at, instrument, scan_id, method_version, {_SECONDS} AS seconds {_CHOSEN} AND archived
        AND start_at >= :last_start_at
        AND (start_at, instrument, scan_id) > (:last_start_at, :last_instrument, :last_scan_id)
    ORDER BY start_at, instrument, scan_id LIMIT {_BATCH}
""")
# It matches only if the job stands where this batch began, so no batch counts twice, even across a take-over.
_CLAIM = text("""
    SELECT true FROM gateway.reprocessings WHERE id = :id AND state = 'running'
        AND (last_start_at, last_instrument, last_scan_id) = (:last_start_at, :last_instrument, :last_scan_id)
    FOR UPDATE
""")
_ADVANCE = text("""
    UPDATE gateway.reprocessings
    SET (last_start_at, last_instrument, last_scan_id) = (:start_at, :instrument, :scan_id),
        revised = revised + :revised, unchanged = unchanged + :unchanged, failed = failed + :failed,
        covered_s = covered_s + :covered_s, detail = coalesce(:detail, detail)
    WHERE id = :id
""")
_FINISH = text("""
    UPDATE gateway.reprocessings
    SET finished_at = :now, state = CASE WHEN failed > 0 AND revised + unchanged = 0 THEN 'failed' ELSE 'done' END
    WHERE id = :id AND state = 'running' RETURNING *
""")
_OLDEST = text(
    "SELECT * FROM gateway.reprocessings WHERE state IN ('queued', 'running') ORDER BY id LIMIT 1"
)


def describe(job: Mapping[Any, Any]) -> Reprocessing:
    handled, ended = (
        job["revised"] + job["unchanged"] + job["failed"],
        job["state"] in ("done", "failed"),
    )
    notes = []
    if job["scans"] < job["readings"]:
        notes.append(
            f"{job['readings'] - job['scans']} samples have no archived scan, and keep their results."
        )
    if job["failed"]:
        notes.append(f"{job['failed']} scans could not be reprocessed; the last: {job['detail']}")
    if job["revised"]:
        notes.append(
            "Span calibrations apply only to the method version that first analysed a scan."
        )
    derived = {
        "start": job["start_at"],
        "end": job["end_at"],
        "progress": 1.0 if ended else min(handled / max(job["scans"], 1), 1.0),
        "covered_share": min(job["covered_s"] / job["readings_s"], 1.0)
        if job["readings_s"]
        else None,
        "notes": notes,
    }
    return Reprocessing.model_validate({**job, **derived})


async def run_reprocessings(gateway: Gateway) -> None:
    async def work() -> None:
        while True:
            async with gateway.engine.connect() as connection:
                job = (await connection.execute(_OLDEST)).mappings().first()
            if job is None or not await lease.renew():
                return
            await (_begin if job["state"] == "queued" else _advance)(gateway, job)

    async with Lease(gateway.engine, "reprocessing") as lease:
        await every(1, work)


async def _begin(gateway: Gateway, job: RowMapping) -> None:
    async with gateway.engine.begin() as connection:
        survey = (await connection.execute(_SURVEY, dict(job))).mappings().one()
        await connection.execute(_BEGIN, {**survey, "id": job["id"]})


async def _advance(gateway: Gateway, job: RowMapping) -> None:
    async with gateway.engine.connect() as connection:
        due = (await connection.execute(_NEXT, dict(job))).mappings().all()
    if not due:
        return await _finish(gateway, job)
    with unavailable("looking at the analyzers' backlog"):
        if (
            (await gateway.bus.jetstream.consumer_info("SCANS", "analyzer")).num_pending or 0
        ) > MAX_LIVE_BACKLOG:
            return await asyncio.sleep(1)
    began = time.monotonic()
    outcomes: list[ReadingRow | str | None] = []
    for reading in due:
        outcomes.append(
            None
            if reading["method_version"] == job["version"]
            else await _analyse(gateway, job, reading)
        )
        if time.monotonic() - began > _BATCH_S:
            break
    await _store(gateway, job, list(zip(due, outcomes, strict=False)))
    # Resting as long as it worked leaves at least half of one analyzer, and of the database, to live scans.
    return await asyncio.sleep(min(time.monotonic() - began, 2 * _BATCH_S))


async def _analyse(gateway: Gateway, job: RowMapping, reading: RowMapping) -> ReadingRow | str:
    """The new revision, or why there is none."""
    try:
        async with gateway.engine.connect() as connection:
            scan: Scan = await archive.require(
                connection, reading["instrument"], reading["scan_id"]
            )
            # Without it the analyzer would say "not yet" for ever.
            if scan.background_id and not await archive.holds(
                connection, scan.instrument, scan.background_id
            ):
                raise NotFoundError(f"its background {scan.background_id} is not in the archive")
        request = Analyze.of(
            scan.model_copy(update={"method": job["method"]}), method_version=job["version"]
        )
        fit = await ask(gateway.bus, request, ANALYSIS_TIMEOUT_S)
        return to_row(fit.result, gateway.site.accounting, gateway.clock.now())
    except (InputError, UnavailableError) as error:
        if isinstance(error, UnavailableError) and "could not answer" not in str(
            error
        ):  # else the fit itself broke
            raise
        return f"{reading['instrument']}/{reading['scan_id']}: {error}"


async def _store(
    gateway: Gateway, job: RowMapping, batch: list[tuple[RowMapping, ReadingRow | str | None]]
) -> None:
    fresh = [(reading, outcome) for reading, outcome in batch if isinstance(outcome, dict)]
    unchanged = [reading for reading, outcome in batch if outcome is None]
    causes = [outcome for _, outcome in batch if isinstance(outcome, str)]
    async with gateway.engine.begin() as connection:
        if not await connection.scalar(_CLAIM, dict(job)):
            return
        reason = f"reprocessing {job['id']}: {job['reason']}"
        done = (
            await ingest.revise(connection, gateway.calendar, [row for _, row in fresh], reason)
            if fresh
            else []
        )
        revised = [reading for (reading, _), stored in zip(fresh, done, strict=True) if stored]
        causes += ["its reading has been dropped, or does not match its scan"] * (
            len(fresh) - len(revised)
        )
        counts = {"revised": len(revised), "unchanged": len(unchanged), "failed": len(causes)}
        covered_s = sum(reading["seconds"] for reading in (*revised, *unchanged))
        detail = causes[-1].replace("\0", "?") if causes else None
        await connection.execute(
            _ADVANCE,
            {**batch[-1][0], **counts, "id": job["id"], "covered_s": covered_s, "detail": detail},
        )


async def _finish(gateway: Gateway, job: RowMapping) -> None:
    async with gateway.engine.begin() as connection:
        for row in (
            (await connection.execute(_FINISH, {"id": job["id"], "now": gateway.clock.now()}))
            .mappings()
            .all()
        ):
            done = describe(row)
            detail = f"job {done.id}: {done.revised} revised, {done.failed} failed, of {done.readings} samples"
            await audit.record(
                connection, done.actor, f"reprocess.{done.state}", done.method, detail
            )
