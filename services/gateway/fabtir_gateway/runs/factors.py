"""Utilization, by-product factors and the fluorine balance: mass ratios, as in 40 CFR 98.93 and ISMI's guideline."""

import asyncio
import functools
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np
from sqlalchemy import text

from fabtir.api.runs import Factors, FactorsQuery, GasFactors, RunFactors
from fabtir.errors import InputError
from fabtir.gases import get_gas
from fabtir_gateway.accounting.ledger import Grouping, Ledger, Tally, open_ledger
from fabtir_gateway.accounting.sums import Doubles
from fabtir_gateway.context import Gateway
from fabtir_gateway.gases import gas_name
from fabtir_gateway.runs.totals import ToolRuns, summed, tally_runs
from fabtir_gateway.storage.marks import mark_names

_MIN_SCANS_IN_A_RUN = 10
_ROUNDING = 1e-9
_SCAN_S = text("""
    SELECT avg(date_part('epoch', end_at - start_at)) FROM (
        SELECT start_at, end_at FROM gateway.readings
        WHERE point = :point AND purpose = 'sample' AND start_at >= :start ORDER BY start_at LIMIT 100
    ) first
""")


async def factors(gateway: Gateway, query: FactorsQuery) -> Factors:
    await gateway.check_ids(tool=query.tool)
    # A balance needs every gas, whichever are shown.
    async with open_ledger(gateway, query.model_copy(update={"gas": []})) as ledger:
        return await factors_in(ledger, query)


async def factors_in(ledger: Ledger, query: FactorsQuery) -> Factors:
    tools = await tally_runs(ledger, ledger.streams, query.tool, query.recipe, query.tail_s)
    scan_s = {each.tool: await _scan_s(ledger, each) for each in tools}

    def answer() -> Factors:
        rows = [
            row for each in tools for row in _Tool(ledger, query, each, scan_s[each.tool]).rows()
        ]
        return Factors(
            **ledger.rules.model_dump(),
            rows=rows,
            tail_s=query.tail_s,
            min_coverage=query.min_coverage,
            recomputing=ledger.recomputing,
            notes=list(_notes(ledger, query, tools, rows)),
        )

    return await asyncio.to_thread(answer)


@functools.lru_cache(maxsize=4096)
def fluorine_atoms(gas: str) -> int:
    """Zero for a name that is not a formula."""
    try:
        return get_gas(gas).fluorine_atoms
    except InputError:
        return 0


async def _scan_s(ledger: Ledger, tool: ToolRuns) -> float:
    points = {stream.point for stream in tool.tally.streams}
    means = [
        await ledger.connection.scalar(_SCAN_S, {"point": p, "start": tool.runs[0].start})
        for p in points
    ]
    return float(max(filter(None, means), default=0))


