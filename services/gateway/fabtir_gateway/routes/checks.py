"""Quality checks and their control charts, which the calibrator keeps."""

from typing import Annotated

from fastapi import APIRouter, Query

from fabtir.bodies import Page
from fabtir.bus import ask
from fabtir.messages import checks
from fabtir.messages.checks import Check
from fabtir.text.names import Id
from fabtir_gateway.auth import Operator
from fabtir_gateway.context import GatewayDep

router = APIRouter(tags=["quality"])


@router.get("/checks")
async def list_checks(
    gateway: GatewayDep, query: Annotated[checks.CheckQuery, Query()]
) -> Page[Check]:
    """List quality checks, the newest first."""
    return (await ask(gateway.bus, checks.ListChecks(query=query))).value


@router.post("/checks", status_code=202)
async def start_check(gateway: GatewayDep, caller: Operator, order: checks.CheckOrder) -> Check:
    """Run a check now.

    Ask for it by its id until the verdict is no longer `pending`. At most 16 wait for one
    instrument. Needs the operate scope.
    """
    return (await ask(gateway.bus, checks.StartCheck(order=order, actor=caller.name))).value


@router.post("/checks/outside")
async def enter_check(gateway: GatewayDep, caller: Operator, check: checks.OutsideCheck) -> Check:
    """Enter the verdict of a check that was made outside fabtir. It counts like any other."""
    return (await ask(gateway.bus, checks.EnterCheck(check=check, actor=caller.name))).value


@router.get("/checks/schedule")
async def get_schedule(
    gateway: GatewayDep, instrument: Id | None = None
) -> Page[checks.SeriesState]:
    """How each check stands and when it is due, in one page."""
    return (await ask(gateway.bus, checks.GetSchedule(instrument=instrument))).value


@router.get("/checks/{check}")
async def get_check(gateway: GatewayDep, check: Id) -> checks.CheckDetail:
    """Get one check, with the results of the scans that have come so far."""
    return (await ask(gateway.bus, checks.GetCheck(id=check))).value


@router.get("/control-charts")
async def get_control_charts(
    gateway: GatewayDep, query: Annotated[checks.ChartQuery, Query()]
) -> Page[checks.Chart]:
    """Get a control chart for each judged figure and detection limit, in one page.

    They cover at most the last 5,000 checks.
    """
    return (await ask(gateway.bus, checks.GetCharts(query=query))).value
