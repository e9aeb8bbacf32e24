"""From a reading down to its versions, its raw signal and its fit; and the fit of a live scan or of a file."""

import asyncio
from dataclasses import asdict
from typing import Annotated

from fastapi import APIRouter, Query, Request, Response
from pydantic import Field

from fabtir.api.scans import FileFit, ScanFit, ScanTrace, Signal
from fabtir.bodies import Question
from fabtir.bus import ask
from fabtir.errors import InputError, NotFoundError
from fabtir.formats import Hints, parse
from fabtir.messages.methods import GetCatalog
from fabtir.messages.scans import Scan
from fabtir.spectroscopy.data import Cell
from fabtir.text.names import Id, Name
from fabtir.text.wording import one_of
from fabtir_gateway.context import Gateway, GatewayDep
from fabtir_gateway.routes.library import FILE_BODY, uploaded_file
from fabtir_gateway.storage import readings
from fabtir_gateway.trace import archive, fits

router = APIRouter(tags=["scans"])

MAX_SIGNAL_POINTS = 2**17
_MAX_REVISIONS = 1000
_JCAMP = "chemical/x-jcamp-dx"


class FitQuery(Question):
    version: Id | None = None
    """Another method version to fit with."""
    identify: bool = False
    """Also search the library for what would explain the residual."""
    signal_points: int = Field(default=0, ge=0, le=MAX_SIGNAL_POINTS)
    """Also give the raw signal, in about this many points."""


class FileQuery(FitQuery, Hints):
    method: Id
    name: Name = "the file"
    """For messages."""
    index: int = Field(default=0, ge=0, le=2**31)
    """Which of the file's scans."""
    background_bytes: int = Field(default=0, ge=0, le=2**31)
    """The body ends with a background file of this size."""
    path_m: float | None = Field(default=None, gt=0)
    """Like the next two, in place of the file's and the method's."""
    temperature_k: float | None = Field(default=None, gt=0)
    pressure_kpa: float | None = Field(default=None, gt=0)


@router.get("/scans/{instrument}/{scan_id}")
async def trace_scan(gateway: GatewayDep, instrument: Id, scan_id: Id) -> ScanTrace:
    """Every revision of a reading, and what the archive holds of it."""
    selection = readings.Selection(instrument=instrument, scan_id=scan_id, superseded=None)
    async with gateway.engine.connect() as connection:
        revisions = await readings.find(connection, gateway.gases, selection, _MAX_REVISIONS)
        archived = await archive.holds(connection, instrument, scan_id)
        if not (revisions or archived):
            raise NotFoundError(f"there is no scan {scan_id!r} of {instrument!r}")
        described = (
            revisions[-1] if revisions else await archive.require(connection, instrument, scan_id)
        )
        background = described.background_id
        return ScanTrace(
            instrument=instrument,
            scan_id=scan_id,
            revisions=revisions,
            archived=archived,
            background_id=background,
            background_archived=background is not None
            and await archive.holds(connection, instrument, background),
        )


@router.get("/scans/{instrument}/{scan_id}/signal")
async def get_signal(
    gateway: GatewayDep,
    instrument: Id,
    scan_id: Id,
    max_points: Annotated[int, Query(ge=2, le=MAX_SIGNAL_POINTS)] = MAX_SIGNAL_POINTS,
) -> Signal:
    """The archived interferogram, or the spectrum where the instrument gave nothing else."""
    return await asyncio.to_thread(
        fits.signal, await _archived(gateway, instrument, scan_id), max_points
    )


@router.get(
    "/scans/{instrument}/{scan_id}/file",
    response_class=Response,
    responses={200: {"content": {_JCAMP: {}}}},
)
async def get_scan_file(gateway: GatewayDep, instrument: Id, scan_id: Id) -> Response:
    """As JCAMP-DX, which `fabtir analyze` reads. Its background comes from this route too, by its own id."""
    data = await asyncio.to_thread(fits.to_jcamp, await _archived(gateway, instrument, scan_id))
    headers = {"Content-Disposition": f'attachment; filename="{instrument}-{scan_id}.jdx"'}
    return Response(data, media_type=_JCAMP, headers=headers)


