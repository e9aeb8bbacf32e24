"""The library of references, which the calibrator keeps."""

from typing import Annotated
from urllib.parse import quote

from fastapi import APIRouter, Query, Request, Response

from fabtir.bodies import Page
from fabtir.bus import ask
from fabtir.messages import library
from fabtir.messages.checks import Check
from fabtir.messages.library import Finding, Inspection, Reference, Upload
from fabtir.text.names import Id
from fabtir_gateway.auth import Admin, Operator
from fabtir_gateway.context import GatewayDep
from fabtir_gateway.routes.asking import while_wanted
from fabtir_gateway.routes.uploads import FILE_BODY, uploaded_file

router = APIRouter(prefix="/references", tags=["library"])

SLOW_S = 110.0  # for what takes real computing; clients wait 120 s
_BYTES = "application/octet-stream"


@router.get("")
async def list_references(
    gateway: GatewayDep, query: Annotated[library.ReferenceQuery, Query()]
) -> Page[Reference]:
    """List references, the newest first.

    The last page also has the built-in, modelled ones, as `modelled-<gas>`.
    """
    return (await ask(gateway.bus, library.ListReferences(query=query), SLOW_S)).value


@router.post("", openapi_extra=FILE_BODY)
async def import_reference(
    gateway: GatewayDep, caller: Admin, request: Request, upload: Annotated[Upload, Query()]
) -> Reference:
    """Import a reference. The body is its file, of at most 32 MiB.

    Importing it again changes nothing. One whose scale is implausible, or that clashes with a
    preferred one, is stored but not preferred. No method changes. Needs the admin scope.
    """
    file = await uploaded_file(request)
    question = library.ImportReference(upload=upload, actor=caller.name, payload=file)
    return (await while_wanted(request, ask(gateway.bus, question, SLOW_S))).value


@router.post("/inspect", openapi_extra=FILE_BODY)
async def inspect_reference(
    gateway: GatewayDep, _: Operator, request: Request, upload: Annotated[Upload, Query()]
) -> Inspection:
    """What a file says about itself, and what is `missing` for an import. Nothing is stored."""
    question = library.InspectReference(upload=upload, payload=await uploaded_file(request))
    return (await while_wanted(request, ask(gateway.bus, question, SLOW_S))).value


@router.post("/recordings", status_code=202)
async def record_reference(
    gateway: GatewayDep, caller: Operator, recording: library.Recording
) -> Check:
    """Record a cylinder on the instrument, as a new reference.

    Follow it at `/checks/{id}`, which gives the `reference_id` in the end.
    """
    question = library.RecordReference(recording=recording, actor=caller.name)
    return (await ask(gateway.bus, question)).value


@router.get("/audit")
async def audit_library(
    gateway: GatewayDep, request: Request, query: Annotated[library.LibraryAuditQuery, Query()]
) -> Page[Finding]:
    """Audit each gas's preferred references together."""
    question = library.AuditLibrary(query=query)
    return (await while_wanted(request, ask(gateway.bus, question, SLOW_S))).value


@router.get("/{reference}")
async def get_reference(gateway: GatewayDep, reference: Id) -> Reference:
    """Get one reference. Here and below, the first eight characters of an id are enough."""
    return (await ask(gateway.bus, library.GetReference(id=reference))).value


@router.get(
    "/{reference}/file", response_class=Response, responses={200: {"content": {_BYTES: {}}}}
)
async def get_reference_file(gateway: GatewayDep, reference: Id) -> Response:
    """Download a reference's file."""
    answer = await ask(gateway.bus, library.GetReference(id=reference, with_file=True), SLOW_S)
    attachment = f"attachment; filename*=UTF-8''{quote(answer.value.name, safe='')}"
    headers = {"Content-Disposition": attachment, "X-Content-Type-Options": "nosniff"}
    return Response(answer.payload, media_type=_BYTES, headers=headers)


@router.get("/{reference}/curve")
async def get_reference_curve(
    gateway: GatewayDep,
    request: Request,
    reference: Id,
    query: Annotated[library.CurveQuery, Query()],
) -> library.ReferenceCurve:
    """A reference's cross-section, for a plot."""
    question = library.GetReferenceCurve(id=reference, query=query)
    return (await while_wanted(request, ask(gateway.bus, question, SLOW_S))).value


@router.get("/{reference}/comparison")
async def compare_references(
    gateway: GatewayDep, request: Request, reference: Id, against: Id
) -> library.ReferenceComparison:
    """A reference's scale, wavenumber shift and effective resolution against another."""
    question = library.CompareReferences(id=reference, against=against)
    return (await while_wanted(request, ask(gateway.bus, question, SLOW_S))).value


@router.post("/{reference}/preference")
async def set_preference(
    gateway: GatewayDep, caller: Admin, reference: Id, preference: library.Preference
) -> Reference:
    """Choose whether later drafts take a reference up.

    It stays stored either way, and no method version changes.
    """
    question = library.SetPreference(id=reference, preference=preference, actor=caller.name)
    return (await ask(gateway.bus, question)).value
