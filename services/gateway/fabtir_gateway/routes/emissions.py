"""Emission totals, and how well abatement worked."""

from typing import Annotated

from fastapi import APIRouter, Query

from fabtir.api.abatement import AbatementPerformance, AbatementQuery
from fabtir.api.emissions import Emissions, EmissionsQuery
from fabtir_gateway.accounting import abatement, totals
from fabtir_gateway.context import GatewayDep
from fabtir_gateway.runs.emissions import emissions_by_run

router = APIRouter(tags=["emissions"])


@router.get("/emissions")
async def get_emissions(
    gateway: GatewayDep, query: Annotated[EmissionsQuery, Query()]
) -> Emissions:
    """Mass, volume and CO2e, measured and estimated, with uncertainty and coverage.

    These are continuously measured emissions. They are not the figure that 40 CFR 98 Subpart I
    asks for.
    """
    if "run" in query.group_by:
        return await emissions_by_run(gateway, query)
    return await totals.emissions(gateway, query)


@router.get("/abatement")
async def get_abatement(
    gateway: GatewayDep, query: Annotated[AbatementQuery, Query()]
) -> AbatementPerformance:
    """Each abatement unit's uptime, and its destruction or removal efficiency (DRE) by gas.

    Each DRE comes with its dilution and its uncertainty.
    """
    return await abatement.performance(gateway, query)