@router.get("/scans/{instrument}/{scan_id}/fit")
async def fit_scan(
    gateway: GatewayDep, instrument: Id, scan_id: Id, query: Annotated[FitQuery, Query()]
) -> ScanFit:
    """An archived scan, fitted with the method version of its current revision."""
    scan = await _archived(gateway, instrument, scan_id)
    if scan.purpose == "background":
        raise InputError(f"{scan_id} is a background, which has no fit; ask for its signal")
    async with gateway.engine.connect() as connection:
        selection = readings.Selection(start=scan.start, instrument=instrument, scan_id=scan_id)
        stored = await readings.find(connection, gateway.gases, selection, 1)
    return await _fit(gateway, scan, None, query, stored[0].method_version if stored else None)


@router.get("/points/{point}/fit")
async def fit_latest_scan(
    gateway: GatewayDep, point: Id, query: Annotated[FitQuery, Query()]
) -> ScanFit:
    """The point's live scan, archived or not. While its instrument is elsewhere, its last archived one."""
    await gateway.check_ids(point=[point])
    return await _fit(gateway, await fits.latest_scan(gateway, point), None, query, None)


@router.post("/analyses", openapi_extra=FILE_BODY)
async def analyse_file(
    gateway: GatewayDep, request: Request, query: Annotated[FileQuery, Query()]
) -> FileFit:
    """The body is a spectrometer's file, of at most 32 MiB. Nothing is stored."""
    body, now = await uploaded_file(request), gateway.clock.now()
    catalog = await ask(gateway.bus, GetCatalog())
    version = query.version or catalog.version_at(query.method, now)
    if version is None:
        raise NotFoundError(
            f"no method {query.method!r} is active; {one_of(query.method, list(catalog.activations))}"
        )
    async with gateway.query_slots:
        scan, background, form, count = await asyncio.to_thread(_read, gateway, body, query)
    return FileFit(
        **dict(await _fit(gateway, scan, background, query, version)), format=form, scans=count
    )


def _read(gateway: Gateway, body: bytes, query: FileQuery) -> tuple[Scan, Scan | None, str, int]:
    split = len(body) - query.background_bytes
    if split < 0:
        raise InputError(
            f"background_bytes = {query.background_bytes} is more than the body's {len(body)} bytes"
        )
    document = parse(body[:split], query.name, query)
    count, background = len(document.scans), document.background
    if query.index >= count:
        raise InputError(
            f"{query.name} holds {count} sample scans, so none has the index {query.index}"
        )
    if query.background_bytes:
        other = parse(body[split:], "the background", query)
        if other.background is None and len(other.scans) != 1:
            raise InputError(
                f"the background file holds {len(other.scans)} scans; it must be exactly one"
            )
        background = other.background or other.scans[0]
    cell = Cell(
        **{key: getattr(query, key) or value for key, value in asdict(document.cell).items()}
    )
    now = gateway.clock.now()
    scan = fits.uploaded(document.scans[query.index], query.method, cell, now)
    return (
        scan,
        fits.uploaded(background, query.method, cell, now) if background else None,
        document.format,
        count,
    )


async def _archived(gateway: Gateway, instrument: str, scan_id: str) -> Scan:
    async with gateway.engine.connect() as connection:
        return await archive.require(connection, instrument, scan_id)


async def _fit(
    gateway: Gateway, scan: Scan, background: Scan | None, query: FitQuery, version: str | None
) -> ScanFit:
    version = query.version or version
    return await fits.fit(
        gateway,
        scan,
        background,
        version,
        identify=query.identify,
        signal_points=query.signal_points,
    )
