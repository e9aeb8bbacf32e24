"""Answers questions about past checks and the schedule."""

from collections import defaultdict
from collections.abc import Iterable
from datetime import timedelta
from typing import NamedTuple

from sqlalchemy import RowMapping, func, select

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
from fabtir.messages.results import Result
from fabtir.messages.scans import CheckTag
from fabtir_calibrator.checks import charts, ledger
from fabtir_calibrator.context import Calibrator, newest_first, rows
from fabtir_calibrator.storage.tables import check, series
from fabtir_calibrator.validity.plans import Plan

MAX_CHARTED_CHECKS = 5000  # bounds the size of an answer; the newest are kept
_CHART_PERIOD = timedelta(days=90)  # up to the last check, for a query with no start
_WITHOUT_PLAN = select(*(column for column in check.c if column.name != "plan"))


class _ChartKey(NamedTuple):
    """What one chart is of."""

    series: str
    figure: str
    gas: str | None
    unit: str


async def list_checks(calibrator: Calibrator, request: ListChecks) -> Page[Check]:
    """One page of checks, newest first. A check's time is its end, or else that of its request."""
    asked = request.query
    filters = asked.model_dump(include={"instrument", "kind", "verdict"}, exclude_none=True)
    query = _WITHOUT_PLAN.filter_by(**filters)
    at = func.coalesce(check.c.end, check.c.requested_at)
    if asked.start:
        query = query.where(at >= asked.start)
    if asked.end:
        query = query.where(at < asked.end)
    async with calibrator.transaction() as db:
        page, cursor = await newest_first(db, query, check.c.number, asked)
    return Page(items=[Check.model_validate(row) for row in page], next_cursor=cursor)


async def get_check(calibrator: Calibrator, request: GetCheck) -> CheckDetail:
    """One check, with those of its scans that have come."""
    async with calibrator.transaction() as db:
        row = await ledger.find(db, request.id)
        results = await ledger.results_of(db, request.id)
    scans = [_check_scan(result, result.check) for result in results if result.check]
    expected = Plan.model_validate(row["plan"]).scans if row["plan"] else 0
    return CheckDetail.model_validate({**row, "scans": scans, "scans_expected": expected})


def _check_scan(result: Result, tag: CheckTag) -> CheckScan:
    return CheckScan(
        step=tag.step,
        index=tag.index,
        scan_id=result.scan_id,
        start=result.start,
        end=result.end,
        pressure_kpa=result.cell.pressure_kpa,
        ppm={gas: reading.ppm for gas, reading in result.gases.items()},
        diagnostics=result.diagnostics,
        flags=result.flags,
    )


async def get_schedule(calibrator: Calibrator, request: GetSchedule) -> Page[SeriesState]:
    """Each series' last verdict and next due time, of one instrument or of all."""
    ids = [instrument.id for instrument in calibrator.instruments(request.instrument)]
    query = (
        select(series, series.c.name.label("series"))
        .where(series.c.instrument.in_(ids))
        .order_by(series.c.instrument, series.c.name)
    )
    async with calibrator.transaction() as db:
        found = await rows(db, query)
    return Page(items=[SeriesState.model_validate(row) for row in found])


async def get_charts(calibrator: Calibrator, request: GetCharts) -> Page[Chart]:
    """An instrument's control charts, in order of series."""
    asked = request.query
    calibrator.instrument(asked.instrument)  # refuses one that the site does not have
    filters = asked.model_dump(include={"instrument", "kind"}, exclude_none=True)
    query = _WITHOUT_PLAN.filter_by(**filters)
    query = query.where(check.c.verdict.in_(("pass", "fail")), check.c.kind != "reference")
    if asked.end:
        query = query.where(check.c.end < asked.end)
    async with calibrator.transaction() as db:
        last_end = await db.scalar(query.with_only_columns(func.max(check.c.end)))
        if last_end is None:
            return Page(items=[])
        query = query.where(check.c.end >= (asked.start or last_end - _CHART_PERIOD))
        newest = await rows(db, query.order_by(check.c.end.desc()).limit(MAX_CHARTED_CHECKS))

    points = _chart_points(reversed(newest))
    items = []
    for key in sorted(points, key=lambda key: key.series):
        control = charts.control(points[key], calibrator.site.quality.charts)
        items.append(Chart(instrument=asked.instrument, **key._asdict(), **control))
    return Page(items=items)


def _chart_points(checks: Iterable[RowMapping]) -> dict[_ChartKey, list[ChartPoint]]:
    """Each figure that was judged has a chart, and so has each detection limit."""
    points = defaultdict(list)
    for row in checks:
        for figure in map(Figure.model_validate, row["figures"]):
            if figure.passed is None and figure.name != "detection limit":
                continue
            point = ChartPoint(
                check_id=row["id"],
                at=row["end"],
                value=figure.value,
                low=figure.low,
                high=figure.high,
                passed=figure.passed,
            )
            points[_ChartKey(row["series"], figure.name, figure.gas, figure.unit)].append(point)
    return points
