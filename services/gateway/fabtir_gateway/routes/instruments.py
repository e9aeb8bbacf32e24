"""Instruments, and the commands that are forwarded to their acquirers."""

from datetime import timedelta

from fastapi import APIRouter
from sqlalchemy import text

from fabtir.api.instruments import InstrumentInfo
from fabtir.api.keys import Caller
from fabtir.bodies import Page
from fabtir.bus import ask
from fabtir.messages.instrument import (
    Accepted,
    ClearFault,
    Command,
    Pause,
    Resume,
    SetFault,
    TakeBackground,
)
from fabtir.site.faults import Fault, FaultKind
from fabtir.text.names import Id
from fabtir_gateway.auth import Operator
from fabtir_gateway.context import Gateway, GatewayDep
from fabtir_gateway.storage import audit
from fabtir_gateway.storage.overlay import Overlay

router = APIRouter(prefix="/instruments", tags=["instruments"])

_ONLINE_FOR = timedelta(seconds=30)


@router.get("")
async def list_instruments(gateway: GatewayDep) -> Page[InstrumentInfo]:
    """Every instrument with its latest heartbeat, in one page."""
    now = gateway.clock.now()
    async with gateway.engine.connect() as connection:
        beats = {
            row.instrument: row
            for row in await connection.execute(text("SELECT * FROM gateway.heartbeats"))
        }
        overlay = await Overlay.load(connection, now)
    items = []
    for instrument in gateway.site.instruments:
        beat = beats.get(instrument.id)
        validity, reason = overlay.validity(instrument.id, now, now + timedelta(microseconds=1))
        info = {
            "simulated": instrument.simulated,
            "online": beat is not None and now - beat.received_at < _ONLINE_FOR,
            "heard_at": beat and beat.received_at,
            "heartbeat": beat and beat.heartbeat,
            "validity": validity,
            "validity_reason": reason,
        }
        items.append(InstrumentInfo.model_validate(dict(instrument) | info))
    return Page(items=items)


@router.get("/{instrument}")
async def get_instrument(gateway: GatewayDep, instrument: Id) -> InstrumentInfo:
    await gateway.check_ids(instrument=[instrument])
    return next(info for info in (await list_instruments(gateway)).items if info.id == instrument)


@router.post("/{instrument}/pause")
async def pause(gateway: GatewayDep, caller: Operator, instrument: Id) -> Accepted:
    """Stop measuring, and put the valves in their safe state. Needs the operate scope, as every command does."""
    return await _forward(gateway, caller, Pause(instrument=instrument))


@router.post("/{instrument}/resume")
async def resume(gateway: GatewayDep, caller: Operator, instrument: Id) -> Accepted:
    return await _forward(gateway, caller, Resume(instrument=instrument))


@router.post("/{instrument}/background")
async def take_background(gateway: GatewayDep, caller: Operator, instrument: Id) -> Accepted:
    return await _forward(gateway, caller, TakeBackground(instrument=instrument))


@router.post("/{instrument}/faults")
async def set_fault(
    gateway: GatewayDep, caller: Operator, instrument: Id, fault: Fault
) -> Accepted:
    """Break something in a simulated instrument."""
    command = SetFault(instrument=instrument, fault=fault)
    return await _forward(gateway, caller, command, fault.model_dump_json(exclude_none=True))


@router.delete("/{instrument}/faults")
async def clear_fault(
    gateway: GatewayDep, caller: Operator, instrument: Id, kind: FaultKind | None = None
) -> Accepted:
    """Repair one kind of simulated fault, or all of them."""
    return await _forward(
        gateway, caller, ClearFault(instrument=instrument, kind=kind), kind or "all"
    )


async def _forward(
    gateway: Gateway, caller: Caller, command: Command, detail: str = ""
) -> Accepted:
    await gateway.check_ids(instrument=[command.instrument])
    accepted = await ask(gateway.bus, command)
    action = command.KIND.removeprefix("rpc.").replace("-", ".", 1)
    async with gateway.engine.begin() as connection:
        await audit.record(connection, caller.name, action, command.instrument, detail)
    return accepted
