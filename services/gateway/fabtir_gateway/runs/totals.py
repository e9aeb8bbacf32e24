"""What left each tool during each of its runs."""

import dataclasses
from collections.abc import Sequence
from datetime import timedelta
from typing import Any

import numpy as np

from fabtir.api.runs import StoredRun
from fabtir.errors import InputError
from fabtir_gateway.accounting import boundary
from fabtir_gateway.accounting.ledger import Ledger, Tally
from fabtir_gateway.accounting.sums import GasSeries, Range
from fabtir_gateway.calendar import EPOCH, FOREVER
from fabtir_gateway.runs import store

MAX_RUNS = 5000

_ARRAYS = ("measured_mol", "estimated_mol", "silent_s")


@dataclasses.dataclass(frozen=True)
class ToolRuns:
    """`periods` and the rows of `tally` run parallel to `runs`."""

    tool: str
    runs: list[StoredRun]
    periods: list[Range]
    tally: Tally


async def tally_runs(
    ledger: Ledger,
    streams: Sequence[GasSeries],
    tools: Sequence[str],
    recipe: str | None = None,
    tail_s: float = 0,
    most: int = MAX_RUNS,
) -> list[ToolRuns]:
    """The runs that start in the ledger's range, each counted whole."""
    gateway, rules = ledger.gateway, ledger.rules
    found = await store.find(
        ledger.connection, most + 1, start=rules.start, end=rules.end, tools=tools, recipe=recipe
    )
    if len(found) > most:
        raise InputError(
            f"the range holds more than the limit of {most} runs, which it reaches at "
            f"{found[-1].start.isoformat()}; shorten it, or choose a tool"
        )
    weighable = [stream for stream in streams if gateway.gases.molar_mass_g_per_mol(stream.gas)]
    windows = boundary.leaving_the_tools(weighable, gateway.points, (EPOCH, FOREVER))
    tallies = []
    for tool in sorted({run.tool for run in found}):
        runs = [run for run in found if run.tool == tool]
        ends = [run.end for run in runs]
        if tail_s:
            following = await store.next_starts(ledger.connection, tool, ends)
            tail = timedelta(seconds=tail_s)
            ends = [
                min(end + tail, limit or FOREVER)
                for end, limit in zip(ends, following, strict=True)
            ]
        periods = [(run.start, end) for run, end in zip(runs, ends, strict=True)]
        own = {
            stream: ranges
            for stream, ranges in windows.items()
            if gateway.points[stream.point].tool == tool
        }
        tallies.append(ToolRuns(tool, runs, periods, await ledger.tally(own, periods)))
    return tallies


def summed(tally: Tally, rows: Sequence[int]) -> Tally:
    """These periods as one."""
    chosen = tally.sums[list(rows)]
    sums = np.zeros((1, len(tally.streams)), chosen.dtype)
    for name in chosen.dtype.names or ():
        sums[name] = (np.bitwise_or if name == "marks" else np.add).reduce(chosen[name], axis=0)
    # The periods' estimates may rest on the same mean, so their errors are taken to add up.
    sums["estimate_mol2"] = np.sqrt(chosen["estimate_mol2"]).sum(axis=0) ** 2
    arrays = {name: getattr(tally, name)[list(rows)].sum(axis=0, keepdims=True) for name in _ARRAYS}
    return dataclasses.replace(tally, sums=sums, **arrays)


async def all_runs(ledger: Ledger, tools: Sequence[ToolRuns]) -> Tally:
    """Every run of every tool as one period."""
    empty = await ledger.tally({}, [(ledger.rules.start, ledger.rules.end)])
    parts = [empty, *(summed(tool.tally, range(len(tool.runs))) for tool in tools)]
    arrays: dict[str, Any] = {
        name: np.hstack([getattr(part, name) for part in parts]) for name in ("sums", *_ARRAYS)
    }
    return dataclasses.replace(
        empty,
        streams=[stream for part in parts for stream in part.streams],
        instruments=[instrument for part in parts for instrument in part.instruments],
        **arrays,
    )
