"""What left each tool during each of its runs."""

import dataclasses
from collections.abc import Sequence
from datetime import timedelta

import numpy as np

from fabtir.api.runs import StoredRun
from fabtir.errors import InputError
from fabtir_gateway.accounting import parts, stretches
from fabtir_gateway.accounting.boundary import Ducting
from fabtir_gateway.accounting.claims import Claims, as_counted, merged
from fabtir_gateway.accounting.gaps import TALLY, TALLY_ADDITIVE
from fabtir_gateway.accounting.ledger import Ledger
from fabtir_gateway.accounting.sums import Range
from fabtir_gateway.accounting.tally import Tally
from fabtir_gateway.calendar import FOREVER
from fabtir_gateway.runs import store

MAX_RUNS = 5000  # each run's two ends are summed from raw readings, so this bounds a query's time


@dataclasses.dataclass(frozen=True)
class ToolRuns:
    """One tool's runs and their sums. `periods` and the rows of `tally` run parallel to `runs`."""

    tool: str
    runs: list[StoredRun]
    periods: list[Range]  # each run's time, with its tail
    tally: Tally


def from_the_start(ledger: Ledger) -> Range:
    """All the time that the runs of a ledger's range may take, since each is counted whole."""
    return ledger.rules.start, FOREVER


def leaving_the_tools(ledger: Ledger) -> Claims:
    """The gas of every tool, for `tally_runs`."""
    ducting = Ducting(ledger.history, ledger.all_series, from_the_start(ledger))
    return as_counted(ducting.leaving_the_tools())


async def tally_runs(
    ledger: Ledger,
    claims: Claims,
    tools: Sequence[str],
    recipe: str | None = None,
    tail_s: float = 0,
    most: int = MAX_RUNS,
    keys: Sequence[str] = (),
) -> list[ToolRuns]:
    """Tally the runs that start in the ledger's range, of these tools or of all.

    `claims` is the gas that leaves the tools. Each run is counted whole,
    and for `tail_s` more. Raises `InputError` for more than `most` runs.
    """
    start, end = ledger.time_range
    found = await store.find(
        ledger.connection, most + 1, start=start, end=end, tools=tools, recipe=recipe
    )
    if len(found) > most:
        raise InputError(
            f"the range holds more than the limit of {most} runs, which it reaches at "
            f"{found[-1].start.isoformat()}; shorten it, or choose a tool"
        )
    tallies = []
    for tool in sorted({run.tool for run in found}):
        runs = [run for run in found if run.tool == tool]
        periods = await _periods(ledger, tool, runs, tail_s)
        during = [(periods[0][0], periods[-1][1])]
        own = [
            (claim, within)
            for claim, windows in claims
            if claim.tool == tool and (within := stretches.common(windows, during))
        ]
        tally = await parts.tally(ledger, merged(own, keys), periods)
        tallies.append(ToolRuns(tool, runs, periods, tally))
    return tallies


async def _periods(
    ledger: Ledger, tool: str, runs: Sequence[StoredRun], tail_s: float
) -> list[Range]:
    """Each run's time with its tail, which stops where the tool's next run starts."""
    if not tail_s:
        return [(run.start, run.end) for run in runs]
    tail = timedelta(seconds=tail_s)
    next_starts = await store.next_starts(ledger.connection, tool, [run.end for run in runs])
    return [
        (run.start, min(run.end + tail, next_start or FOREVER))
        for run, next_start in zip(runs, next_starts, strict=True)
    ]


def summed(tally: Tally, periods: Sequence[int]) -> Tally:
    """The periods with these numbers, as one."""
    rows = list(periods)
    chosen = tally.sums[rows]
    sums = np.zeros((1, len(tally.all_series)), TALLY)
    for name in TALLY_ADDITIVE:
        sums[name] = chosen[name].sum(axis=0)
    sums["marks"] = np.bitwise_or.reduce(chosen["marks"], axis=0)
    # The periods' estimates may rest on the same mean, so their errors are taken to add up.
    sums["estimate_mol2"] = np.sqrt(chosen["estimate_mol2"]).sum(axis=0) ** 2
    return dataclasses.replace(
        tally,
        sums=sums,
        measured_mol=tally.measured_mol[rows].sum(axis=0, keepdims=True),
        estimated_mol=tally.estimated_mol[rows].sum(axis=0, keepdims=True),
        silent_s=tally.silent_s[rows].sum(axis=0, keepdims=True),
    )


async def all_runs(ledger: Ledger, tools: Sequence[ToolRuns]) -> Tally:
    """Every run of every tool as one period, with the tools' series side by side."""
    empty = await ledger.tally({}, [ledger.time_range])  # gives a shape if there is no tool
    each = [summed(tool_runs.tally, range(len(tool_runs.runs))) for tool_runs in tools]
    return parts.side_by_side([empty, *each])