class _Tool:
    def __init__(self, ledger: Ledger, query: FactorsQuery, tool: ToolRuns, scan_s: float) -> None:
        self._gases, self._gwp_set = ledger.gateway.gases, ledger.rules.gwp_set
        self._query, self._tool, self._scan_s = query, tool, scan_s
        self._shown = set(map(gas_name, query.gas))
        self._by_gas = Grouping([stream.gas for stream in tool.tally.streams])
        self._names = [str(label) for label in self._by_gas.labels]
        self._seconds = np.array([(end - start).total_seconds() for start, end in tool.periods])
        points = ledger.gateway.points.values()
        exhausts = sum(
            point.active and point.kind == "tool" and point.tool == tool.tool for point in points
        )
        self._watched_s = self._per_gas(tool.tally.sums["measured_s"]) / max(exhausts, 1)

    def rows(self) -> Iterator[RunFactors]:
        groups: dict[str, list[int]] = {}
        for index, run in enumerate(self._tool.runs):
            groups.setdefault(run.id if self._query.group_by == "run" else run.recipe, []).append(
                index
            )
        enough = (
            self._watched_s.max(axis=1, initial=0) / self._seconds + _ROUNDING
            >= self._query.min_coverage
        )
        for members in groups.values():
            yield self._row(members, [index for index in members if enough[index]])

    def _row(self, members: Sequence[int], used: Sequence[int]) -> RunFactors:
        runs, counted = self._tool.runs, list(used or members)
        tally = summed(self._tool.tally, counted)
        feed_kg: dict[str, float] = defaultdict(float)
        for index in counted:
            for gas, mass_kg in runs[index].feed_kg.items():
                feed_kg[gas] += mass_kg
        seconds = self._seconds[counted].sum()
        coverage = np.minimum(self._watched_s[counted].sum(axis=0) / seconds, 1)
        gases = list(self._gas_rows(tally, feed_kg, coverage))
        balance, sigma_balance = self._balance(tally, feed_kg, gases)
        coarse = seconds / len(counted) < _MIN_SCANS_IN_A_RUN * self._scan_s
        return RunFactors(
            tool=self._tool.tool,
            recipe=runs[members[0]].recipe,
            run=runs[members[0]].id if self._query.group_by == "run" else None,
            start=runs[members[0]].start,
            end=runs[members[-1]].end,
            runs=len(members),
            runs_used=len(used),
            coverage=coverage.max(initial=0),
            gases=[gas for gas in gases if not self._shown or gas.gas in self._shown],
            fluorine_balance=balance,
            sigma_fluorine_balance=sigma_balance,
            marks=mark_names(int(np.bitwise_or.reduce(tally.sums["marks"][0])))
            + ["coarse"] * bool(coarse),
        )

    def _gas_rows(
        self, tally: Tally, feed_kg: dict[str, float], coverage: Doubles
    ) -> Iterator[GasFactors]:
        """The gases that were fed, and then the others that were measured."""
        measured = {row.gas: row for row in self._masses(tally, feed_kg, coverage)}
        fluorinated_kg = sum(mass_kg for gas, mass_kg in feed_kg.items() if fluorine_atoms(gas))
        for gas in dict.fromkeys([*sorted(feed_kg), *measured]):
            unknown = dict.fromkeys(
                ("mass_kg", "measured_kg", "estimated_kg", "sigma_kg", "co2e_kg")
            )
            row = measured.get(gas) or GasFactors(
                gas=gas, feed_kg=feed_kg[gas], coverage=0, **unknown
            )
            if row.mass_kg is not None and row.sigma_kg is not None and self._is_covered(row):
                if row.feed_kg:
                    emitted, row.sigma_utilization = self._ratio(
                        row.mass_kg, row.sigma_kg, row.feed_kg
                    )
                    row.utilization = 1 - emitted
                elif fluorinated_kg and (fluorine_atoms(gas) or row.co2e_kg is not None):
                    ratio = self._ratio(row.mass_kg, row.sigma_kg, fluorinated_kg)
                    row.by_product_factor, row.sigma_by_product_factor = ratio
            yield row

    def _masses(
        self, tally: Tally, feed_kg: dict[str, float], coverage: Doubles
    ) -> Iterator[GasFactors]:
        if not tally.streams:
            return
        kg_per_mol = np.array(
            [(self._gases.molar_mass_g_per_mol(s.gas) or 0) / 1000 for s in tally.streams]
        )
        measured_kg = self._per_gas(tally.measured_mol * kg_per_mol)[0]
        estimated_kg = self._per_gas(tally.estimated_mol * kg_per_mol)[0]
        sigma_kg = np.sqrt(
            np.sum(list(tally.variances(kg_per_mol, self._by_gas).values()), axis=0)
        )[0]
        for column in np.flatnonzero(
            self._per_gas(tally.sums["measured_s"] + tally.sums["filled_s"])[0]
        ):
            gas, mass_kg = self._names[column], measured_kg[column] + estimated_kg[column]
            gwp = self._gases.gwp(gas, self._gwp_set)
            yield GasFactors(
                gas=gas,
                feed_kg=feed_kg.get(gas, 0.0),
                mass_kg=mass_kg,
                measured_kg=measured_kg[column],
                estimated_kg=estimated_kg[column],
                sigma_kg=sigma_kg[column],
                co2e_kg=None if gwp is None else gwp * mass_kg,
                coverage=coverage[column],
            )

    def _balance(
        self, tally: Tally, feed_kg: dict[str, float], gases: Sequence[GasFactors]
    ) -> tuple[float, float] | tuple[None, None]:
        fed_mol = sum(
            1000 * kg / get_gas(gas).molar_mass_g_per_mol * fluorine_atoms(gas)
            for gas, kg in feed_kg.items()
        )
        seen = [gas for gas in gases if fluorine_atoms(gas.gas) and gas.mass_kg is not None]
        if not fed_mol or not seen or not all(map(self._is_covered, seen)):
            return None, None
        atoms = np.array([float(fluorine_atoms(stream.gas)) for stream in tally.streams])
        variance = sum(
            part.item() for part in tally.variances(atoms, Grouping([()] * len(atoms))).values()
        )
        return self._ratio(
            float((tally.measured_mol + tally.estimated_mol)[0] @ atoms),
            math.sqrt(variance),
            fed_mol,
        )

    def _is_covered(self, gas: GasFactors) -> bool:
        return gas.coverage + _ROUNDING >= self._query.min_coverage

    def _ratio(self, emitted: float, sigma: float, fed: float) -> tuple[float, float]:
        return emitted / fed, math.hypot(
            sigma, emitted * self._query.feed_relative_uncertainty
        ) / fed

    def _per_gas(self, values: Doubles) -> Doubles:
        return self._by_gas.reduce(values) if self._names else values


def _notes(
    ledger: Ledger, query: FactorsQuery, tools: Sequence[ToolRuns], rows: Sequence[RunFactors]
) -> Iterator[str]:
    yield "This is gas as it leaves each tool, before any abatement."
    if unwatched := [each.tool for each in tools if not each.tally.streams]:
        yield f"No point has measured the exhaust of these tools alone: {', '.join(unwatched)}."
    if left_out := sum(row.runs - row.runs_used for row in rows):
        yield (
            f"{left_out} of {sum(row.runs for row in rows)} runs were watched for less than "
            f"{query.min_coverage:.0%} of their time, and give no factors."
        )
    used = [row for row in rows if row.runs_used]
    if unseen := {
        gas.gas
        for row in used
        for gas in row.gases
        if gas.mass_kg is None and fluorine_atoms(gas.gas)
    }:
        yield f"Fed but not measured, so missing from the fluorine that leaves: {', '.join(sorted(unseen))}."
    if any("saturated" in row.marks for row in used):
        yield "In rows marked saturated there was too much of a gas to measure, which may overstate its utilization."
    if any("coarse" in row.marks for row in used):
        yield (
            f"Rows marked coarse have fewer than {_MIN_SCANS_IN_A_RUN} scans in a run. Gas near a run's ends is then "
            "partly put down to the time around it, an error that the uncertainty does not include."
        )
    if any(row.coverage < 0.99 for row in used):
        filling = (
            "as zero"
            if ledger.rules.gaps == "none"
            else "at a mean rate that includes the tool's idle time"
        )
        yield f"Unwatched parts of a run count {filling}, which tends to overstate utilization."
