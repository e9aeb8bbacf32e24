"""Collects the results of check scans, and judges each check once it is whole.

Results come in any order, and more than once.
"""

import asyncio
import logging
from collections import defaultdict
from collections.abc import Sequence

from sqlalchemy import RowMapping, func, select, update
from sqlalchemy.dialects.postgresql import insert
from sqlalchemy.ext.asyncio import AsyncConnection

from fabtir.errors import InputError
from fabtir.messages.checks import Figure
from fabtir.messages.results import Result
from fabtir.messages.scans import CheckTag
from fabtir_calibrator.checks import ledger, recording, verdicts
from fabtir_calibrator.checks.evidence import CheckEvidence
from fabtir_calibrator.context import Calibrator, rows
from fabtir_calibrator.last_scan import last_optics
from fabtir_calibrator.storage import versions
from fabtir_calibrator.storage.tables import check, check_result
from fabtir_calibrator.validity import standing
from fabtir_calibrator.validity.plans import Plan

log = logging.getLogger(__name__)


async def take_results(calibrator: Calibrator, results: list[Result]) -> None:
    """Store a batch of results, and judge each check that they complete."""
    by_check = defaultdict(list)
    for result in results:
        if result.check:
            by_check[result.check.id].append(result)
    for check_id, its_results in by_check.items():
        await _take(calibrator, check_id, its_results)


async def _take(calibrator: Calibrator, check_id: str, results: Sequence[Result]) -> None:
    async with calibrator.transaction() as db:
        found = await rows(db, select(check).filter_by(id=check_id))
        if not found or not found[0]["plan"]:
            log.info("passed over the scans of %s, a check that was not asked for here", check_id)
            return
        row = found[0]
        plan = Plan.model_validate(row["plan"])
        await _store(calibrator, db, row, plan, results)

    # Counted after the commit, so that of two calibrators with a part each, the later sees it all.
    async with calibrator.transaction() as db:
        stored = await db.scalar(select(func.count()).where(check_result.c.check_id == check_id))
    if (stored or 0) < plan.scans:
        return

    async with calibrator.change(standing.lock_name(row["instrument"])) as db:
        row = await ledger.find(db, check_id)
        # One that timed out has no end, and is still judged if its scans come late.
        if row["end"] is None:
            await _judge(calibrator, db, row, plan)


async def _store(
    calibrator: Calibrator,
    db: AsyncConnection,
    row: RowMapping,
    plan: Plan,
    results: Sequence[Result],
) -> None:
    """Keep the results that are new. If any is, the check's time-out starts again."""
    values = [_result_row(row, plan, result) for result in results]
    new = insert(check_result).values(values).on_conflict_do_nothing()
    if await db.scalar(new.returning(check_result.c.step)):
        # The checks that wait behind this one are not timed out either while its scans arrive.
        waiting = (
            update(check)
            .filter_by(instrument=row["instrument"], verdict="pending")
            .where(check.c.number >= row["number"])
        )
        await db.execute(waiting.values(heard_at=calibrator.clock.now()))


def _result_row(row: RowMapping, plan: Plan, result: Result) -> dict[str, object]:
    tag = result.check
    if tag is None or not _is_planned(tag, plan) or result.instrument != row["instrument"]:
        raise InputError(
            f"scan {result.scan_id} of {result.instrument} is no part of check {row['id']}"
        )
    return {
        "check_id": tag.id,
        "step": tag.step,
        "index": tag.index,
        "result": result.model_dump(mode="json"),
    }


def _is_planned(tag: CheckTag, plan: Plan) -> bool:
    return any(step.label == tag.step and tag.index < step.scans for step in plan.steps)


async def _judge(calibrator: Calibrator, db: AsyncConnection, row: RowMapping, plan: Plan) -> None:
    results = await ledger.results_of(db, row["id"])
    version = results[-1].method_version
    method = await versions.definition(db, version)
    previous = await _previous_figures(db, row, results[-1])
    optics = await last_optics(calibrator.bus, [row["instrument"]])
    evidence = CheckEvidence(plan, results, method, previous, optics.max_opd_cm)

    if plan.kind == "reference":
        judgement = await recording.make_reference(
            calibrator, db, evidence, row["id"], row["actor"]
        )
    elif any(result.method_version != version for result in results):
        summary = "the method changed while the check ran; run it again"
        judgement = verdicts.Judgement("inconclusive", summary)
    else:
        judgement = await asyncio.to_thread(verdicts.judge, evidence)

    await ledger.close_check(
        calibrator,
        db,
        row,
        judgement,
        plan.rules,
        during=(results[0].start, results[-1].end),
        method_version=version,
        simulated=any(result.origin == "simulated" for result in results),
    )


async def _previous_figures(db: AsyncConnection, row: RowMapping, last: Result) -> list[Figure]:
    """The figures of the series' check before this one, if it passed with the same method version.

    After a failure the run between is lost already, and the check that follows a repair must be
    free to differ.
    """
    query = (
        select(check)
        .filter_by(instrument=row["instrument"], series=row["series"])
        .where(check.c.verdict.in_(("pass", "fail")), check.c.end < last.end)
        .order_by(check.c.end.desc())
        .limit(1)
    )
    found = await rows(db, query)
    if not found:
        return []
    before = found[0]
    if before["verdict"] != "pass" or before["method_version"] != last.method_version:
        return []
    return [Figure.model_validate(figure) for figure in before["figures"]]
