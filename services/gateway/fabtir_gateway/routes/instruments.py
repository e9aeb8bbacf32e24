"""Instruments, and the commands that are forwarded to their acquirers."""

from datetime import timedelta

from fastapi import APIRouter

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
from fabtir_gateway.storage import audit, doubts, heartbeats
from fabtir_gateway.storage.overlay import Overlay

router = APIRouter(prefix="/instruments", tags=["instruments"])

_ONLINE_FOR = timedelta(seconds=30)  # as `InstrumentInfo.online` promises
_INSTANT = timedelta(microseconds=1)  # validity is looked up over a range
_RANKS = ("valid", "suspect", "invalid")


@router.get("")
async def list_instruments(gateway: GatewayDep) -> Page[InstrumentInfo]:
    """Every instrument with its latest heartbeat, in one page."""
    now = gateway.clock.now()
    async with gateway.engine.connect() as connection:
        latest = await heartbeats.latest(connection)
        overlay = await Overlay.load(connection, now)
        doubted = await doubts.doubted_instruments(connection)
    items = []
    for instrument in gateway.site.instruments:
        beat = latest.get(instrument.id)
        by_periods = overlay.validity(instrument.id, now, now + _INSTANT)
        by_readings = doubted.get(instrument.id, by_periods)
        validity, reason = max(by_periods, by_readings, key=lambda one: _RANKS.index(one.state))
        info = {
            "simulated": instrument.simulated,
            "online": beat is not None and now - beat.received_at < _ONLINE_FOR,
            "heard_at": beat.received_at if beat else None,
            "heartbeat": beat.heartbeat if beat else None,
            "validity": validity,
            "validity_reason": reason,
        }
        items.append(InstrumentInfo.model_validate(dict(instrument) | info))
    return Page(items=items)


@router.get("/{instrument}")
async def get_instrument(gateway: GatewayDep, instrument: Id) -> InstrumentInfo:
    """One instrument with its latest heartbeat."""
    await gateway.check_ids(instrument=[instrument])
    every_instrument = await list_instruments(gateway)
    return next(info for info in every_instrument.items if info.id == instrument)


@router.post("/{instrument}/pause")
async def pause(gateway: GatewayDep, caller: Operator, instrument: Id) -> Accepted:
    """Stop measuring, and put the valves in their safe state.

    Needs the operate scope, as every command does.
    """
    return await _forward(gateway, caller, Pause(instrument=instrument))


@router.post("/{instrument}/resume")
async def resume(gateway: GatewayDep, caller: Operator, instrument: Id) -> Accepted:
    """Measure again after a pause."""
    return await _forward(gateway, caller, Resume(instrument=instrument))


@router.post("/{instrument}/background")
async def take_background(gateway: GatewayDep, caller: Operator, instrument: Id) -> Accepted:
    """Have the instrument take a new background."""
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
    command = ClearFault(instrument=instrument, kind=kind)
    return await _forward(gateway, caller, command, kind or "all")


async def _forward(
    gateway: Gateway, caller: Caller, command: Command, detail: str = ""
) -> Accepted:
    """Send a command to its acquirer, and put it in the audit log once it is accepted."""
    await gateway.check_ids(instrument=[command.instrument])
    accepted = await ask(gateway.bus, command)
    action = command.KIND.removeprefix("rpc.").replace("-", ".", 1)
    async with gateway.engine.begin() as connection:
        await audit.record(connection, caller.name, action, command.instrument, detail)
    return accepted
