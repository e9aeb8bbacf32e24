"""The library of references, which the calibrator keeps."""

from typing import Annotated, Any
from urllib.parse import quote

from fastapi import APIRouter, HTTPException, Query, Request, Response

from fabtir.bodies import Page
from fabtir.bus import ask
from fabtir.messages import library
from fabtir.messages.checks import Check
from fabtir.messages.library import MAX_IMPORT_BYTES, Finding, Inspection, Reference, Upload
from fabtir.text.names import Id
from fabtir_gateway.auth import Admin, Operator
from fabtir_gateway.context import GatewayDep

router = APIRouter(prefix="/references", tags=["library"])

SLOW_S = 110.0  # for what takes real computing; clients wait 120 s
_BYTES = "application/octet-stream"
FILE_BODY: dict[str, Any] = {
    "requestBody": {
        "required": True,
        "content": {_BYTES: {"schema": {"type": "string", "format": "binary"}}},
    }
}


@router.get("")
async def list_references(
    gateway: GatewayDep, query: Annotated[library.ReferenceQuery, Query()]
) -> Page[Reference]:
    """The newest first. The last page also has the built-in, modelled ones, as `modelled-<gas>`."""
    return (await ask(gateway.bus, library.ListReferences(query=query), SLOW_S)).value


@router.post("", openapi_extra=FILE_BODY)
async def import_reference(
    gateway: GatewayDep, caller: Admin, request: Request, upload: Annotated[Upload, Query()]
) -> Reference:
    """The body is the file, of at most 32 MiB. Importing it again changes nothing. Needs the admin scope.

    One whose scale is implausible, or that clashes with a preferred one, is stored but not preferred.
    """
    question = library.ImportReference(
        upload=upload, actor=caller.name, payload=await uploaded_file(request)
    )
    return (await ask(gateway.bus, question, SLOW_S)).value


@router.post("/inspect", openapi_extra=FILE_BODY)
async def inspect_reference(
    gateway: GatewayDep, _: Operator, request: Request, upload: Annotated[Upload, Query()]
) -> Inspection:
    """What a file says about itself, and what is `missing` for an import. Nothing is stored."""
    return (
        await ask(
            gateway.bus,
            library.InspectReference(upload=upload, payload=await uploaded_file(request)),
            SLOW_S,
        )
    ).value


@router.post("/recordings", status_code=202)
async def record_reference(
    gateway: GatewayDep, caller: Operator, recording: library.Recording
) -> Check:
    """Record a cylinder on the instrument. Follow it at `/checks/{id}`, which gives the `reference_id` in the end."""
    return (
        await ask(gateway.bus, library.RecordReference(recording=recording, actor=caller.name))
    ).value


@router.get("/audit")
async def audit_library(
    gateway: GatewayDep, query: Annotated[library.LibraryAuditQuery, Query()]
) -> Page[Finding]:
    """Audit each gas's preferred references together."""
    return (await ask(gateway.bus, library.AuditLibrary(query=query), SLOW_S)).value


@router.get("/{reference}")
async def get_reference(gateway: GatewayDep, reference: Id) -> Reference:
    """Here and below, the first eight characters of an id are enough."""
    return (await ask(gateway.bus, library.GetReference(id=reference))).value


@router.get(
    "/{reference}/file", response_class=Response, responses={200: {"content": {_BYTES: {}}}}
)
async def get_reference_file(gateway: GatewayDep, reference: Id) -> Response:
    answer = await ask(gateway.bus, library.GetReference(id=reference, with_file=True), SLOW_S)
    attachment = f"attachment; filename*=UTF-8''{quote(answer.value.name, safe='')}"
    headers = {"Content-Disposition": attachment, "X-Content-Type-Options": "nosniff"}
    return Response(answer.payload, media_type=_BYTES, headers=headers)


@router.get("/{reference}/curve")
async def get_reference_curve(
    gateway: GatewayDep, reference: Id, query: Annotated[library.CurveQuery, Query()]
) -> library.ReferenceCurve:
    """Its cross-section, for a plot."""
    return (
        await ask(gateway.bus, library.GetReferenceCurve(id=reference, query=query), SLOW_S)
    ).value


@router.get("/{reference}/comparison")
async def compare_references(
    gateway: GatewayDep, reference: Id, against: Id
) -> library.ReferenceComparison:
    """Its scale, wavenumber shift and effective resolution against another."""
    return (
        await ask(gateway.bus, library.CompareReferences(id=reference, against=against), SLOW_S)
    ).value


@router.post("/{reference}/preference")
async def set_preference(
    gateway: GatewayDep, caller: Admin, reference: Id, preference: library.Preference
) -> Reference:
    """Choose whether later drafts take it up. It stays stored either way, and no method version changes."""
    return (
        await ask(
            gateway.bus,
            library.SetPreference(id=reference, preference=preference, actor=caller.name),
        )
    ).value


async def uploaded_file(request: Request) -> bytes:
    too_large = HTTPException(
        413, f"the file is larger than the limit of {MAX_IMPORT_BYTES // 2**20} MiB"
    )
    stated = request.headers.get("content-length", "")
    if stated.isdecimal() and int(stated) > MAX_IMPORT_BYTES:
        raise too_large
    if len(body := await request.body()) > MAX_IMPORT_BYTES:
        raise too_large
    return body
