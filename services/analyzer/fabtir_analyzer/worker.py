"""Analyses live scans, and passes on their results and those of them that the archive should keep."""

import asyncio
import hashlib
import logging
import time
from concurrent.futures import Executor

from prometheus_client import Histogram

from fabtir.analysis import FLAGS, Analyzer, Background
from fabtir.analysis.pipeline import analyze_scan
from fabtir.bus import Bus
from fabtir.errors import FabtirError, InputError
from fabtir.messages.results import Result
from fabtir.messages.scans import ArchivedScan, Scan
from fabtir_analyzer.inputs import Inputs

log = logging.getLogger(__name__)

_SECONDS = Histogram(
    "fabtir_analysis_seconds",
    "CPU time to analyse one scan",
    buckets=(0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1, 3),
)

_Job = tuple[Analyzer, Scan, Background | None]
_Outcome = Result | Exception | None  # None for a background, which has no result


class Worker:
    def __init__(self, bus: Bus, inputs: Inputs, numerics: Executor, archive_share: float) -> None:
        self._bus, self._inputs, self._numerics, self._archive_share = (
            bus,
            inputs,
            numerics,
            archive_share,
        )

    async def handle(self, scans: list[Scan]) -> list[Exception | None]:
        jobs = [await self._gather(scan) for scan in scans]
        outcomes = await asyncio.get_running_loop().run_in_executor(
            self._numerics, lambda: list(map(_analyze, jobs))
        )
        return await asyncio.gather(*map(self._pass_on, scans, outcomes))

    async def _gather(self, scan: Scan) -> _Job | FabtirError | None:
        if scan.purpose == "background":
            return None
        try:
            analyzer = await self._inputs.analyzer(scan)
            return analyzer, scan, await self._inputs.background(scan, analyzer)
        except FabtirError as error:
            return error

    async def _pass_on(self, scan: Scan, outcome: _Outcome) -> Exception | None:
        if isinstance(outcome, Exception):
            return outcome
        archived = outcome is None or self._worth_keeping(outcome)
        try:
            if archived:
                await self._bus.publish(ArchivedScan.model_construct(**dict(scan)))
            if outcome:
                await self._bus.publish(
                    outcome.model_copy(update={"archived": True}) if archived else outcome
                )
        except FabtirError as error:
            return error
        if outcome and "clipped" in outcome.flags:
            # The flagged reading shows where the gap in the totals lies; the dead letter says why.
            return InputError(f"the interferogram is clipped: {FLAGS['clipped']}")
        return None

    def _worth_keeping(self, result: Result) -> bool:
        if result.purpose == "purge":
            return False
        if result.purpose != "sample" or result.check or result.flags:
            return True
        # By hash rather than by chance, so that a repeated scan meets the same fate.
        digest = hashlib.blake2b(
            f"{result.instrument}/{result.scan_id}".encode(), digest_size=4
        ).digest()
        return int.from_bytes(digest) < self._archive_share * 2**32


def _analyze(job: _Job | FabtirError | None) -> _Outcome:
    if not isinstance(job, tuple):
        return job
    began = time.thread_time()
    try:
        return analyze_scan(*job)[0]
    except (InputError, MemoryError) as error:
        return error
    except Exception as error:
        # The numerics are deterministic, so another try would end the same way.
        log.exception("the analysis of scan %s failed", job[1].scan_id)
        return InputError(f"the analysis failed: {type(error).__name__}: {error}")
    finally:
        _SECONDS.observe(time.thread_time() - began)
