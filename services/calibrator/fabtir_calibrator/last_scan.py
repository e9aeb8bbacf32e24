"""Finds an instrument's optics in its last scan.

A method may leave the resolution to its scans, and a result does not repeat it. The last scan in
NATS still has it.
"""

import contextlib
from collections.abc import Iterable

from fabtir.bus import Bus
from fabtir.bus.last_scan import last_scan
from fabtir.errors import UnavailableError
from fabtir.spectroscopy.data import Optics


async def last_optics(bus: Bus, instruments: Iterable[str]) -> Optics:
    """The optics of the first of these instruments that has a scan; else empty ones."""
    for instrument in instruments:
        with contextlib.suppress(UnavailableError):
            if scan := await last_scan(bus, instrument):
                return scan.optics
    return Optics()
