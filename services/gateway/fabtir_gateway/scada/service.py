"""Keeps the board current, and runs the servers that the site file asks for."""

import asyncio
import importlib
import logging
from collections.abc import Sequence
from typing import Literal, get_args

from fabtir.api.readings import Reading
from fabtir.api.scada import ScadaMap, ScadaServer
from fabtir.errors import InputError
from fabtir.runtime.retry import every
from fabtir.site.scada import ModbusServer, OpcUaServer
from fabtir_gateway.alarms import store as alarm_store
from fabtir_gateway.board import Place
from fabtir_gateway.context import Gateway
from fabtir_gateway.scada import tags
from fabtir_gateway.storage import blocks, readings

log = logging.getLogger(__name__)

_Protocol = Literal["modbus", "opcua"]
_PROTOCOLS: tuple[_Protocol, ...] = get_args(_Protocol)
_REFRESH_PAUSE_S = 0.5
_SITE_PAUSE_S = 0.2  # how late a changed table may be noticed
_RESTART_PAUSE_S = 2.0
# Importing it takes seconds, for which the gateway must not stand still.
_OPC_UA_BULK = "asyncua.server.standard_address_space.standard_address_space"


async def serve_scada(gateway: Gateway) -> None:
    """Serve until cancelled. An edit of the site restarts a server only if its table changes."""

    async def refresh_if_served() -> None:
        if any(_table(gateway, protocol) for protocol in _PROTOCOLS):
            await refresh(gateway)

    async with asyncio.TaskGroup() as tasks:
        tasks.create_task(every(_REFRESH_PAUSE_S, refresh_if_served))
        for protocol in _PROTOCOLS:
            tasks.create_task(_follow_table(gateway, protocol))


async def describe(gateway: Gateway) -> ScadaMap:
    """The servers and their tags, which include every gas that has been read so far."""
    servers = []
    for protocol in _PROTOCOLS:
        if table := _table(gateway, protocol):
            problem = gateway.board.problems.get(protocol, "it is starting")
            servers.append(
                ScadaServer(protocol=protocol, host=table.host, port=table.port, problem=problem)
            )
    if servers:
        await refresh(gateway)
    return ScadaMap(servers=servers, tags=list(tags.listed(gateway.board.blocks)))


async def refresh(gateway: Gateway) -> None:
    """Read the latest readings and the alarms, and give new points and gases their blocks."""
    board = gateway.board
    site = gateway.site
    points = [point.id for point in site.points]
    async with gateway.engine.connect() as connection:
        latest = await readings.latest(connection, gateway.gases, points)
        marked_bad = await readings.marked_bad(connection, board.not_stale(site, latest))
        alarms = await alarm_store.find(connection, active=True)
    board.refresh(site, gateway.points, latest, alarms, marked_bad)

    places = _places(points, latest)
    if not set(board.blocks.values()).issuperset(places):
        async with gateway.engine.begin() as connection:
            await blocks.give(connection, places)
            owners = await blocks.load(connection)
        board.blocks = {number: Place(*owner) for number, owner in owners.items()}


def _places(points: Sequence[str], latest: Sequence[Reading]) -> list[Place]:
    """Each point, followed by the gases of its latest reading."""
    gases_at = {reading.point: sorted(reading.gases) for reading in latest}
    return [Place(point, gas) for point in points for gas in (None, *gases_at.get(point, ()))]


def _table(gateway: Gateway, protocol: _Protocol) -> ModbusServer | OpcUaServer | None:
    scada = gateway.site.scada
    return scada.modbus if protocol == "modbus" else scada.opcua


async def _follow_table(gateway: Gateway, protocol: _Protocol) -> None:
    while True:
        table = _table(gateway, protocol)
        gateway.board.problems.pop(protocol, None)
        async with asyncio.TaskGroup() as tasks:
            serving = tasks.create_task(_keep_up(gateway, protocol, table)) if table else None
            while _table(gateway, protocol) == table:
                await asyncio.sleep(_SITE_PAUSE_S)
            if serving:
                serving.cancel()


async def _keep_up(
    gateway: Gateway, protocol: _Protocol, table: ModbusServer | OpcUaServer
) -> None:
    """Run a server. One that cannot start is reported, and tried again."""
    problems = gateway.board.problems
    while True:
        try:
            await _serve(gateway, table)
        except Exception as error:  # readings must be stored, whatever becomes of this
            problem = str(error) or repr(error)
            if problems.get(protocol) != problem:
                trace = None if isinstance(error, InputError | OSError) else error
                log.error("scada.%s cannot serve: %s", protocol, problem, exc_info=trace)
            problems[protocol] = problem
        await asyncio.sleep(_RESTART_PAUSE_S)


async def _serve(gateway: Gateway, table: ModbusServer | OpcUaServer) -> None:
    # Each library is imported only where it is used.
    if isinstance(table, ModbusServer):
        from fabtir_gateway.scada import modbus

        await modbus.serve(gateway.board, table)
        return
    try:
        await asyncio.to_thread(importlib.import_module, _OPC_UA_BULK)
    except ModuleNotFoundError as error:
        raise InputError(
            f"it needs {error.name}; install that with `pip install 'fabtir[opcua]'`"
        ) from None
    from fabtir_gateway.scada import opcua

    await opcua.serve(gateway.board, table, gateway.site)
