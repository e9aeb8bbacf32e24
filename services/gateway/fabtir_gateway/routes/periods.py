"""Closing a period, and how the closed ones stand."""

from typing import Annotated

from fastapi import APIRouter, Path

from fabtir.api.closed import ClosedPeriod
from fabtir.api.filings import ClosingOrder, PeriodRecord
from fabtir.bodies import Page
from fabtir_gateway.auth import Operator
from fabtir_gateway.context import GatewayDep
from fabtir_gateway.periods import closing, comparison

router = APIRouter(prefix="/periods", tags=["emissions"])


@router.get("")
async def list_periods(gateway: GatewayDep) -> Page[ClosedPeriod]:
    """Every closed period, with its filed and present figures, in one page."""
    return Page(items=await comparison.closed_periods(gateway))


@router.post("", status_code=201)
async def close_period(gateway: GatewayDep, caller: Operator, order: ClosingOrder) -> PeriodRecord:
    """File the figures of a period that is over, or with a reason, amend its filing.

    Needs the operate scope.
    """
    filing = await closing.close(gateway, order, caller.name)
    return await comparison.record_of(gateway, filing.period)


@router.get("/{period}")
async def get_period(
    gateway: GatewayDep, period: Annotated[str, Path(max_length=100, examples=["2025"])]
) -> PeriodRecord:
    """A closed period's filings, and what has moved its figures since the latest."""
    return await comparison.record_of(gateway, period)
