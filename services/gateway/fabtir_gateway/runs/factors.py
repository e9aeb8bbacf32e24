"""Utilization, by-product factors and the fluorine balance.

They are ratios of what left a tool to what it was fed, as in 40 CFR 98.93 and ISMI's guideline.
docs/reports.md has the formulas.
"""

import asyncio
import functools
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from sqlalchemy import text

from fabtir.api.emissions import Rules
from fabtir.api.runs import Factors, FactorsQuery, GasFactors, RunFactors
from fabtir.errors import InputError
from fabtir.gases import get_gas
from fabtir.site.accounting import Accounting
from fabtir_gateway.accounting.ledger import Ledger, open_ledger
from fabtir_gateway.accounting.sums import Doubles
from fabtir_gateway.accounting.tally import Grouping, Tally
from fabtir_gateway.context import Gateway
from fabtir_gateway.gases import Gases, gas_name
from fabtir_gateway.runs.totals import ToolRuns, leaving_the_tools, summed, tally_runs
from fabtir_gateway.storage.marks import mark_names

# A scan that straddles a run's end is split by time. With fewer scans than this, one such scan is
# over a tenth of the run, and the row is marked coarse.
_MIN_SCANS_IN_A_RUN = 10
COARSE_MEANING = f"The process runs of this row hold under {_MIN_SCANS_IN_A_RUN} scans each."
_ROUNDING = 1e-9  # so that a run that was watched throughout reaches `min_coverage = 1`
_NEARLY_WHOLE = 0.99  # a coverage from which the unwatched part gets no note
_EXCESS_SIGMAS = 3  # a fluorine balance that is this far above 1 is no chance
_LEAST_BALANCE = 0.01  # F2 leaves a shortfall, but seldom one as great as a wrong unit's
# The mean length of a point's scans, judged by the first hundred from a given time.
_MEAN_SCAN_S = text("""
    SELECT avg(date_part('epoch', end_at - start_at)) FROM (
        SELECT start_at, end_at FROM gateway.readings
        WHERE point = :point AND purpose = 'sample' AND start_at >= :start
        ORDER BY start_at LIMIT 100
    ) first
""")


async def factors(gateway: Gateway, query: FactorsQuery) -> Factors:
    """The factors of the runs that start in the query's range, by recipe or by run."""
    await gateway.check_ids(tool=query.tool)
    await gateway.check_gases(query.gas)
    # A balance needs every gas, whichever are shown.
    every_gas = query.model_copy(update={"gas": []})
    async with open_ledger(gateway, every_gas) as ledger:
        return await factors_in(ledger, query)


async def factors_in(ledger: Ledger, query: FactorsQuery) -> Factors:
    """`factors` from an open ledger, whose range and gases apply."""
    tools = await tally_runs(
        ledger, leaving_the_tools(ledger), query.tool, query.recipe, query.tail_s
    )
    scan_s = {tool_runs.tool: await _scan_s(ledger, tool_runs) for tool_runs in tools}
    gases = ledger.gases

    def answer() -> Factors:
        rows: list[RunFactors] = []
        for tool_runs in tools:
            own_scan_s = scan_s[tool_runs.tool]
            rows += ToolFactors(gases, ledger.rules, query, tool_runs, own_scan_s).rows()
        return Factors(
            **ledger.rules.model_dump(),
            rows=rows,
            tail_s=query.tail_s,
            min_coverage=query.min_coverage,
            recomputing=ledger.recomputing,
            notes=list(factor_notes(gases, ledger.rules, query, tools, rows)),
        )

    return await asyncio.to_thread(answer)


@functools.lru_cache(maxsize=4096)
def fluorine_atoms(gas: str) -> int:
    """The atoms of fluorine in a molecule. Zero for a name that gives no formula."""
    try:
        return get_gas(gas).fluorine_atoms
    except InputError:
        return 0


