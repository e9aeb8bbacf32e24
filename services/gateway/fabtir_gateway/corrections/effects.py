"""The totals that a correction may change, worked out just as a caller's own query would be."""

from datetime import UTC, datetime
from typing import NamedTuple

from sqlalchemy.ext.asyncio import AsyncConnection

from fabtir.api.corrections import Correction, CorrectionEffect, GasAmount, GasChange, TotalChange
from fabtir.api.emissions import Emissions, EmissionsQuery
from fabtir_gateway.accounting import totals
from fabtir_gateway.accounting.ledger import ledger_on
from fabtir_gateway.context import Gateway

# The first time that a query may have.
_EARLIEST = datetime(1900, 1, 1, tzinfo=UTC)
_ROUNDING = (
    1e-12  # of a total: what is left of it when an equal one, summed otherwise, is taken off
)
_FIGURES = (*GasAmount.model_fields, "fluorinated_co2e_kg")

_ByGas = dict[str, dict[str, float]]  # each with its `_FIGURES`


class State(NamedTuple):
    """The totals by gas at one moment."""

    in_range: Emissions  # these two are at the correction's point
    ever: Emissions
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
        EmissionsQuery(start=_EARLIEST, end=present, point=at_point),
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
        in_range=_change(_by_gas(before.in_range), _by_gas(after.in_range)),
        outside_range=_change(_outside(before), _outside(after)),
        fab=_change(_by_gas(before.fab), _by_gas(after.fab)),
        notes=notes,
    )


def _by_gas(answer: Emissions) -> _ByGas:
    return {
        row.gas or "": {name: getattr(row, name) or 0.0 for name in _FIGURES} for row in answer.rows
    }


def _outside(state: State) -> _ByGas:
    outside = _by_gas(state.ever)
    for gas, inside in _by_gas(state.in_range).items():
        for name, whole in outside.get(gas, {}).items():
            rest = whole - inside[name]
            outside[gas][name] = rest if abs(rest) > _ROUNDING * abs(whole) else 0.0
    return outside


def _change(before: _ByGas, after: _ByGas) -> TotalChange:
    return TotalChange(
        gases=[
            GasChange(
                gas=gas,
                before=GasAmount(**before.get(gas, {})),
                after=GasAmount(**after.get(gas, {})),
            )
            for gas in sorted(before | after)
        ],
        fluorinated_co2e_before_kg=sum(each["fluorinated_co2e_kg"] for each in before.values()),
        fluorinated_co2e_after_kg=sum(each["fluorinated_co2e_kg"] for each in after.values()),
    )
