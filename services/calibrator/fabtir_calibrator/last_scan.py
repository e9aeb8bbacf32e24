"""Finds an instrument's optics in its last scan.

A method may leave the resolution to its scans, and a result does not repeat it. The scans in NATS
still have it.
"""

import contextlib
from collections.abc import Iterable
from typing import cast

from nats.aio.msg import Msg

from fabtir.bus import Bus
from fabtir.bus.client import unavailable
from fabtir.bus.streams import stream_of
from fabtir.errors import InputError, UnavailableError
from fabtir.messages.scans import Scan
from fabtir.spectroscopy.data import Optics


async def last_optics(bus: Bus, instruments: Iterable[str]) -> Optics:
    """The optics of the first of these instruments that has a scan; else empty ones."""
    for instrument in instruments:
        subject = f"fabtir.{Scan.KIND}.{instrument}"
        with (
            contextlib.suppress(InputError, UnavailableError),
            unavailable("reading the last scan"),
        ):
            last = await bus.jetstream.get_last_msg(stream_of(Scan), subject)
            return Scan.decode(await bus.unpack(cast(Msg, last))).optics
    return Optics()
