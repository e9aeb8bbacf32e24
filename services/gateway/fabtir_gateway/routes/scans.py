"""From a reading down to its revisions, signal and fit; and the fit of a live scan or a file."""

import asyncio
from typing import Annotated, NamedTuple

from fastapi import APIRouter, Query, Request, Response
from pydantic import Field

from fabtir.api.scans import ArchiveUse, FileFit, ScanFit, ScanTrace, Signal
from fabtir.bodies import Question
from fabtir.bus import ask
from fabtir.errors import InputError, NotFoundError
from fabtir.formats import Hints, parse
from fabtir.messages.methods import GetCatalog
from fabtir.messages.scans import Scan
from fabtir.spectroscopy.data import Cell, Measurement
from fabtir.text.names import Id, Name
from fabtir.text.wording import one_of
from fabtir_gateway.context import Gateway, GatewayDep
from fabtir_gateway.routes.uploads import FILE_BODY, uploaded_file
from fabtir_gateway.storage import readings
from fabtir_gateway.trace import archive, compact, fits
from fabtir_gateway.trace.archive import Kept

router = APIRouter(tags=["scans"])

MAX_SIGNAL_POINTS = 2**17  # bounds an answer to a few megabytes of JSON
_MAX_REVISIONS = 1000  # `readings.find` needs a limit; each takes a reprocessing job
_JCAMP = "chemical/x-jcamp-dx"


class FitQuery(Question):
    """How to fit a scan, and what to give besides."""

    version: Id | None = None
    """Another method version to fit with."""
    identify: bool = False
    """Also search the library for what would explain the residual."""
    signal_points: int = Field(default=0, ge=0, le=MAX_SIGNAL_POINTS)
    """Also give the raw signal, in about this many points."""


class FileQuery(FitQuery, Hints):
    """How to read an uploaded file, and fit one of its scans."""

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


class _Upload(NamedTuple):
    """The chosen scan of an uploaded file, and what the answer says of that file."""

    scan: Scan
    background: Scan | None
    format: str
    scan_count: int


@router.get("/archive")
async def get_archive(gateway: GatewayDep) -> ArchiveUse:
    """What the archive holds, how fast it grows, and its limits."""
    return await compact.use(gateway)


@router.get("/scans/{instrument}/{scan_id}")
async def trace_scan(gateway: GatewayDep, instrument: Id, scan_id: Id) -> ScanTrace:
    """Every revision of a reading, and what the archive holds of it."""
    selection = readings.Selection(instrument=instrument, scan_id=scan_id, superseded=None)
    async with gateway.engine.connect() as connection:
        revisions = await readings.find(connection, gateway.gases, selection, _MAX_REVISIONS)
        archived = await archive.holds(connection, instrument, scan_id)
        is_compact = await compact.holds(connection, instrument, scan_id)
        if not (revisions or archived or is_compact):
            raise NotFoundError(f"there is no scan {scan_id!r} of {instrument!r}")
        if revisions:
            background_id = revisions[-1].background_id
        else:
            kept = await archive.require(connection, instrument, scan_id)
            background_id = kept.scan.background_id
        background_archived = False
        if background_id is not None:
            background_archived = await archive.holds(connection, instrument, background_id)
    return ScanTrace(
        instrument=instrument,
        scan_id=scan_id,
        revisions=revisions,
        archived=archived,
        compact=is_compact,
        background_id=background_id,
        background_archived=background_archived,
    )


@router.get("/scans/{instrument}/{scan_id}/signal")
async def get_signal(
    gateway: GatewayDep,
    instrument: Id,
    scan_id: Id,
    max_points: Annotated[int, Query(ge=2, le=MAX_SIGNAL_POINTS)] = MAX_SIGNAL_POINTS,
) -> Signal:
    """The archived interferogram, or the spectrum where the instrument gave nothing else."""
    kept = await _archived(gateway, instrument, scan_id)
    return await asyncio.to_thread(fits.signal, kept, max_points)


@router.get(
    "/scans/{instrument}/{scan_id}/file",
    response_class=Response,
    responses={200: {"content": {_JCAMP: {}}}},
)
async def get_scan_file(gateway: GatewayDep, instrument: Id, scan_id: Id) -> Response:
    """Download an archived scan as JCAMP-DX, which `fabtir analyze` reads.

    Its background comes from this route too, by its own id.
    """
    kept = await _archived(gateway, instrument, scan_id)
    data = await asyncio.to_thread(fits.to_jcamp, kept)
    headers = {"Content-Disposition": f'attachment; filename="{instrument}-{scan_id}.jdx"'}
    return Response(data, media_type=_JCAMP, headers=headers)


