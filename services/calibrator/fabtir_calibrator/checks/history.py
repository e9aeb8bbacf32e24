"""Answers questions about past checks and the schedule."""

from collections import defaultdict
from datetime import timedelta

from sqlalchemy import func, select

from fabtir.bodies import Page
from fabtir.messages.checks import (
    Chart,
    ChartPoint,
    Check,
    CheckDetail,
    CheckScan,
    Figure,
    GetCharts,
    GetCheck,
    GetSchedule,
    ListChecks,
    SeriesState,
)
from fabtir_calibrator.checks import charts, ledger
from fabtir_calibrator.context import Calibrator, newest_first, rows
from fabtir_calibrator.storage.tables import check, series
from fabtir_calibrator.validity.plans import Plan

MAX_CHARTED_CHECKS = 5000
_CHART_SPAN = timedelta(days=90)
_WITHOUT_PLAN = select(*(column for column in check.c if column.name != "plan"))


async def list_checks(context: Calibrator, request: ListChecks) -> Page[Check]:
    asked = request.query
    query = _WITHOUT_PLAN.filter_by(
        **asked.model_dump(include={"instrument", "kind", "verdict"}, exclude_none=True)
    )
    at = func.coalesce(check.c.end, check.c.requested_at)
    if asked.start:
        query = query.where(at >= asked.start)
    if asked.end:
        query = query.where(at < asked.end)
    async with context.transaction() as db:
        page, cursor = await newest_first(db, query, check.c.number, asked)
    return Page(items=[Check.model_validate(row) for row in page], next_cursor=cursor)


async def get_check(context: Calibrator, request: GetCheck) -> CheckDetail:
    async with context.transaction() as db:
        row, results = await ledger.find(db, request.id), await ledger.results_of(db, request.id)
    scans = [
        CheckScan(
            **result.model_dump(include={"scan_id", "start", "end", "diagnostics", "flags"}),
            step=result.check.step,
            index=result.check.index,
            pressure_kpa=result.cell.pressure_kpa,
            ppm={gas: reading.ppm for gas, reading in result.gases.items()},
        )
        for result in results
        if result.check
    ]
    expected = Plan.model_validate(row["plan"]).scans if row["plan"] else 0
    return CheckDetail.model_validate({**row, "scans": scans, "scans_expected": expected})


async def get_schedule(context: Calibrator, request: GetSchedule) -> Page[SeriesState]:
    wanted = (
        [context.instrument(request.instrument)] if request.instrument else context.site.instruments
    )
    query = select(series, series.c.name.label("series")).where(
        series.c.instrument.in_([one.id for one in wanted])
    )
    async with context.transaction() as db:
        found = await rows(db, query.order_by(series.c.instrument, series.c.name))
    return Page(items=[SeriesState.model_validate(row) for row in found])


async def get_charts(context: Calibrator, request: GetCharts) -> Page[Chart]:
    asked = request.query
    context.instrument(asked.instrument)
    query = _WITHOUT_PLAN.filter_by(
        **asked.model_dump(include={"instrument", "kind"}, exclude_none=True)
    )
    query = query.where(check.c.verdict.in_(("pass", "fail")), check.c.kind != "reference")
    if asked.end:
        query = query.where(check.c.end < asked.end)
    async with context.transaction() as db:
        last = await db.scalar(query.with_only_columns(func.max(check.c.end)))
        if last is None:
            return Page(items=[])
        query = query.where(check.c.end >= (asked.start or last - _CHART_SPAN))
        found = await rows(db, query.order_by(check.c.end.desc()).limit(MAX_CHARTED_CHECKS))
    points = defaultdict(list)
    for row in reversed(found):
        for figure in map(Figure.model_validate, row["figures"]):
            if figure.passed is not None or figure.name == "detection limit":
                point = ChartPoint.model_validate(
                    {**dict(figure), "check_id": row["id"], "at": row["end"]}
                )
                points[row["series"], figure.name, figure.gas, figure.unit].append(point)
    rules = context.site.quality.charts
    return Page(
        items=[
            Chart(
                instrument=asked.instrument,
                series=name,
                figure=of,
                gas=gas,
                unit=unit,
                **charts.control(line, rules),
            )
            for (name, of, gas, unit), line in sorted(points.items(), key=lambda item: item[0][0])
        ]
    )