async def _scan_s(ledger: Ledger, tool_runs: ToolRuns) -> float:
    """How long a scan takes at the slowest of a tool's points. Zero if there are no readings."""
    longest_s = 0.0
    for point in {series.point for series in tool_runs.tally.all_series}:
        values = {"point": point, "start": tool_runs.runs[0].start}
        mean_s = await ledger.connection.scalar(_MEAN_SCAN_S, values)
        longest_s = max(longest_s, mean_s or 0.0)
    return longest_s


class _Ratio(NamedTuple):
    value: float
    sigma: float


class ToolFactors:
    """Works out the rows of one tool. Its runs are given by their places in `tool_runs.runs`."""

    def __init__(
        self,
        gases: Gases,
        rules: Rules | Accounting,
        query: FactorsQuery,
        tool_runs: ToolRuns,
        scan_s: float,
    ) -> None:
        self._gases = gases
        self._gwp_set = rules.gwp_set
        self._query = query
        self._tool_runs = tool_runs
        self._scan_s = scan_s
        self._shown_gases = set(map(gas_name, query.gas))
        self._by_gas = Grouping([series.gas for series in tool_runs.tally.all_series])
        self._gas_names = [str(label) for label in self._by_gas.labels]
        self._run_s = np.array([(end - start).total_seconds() for start, end in tool_runs.periods])
        self._watched_s = self._per_gas(tool_runs.tally.sums["measured_s"])  # runs by gases

    def rows(self) -> Iterator[RunFactors]:
        """One for each recipe, or for each run."""
        groups: dict[str, list[int]] = {}
        for index, run in enumerate(self._tool_runs.runs):
            label = run.id if self._query.group_by == "run" else run.recipe
            groups.setdefault(label, []).append(index)
        coverage = self._watched_s.max(axis=1, initial=0) / self._run_s  # of the best-watched gas
        for members in groups.values():
            used = [index for index in members if self._is_enough(coverage[index])]
            yield self._row(members, used)

    def _row(self, members: Sequence[int], used: Sequence[int]) -> RunFactors:
        """The row of the runs `members`. Its figures are of those `used`, or of all if none is."""
        counted = list(used or members)
        tally = summed(self._tool_runs.tally, counted)
        feed_kg = self._feed_kg(counted)
        seconds = self._run_s[counted].sum()
        coverage = np.minimum(self._watched_s[counted].sum(axis=0) / seconds, 1)
        gases = self._gas_rows(tally, feed_kg, coverage)
        balance = self._balance(tally, feed_kg, gases)
        if self._shown_gases:
            gases = [row for row in gases if row.gas in self._shown_gases]

        marks = mark_names(int(np.bitwise_or.reduce(tally.sums["marks"][0])))
        if seconds / len(counted) < _MIN_SCANS_IN_A_RUN * self._scan_s:
            marks.append("coarse")
        first = self._tool_runs.runs[members[0]]
        last = self._tool_runs.runs[members[-1]]
        return RunFactors(
            tool=self._tool_runs.tool,
            recipe=first.recipe,
            run=first.id if self._query.group_by == "run" else None,
            start=first.start,
            end=last.end,
            runs=len(members),
            runs_used=len(used),
            coverage=coverage.max(initial=0),
            gases=gases,
            fluorine_balance=balance.value if balance else None,
            sigma_fluorine_balance=balance.sigma if balance else None,
            marks=marks,
        )

    def _feed_kg(self, runs: Sequence[int]) -> dict[str, float]:
        feed_kg: dict[str, float] = defaultdict(float)
        for index in runs:
            for gas, mass_kg in self._tool_runs.runs[index].feed_kg.items():
                feed_kg[gas] += mass_kg
        return feed_kg

    def _gas_rows(
        self, tally: Tally, feed_kg: dict[str, float], coverage: Doubles
    ) -> list[GasFactors]:
        """The gases that were fed, and then the others that were measured."""
        measured = {row.gas: row for row in self._masses(tally, feed_kg, coverage)}
        fluorinated_feed_kg = sum(kg for gas, kg in feed_kg.items() if fluorine_atoms(gas))
        rows = []
        for gas in dict.fromkeys([*sorted(feed_kg), *measured]):
            row = measured.get(gas) or _unmeasured(gas, feed_kg[gas])
            self._add_factor(row, fluorinated_feed_kg)
            rows.append(row)
        return rows

    def _add_factor(self, row: GasFactors, fluorinated_feed_kg: float) -> None:
        """Give a gas its factor, if it was watched for long enough.

        - One that was fed gets its utilization.
        - Another gets a by-product factor if it holds fluorine or has a GWP, and a fluorinated gas
          was fed.
        """
        if row.mass_kg is None or row.sigma_kg is None or not self._is_enough(row.coverage):
            return
        if row.feed_kg:
            emitted = self._ratio(row.mass_kg, row.sigma_kg, row.feed_kg)
            row.utilization = 1 - emitted.value
            row.sigma_utilization = emitted.sigma
        elif fluorinated_feed_kg and (fluorine_atoms(row.gas) or row.co2e_kg is not None):
            formed = self._ratio(row.mass_kg, row.sigma_kg, fluorinated_feed_kg)
            row.by_product_factor = formed.value
            row.sigma_by_product_factor = formed.sigma

    def _masses(
        self, tally: Tally, feed_kg: dict[str, float], coverage: Doubles
    ) -> Iterator[GasFactors]:
        """A row, as yet without factors, for each gas that was measured or estimated."""
        if not tally.all_series:
            return
        kg_per_mol, gwps = tally.weights(self._gases, self._gwp_set)
        co2e_kg = self._per_gas(tally.mol * kg_per_mol * np.nan_to_num(gwps))[0]
        has_gwp = self._per_gas(tally.expected_s * np.isfinite(gwps))[0] > 0
        measured_kg = self._per_gas(tally.measured_mol * kg_per_mol)[0]
        estimated_kg = self._per_gas(tally.estimated_mol * kg_per_mol)[0]
        variances = list(tally.variances(kg_per_mol, self._by_gas).values())
        sigma_kg = np.sqrt(np.sum(variances, axis=0))[0]
        accounted_s = self._per_gas(tally.sums["measured_s"] + tally.sums["filled_s"])[0]
        for column in np.flatnonzero(accounted_s):
            gas = self._gas_names[column]
            mass_kg = measured_kg[column] + estimated_kg[column]
            yield GasFactors(
                gas=gas,
                feed_kg=feed_kg.get(gas, 0.0),
                mass_kg=mass_kg,
                measured_kg=measured_kg[column],
                estimated_kg=estimated_kg[column],
                sigma_kg=sigma_kg[column],
                co2e_kg=co2e_kg[column] if has_gwp[column] else None,
                coverage=coverage[column],
            )

    def _balance(
        self, tally: Tally, feed_kg: dict[str, float], gases: Sequence[GasFactors]
    ) -> _Ratio | None:
        """Fluorine atoms leaving, over those fed.

        `None` if none was fed, none was measured, or a gas that holds some was watched too little.
        """
        fed_mol = sum(
            1000 * kg / get_gas(gas).molar_mass_g_per_mol * fluorine_atoms(gas)
            for gas, kg in feed_kg.items()
        )
        carriers = [row for row in gases if fluorine_atoms(row.gas) and row.mass_kg is not None]
        if not fed_mol or not carriers:
            return None
        if not all(self._is_enough(row.coverage) for row in carriers):
            return None
        atoms = np.array([float(fluorine_atoms(series.gas)) for series in tally.all_series])
        emitted_mol = float(tally.mol[0] @ atoms)
        return self._ratio(emitted_mol, tally.sigma_of_sum(atoms), fed_mol)

    def _is_enough(self, coverage: float) -> bool:
        return coverage + _ROUNDING >= self._query.min_coverage

    def _ratio(self, emitted: float, sigma: float, fed: float) -> _Ratio:
        """`emitted / fed`, with the errors of the measurement and of the flow controllers."""
        feed_error = emitted * self._query.feed_relative_uncertainty
        return _Ratio(emitted / fed, math.hypot(sigma, feed_error) / fed)

    def _per_gas(self, values: Doubles) -> Doubles:
        return self._by_gas.reduce(values) if self._gas_names else values


