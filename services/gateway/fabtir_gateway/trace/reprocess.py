"""Works through the reprocessing jobs, in batches.

Each batch's revisions and the job's place are stored together, so a restart loses nothing.
"""

import asyncio
import time
from dataclasses import asdict, dataclass, field
from datetime import datetime
from typing import NamedTuple

from sqlalchemy import text

from fabtir.api.reprocessing import Reprocessing
from fabtir.bus import ask
from fabtir.bus.client import unavailable
from fabtir.errors import InputError, NotFoundError, UnavailableError
from fabtir.messages.analysis import Analyze
from fabtir.messages.results import FROM_COMPACT
from fabtir.runtime.retry import every
from fabtir_gateway.context import Gateway
from fabtir_gateway.storage import audit, ingest, reprocessings
from fabtir_gateway.storage.leases import Lease
from fabtir_gateway.storage.reprocessings import Job
from fabtir_gateway.storage.rows import ReadingRow, to_row
from fabtir_gateway.trace import archive, compact, reach
from fabtir_gateway.trace.fits import ANALYSIS_TIMEOUT_S

MAX_LIVE_BACKLOG = 50  # with more live scans waiting for an analyzer, reprocessing stands aside
_PAUSE_S = 1  # between looks for a new job, or at the backlog
# A batch ends at whichever comes first. Larger ones need fewer transactions, and lose more work.
_BATCH_SCANS = 200
_BATCH_S = 1.0
_UNMATCHED = "its reading has been dropped, or does not match its scan"

# The statements take a `Job`'s fields as their parameters.
_BEGIN = text("""
    UPDATE gateway.reprocessings
    SET state = 'running', readings = :readings, readings_s = :readings_s, scans = :scans,
        reach = CAST(:reach AS jsonb), covered_s = :covered_s,
        last_start_at = start_at, last_instrument = '', last_scan_id = ''
    WHERE id = :id AND state = 'queued'
""")
_NEXT_DUE = text(f"""
    SELECT start_at, instrument, scan_id, method_version, {reach.SECONDS} AS seconds
    {reach.FROM_CHOSEN} AND (archived OR {compact.OF_READING}) AND start_at >= :last_start_at
        AND (start_at, instrument, scan_id) > (:last_start_at, :last_instrument, :last_scan_id)
    ORDER BY start_at, instrument, scan_id LIMIT {_BATCH_SCANS}
""")
# It matches only if the job stands where this batch began, so no batch counts twice, even across a
# take-over.
_CLAIM = text("""
    SELECT true FROM gateway.reprocessings
    WHERE id = :id AND state = 'running'
        AND (last_start_at, last_instrument, last_scan_id)
            = (:last_start_at, :last_instrument, :last_scan_id)
    FOR UPDATE
""")
_ADVANCE = text("""
    UPDATE gateway.reprocessings
    SET (last_start_at, last_instrument, last_scan_id) = (:start_at, :instrument, :scan_id),
        revised = revised + :revised,
        revised_compact = revised_compact + :revised_compact,
        unchanged = unchanged + :unchanged,
        failed = failed + :failed,
        covered_s = covered_s + :covered_s,
        detail = coalesce(:detail, detail)
    WHERE id = :id
""")


class _Due(NamedTuple):
    """An archived sample that the job has yet to deal with."""

    start_at: datetime
    instrument: str
    scan_id: str
    method_version: str | None
    seconds: float


@dataclass
class _Batch:
    """What became of the samples up to and including `last`."""

    last: _Due
    analysed: list[tuple[_Due, ReadingRow]] = field(default_factory=list)
    unchanged: list[_Due] = field(default_factory=list)  # they had the version already
    failures: list[str] = field(default_factory=list)  # the cause of each


def describe(job: Job) -> Reprocessing:
    """A job as the API shows it."""
    progress = 1.0
    if job.state not in ("done", "failed"):
        handled = job.revised + job.unchanged + job.failed
        progress = min(handled / max(job.scans, 1), 1.0)
    covered_share = min(job.covered_s / job.readings_s, 1.0) if job.readings_s else None

    notes = []
    if job.reach:
        notes += job.reach["notes"]
    elif job.scans < job.readings:  # a job of 0.1.0
        unarchived = job.readings - job.scans
        notes.append(f"{unarchived} samples have no archived scan, and keep their results.")
    if job.failed:
        notes.append(f"{job.failed} scans could not be reprocessed; the last: {job.detail}")
    if job.revised:
        notes.append(
            "Span calibrations apply only to the method version that first analysed a scan."
        )
    derived = {
        "start": job.start_at,
        "end": job.end_at,
        "progress": progress,
        "covered_share": covered_share,
        "notes": notes,
    }
    return Reprocessing.model_validate(asdict(job) | derived)


async def run_reprocessings(gateway: Gateway) -> None:
    """Run the jobs in turn, for ever, while this gateway holds the lease."""

    async def work() -> None:
        while True:
            async with gateway.engine.connect() as connection:
                job = await reprocessings.oldest_open(connection)
            if job is None or not await lease.renew():
                return
            if job.state == "queued":
                await _begin(gateway, job)
            else:
                await _advance(gateway, job)

    async with Lease(gateway.engine, "reprocessing") as lease:
        await every(_PAUSE_S, work)


