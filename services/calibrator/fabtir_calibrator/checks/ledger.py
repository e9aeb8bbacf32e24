"""Opens and closes the stored record of a check."""

import secrets
from collections.abc import Sequence
from datetime import datetime
from typing import Any

from prometheus_client import Counter
from sqlalchemy import RowMapping, insert, select, update
from sqlalchemy.ext.asyncio import AsyncConnection

from fabtir.errors import NotFoundError
from fabtir.messages.results import Result
from fabtir.site.quality import QualityRules
from fabtir_calibrator.checks.verdicts import Judgement
from fabtir_calibrator.context import SELF, Calibrator, rows
from fabtir_calibrator.storage import audit
from fabtir_calibrator.storage.tables import check, check_result
from fabtir_calibrator.validity import standing
from fabtir_calibrator.validity.plans import Plan

_CHECKS = Counter("fabtir_checks", "Quality checks that reached a verdict", ["kind", "verdict"])


async def open_check(
    context: Calibrator,
    db: AsyncConnection,
    instrument: str,
    series: str,
    actor: str,
    plan: Plan | None = None,
) -> RowMapping:
    """One with no plan is not for the acquirer, and is to be closed in the same transaction."""
    kind, now = series.partition(":")[0], context.clock.now()
    id_ = f"{kind}-{now:%Y%m%d-%H%M}-{secrets.token_hex(4)}"
    blank = {
        "accepted": False,
        "figures": [],
        "consequence": "none",
        "reach_back_s": 0.0,
        "simulated": False,
    }
    new = insert(check).values(
        id=id_,
        instrument=instrument,
        kind=kind,
        series=series,
        actor=actor,
        requested_at=now,
        heard_at=now,
        plan=plan and plan.model_dump(mode="json"),
        verdict="pending",
        summary="waiting for its scans",
        **blank,
    )
    await db.execute(new)
    if plan:
        await audit.record(context, db, actor, "check.start", instrument, f"{series} ({id_})")
    return await find(db, id_)


async def close_check(
    context: Calibrator,
    db: AsyncConnection,
    row: RowMapping,
    judgement: Judgement,
    rules: QualityRules,
    during: tuple[datetime, datetime] | None = None,
    **known: Any,
) -> None:
    """Store the verdict with what the policy makes of it, and bring the instrument's standing up to date."""
    verdict, summary = judgement.verdict, audit.storable(judgement.summary)
    values = known | {"verdict": verdict, "summary": summary, "judged_at": context.clock.now()}
    values |= {
        "figures": [figure.model_dump() for figure in judgement.figures],
        "reference_id": judgement.reference_id,
    }
    if during:
        values["start"], values["end"] = during
    if row["kind"] != "reference" and verdict in ("fail", "overdue"):
        own = rules.of(row["kind"])
        values["consequence"] = own.on_fail if verdict == "fail" else own.on_overdue
        values["reach_back_s"] = 3600 * rules.max_reach_back_h if own.reach_back else 0.0
    await db.execute(update(check).filter_by(id=row["id"]).values(**values))
    actor = SELF if row["plan"] else row["actor"]
    detail = f"{row['series']} ({row['id']}): {summary}"
    await audit.record(context, db, actor, f"check.{verdict}", row["instrument"], detail)
    await standing.review(context, db, row["instrument"])
    _CHECKS.labels(row["kind"], verdict).inc()


async def find(db: AsyncConnection, id_: str) -> RowMapping:
    if found := await rows(db, select(check).filter_by(id=id_)):
        return found[0]
    raise NotFoundError(f"there is no check {id_!r}; `fabtir check list` shows them")


async def results_of(db: AsyncConnection, id_: str) -> Sequence[Result]:
    stored = await db.scalars(select(check_result.c.result).filter_by(check_id=id_))
    return sorted(map(Result.model_validate, stored), key=lambda result: result.start)
