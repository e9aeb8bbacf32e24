"""The board as OPC UA variables, with units, source times and status codes."""

import asyncio
from datetime import datetime

from asyncua import Node, ua
from asyncua.server.server import Server

from fabtir.runtime.tasks import stop_if_cancelled
from fabtir.site import Site
from fabtir.site.scada import OpcUaServer
from fabtir_gateway.board import Board, Place, Status
from fabtir_gateway.scada.opcua_access import guarded_server
from fabtir_gateway.scada.tags import NAMESPACE_INDEX, Tag, node_path, tags_of, values_of
from fabtir_gateway.sockets import listen_on

_NAMESPACE = "urn:fabtir"
_PAUSE_S = 0.5
_UNECE = "http://www.opcfoundation.org/UA/units/un/cefact"
# By unit, its code and name in UNECE Recommendation 20.
_UNITS = {
    "ppm": ("59", "part per million"),
    "kg/h": ("E93", "kilogram per hour"),
    "slm": ("L2", "litre per minute, at the flow's standard conditions"),
}
_TYPES = {
    "uint16": ua.VariantType.UInt16,
    "uint32": ua.VariantType.UInt32,
    "float32": ua.VariantType.Double,
}
_NO_VALUE: int = ua.StatusCodes.BadNoDataAvailable
_CODES: dict[Status, int] = {
    Status.NO_DATA: ua.StatusCodes.BadWaitingForInitialData,
    Status.GOOD: ua.StatusCodes.Good,
    Status.SUSPECT: ua.StatusCodes.UncertainSensorNotAccurate,
    Status.INVALID: ua.StatusCodes.BadSensorFailure,
    Status.STALE: ua.StatusCodes.BadNoCommunication,
}

_Shown = tuple[object, int, datetime | None]  # a value, its status code and its source time


async def serve(board: Board, table: OpcUaServer, site: Site) -> None:
    """Serve until cancelled. Raises `InputError` or `OSError` if it cannot start."""
    listen_on(table.host, table.port).close()  # the library would hide why it cannot
    server = await guarded_server(table, site)
    await server.register_namespace(_NAMESPACE)
    space = _Space(server, board)
    await space.update()
    await server.start()
    try:
        board.problems["opcua"] = None
        while True:
            await asyncio.sleep(_PAUSE_S)
            await space.update()
    finally:
        await server.stop()


class _Space:
    """The server's nodes. It adds those of new places, and writes what has changed."""

    def __init__(self, server: Server, board: Board) -> None:
        self._server = server
        self._board = board
        self._objects: dict[Place | None, Node] = {}
        self._shown: dict[str, _Shown] = {}  # by the variable's path

    async def update(self) -> None:
        for place in (None, *self._board.blocks.values()):
            if place not in self._objects:
                await self._add(place)
            await self._show(place)
            await asyncio.sleep(0)  # a large site must not hold up the gateway's other work
            stop_if_cancelled()

    async def _add(self, place: Place | None) -> None:
        path = node_path(place)
        if place is None:
            parent, name = self._server.nodes.objects, "fabtir"
        elif place.gas is None:
            parent, name = self._objects[None], place.point
        else:
            parent, name = self._objects[Place(place.point)], place.gas
        node = await parent.add_object(_id(path), ua.QualifiedName(name, NAMESPACE_INDEX))
        self._objects[place] = node
        for tag in tags_of(place):
            if tag.is_node:
                await self._add_variable(node, f"{path}/{tag.name}", tag)

    async def _add_variable(self, parent: Node, path: str, tag: Tag) -> None:
        kind = ua.ObjectIds.AnalogUnitType if tag.unit else ua.ObjectIds.BaseDataVariableType
        attributes = ua.VariableAttributes(
            DisplayName=ua.LocalizedText(tag.name),
            DataType=ua.NodeId(_TYPES[tag.type].value),
            ValueRank=ua.ValueRank.Scalar,
            AccessLevel=ua.AccessLevel.CurrentRead.mask,
            UserAccessLevel=ua.AccessLevel.CurrentRead.mask,
        )
        item = ua.AddNodesItem(
            ParentNodeId=parent.nodeid,
            ReferenceTypeId=ua.NodeId(ua.ObjectIds.HasComponent),
            RequestedNewNodeId=_id(path),
            BrowseName=ua.QualifiedName(tag.name, NAMESPACE_INDEX),
            NodeClass=ua.NodeClass.Variable,
            NodeAttributes=attributes,
            TypeDefinition=ua.NodeId(kind),
        )
        await self._server.iserver.isession.add_nodes([item])
        if tag.unit:
            name = ua.QualifiedName("EngineeringUnits", 0)
            variable = self._server.get_node(_id(path))
            await variable.add_property(_id(f"{path}/unit"), name, _unit(tag.unit))

    async def _show(self, place: Place | None) -> None:
        values = values_of(self._board, place)
        reading = self._board.state(place.point).reading if place else None
        status = Status(int(values["status"] or 0))
        for tag in tags_of(place):
            if not tag.is_node:
                continue
            value = values[tag.name]
            code = self._code(tag, value, status, place)
            path = f"{node_path(place)}/{tag.name}"
            measured_at = reading.end if reading and tag.unit else None
            if self._shown.get(path) == (value, code, measured_at):
                continue
            self._shown[path] = (value, code, measured_at)
            now = self._board.clock.now()
            typed = float(value or 0) if tag.unit else int(value or 0)
            data = ua.DataValue(
                Value=ua.Variant(typed, _TYPES[tag.type]),  # under a bad code, it is sent as null
                StatusCode=ua.StatusCode(code),
                SourceTimestamp=measured_at or now,
                ServerTimestamp=now,
            )
            await self._server.write_attribute_value(_id(path), data)

    def _code(self, tag: Tag, value: float | None, status: Status, place: Place | None) -> int:
        """The status code of one variable. A status itself is always known."""
        if tag.unit:
            is_missing = value is None and status.has_value  # such as a mass rate with no flow
            return _NO_VALUE if is_missing else _CODES[status]
        is_unknown = self._board.alarms(place.point if place else None) is None
        return _CODES[Status.STALE if is_unknown and tag.name != "status" else Status.GOOD]


def _id(path: str) -> ua.NodeId:
    return ua.NodeId(path, NAMESPACE_INDEX)


def _unit(unit: str) -> ua.EUInformation:
    code, description = _UNITS[unit]
    return ua.EUInformation(
        NamespaceUri=_UNECE,
        UnitId=int.from_bytes(code.encode(), "big"),  # OPC UA Part 8, 5.6.3
        DisplayName=ua.LocalizedText(unit),
        Description=ua.LocalizedText(description),
    )
