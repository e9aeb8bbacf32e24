"""The board as Modbus TCP registers, which are worked out when they are read."""

import asyncio
import logging
import math
import struct
from functools import partial

from pymodbus.constants import ExcCodes
from pymodbus.pdu import ExceptionResponse, ModbusPDU
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from fabtir.site.scada import ModbusServer
from fabtir_gateway.board import Board
from fabtir_gateway.scada.tags import BLOCK_REGISTERS, REGISTERS, Tag, tags_of, values_of
from fabtir_gateway.sockets import listen_on

logging.getLogger("pymodbus").setLevel(logging.CRITICAL)  # any stray client could fill the log

_READS = (3, 4)  # holding and input registers, which are the same here
_ANY_UNIT = 0
_USED_REGISTERS = REGISTERS - REGISTERS % BLOCK_REGISTERS
_MOST = {"uint16": 2**16 - 1, "uint32": 2**32 - 1}


class _Refusal(ExceptionResponse):
    """Stands in for a request that is no read, diagnostics that would silence the server too."""

    async def datastore_update(self, context: object, device_id: int) -> ModbusPDU:
        return self


async def serve(board: Board, table: ModbusServer) -> None:
    """Answer reads until cancelled. Raises `InputError` if the port cannot be had."""
    listen_on(table.host, table.port).close()  # the library would hide why it cannot
    memory = SimData(0, count=_USED_REGISTERS, datatype=DataType.REGISTERS, readonly=True)
    device = SimDevice(_ANY_UNIT, simdata=[memory], action=partial(_fill, board))
    server = ModbusTcpServer(device, address=(table.host, table.port), trace_pdu=_only_reads)
    try:
        if not await server.listen():
            raise OSError("the port was taken meanwhile")
        board.problems["modbus"] = None
        await asyncio.Future()
    finally:
        await server.shutdown()  # type: ignore[no-untyped-call]


def _only_reads(sending: bool, pdu: ModbusPDU) -> ModbusPDU:
    if sending or pdu.function_code in _READS:
        return pdu
    return _Refusal(pdu.function_code, ExcCodes.ILLEGAL_FUNCTION, pdu.dev_id, pdu.transaction_id)


async def _fill(
    board: Board, _code: int, _first: int, address: int, count: int, registers: list[int], _: object
) -> ExcCodes | None:
    """Bring the blocks that a read touches up to date."""
    for number in range(address // BLOCK_REGISTERS, (address + count - 1) // BLOCK_REGISTERS + 1):
        if number and number not in board.blocks:
            return ExcCodes.ILLEGAL_ADDRESS  # zeros would read as 0 ppm, and as no alarm
        place = board.blocks.get(number)
        values = values_of(board, place)
        for tag in tags_of(place):
            words = _words(tag, values[tag.name])
            first = number * BLOCK_REGISTERS + tag.offset
            registers[first : first + len(words)] = words
    return None


def _words(tag: Tag, value: float | None) -> tuple[int, ...]:
    """The high word first. No value is NaN, or the greatest whole number."""
    if tag.type == "float32":
        return struct.unpack(">HH", struct.pack(">f", math.nan if value is None else value))
    most = _MOST[tag.type]
    whole = most if value is None else min(int(value), most)
    return (whole,) if tag.type == "uint16" else divmod(whole, 2**16)
