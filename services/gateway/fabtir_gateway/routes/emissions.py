"""Emission totals, and how well abatement worked."""

import asyncio
from typing import Annotated, Literal

from fastapi import APIRouter, Query, Response

from fabtir.api.abatement import AbatementPerformance, AbatementQuery
from fabtir.api.emissions import Emissions, EmissionsQuery
from fabtir.api.tables import emissions_csv
from fabtir_gateway.accounting import abatement, totals
from fabtir_gateway.context import GatewayDep
from fabtir_gateway.periods import comparison, notes
from fabtir_gateway.routes.ranges import AskedRange
from fabtir_gateway.runs.emissions import emissions_by_run

router = APIRouter(tags=["emissions"])

_CSV = "text/csv"


class EmissionsRequest(AskedRange, EmissionsQuery):
    """Which emissions to sum, and the form of the answer."""

    format: Literal["json", "csv"] = "json"


class AbatementRequest(AskedRange, AbatementQuery):
    """Which abatement units to judge."""


@router.get("/emissions", response_model=Emissions, responses={200: {"content": {_CSV: {}}}})
async def get_emissions(
    gateway: GatewayDep, asked: Annotated[EmissionsRequest, Query()]
) -> Emissions | Response:
    """Mass, volume and CO2e, measured and estimated, with uncertainty and coverage.

    These are continuously measured emissions. They are not the figure that 40 CFR 98 Subpart I
    asks for.
    """
    query = asked.as_query(EmissionsQuery, gateway)
    if "run" in query.group_by:
        answer = await emissions_by_run(gateway, query)
    else:
        answer = await totals.emissions(gateway, query)
    answer.closed_periods = await comparison.closed_periods(
        gateway, query.start, query.end, sealed=not query.point
    )
    answer.notes = notes.around(answer.notes, answer.closed_periods, query)
    if asked.format == "json":
        return answer
    table = await asyncio.to_thread(emissions_csv, answer)
    headers = {"Content-Disposition": 'attachment; filename="emissions.csv"'}
    return Response(table, media_type=_CSV, headers=headers)


@router.get("/abatement")
async def get_abatement(
    gateway: GatewayDep, asked: Annotated[AbatementRequest, Query()]
) -> AbatementPerformance:
    """Each abatement unit's uptime, and its destruction or removal efficiency (DRE) by gas.

    Each DRE comes with its dilution and its uncertainty.
    """
    answer = await abatement.performance(gateway, asked.as_query(AbatementQuery, gateway))
    answer.closed_periods = await comparison.closed_periods(gateway, answer.start, answer.end)
    return answer
