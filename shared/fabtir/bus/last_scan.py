"""Each instrument's last scan, which NATS keeps after it has been analysed."""

import contextlib

import nats.js.errors
from nats.aio.msg import Msg

from fabtir.bus.client import Bus, unavailable
from fabtir.bus.streams import STREAMS
from fabtir.errors import InputError
from fabtir.messages.scans import Scan


async def last_scan(bus: Bus, instrument: str) -> Scan | None:
    """The last scan that an instrument sent, or `None` if there is none that can be read."""
    with (
        unavailable("reading the last scan"),
        contextlib.suppress(nats.js.errors.NotFoundError, InputError),
    ):
        raw = await bus.jetstream.get_last_msg(STREAMS["last"].name, f"fabtir.last.{instrument}")
        message = Msg(bus.client, data=raw.data or b"", headers=raw.headers)
        return Scan.decode(await bus.unpack(message))
    return None
