"""Analyses live scans, and passes on their results and the scans that the archive should keep."""

import asyncio
import hashlib
import logging
import time
from concurrent.futures import Executor
from typing import NamedTuple

from prometheus_client import Histogram

from fabtir.analysis import FLAGS, Analyzer, Background
from fabtir.analysis.pipeline import analyze_scan
from fabtir.bus import Bus
from fabtir.bus.backlog import wait_for_archive
from fabtir.compact import compacted
from fabtir.errors import FabtirError, InputError
from fabtir.messages.results import Result
from fabtir.messages.scans import ArchivedScan, CompactScan, Scan
from fabtir.site.archive import Archive
from fabtir_analyzer.inputs import Inputs

log = logging.getLogger(__name__)

_SECONDS = Histogram(
    "fabtir_analysis_seconds",
    "CPU time to analyse one scan",
    buckets=(0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1, 3),
)

_Outcome = Result | Exception | None  # None for a background, which has no result


class _Job(NamedTuple):
    """A scan, with all that its analysis needs."""

    analyzer: Analyzer
    scan: Scan
    background: Background | None


class Worker:
    """Handles the batches of live scans. `archive` says which are kept, and in what form."""

    def __init__(self, bus: Bus, inputs: Inputs, numerics: Executor, archive: Archive) -> None:
        self._bus = bus
        self._inputs = inputs
        self._numerics = numerics
        self.archive = archive

    async def handle(self, scans: list[Scan]) -> list[Exception | None]:
        """Analyse a batch and publish what comes of it. Gives each scan's error, or `None`.

        It waits while a later stream is full, so further scans stay where they are.
        """
        if any(self._bus.travels_in_parts(len(scan.payload)) for scan in scans):
            await wait_for_archive(self._bus)
        jobs = [await self._job_for(scan) for scan in scans]
        loop = asyncio.get_running_loop()
        outcomes = await loop.run_in_executor(self._numerics, _analyze_all, jobs)
        compacts = await loop.run_in_executor(self._numerics, self._compact_all, scans, outcomes)
        return await asyncio.gather(*map(self._pass_on, scans, outcomes, compacts))

    def _compact_all(self, scans: list[Scan], outcomes: list[_Outcome]) -> list[CompactScan | None]:
        """The compact form of each sample that has a result. It outlasts the full one."""
        is_on = self.archive.keep_compact_days > 0
        return [
            _compact(scan) if is_on and _is_sample(outcome) else None
            for scan, outcome in zip(scans, outcomes, strict=True)
        ]

    async def _job_for(self, scan: Scan) -> _Job | FabtirError | None:
        """The scan's job, or the error that stands in its way. A background has no job."""
        if scan.purpose == "background":
            return None
        try:
            analyzer = await self._inputs.analyzer(scan)
            background = await self._inputs.background(scan, analyzer)
        except FabtirError as error:
            return error
        return _Job(analyzer, scan, background)

    async def _pass_on(
        self, scan: Scan, outcome: _Outcome, compact: CompactScan | None
    ) -> Exception | None:
        """Publish one outcome, and give the error that the consumer should act on, if any."""
        if isinstance(outcome, Exception):
            return outcome
        try:
            if compact:
                await self._bus.publish_when_room(compact)
            await self._publish(scan, outcome)
        except FabtirError as error:
            return error
        if outcome and "clipped" in outcome.flags:
            # The flagged reading shows where the gap in the totals lies; the dead letter says why.
            return InputError(f"the interferogram is clipped: {FLAGS['clipped']}")
        return None

    async def _publish(self, scan: Scan, result: Result | None) -> None:
        """Send the scan to the archive if it is kept, and only then a result that says so."""
        is_kept = result is None or self._worth_keeping(result)
        if is_kept:
            # Its fields have been validated as a scan's.
            await self._bus.publish_when_room(ArchivedScan.model_construct(**dict(scan)))
        if result is None:
            return
        if is_kept:
            result = result.model_copy(update={"archived": True})
        await self._bus.publish_when_room(result)

    def _worth_keeping(self, result: Result) -> bool:
        """Keep no purge, a share of the ordinary samples, and every other scan."""
        if result.purpose == "purge":
            return False
        if result.purpose != "sample" or result.check or result.flags:
            return True
        # By hash rather than by chance, so that a repeated scan meets the same fate.
        name = f"{result.instrument}/{result.scan_id}"
        digest = hashlib.blake2b(name.encode(), digest_size=4).digest()
        draw = int.from_bytes(digest) / 2**32  # four bytes, spread evenly from 0 to 1
        return draw < self.archive.share


def _is_sample(outcome: _Outcome) -> bool:
    return isinstance(outcome, Result) and outcome.purpose == "sample"


def _compact(scan: Scan) -> CompactScan | None:
    try:
        return compacted(scan)
    except Exception:
        # The reading matters more than the means to revise it.
        log.exception("scan %s could not be made compact", scan.scan_id)
        return None


def _analyze_all(jobs: list[_Job | FabtirError | None]) -> list[_Outcome]:
    """Analyse each job. What stands in the place of one is its own outcome."""
    return [_analyze(job) if isinstance(job, _Job) else job for job in jobs]


def _analyze(job: _Job) -> Result | Exception:
    began = time.thread_time()
    try:
        result, _ = analyze_scan(job.analyzer, job.scan, job.background)
        return result
    except (InputError, MemoryError) as error:
        return error
    except Exception as error:
        # The numerics are deterministic, so another try would end the same way.
        log.exception("the analysis of scan %s failed", job.scan.scan_id)
        return InputError(f"the analysis failed: {type(error).__name__}: {error}")
    finally:
        _SECONDS.observe(time.thread_time() - began)
