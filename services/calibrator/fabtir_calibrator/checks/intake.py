"""Collects the results of check scans, which come in any order and more than once, and judges each whole check."""

import asyncio
import logging
from collections.abc import Sequence

from sqlalchemy import RowMapping, func, select, update
from sqlalchemy.dialects.postgresql import insert
from sqlalchemy.ext.asyncio import AsyncConnection

from fabtir.errors import InputError
from fabtir.messages.checks import Figure
from fabtir.messages.results import Result
from fabtir_calibrator.checks import ledger, recording, verdicts
from fabtir_calibrator.checks.evidence import CheckEvidence
from fabtir_calibrator.context import Calibrator, rows
from fabtir_calibrator.last_scan import last_optics
from fabtir_calibrator.storage import versions
from fabtir_calibrator.storage.tables import check, check_result
from fabtir_calibrator.validity import standing
from fabtir_calibrator.validity.plans import Plan

log = logging.getLogger(__name__)


async def take_results(context: Calibrator, results: list[Result]) -> None:
    for id_ in dict.fromkeys(result.check.id for result in results if result.check):
        await _take(
            context, id_, [result for result in results if result.check and result.check.id == id_]
        )


async def _take(context: Calibrator, id_: str, results: Sequence[Result]) -> None:
    async with context.transaction() as db:
        found = await rows(db, select(check).filter_by(id=id_))
        if not found or not found[0]["plan"]:
            log.info("passed over the scans of %s, a check that was not asked for here", id_)
            return
        row, plan = found[0], Plan.model_validate(found[0]["plan"])
        values = [_row(row, plan, result) for result in results]
        if await db.scalar(
            insert(check_result)
            .values(values)
            .on_conflict_do_nothing()
            .returning(check_result.c.step)
        ):
            # The checks that wait behind this one are not timed out either while its scans are arriving.
            waiting = update(check).filter_by(instrument=row["instrument"], verdict="pending")
            await db.execute(
                waiting.where(check.c.number >= row["number"]).values(heard_at=context.clock.now())
            )
    # Counted after the commit, so that of two calibrators with a part each, the later sees the whole.
    async with context.transaction() as db:
        if (
            await db.scalar(select(func.count()).where(check_result.c.check_id == id_)) or 0
        ) < plan.scans:
            return
    async with context.change(standing.lock_name(row["instrument"])) as db:
        row = await ledger.find(db, id_)
        # One that timed out has no end, and is still judged if its scans come late.
        if row["end"] is None:
            await _judge(context, db, row, plan)


def _row(row: RowMapping, plan: Plan, result: Result) -> dict[str, object]:
    tag = result.check
    planned = tag and any(step.label == tag.step and tag.index < step.scans for step in plan.steps)
    if not (tag and planned) or result.instrument != row["instrument"]:
        raise InputError(
            f"scan {result.scan_id} of {result.instrument} is no part of check {row['id']}"
        )
    return {
        "check_id": tag.id,
        "step": tag.step,
        "index": tag.index,
        "result": result.model_dump(mode="json"),
    }


async def _judge(context: Calibrator, db: AsyncConnection, row: RowMapping, plan: Plan) -> None:
    results = await ledger.results_of(db, row["id"])
    version = results[-1].method_version
    method, previous = await versions.definition(db, version), await _previous(db, row, results[-1])
    seen = CheckEvidence(
        plan,
        results,
        method,
        previous,
        (await last_optics(context.bus, [row["instrument"]])).max_opd_cm,
    )
    if plan.kind == "reference":
        judgement = await recording.make_reference(context, db, seen, row["id"], row["actor"])
    elif any(result.method_version != version for result in results):
        judgement = verdicts.Judgement(
            "inconclusive", "the method changed while the check ran; run it again"
        )
    else:
        judgement = await asyncio.to_thread(verdicts.judge, seen)
    during = results[0].start, results[-1].end
    simulated = any(result.origin == "simulated" for result in results)
    await ledger.close_check(
        context, db, row, judgement, plan.rules, during, method_version=version, simulated=simulated
    )


async def _previous(db: AsyncConnection, row: RowMapping, last: Result) -> list[Figure]:
    """After a failure the run between is lost already, and the check that follows a repair must be free to differ."""
    same = select(check).filter_by(instrument=row["instrument"], series=row["series"])
    earlier = same.where(check.c.verdict.in_(("pass", "fail")), check.c.end < last.end).order_by(
        check.c.end.desc()
    )
    for before in await rows(db, earlier.limit(1)):
        if before["verdict"] == "pass" and before["method_version"] == last.method_version:
            return [Figure.model_validate(figure) for figure in before["figures"]]
    return []