def _unmeasured(gas: str, feed_kg: float) -> GasFactors:
    return GasFactors(
        gas=gas,
        feed_kg=feed_kg,
        mass_kg=None,
        measured_kg=None,
        estimated_kg=None,
        sigma_kg=None,
        co2e_kg=None,
        coverage=0,
    )


def factor_notes(
    gases: Gases,
    rules: Rules | Accounting,
    query: FactorsQuery,
    tools: Sequence[ToolRuns],
    rows: Sequence[RunFactors],
) -> Iterator[str]:
    """What a reader must know of these rows."""
    yield "This is gas as it leaves each tool, before any abatement."
    unwatched = [tool_runs.tool for tool_runs in tools if not tool_runs.tally.all_series]
    if unwatched:
        yield f"No point has measured the exhaust of these tools alone: {', '.join(unwatched)}."
    run_count = sum(row.runs for row in rows)
    left_out = run_count - sum(row.runs_used for row in rows)
    if left_out:
        yield (
            f"{left_out} of {run_count} runs were watched for less than "
            f"{query.min_coverage:.0%} of their time, and give no factors."
        )

    weighed = (each.gas for row in rows for each in row.gases if each.co2e_kg is not None)
    yield from gases.gwp_notes(weighed, rules.gwp_set)

    used = [row for row in rows if row.runs_used]
    unmeasured: set[str] = set()
    for row in used:
        unmeasured.update(each.gas for each in row.gases if each.mass_kg is None)
    missing = sorted(gas for gas in unmeasured if fluorine_atoms(gas))
    if missing:
        yield (
            f"Fed but not measured, so missing from the fluorine that leaves: {', '.join(missing)}."
        )
    yield from _balance_notes(used)
    if any("saturated" in row.marks for row in used):
        yield (
            "In rows marked saturated there was too much of a gas to measure, "
            "which may overstate its utilization."
        )
    if any("coarse" in row.marks for row in used):
        yield (
            f"Rows marked coarse have fewer than {_MIN_SCANS_IN_A_RUN} scans in a run. Gas near a "
            "run's ends is then partly put down to the time around it, an error that the "
            "uncertainty does not include."
        )
    if any(row.coverage < _NEARLY_WHOLE for row in used):
        if rules.gaps == "none":
            filling = "as zero"
        else:
            filling = "at a mean rate that includes the tool's idle time"
        yield f"Unwatched parts of a run count {filling}, which tends to overstate utilization."


def _balance_notes(rows: Sequence[RunFactors]) -> Iterator[str]:
    """A fluorine balance that can hardly be true shows a mistake in what the factors rest on."""
    balances = [
        (row.fluorine_balance, row.sigma_fluorine_balance or 0)
        for row in rows
        if row.fluorine_balance is not None
    ]
    excesses = [
        value for value, sigma in balances if value > 1 + _EXCESS_SIGMAS * sigma + _ROUNDING
    ]
    if excesses:
        yield (
            f"More fluorine left than was fed, up to {max(excesses):.3g} times as much, so those "
            "factors are wrong. Check the feeds, the flow and their units, and that no gas that "
            "was fed is missing."
        )
    if any(value < _LEAST_BALANCE for value, _ in balances):
        yield (
            f"Less than {_LEAST_BALANCE:.0%} of the fluorine that some runs were fed was seen to "
            "leave. Before quoting their utilization, check their times, the feeds, the flow and "
            "their units."
        )
