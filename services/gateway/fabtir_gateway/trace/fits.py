"""Finding a scan to look at, and having an analyzer fit it."""

import asyncio
import math

import numpy as np

from fabtir.api.scans import ScanFit, Signal
from fabtir.bus import ask
from fabtir.bus.last_scan import last_scan
from fabtir.errors import NotFoundError
from fabtir.formats import Document, jcamp
from fabtir.formats.axes import axis_and_values
from fabtir.messages.analysis import Analyze
from fabtir.messages.scans import Scan
from fabtir_gateway.context import Gateway
from fabtir_gateway.trace import archive
from fabtir_gateway.trace.archive import Kept

ANALYSIS_TIMEOUT_S = 60.0  # half of what clients wait, so that they are told the cause


async def fit(
    gateway: Gateway,
    kept: Kept,
    background: Scan | None,
    version: str | None,
    *,
    identify: bool,
    signal_points: int,
) -> ScanFit:
    """Have an analyzer fit a scan, with its curves. With `signal_points`, add its raw signal."""
    request = Analyze.of(
        kept.scan, background, method_version=version, curves=True, identify=identify
    )
    answer = await ask(gateway.bus, request, ANALYSIS_TIMEOUT_S)
    shown = await asyncio.to_thread(signal, kept, signal_points) if signal_points else None
    return ScanFit(
        result=answer.result,
        curves=answer.curves,
        candidates=list(answer.candidates),
        signal=shown,
        compact=kept.is_compact,
    )


def signal(kept: Kept, max_points: int) -> Signal:
    """A scan's raw signal, for a plot of at most `max_points`.

    A longer one is cut into blocks, which keep their least and greatest points, so no peak is lost.
    """
    scan = kept.scan
    x, y = axis_and_values(scan.measurement())
    size = y.size
    y = np.nan_to_num(y)
    if size > max_points:
        block_size = math.ceil(size / max(max_points // 2, 1))
        padding = -size % block_size
        blocks = np.pad(y, (0, padding), "edge").reshape(-1, block_size)
        starts = block_size * np.arange(len(blocks))
        peaks = np.union1d(starts + blocks.argmin(axis=1), starts + blocks.argmax(axis=1))
        x = x[peaks]
        y = y[peaks]
    return Signal(
        content=scan.content,
        optics=scan.optics,
        points=size,
        x=x.tolist(),
        y=y.tolist(),
        compact=kept.is_compact,
    )


def to_jcamp(kept: Kept) -> bytes:
    """A scan as a JCAMP-DX file.

    It has the optics and the cell, so `fabtir analyze` needs only the method and the background.
    """
    scan = kept.scan
    title = f"{scan.instrument} {scan.scan_id}"
    if kept.is_compact:
        title += " (from the compact form)"
    source = Document("fabtir archive", cell=scan.cell, acquired_at=scan.start)
    return jcamp.write({title: scan.measurement()}, source)


async def latest_scan(gateway: Gateway, point: str) -> Kept:
    """A point's newest scan: its instrument's last, if of this point, or else an archived one."""
    live = await _live_scan(gateway, point)
    async with gateway.engine.connect() as connection:
        newer = await archive.newest_sample(connection, point, after=live.start if live else None)
    if newer:
        return newer
    if live is None:
        raise NotFoundError(
            f"no scan of {point!r} is at hand: its instrument is elsewhere, or sends only results"
        )
    return Kept(live)


async def _live_scan(gateway: Gateway, point: str) -> Scan | None:
    info = gateway.points.get(point)
    if info is None or not info.instrument:
        return None
    scan = await last_scan(gateway.bus, info.instrument)
    if scan is None or scan.point != point or scan.purpose == "background":
        return None
    return scan