@router.get("/scans/{instrument}/{scan_id}/fit")
async def fit_scan(
    gateway: GatewayDep, instrument: Id, scan_id: Id, query: Annotated[FitQuery, Query()]
) -> ScanFit:
    """An archived scan, fitted with the method version of its current revision."""
    kept = await _archived(gateway, instrument, scan_id)
    scan = kept.scan
    if scan.purpose == "background":
        raise InputError(f"{scan_id} is a background, which has no fit; ask for its signal")
    async with gateway.engine.connect() as connection:
        selection = readings.Selection(start=scan.start, instrument=instrument, scan_id=scan_id)
        stored = await readings.find(connection, gateway.gases, selection, 1)
    version = stored[0].method_version if stored else None
    return await _fit(gateway, kept, query, version)


@router.get("/points/{point}/fit")
async def fit_latest_scan(
    gateway: GatewayDep, point: Id, query: Annotated[FitQuery, Query()]
) -> ScanFit:
    """Fit a point's live scan, archived or not.

    While its instrument is elsewhere, its last archived scan is fitted.
    """
    await gateway.check_ids(point=[point])
    kept = await fits.latest_scan(gateway, point)
    return await _fit(gateway, kept, query)


@router.post("/analyses", openapi_extra=FILE_BODY)
async def analyse_file(
    gateway: GatewayDep, request: Request, query: Annotated[FileQuery, Query()]
) -> FileFit:
    """Fit a spectrometer's file, which is the body, of at most 32 MiB. Nothing is stored."""
    body = await uploaded_file(request)
    now = gateway.clock.now()
    catalog = await ask(gateway.bus, GetCatalog())
    version = query.version or catalog.version_at(query.method, now)
    if version is None:
        hint = one_of(query.method, list(catalog.activations))
        raise NotFoundError(f"no method {query.method!r} is active; {hint}")
    async with gateway.query_slots:
        upload = await asyncio.to_thread(_read_upload, gateway, body, query)
    fit = await _fit(gateway, Kept(upload.scan), query, version, upload.background)
    return FileFit(**dict(fit), format=upload.format, scans=upload.scan_count)


def _read_upload(gateway: Gateway, body: bytes, query: FileQuery) -> _Upload:
    """Parse a body that holds a sample's file, and perhaps a background's after it."""
    sample_bytes = len(body) - query.background_bytes
    if sample_bytes < 0:
        raise InputError(
            f"background_bytes = {query.background_bytes} is more than the body's {len(body)} bytes"
        )
    document = parse(body[:sample_bytes], query.name, query)
    count = len(document.scans)
    if query.index >= count:
        raise InputError(
            f"{query.name} holds {count} sample scans, so none has the index {query.index}"
        )
    measured_background = document.background
    if query.background_bytes:
        measured_background = _read_background(body[sample_bytes:], query)

    cell = Cell(query.path_m, query.temperature_k, query.pressure_kpa).or_else(document.cell)
    now = gateway.clock.now()
    scan = fits.uploaded(document.scans[query.index], query.method, cell, now)
    background = None
    if measured_background:
        background = fits.uploaded(measured_background, query.method, cell, now)
    return _Upload(scan, background, document.format, count)


def _read_background(data: bytes, hints: Hints) -> Measurement:
    """The background that a file names as such, or else its only scan."""
    document = parse(data, "the background", hints)
    if document.background is None and len(document.scans) != 1:
        raise InputError(
            f"the background file holds {len(document.scans)} scans; it must be exactly one"
        )
    return document.background or document.scans[0]


async def _archived(gateway: Gateway, instrument: str, scan_id: str) -> Kept:
    async with gateway.engine.connect() as connection:
        return await archive.require(connection, instrument, scan_id)


async def _fit(
    gateway: Gateway,
    kept: Kept,
    query: FitQuery,
    usual_version: str | None = None,
    background: Scan | None = None,
) -> ScanFit:
    """Fit a scan as the query asks. The analyzer finds a version or background that is `None`."""
    return await fits.fit(
        gateway,
        kept,
        background,
        query.version or usual_version,
        identify=query.identify,
        signal_points=query.signal_points,
    )
