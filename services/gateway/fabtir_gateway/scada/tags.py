"""The values of the site, of a point and of a gas, and where each protocol has them.

PLCs are programmed by these addresses and names, so none may ever move.
"""

import binascii
from collections.abc import Iterator, Mapping
from typing import Literal, NamedTuple

from fabtir.api.scada import ScadaTag
from fabtir_gateway.board import Board, Place, Status, alarm_word

BLOCK_REGISTERS = 10  # block 0 is the site's, and each point and gas has another
REGISTERS = 2**16
NAMESPACE_INDEX = 2
_WORD_ORDER_PROBE = 1234.5678  # its four bytes differ, so no other order gives it

Values = Mapping[str, float | None]  # by tag; None where there is none


class Tag(NamedTuple):
    """One value in a block."""

    name: str
    offset: int  # of its first register
    type: Literal["uint16", "uint32", "float32"]
    unit: str = ""
    is_node: bool = True  # else OPC UA has it as a status code or a source time


_STATUS = Tag("status", 0, "uint16")
_AGE = Tag("age_s", 1, "uint16", "s", is_node=False)
_ALARMS = Tag("alarms", 2, "uint32")
_IDENTITY = Tag("identity", 9, "uint16", is_node=False)
_OF_SITE = (
    _STATUS,
    Tag("heartbeat", 1, "uint16"),
    _ALARMS,
    Tag("critical_alarms", 4, "uint32"),
    Tag("word_order", 6, "float32", is_node=False),
)
_OF_POINT = (
    _STATUS,
    _AGE,
    _ALARMS,
    Tag("critical_alarms", 4, "uint32"),
    Tag("flow_slm", 6, "float32", "slm"),
    _IDENTITY,
)
_OF_GAS = (
    _STATUS,
    _AGE,
    Tag("ppm", 2, "float32", "ppm"),
    Tag("kg_per_h", 4, "float32", "kg/h"),
    Tag("detection_limit_ppm", 6, "float32", "ppm"),
    _IDENTITY,
)


def tags_of(place: Place | None) -> tuple[Tag, ...]:
    """The tags of a place, or with `None`, of the site."""
    if place is None:
        return _OF_SITE
    return _OF_GAS if place.gas else _OF_POINT


def values_of(board: Board, place: Place | None) -> Values:
    """What a place's tags hold now."""
    values = dict(_constants(place))
    if place is None or place.gas is None:
        alarms = board.alarms(place.point if place else None)
        critical = alarms and [alarm for alarm in alarms if alarm.severity == "critical"]
        values |= {"alarms": alarm_word(alarms), "critical_alarms": alarm_word(critical)}
    if place is None:
        status = Status.STALE if board.is_blind else Status.GOOD
        return values | {"status": status, "heartbeat": board.heartbeat % REGISTERS}

    state = board.state(place.point)
    values["age_s"] = state.age_s
    if place.gas is None:
        flow = state.reading.flow if state.reading and state.status.has_value else None
        return values | {"status": state.status, "flow_slm": flow.slm if flow else None}
    status, gas = state.of_gas(place.gas)
    for name in ("ppm", "kg_per_h", "detection_limit_ppm"):
        values[name] = getattr(gas, name) if gas else None
    return values | {"status": status}


def node_path(place: Place | None) -> str:
    """The id of a place's OPC UA object. A variable's adds a slash and the tag's name."""
    if place is None:
        return "site"
    path = f"points/{place.point}"
    return f"{path}/gases/{place.gas}" if place.gas else path


def listed(blocks: Mapping[int, Place]) -> Iterator[ScadaTag]:
    """Every tag, in the order of the registers."""
    for number, place in [(0, None), *sorted(blocks.items())]:
        first = number * BLOCK_REGISTERS
        constants = _constants(place)
        for tag in tags_of(place):
            node = f"ns={NAMESPACE_INDEX};s={node_path(place)}/{tag.name}"
            yield ScadaTag(
                point=place.point if place else None,
                gas=place.gas if place else None,
                name=tag.name,
                unit=tag.unit,
                address=first + tag.offset if first + BLOCK_REGISTERS <= REGISTERS else None,
                type=tag.type,
                node=node if tag.is_node else None,
                constant=constants.get(tag.name),
            )


def _constants(place: Place | None) -> dict[str, float | None]:
    if place is None:
        return {"word_order": _WORD_ORDER_PROBE}
    # A new database gives the blocks out afresh. By this a PLC can tell that it reads another's.
    return {"identity": binascii.crc_hqx(node_path(place).encode(), 0xFFFF)}
