"""Closing a period: its figures are filed, with their author and rules."""

import hashlib

from sqlalchemy import text
from sqlalchemy.ext.asyncio import AsyncConnection

import fabtir
from fabtir.api.emissions import Rules, RulesQuery
from fabtir.api.filings import ClosingOrder, Filing
from fabtir.errors import ConflictError, InputError
from fabtir.text.times import period_name
from fabtir_gateway.accounting.ledger import open_ledger
from fabtir_gateway.accounting.sums import Range
from fabtir_gateway.context import Gateway
from fabtir_gateway.periods import statement, store
from fabtir_gateway.storage import audit

_MAX_AUDIT_DETAIL = 4000  # characters: the most that an audit entry's `Text` holds
_REPROCESSING = text("""
    SELECT min(id) FROM gateway.reprocessings
    WHERE state IN ('queued', 'running') AND start_at < :end AND end_at > :start
""")


async def close(gateway: Gateway, order: ClosingOrder, actor: str) -> Filing:
    """File a period's figures, or amend its filing. The earlier filings stay."""
    period = period_name(order.period)
    start, end = statement.bounds(gateway, period)
    if end > gateway.clock.now():
        raise InputError(f"{period} is not over; it can be closed from {end:%Y-%m-%d %H:%M %Z}")
    async with gateway.engine.begin() as connection:
        number = await _next_number(connection, period, order.reason)
        await _require_settled(connection, period, (start, end))
        await store.watch(connection, period, start, end)

    asked_rules = order.model_dump(exclude={"period", "reason"}, exclude_none=True)
    async with open_ledger(gateway, RulesQuery(start=start, end=end, **asked_rules)) as ledger:
        await _require_settled(ledger.connection, period, (start, end))
        figures = await statement.draw_up(ledger, period, asked_rules)
        included_late_ids = await store.late_ids(ledger.connection, period)
    if number == 1 and not figures.breakdowns["point"]:
        raise InputError(f"no readings count in {period}, so there is nothing to file")

    filing = Filing(
        period=period,
        number=number,
        filed_at=gateway.clock.now(),
        filed_by=actor,
        reason=order.reason,
        software_version=fabtir.__version__,
        emissions=figures.emissions,
        breakdowns=figures.breakdowns,
    )
    action = "period.close" if number == 1 else "period.amend"
    async with gateway.engine.begin() as connection:
        await store.add_filing(connection, filing, figures.evidence, included_late_ids)
        await audit.record(connection, actor, action, period, _audit_detail(filing))
    return filing


async def _next_number(connection: AsyncConnection, period: str, reason: str | None) -> int:
    filings = await store.filings(connection, period)
    if filings and not reason:
        raise ConflictError(
            f"{period} was closed by {filings[-1].filed_by} already; "
            "to file an amendment, give a reason"
        )
    return len(filings) + 1


async def _require_settled(connection: AsyncConnection, period: str, bounds: Range) -> None:
    if await statement.is_recomputing(connection, bounds):
        raise ConflictError(f"{period} is being recomputed after a change; try again shortly")
    if job := await connection.scalar(_REPROCESSING, {"start": bounds[0], "end": bounds[1]}):
        raise ConflictError(
            f"{period} is being recomputed by reprocessing {job}; wait for that, or cancel it"
        )


def _audit_detail(filing: Filing) -> str:
    """The figures and rules, and a digest of the whole filing as it is stored."""
    emissions = filing.emissions
    total = statement.Amounts.of(emissions.total)
    rules = emissions.model_dump(include=set(Rules.model_fields) - {"start", "end"})
    parts = [
        f"filing {filing.number}" + (f" ({filing.reason})" if filing.reason else ""),
        f"{total.fluorinated_co2e_kg:.9g} kg CO2e from fluorinated gases, after abatement",
        f"{total.co2e_kg:.9g} kg from all gases",
        ", ".join(f"{name} {value}" for name, value in rules.items() if value != {}),
        f"digest {hashlib.sha256(filing.model_dump_json().encode()).hexdigest()}",
        ", ".join(f"{row.gas} {row.mass_kg:.9g} kg" for row in emissions.rows),
    ]
    return "; ".join(parts)[:_MAX_AUDIT_DETAIL]
