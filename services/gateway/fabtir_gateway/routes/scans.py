"""From a reading down to its revisions, signal and fit; and the fit of a live scan or a file."""

import asyncio
from typing import Annotated

from fastapi import APIRouter, Query, Request, Response

from fabtir.api.scans import ArchiveUse, FileFit, ScanFit, ScanTrace, Signal
from fabtir.bus import ask
from fabtir.errors import InputError, NotFoundError
from fabtir.messages.methods import GetCatalog
from fabtir.messages.scans import Scan
from fabtir.text.names import Id
from fabtir.text.wording import one_of
from fabtir_gateway.context import Gateway, GatewayDep
from fabtir_gateway.routes.asking import while_wanted
from fabtir_gateway.routes.uploads import FILE_BODY, uploaded_file
from fabtir_gateway.storage import readings
from fabtir_gateway.trace import archive, compact, fits
from fabtir_gateway.trace.archive import Kept
from fabtir_gateway.trace.uploads import MAX_SIGNAL_POINTS, FileQuery, FitQuery, read_upload

router = APIRouter(tags=["scans"])

_MAX_REVISIONS = 1000  # `readings.find` needs a limit; each takes a reprocessing job
_JCAMP = "chemical/x-jcamp-dx"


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
    gateway: GatewayDep,
    request: Request,
    instrument: Id,
    scan_id: Id,
    query: Annotated[FitQuery, Query()],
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
    return await while_wanted(request, _fit(gateway, kept, query, version))


@router.get("/points/{point}/fit")
async def fit_latest_scan(
    gateway: GatewayDep, request: Request, point: Id, query: Annotated[FitQuery, Query()]
) -> ScanFit:
    """Fit a point's live scan, archived or not.

    While its instrument is elsewhere, its last archived scan is fitted.
    """
    await gateway.check_ids(point=[point])
    kept = await fits.latest_scan(gateway, point)
    return await while_wanted(request, _fit(gateway, kept, query))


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
    upload = await while_wanted(request, gateway.workshop.run(read_upload, body, query, now))
    fitting = _fit(gateway, Kept(upload.scan), query, version, upload.background)
    fit = await while_wanted(request, fitting)
    return FileFit(**dict(fit), format=upload.format, scans=upload.scan_count)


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
