"""Process runs, and their emission factors."""

import asyncio
from typing import Annotated, Literal

from fastapi import APIRouter, Query, Request
from pydantic import Field, TypeAdapter

from fabtir.api.runs import Factors, FactorsQuery, NewRuns, RunsStored, StoredRun
from fabtir.bodies import Page, Question, Time
from fabtir.formats.hints import DateOrder
from fabtir.messages.records import Reason
from fabtir.text.names import Id, Name
from fabtir_gateway.auth import Operator
from fabtir_gateway.context import GatewayDep
from fabtir_gateway.paging import PageQuery
from fabtir_gateway.periods import comparison, notes
from fabtir_gateway.routes.ranges import AskedRange
from fabtir_gateway.runs import store
from fabtir_gateway.runs.factors import factors
from fabtir_gateway.runs.table import read_runs

router = APIRouter(prefix="/runs", tags=["process runs"])

_POSITION = TypeAdapter(tuple[Time, Id])
_CSV_BODY = {
    "schema": {"type": "string"},
    "example": (
        "run,tool,start,end,recipe,CF4 (g)\n"
        "lot-1,etch-1,2026-03-01 08:00:00,2026-03-01 08:01:10,oxide,0.37\n"
    ),
}


class RunsQuery(PageQuery):
    """Which runs to list."""

    start: Time | None = None
    """A run is in the range if it starts there."""
    end: Time | None = None
    tool: list[Id] = Field(default=[], max_length=1000)
    recipe: Name | None = None


class StoreQuery(Question):
    """How to treat runs that are stored already."""

    replace: Reason | None = None
    """Why runs that differ from the stored ones may replace them. The old ones are kept."""


class CsvQuery(Question):
    """How to read a CSV file. Each is needed only where the file leaves it open."""

    decimal: Literal[".", ","] | None = None
    date_order: DateOrder | None = None
    encoding: Name | None = None


class ImportQuery(CsvQuery, StoreQuery):
    """How to read a CSV file of runs, and to treat those that are stored already."""


class WithdrawQuery(Question):
    """Which run to withdraw, and why."""

    tool: Id
    id: Name
    reason: Reason


@router.get("")
async def list_runs(gateway: GatewayDep, query: Annotated[RunsQuery, Query()]) -> Page[StoredRun]:
    """List process runs, in order of their start."""
    await gateway.check_ids(tool=query.tool)
    after = query.after(_POSITION)
    async with gateway.engine.connect() as connection:
        found = await store.find(
            connection,
            query.limit + 1,
            start=query.start,
            end=query.end,
            tools=query.tool,
            recipe=query.recipe,
            after=after,
        )
    return query.page(found, lambda run: (run.start, run.tool))


@router.post("")
async def add_runs(
    gateway: GatewayDep, caller: Operator, query: Annotated[StoreQuery, Query()], body: NewRuns
) -> RunsStored:
    """Store process runs: all of them, or none.

    Sending a run again changes nothing. Needs the operate scope.
    """
    offered = [store.Offered(run, f"runs.{index}") for index, run in enumerate(body.runs)]
    return await store.store(gateway, offered, caller.name, query.replace)


@router.post(
    "/import", openapi_extra={"requestBody": {"required": True, "content": {"text/csv": _CSV_BODY}}}
)
async def import_runs(
    gateway: GatewayDep, caller: Operator, query: Annotated[ImportQuery, Query()], request: Request
) -> RunsStored:
    """Store process runs from a CSV file, which is the body: all of them, or none.

    It may have 16 MiB and 50,000 rows. Times without a zone are the site's.
    Needs the operate scope.
    """
    data = await request.body()
    zone = gateway.history.zone
    offered, ignored = await asyncio.to_thread(
        read_runs, data, zone, query.decimal, query.date_order, query.encoding
    )
    stored = await store.store(gateway, offered, caller.name, query.replace)
    return stored.model_copy(update={"ignored_columns": ignored})


@router.delete("", status_code=204)
async def withdraw_run(
    gateway: GatewayDep, caller: Operator, query: Annotated[WithdrawQuery, Query()]
) -> None:
    """Take a run out of every total. It is kept, with the reason. Needs the operate scope."""
    await store.withdraw(gateway, query.tool, query.id, caller.name, query.reason)


class FactorsRequest(AskedRange, FactorsQuery):
    """Which runs to give emission factors for."""


@router.get("/factors")
async def get_factors(gateway: GatewayDep, asked: Annotated[FactorsRequest, Query()]) -> Factors:
    """Emissions, utilization, by-product factors and the fluorine balance, by recipe or by run.

    One query sums at most 5,000 runs.
    """
    answer = await factors(gateway, asked.as_query(FactorsQuery, gateway))
    answer.closed_periods = await comparison.closed_periods(gateway, answer.start, answer.end)
    answer.notes = notes.around(answer.notes, answer.closed_periods)
    return answer
