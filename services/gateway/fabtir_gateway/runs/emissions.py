"""Emission totals with a row for each process run."""

import asyncio
from collections.abc import Iterator, Sequence
from datetime import datetime

from fabtir.api.emissions import EmissionRow, Emissions, EmissionsQuery
from fabtir_gateway.accounting import totals
from fabtir_gateway.accounting.ledger import Ledger, open_ledger
from fabtir_gateway.accounting.selection import select
from fabtir_gateway.context import Gateway
from fabtir_gateway.runs.totals import MAX_RUNS, ToolRuns, all_runs, from_the_start, tally_runs


async def emissions_by_run(gateway: Gateway, query: EmissionsQuery) -> Emissions:
    """Answer a query that groups by run. Each run's gas is counted as it leaves its tool."""
    await totals.check_query(gateway, query)
    async with open_ledger(gateway, query, ()) as ledger:
        selection = select(ledger, query, from_the_start(ledger))
        rows_per_run = 1
        if "gas" in selection.keys:
            gases = {claim.series.gas for claim, _ in selection.in_rows}
            rows_per_run = max(len(gases), 1)
        most = min(MAX_RUNS, totals.MAX_ROWS // rows_per_run)
        tools = await tally_runs(
            ledger, selection.in_rows, query.tool, most=most, keys=selection.keys
        )
        overall = await all_runs(ledger, tools)
        rows = _rows(ledger, tools, selection.keys)
        return await asyncio.to_thread(
            totals.answer, ledger, query, selection, rows, overall, overall
        )


def _rows(ledger: Ledger, tools: Sequence[ToolRuns], keys: Sequence[str]) -> Iterator[EmissionRow]:
    for tool_runs in tools:
        # A tool's runs never overlap, so a row's start tells which run it is of.
        id_of: dict[datetime | None, str] = {run.start: run.id for run in tool_runs.runs}
        for row in totals.rows_of(ledger, tool_runs.tally, keys, tool_runs.periods):
            row.tool = tool_runs.tool
            row.run = id_of[row.start]
            yield row
