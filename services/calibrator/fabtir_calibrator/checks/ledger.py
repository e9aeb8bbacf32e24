"""Opens and closes the stored record of a check."""

import secrets
from collections.abc import Sequence
from datetime import datetime

from prometheus_client import Counter
from sqlalchemy import RowMapping, insert, select, update
from sqlalchemy.ext.asyncio import AsyncConnection

from fabtir.errors import NotFoundError
from fabtir.messages.base import storable
from fabtir.messages.results import Result
from fabtir.site.quality import QualityRules
from fabtir_calibrator.checks.verdicts import Judgement
from fabtir_calibrator.context import SELF, Calibrator, rows
from fabtir_calibrator.storage import audit
from fabtir_calibrator.storage.tables import check, check_result
from fabtir_calibrator.validity import plans, standing
from fabtir_calibrator.validity.plans import Plan

_CHECKS = Counter("fabtir_checks", "Quality checks that reached a verdict", ["kind", "verdict"])


async def open_check(
    calibrator: Calibrator,
    db: AsyncConnection,
    instrument: str,
    series: str,
    actor: str,
    plan: Plan | None = None,
) -> RowMapping:
    """Store a new check as pending, and give its row.

    One with no plan is not for the acquirer, and is to be closed in the same transaction.
    """
    kind = plans.kind_of(series)
    now = calibrator.clock.now()
    id_ = f"{kind}-{now:%Y%m%d-%H%M}-{secrets.token_hex(4)}"
    new = insert(check).values(
        id=id_,
        instrument=instrument,
        kind=kind,
        series=series,
        actor=actor,
        requested_at=now,
        heard_at=now,
        plan=plan.model_dump(mode="json") if plan else None,
        accepted=False,
        verdict="pending",
        summary="waiting for its scans",
        figures=[],
        consequence="none",
        reach_back_s=0.0,
        simulated=False,
    )
    await db.execute(new)
    if plan:
        await audit.record(calibrator, db, actor, "check.start", instrument, f"{series} ({id_})")
    return await find(db, id_)


async def close_check(
    calibrator: Calibrator,
    db: AsyncConnection,
    row: RowMapping,
    judgement: Judgement,
    rules: QualityRules,
    during: tuple[datetime, datetime] | None = None,
    *,
    method_version: str | None = None,
    simulated: bool = False,
) -> None:
    """Store a verdict with what the rules make of it, and review the instrument's standing.

    `during` is the check's start and end. One that was given up has none.
    """
    verdict = judgement.verdict
    summary = storable(judgement.summary)
    closed = update(check).filter_by(id=row["id"])
    closed = closed.values(
        verdict=verdict,
        summary=summary,
        judged_at=calibrator.clock.now(),
        figures=[figure.model_dump() for figure in judgement.figures],
        reference_id=judgement.reference_id,
        method_version=method_version,
        simulated=simulated,
    )
    if during:
        start, end = during
        closed = closed.values(start=start, end=end)
    if row["kind"] != "reference" and verdict in ("fail", "overdue"):
        check_rules = rules.of(row["kind"])
        closed = closed.values(
            consequence=check_rules.on_fail if verdict == "fail" else check_rules.on_overdue,
            reach_back_s=3600 * rules.max_reach_back_h if check_rules.reach_back else 0.0,
        )
    await db.execute(closed)

    # The verdict on scans is the calibrator's. One that was entered is its author's.
    actor = SELF if row["plan"] else row["actor"]
    detail = f"{row['series']} ({row['id']}): {summary}"
    await audit.record(calibrator, db, actor, f"check.{verdict}", row["instrument"], detail)
    await standing.review(calibrator, db, row["instrument"])
    _CHECKS.labels(row["kind"], verdict).inc()


async def find(db: AsyncConnection, id_: str) -> RowMapping:
    """Read a check's row, or raise `NotFoundError`."""
    found = await rows(db, select(check).filter_by(id=id_))
    if not found:
        raise NotFoundError(f"there is no check {id_!r}; `fabtir check list` shows them")
    return found[0]


async def results_of(db: AsyncConnection, id_: str) -> Sequence[Result]:
    """The results that have come for a check, in order of time."""
    stored = await db.scalars(select(check_result.c.result).filter_by(check_id=id_))
    return sorted(map(Result.model_validate, stored), key=lambda result: result.start)
