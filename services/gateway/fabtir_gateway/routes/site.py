"""The site, its versions and its points."""

from fastapi import APIRouter, Request

import fabtir
from fabtir.api.site import PointInfo, SiteChange, SiteEdit, SiteInfo, SiteStanding, SiteVersion
from fabtir.bodies import Page
from fabtir.errors import NotFoundError
from fabtir.text.names import Id
from fabtir_gateway import applying
from fabtir_gateway.auth import Admin
from fabtir_gateway.context import Gateway, GatewayDep
from fabtir_gateway.routes.asking import while_wanted
from fabtir_gateway.storage import readings, site_versions

router = APIRouter(tags=["site"])

_VERSION = fabtir.__version__


@router.get("/site")
async def get_site(gateway: GatewayDep) -> SiteInfo:
    """The ducting, and the rules for totals."""
    site = gateway.site
    return SiteInfo(
        name=site.name,
        timezone=gateway.history.zones.values[-1],
        earlier_timezones=gateway.history.earlier_zones(),
        version=_VERSION,
        now=gateway.clock.now(),
        tools=list(site.tools),
        abatements=list(site.abatements),
        stacks=list(site.stacks),
        methods=[method.id for method in site.methods],
        accounting=site.accounting,
    )


@router.get("/site/versions")
async def list_site_versions(gateway: GatewayDep) -> Page[SiteVersion]:
    """Every edit of the site file, oldest first, in one page."""
    async with gateway.engine.connect() as connection:
        return Page(items=await site_versions.listed(connection))


@router.post("/site/versions")
async def add_site_version(
    gateway: GatewayDep, request: Request, caller: Admin, body: SiteEdit
) -> SiteChange:
    """Put an edited site file in force, from now or from an earlier time, with any edited method.

    The answer says what differs. A file with a mistake changes nothing.
    """
    applied = applying.apply(gateway, body, caller.name)
    # A dry run validates the methods. A real one must not be left half done.
    return await (while_wanted(request, applied) if body.dry_run else applied)


@router.get("/site/standing")
async def get_site_standing(gateway: GatewayDep) -> SiteStanding:
    """Whether the files, and each service, agree with the site's latest version."""
    return await applying.standing(gateway)


@router.get("/points")
async def list_points(gateway: GatewayDep) -> Page[PointInfo]:
    """Every point with its latest sample, in one page."""
    return Page(items=await _with_latest(gateway, list(gateway.points)))


@router.get("/points/{point}")
async def get_point(gateway: GatewayDep, point: Id) -> PointInfo:
    """One point with its latest sample."""
    await gateway.check_ids(point=[point])
    if point not in gateway.points:
        raise NotFoundError(f"point {point!r} has readings, but is not in this gateway's site file")
    (info,) = await _with_latest(gateway, [point])
    return info


async def _with_latest(gateway: Gateway, points: list[str]) -> list[PointInfo]:
    async with gateway.engine.connect() as connection:
        found = await readings.latest(connection, gateway.gases, points)
    latest = {reading.point: reading for reading in found}
    return [
        gateway.points[point].model_copy(update={"latest": latest.get(point)}) for point in points
    ]
