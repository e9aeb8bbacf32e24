"""The totals that a correction may change, worked out just as a caller's own query would be."""

from collections.abc import Iterable
from datetime import UTC, datetime
from typing import NamedTuple

from sqlalchemy.ext.asyncio import AsyncConnection

from fabtir.api.corrections import Correction, CorrectionEffect, GasAmount, GasChange, TotalChange
from fabtir.api.emissions import EmissionRow, Emissions, EmissionsQuery
from fabtir_gateway.accounting import totals
from fabtir_gateway.accounting.ledger import ledger_on
from fabtir_gateway.context import Gateway

# The first time that a query may have.
_EARLIEST = datetime(1900, 1, 1, tzinfo=UTC)


class State(NamedTuple):
    """The totals by gas at one moment."""

    in_range: Emissions
    earlier: Emissions  # these three are at the correction's point
    later: Emissions
    fab: Emissions


async def measure(
    gateway: Gateway, correction: Correction, trial: AsyncConnection | None = None
) -> State:
    """The totals as they stand, or as the transaction of a trial has them."""
    at_point = [correction.point]
    # Live readings go on arriving between one measure and the next, and are no effect of this.
    present = max(correction.made_at, correction.end)
    queries = (
        EmissionsQuery(start=correction.start, end=correction.end, point=at_point),
        EmissionsQuery(start=_EARLIEST, end=correction.start, point=at_point),
        EmissionsQuery(start=correction.end, end=present, point=at_point),
        EmissionsQuery(start=_EARLIEST, end=present),
    )
    answers = []
    for query in queries:
        if trial is None:
            answers.append(await totals.emissions(gateway, query))
        else:
            answers.append(await totals.emissions_in(await ledger_on(gateway, trial, query), query))
    return State(*answers)


def compare(
    correction: Correction, before: State, after: State, notes: list[str]
) -> CorrectionEffect:
    """Set the totals side by side."""
    return CorrectionEffect(
        correction=correction,
        dry_run=correction.id == 0,
        in_range=_change(before.in_range.rows, after.in_range.rows),
        outside_range=_change(
            before.earlier.rows + before.later.rows, after.earlier.rows + after.later.rows
        ),
        fab=_change(before.fab.rows, after.fab.rows),
        notes=notes,
    )


def _change(before: list[EmissionRow], after: list[EmissionRow]) -> TotalChange:
    gases = sorted({row.gas for row in before + after if row.gas})
    return TotalChange(
        gases=[
            GasChange(gas=gas, before=_amount(before, gas), after=_amount(after, gas))
            for gas in gases
        ],
        fluorinated_co2e_before_kg=sum(row.fluorinated_co2e_kg or 0 for row in before),
        fluorinated_co2e_after_kg=sum(row.fluorinated_co2e_kg or 0 for row in after),
    )


def _amount(rows: Iterable[EmissionRow], gas: str) -> GasAmount:
    own = [row for row in rows if row.gas == gas]
    sums = {name: sum(getattr(row, name) for row in own) for name in GasAmount.model_fields}
    return GasAmount(**sums)
