"""Method versions, which the calibrator keeps. Changing one needs the admin scope."""

from fastapi import APIRouter, Request

from fabtir.bodies import Page
from fabtir.bus import ask
from fabtir.messages import versions
from fabtir.messages.library import Finding
from fabtir.messages.versions import MethodState
from fabtir.text.names import Id
from fabtir_gateway.auth import Admin, Operator
from fabtir_gateway.context import GatewayDep
from fabtir_gateway.routes.asking import while_wanted
from fabtir_gateway.routes.library import SLOW_S

router = APIRouter(prefix="/methods", tags=["methods"])


@router.get("")
async def list_methods(gateway: GatewayDep) -> Page[MethodState]:
    """Every method with its versions and activations, oldest first, in one page."""
    return (await ask(gateway.bus, versions.ListMethods())).value


@router.post("/{method}/versions")
async def draft_method(
    gateway: GatewayDep, caller: Admin, method: Id, draft: versions.Draft
) -> versions.MethodVersion:
    """Store a version. Nothing uses it until it is activated.

    With no `toml`, it is the active version with today's library. Needs the admin scope.
    """
    question = versions.DraftMethod(method=method, draft=draft, actor=caller.name)
    return (await ask(gateway.bus, question, SLOW_S)).value


@router.get("/{method}/versions/{version}")
async def get_method_version(
    gateway: GatewayDep, method: Id, version: Id
) -> versions.MethodVersionDetail:
    """Get one version, with its method file and its last validation."""
    return (await ask(gateway.bus, versions.GetMethodVersion(method=method, version=version))).value


@router.get("/{method}/versions/{version}/audit")
async def audit_method(
    gateway: GatewayDep, request: Request, method: Id, version: Id
) -> Page[Finding]:
    """Audit a version's references, by the rules of its engine."""
    question = versions.AuditMethod(method=method, version=version)
    return (await while_wanted(request, ask(gateway.bus, question, SLOW_S))).value


@router.post("/{method}/versions/{version}/validation")
async def validate_method(
    gateway: GatewayDep,
    request: Request,
    caller: Operator,
    method: Id,
    version: Id,
    order: versions.ValidationOrder,
) -> versions.Validation:
    """Validate a version: cross-talk, linearity, the worst-case mixture and the audit.

    It takes seconds, and the report is kept.
    """
    question = versions.ValidateMethod(
        method=method, version=version, order=order, actor=caller.name
    )
    return (await while_wanted(request, ask(gateway.bus, question, SLOW_S))).value


@router.post("/{method}/activations")
async def activate_method(
    gateway: GatewayDep, caller: Admin, method: Id, order: versions.ActivationOrder
) -> MethodState:
    """Analyse scans from `start` on with this version.

    Stored results stay until they are reprocessed.
    """
    question = versions.ActivateMethod(method=method, order=order, actor=caller.name)
    return (await ask(gateway.bus, question, SLOW_S)).value


@router.post("/{method}/rollback")
async def roll_back_method(
    gateway: GatewayDep, caller: Admin, method: Id, order: versions.Rollback
) -> MethodState:
    """Go back to the version before the last activation.

    Each further rollback goes one further back.
    """
    question = versions.RollBackMethod(method=method, order=order, actor=caller.name)
    return (await ask(gateway.bus, question, SLOW_S)).value