async def _begin(gateway: Gateway, job: Job) -> None:
    """Count the job's samples, and set it running."""
    async with gateway.engine.begin() as connection:
        survey = await reach.survey(connection, gateway.site, asdict(job))
        values = survey._asdict() | {"reach": survey.reach.model_dump_json(), "id": job.id}
        await connection.execute(_BEGIN, values)


async def _advance(gateway: Gateway, job: Job) -> None:
    """Take one step: end the job if nothing is left, wait if live scans do, or else do a batch."""
    async with gateway.engine.connect() as connection:
        due = [_Due(*row) for row in await connection.execute(_NEXT_DUE, asdict(job))]
    if not due:
        await _finish(gateway, job)
        return
    if await _live_backlog(gateway) > MAX_LIVE_BACKLOG:
        await asyncio.sleep(_PAUSE_S)
        return

    began = time.monotonic()
    batch = _Batch(last=due[0])
    for sample in due:
        await _add_to_batch(gateway, job, sample, batch)
        if time.monotonic() - began > _BATCH_S:
            break
    await _store(gateway, job, batch)
    # Resting as long as it worked leaves at least half of one analyzer, and of the database, to
    # live scans.
    await asyncio.sleep(min(time.monotonic() - began, 2 * _BATCH_S))


async def _live_backlog(gateway: Gateway) -> int:
    with unavailable("looking at the analyzers' backlog"):
        consumer = await gateway.bus.jetstream.consumer_info("SCANS", "analyzer")
    return consumer.num_pending or 0


async def _add_to_batch(gateway: Gateway, job: Job, sample: _Due, batch: _Batch) -> None:
    batch.last = sample
    if sample.method_version == job.version:
        batch.unchanged.append(sample)
        return
    try:
        batch.analysed.append((sample, await _analyse(gateway, job, sample)))
    except (InputError, UnavailableError) as error:
        # An analyzer that "could not answer" broke on this scan. One that is away fails no scan:
        # the batch is tried again.
        if isinstance(error, UnavailableError) and "could not answer" not in str(error):
            raise
        batch.failures.append(f"{sample.instrument}/{sample.scan_id}: {error}")


async def _analyse(gateway: Gateway, job: Job, sample: _Due) -> ReadingRow:
    """A sample's new revision."""
    async with gateway.engine.connect() as connection:
        scan, is_compact = await archive.require(connection, sample.instrument, sample.scan_id)
        # Without its background, the analyzer would say "not yet" for ever.
        background_id = scan.background_id
        if background_id and not await archive.holds(connection, scan.instrument, background_id):
            raise NotFoundError(f"its background {background_id} is not in the archive")
    scan = scan.model_copy(update={"method": job.method})
    request = Analyze.of(scan, method_version=job.version)
    fit = await ask(gateway.bus, request, ANALYSIS_TIMEOUT_S)
    result = fit.result
    if is_compact:
        result = result.model_copy(update={"diagnostics": result.diagnostics | {FROM_COMPACT: 1.0}})
    return to_row(result, gateway.site.accounting, gateway.clock.now())


async def _store(gateway: Gateway, job: Job, batch: _Batch) -> None:
    """Store a batch's revisions and move the job on, unless it has moved or been cancelled."""
    async with gateway.engine.begin() as connection:
        if not await connection.scalar(_CLAIM, asdict(job)):
            return
        revised = []
        revised_compact = 0
        failures = list(batch.failures)
        if batch.analysed:
            rows = [row for _, row in batch.analysed]
            reason = f"reprocessing {job.id}: {job.reason}"
            outcomes = await ingest.revise(connection, gateway.calendar, rows, reason)
            for (sample, row), stored in zip(batch.analysed, outcomes, strict=True):
                if stored:
                    revised.append(sample)
                    revised_compact += FROM_COMPACT in row["details"]["diagnostics"]
                else:
                    failures.append(_UNMATCHED)
        progress = {
            "id": job.id,
            "start_at": batch.last.start_at,
            "instrument": batch.last.instrument,
            "scan_id": batch.last.scan_id,
            "revised": len(revised),
            "revised_compact": revised_compact,
            "unchanged": len(batch.unchanged),
            "failed": len(failures),
            "covered_s": sum(sample.seconds for sample in revised + batch.unchanged),
            # PostgreSQL's text cannot hold a NUL.
            "detail": failures[-1].replace("\0", "?") if failures else None,
        }
        await connection.execute(_ADVANCE, progress)


async def _finish(gateway: Gateway, job: Job) -> None:
    async with gateway.engine.begin() as connection:
        ended = await reprocessings.finish(connection, job.id, gateway.clock.now())
        if ended is None:
            return
        detail = (
            f"job {ended.id}: {ended.revised} revised, {ended.failed} failed, "
            f"of {ended.readings} samples"
        )
        action = f"reprocess.{ended.state}"
        await audit.record(connection, ended.actor, action, ended.method, detail)
