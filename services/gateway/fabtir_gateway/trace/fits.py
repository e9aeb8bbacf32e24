"""Finding a scan to look at, and having an analyzer fit it."""

import asyncio
import contextlib
from datetime import datetime, timedelta

import nats.js.errors
import numpy as np
from nats.aio.msg import Msg
from pydantic import ValidationError
from sqlalchemy import text

from fabtir.api.scans import ScanFit, Signal
from fabtir.bus import Bus, ask
from fabtir.bus.client import unavailable
from fabtir.bus.streams import stream_of
from fabtir.errors import InputError, NotFoundError
from fabtir.formats import Document, jcamp
from fabtir.formats.axes import axis_and_values
from fabtir.messages.analysis import Analyze
from fabtir.messages.scans import Scan
from fabtir.spectroscopy.data import Cell, Measurement
from fabtir_gateway.context import Gateway

ANALYSIS_TIMEOUT_S = 60.0
MAX_UPLOAD_POINTS = 2**20  # the analyzer's live scans wait while it fits one
_UPLOAD = "upload"


async def fit(
    gateway: Gateway,
    scan: Scan,
    background: Scan | None,
    version: str | None,
    *,
    identify: bool,
    signal_points: int,
) -> ScanFit:
    request = Analyze.of(scan, background, method_version=version, curves=True, identify=identify)
    answer = await ask(gateway.bus, request, ANALYSIS_TIMEOUT_S)
    shown = await asyncio.to_thread(signal, scan, signal_points) if signal_points else None
    return ScanFit(
        result=answer.result, curves=answer.curves, candidates=list(answer.candidates), signal=shown
    )


def signal(scan: Scan, max_points: int) -> Signal:
    x, y = axis_and_values(scan.measurement())
    size, y = y.size, np.nan_to_num(y)
    if size > max_points:
        width = -(-size // max(max_points // 2, 1))
        stretches = np.pad(y, (0, -size % width), "edge").reshape(-1, width)
        firsts = width * np.arange(len(stretches))
        kept = np.union1d(firsts + stretches.argmin(axis=1), firsts + stretches.argmax(axis=1))
        x, y = x[kept], y[kept]
    return Signal(content=scan.content, optics=scan.optics, points=size, x=x.tolist(), y=y.tolist())


def to_jcamp(scan: Scan) -> bytes:
    """With the optics and the cell, so that `fabtir analyze` needs only the method and the background."""
    source = Document("fabtir archive", cell=scan.cell, acquired_at=scan.start)
    return jcamp.write({f"{scan.instrument} {scan.scan_id}": scan.measurement()}, source)


async def latest_scan(gateway: Gateway, point: str) -> Scan:
    """The instrument's last scan if that is of this point; else, or if it is newer, the point's last archived one."""
    info = gateway.points.get(point)
    live = await _last_sent(gateway.bus, info.instrument) if info and info.instrument else None
    if live and (live.point != point or live.purpose == "background"):
        live = None
    select = text("""
        SELECT scan FROM gateway.archive
        WHERE point = :point AND kind = 'sample' AND start_at > coalesce(CAST(:after AS timestamptz), '-infinity')
        ORDER BY start_at DESC LIMIT 1
    """)
    async with gateway.engine.connect() as connection:
        newer = await connection.scalar(
            select, {"point": point, "after": live.start if live else None}
        )
    if found := Scan.decode(newer) if newer else live:
        return found
    raise NotFoundError(
        f"no scan of {point!r} is at hand: its instrument is elsewhere, or sends only results"
    )


async def _last_sent(bus: Bus, instrument: str) -> Scan | None:
    with (
        unavailable("reading the last scan"),
        contextlib.suppress(nats.js.errors.NotFoundError, InputError),
    ):
        raw = await bus.jetstream.get_last_msg(stream_of(Scan), f"fabtir.{Scan.KIND}.{instrument}")
        return Scan.decode(
            await bus.unpack(Msg(bus.client, data=raw.data or b"", headers=raw.headers))
        )
    return None


def uploaded(measurement: Measurement, method: str, cell: Cell, now: datetime) -> Scan:
    size = axis_and_values(measurement)[1].size
    if size > MAX_UPLOAD_POINTS:
        raise InputError(
            f"the scan has {size:,} points; the limit here is {MAX_UPLOAD_POINTS:,}. Use `fabtir analyze`"
        )
    names = dict.fromkeys(("instrument", "point", "scan_id"), _UPLOAD)
    try:
        return Scan.of(
            measurement,
            method=method,
            cell=cell,
            start=now,
            end=now + timedelta(seconds=1),
            **names,
        )
    except ValidationError as error:
        first = error.errors()[0]
        raise InputError(f"the file's {first['loc'][-1]} cannot be used: {first['msg']}") from None
