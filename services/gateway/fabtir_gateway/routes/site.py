"""The site and its points."""

from fastapi import APIRouter

import fabtir
from fabtir.api.site import PointInfo, SiteInfo
from fabtir.bodies import Page
from fabtir.errors import NotFoundError
from fabtir.text.names import Id
from fabtir_gateway.context import Gateway, GatewayDep
from fabtir_gateway.storage import readings

router = APIRouter(tags=["site"])

_VERSION = fabtir.__version__


@router.get("/site")
async def get_site(gateway: GatewayDep) -> SiteInfo:
    """The ducting, and the rules for totals."""
    site = gateway.site
    return SiteInfo(
        name=site.name,
        timezone=site.timezone,
        version=_VERSION,
        now=gateway.clock.now(),
        tools=list(site.tools),
        abatements=list(site.abatements),
        stacks=list(site.stacks),
        methods=[method.id for method in site.methods],
        accounting=site.accounting,
    )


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
