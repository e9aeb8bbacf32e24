"""Which data is valid, and the audit log. The calibrator keeps both."""

from typing import Annotated

from fastapi import APIRouter, Query

from fabtir.bodies import Page
from fabtir.bus import ask
from fabtir.messages import validity
from fabtir.messages.validity import AuditRecord, InstrumentValidity
from fabtir.text.names import Id
from fabtir_gateway.auth import Operator
from fabtir_gateway.context import GatewayDep

router = APIRouter(tags=["quality"])


@router.get("/validity")
async def get_validity(
    gateway: GatewayDep, instrument: Id | None = None
) -> Page[InstrumentValidity]:
    """Each instrument's invalid and suspect periods, in one page."""
    return (await ask(gateway.bus, validity.GetValidity(instrument=instrument))).value


@router.post("/validity")
async def set_validity(
    gateway: GatewayDep, caller: Operator, ruling: validity.Ruling
) -> InstrumentValidity:
    """Invalidate, doubt or restore a period.

    No reading is changed or deleted. Needs the operate scope.
    """
    return (await ask(gateway.bus, validity.SetValidity(ruling=ruling, actor=caller.name))).value


@router.get("/audit-log")
async def get_audit_log(
    gateway: GatewayDep, query: Annotated[validity.AuditQuery, Query()]
) -> Page[AuditRecord]:
    """Who or what changed what, the newest first."""
    return (await ask(gateway.bus, validity.GetAuditLog(query=query))).value
