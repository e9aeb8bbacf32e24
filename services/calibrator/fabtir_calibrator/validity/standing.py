"""Works out an instrument's validity, calibrations and schedule from its checks and rulings."""

import hashlib
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import fields
from datetime import datetime, timedelta

from sqlalchemy import select
from sqlalchemy.ext.asyncio import AsyncConnection

from fabtir.messages.events import Calibration, CheckState, Validity, ValidityPeriod
from fabtir.site.instrument import Instrument
from fabtir_calibrator.context import SELF, Calibrator, lock, rows
from fabtir_calibrator.statistics import SpanLine
from fabtir_calibrator.storage import audit, outbox, versions
from fabtir_calibrator.storage.tables import check, ruling
from fabtir_calibrator.validity import policy, schedule, spans
from fabtir_calibrator.validity.policy import MarkedPeriod, Outcome


def lock_name(instrument: str) -> str:
    """Name the lock that any change to the instrument's checks or rulings holds."""
    return f"instrument/{instrument}"


async def review(
    calibrator: Calibrator, db: AsyncConnection, instrument: str
) -> tuple[ValidityPeriod, ...]:
    """Bring the instrument's standing up to date, and give its periods that are not valid.

    Call it in the transaction of any change. It starts from the records, so their order of arrival
    never counts. Only what differs from the last time is announced.
    """
    await lock(db, lock_name(instrument))
    histories = policy.histories(await _outcomes(db, instrument))
    marks: list[MarkedPeriod] = []
    for history in histories.values():
        marks += policy.marks_of(history)
    marks += await _rulings(db, instrument)
    periods = policy.periods(marks)

    await _announce_validity(calibrator, db, instrument, periods)
    await _announce_states(db, instrument, histories)
    # One that has left the site file has no method or rules to go by.
    in_site = next((known for known in calibrator.site.instruments if known.id == instrument), None)
    if in_site:
        await _announce_calibrations(calibrator, db, in_site, periods)
        await schedule.write(calibrator, db, in_site, histories)
    return periods


def describe_period(start: datetime, end: datetime | None) -> str:
    """Word a period for the audit log."""
    until = f"to {end.isoformat(timespec='seconds')}" if end else "until further notice"
    return f"from {start.isoformat(timespec='seconds')} {until}"


async def _outcomes(db: AsyncConnection, instrument: str) -> list[Outcome]:
    columns = [check.c[field.name] for field in fields(Outcome)]
    query = (
        select(*columns)
        .filter_by(instrument=instrument)
        .where(check.c.verdict.in_(("pass", "fail", "overdue")), check.c.kind != "reference")
    )
    return [Outcome(**row) for row in await rows(db, query)]


async def _rulings(db: AsyncConnection, instrument: str) -> list[MarkedPeriod]:
    query = select(ruling).filter_by(instrument=instrument).order_by(ruling.c.number)
    return [
        MarkedPeriod(
            start=row["start"],
            end=row["end"] or policy.FOR_EVER,
            state=row["state"],
            reason=f"{row['actor']}: {row['reason']}",
            made_at=row["at"],
        )
        for row in await rows(db, query)
    ]


async def _announce_validity(
    calibrator: Calibrator,
    db: AsyncConnection,
    instrument: str,
    periods: tuple[ValidityPeriod, ...],
) -> None:
    last = await outbox.latest_validity(db, instrument)
    before = last.periods if last else ()
    if periods == before:
        return
    revision = last.revision + 1 if last else 1
    await outbox.announce(db, Validity(instrument=instrument, revision=revision, periods=periods))

    added = [
        f"now {period.state} {describe_period(period.start, period.end)} ({period.reason})"
        for period in periods
        if period not in before
    ]
    removed = [
        f"was {period.state} {describe_period(period.start, period.end)}"
        for period in before
        if period not in periods
    ]
    detail = "; ".join(added + removed)
    await audit.record(calibrator, db, SELF, "validity.change", instrument, detail)


async def _announce_states(
    db: AsyncConnection, instrument: str, histories: dict[str, list[Outcome]]
) -> None:
    announced = await outbox.latest(db, CheckState, instrument)
    for series, history in histories.items():
        outcome = history[-1]
        last = announced.get(series)
        if last and last.check_id == outcome.id:
            continue
        at = outcome.end
        if last:
            # The latest `at` holds, and a late pass may be older than the overdue notice that it
            # cancels.
            at = max(at, last.at + timedelta(microseconds=1))
        state = CheckState(
            instrument=instrument,
            check=series,
            check_id=outcome.id,
            at=at,
            verdict=outcome.verdict,
            summary=outcome.summary,
        )
        await outbox.announce(db, state, series)


async def _announce_calibrations(
    calibrator: Calibrator,
    db: AsyncConnection,
    instrument: Instrument,
    periods: Sequence[ValidityPeriod],
) -> None:
    spans_by_gas = await _applied_spans(db, instrument.id)
    if not spans_by_gas:
        return
    announced = await outbox.latest(db, Calibration, instrument.id)
    activations = await versions.activations_of(db, instrument.method, instrument.id)
    for gas, span_results in spans_by_gas.items():
        for interval in spans.intervals(span_results, periods, activations):
            calibration = _calibration(instrument.id, gas, interval)
            last = announced.get(calibration.id)
            if last:
                if last.model_copy(update={"revision": calibration.revision}) == calibration:
                    continue
                calibration = calibration.model_copy(update={"revision": last.revision + 1})
            await outbox.announce(db, calibration, calibration.id)
            scales = f"scale {calibration.start_scale:.5g} to {calibration.end_scale:.5g}"
            detail = f"{gas}: {scales} {describe_period(calibration.start, calibration.end)}"
            await audit.record(calibrator, db, SELF, "calibration.change", instrument.id, detail)


async def _applied_spans(db: AsyncConnection, instrument: str) -> dict[str, list[spans.SpanResult]]:
    """By gas and in order of time, the spans that passed while `span.apply` was on."""
    query = (
        select(check.c.id, check.c.end, check.c.figures, check.c.method_version)
        .where(check.c.plan["rules"]["span"]["apply"].as_boolean())
        .filter_by(instrument=instrument, kind="span", verdict="pass")
        .order_by(check.c.end)
    )
    by_gas = defaultdict(list)
    for row in await rows(db, query):
        values = {(figure["name"], figure["gas"]): figure["value"] for figure in row["figures"]}
        gases = [gas for name, gas in values if name == "scale"]
        for gas in gases:
            line = SpanLine(values["scale", gas], values["offset", gas])
            by_gas[gas].append(spans.SpanResult(row["id"], row["end"], line, row["method_version"]))
    return by_gas


def _calibration(instrument: str, gas: str, interval: spans.SpanInterval) -> Calibration:
    """The first revision of an interval's event."""
    # A gas's name may hold characters that an id may not.
    gas_hash = hashlib.sha256(gas.encode()).hexdigest()[:8]
    return Calibration(
        id=f"{interval.check_id}-{gas_hash}",
        revision=1,
        instrument=instrument,
        gas=gas,
        start=interval.start,
        end=interval.end,
        start_scale=interval.first.scale,
        end_scale=interval.last.scale,
        start_offset_ppm=interval.first.offset,
        end_offset_ppm=interval.last.offset,
    )
