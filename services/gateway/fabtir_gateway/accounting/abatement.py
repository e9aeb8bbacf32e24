"""Destruction or removal efficiency (DRE) and uptime of abatement units.

The DRE is by total mass, as in Method 2 of EPA 430-R-10-003.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from fabtir.analysis.verdict import DETECTION_SIGMAS
from fabtir.api.abatement import AbatementPerformance, AbatementQuery, GasRemoval, UnitPerformance
from fabtir.site.accounting import GwpSet
from fabtir_gateway.accounting import stretches
from fabtir_gateway.accounting.boundary import Windows
from fabtir_gateway.accounting.ledger import Ledger, Tally, open_ledger
from fabtir_gateway.accounting.sums import TINY_S, Doubles, GasSeries
from fabtir_gateway.context import Gateway
from fabtir_gateway.gases import Gases, is_fluorinated
from fabtir_gateway.storage.marks import mark_names

_MIN_INLET_SIGMAS = 10  # below this a ratio to the inlet's mass is mostly noise
_UNFILLED_ROUNDING_S = 1e-3  # a gap that is filled to within this is filled


async def performance(gateway: Gateway, query: AbatementQuery) -> AbatementPerformance:
    """The performance of the units that the query names, or of all."""
    await gateway.check_ids(abatement=query.abatement)
    units = [
        unit.id
        for unit in gateway.site.abatements
        if not query.abatement or unit.id in query.abatement
    ]
    sides = {unit: points_around(gateway, unit) for unit in units}
    points = []
    for inlets, outlets in sides.values():
        points += inlets + outlets
    async with open_ledger(gateway, query, points) as ledger:
        performances = [await unit_performance(ledger, unit, *sides[unit]) for unit in units]
    return AbatementPerformance(**ledger.rules.model_dump(), units=performances)


def points_around(gateway: Gateway, unit: str) -> tuple[list[str], list[str]]:
    """The ids of the active points before a unit, and of those after it.

    Where it has no inlet point, its tools' points stand in, if every one of its tools has one.
    """
    points = [
        point for point in gateway.points.values() if point.active and point.abatement == unit
    ]
    inlets = [point.id for point in points if point.kind == "inlet"]
    outlets = [point.id for point in points if point.kind == "outlet"]
    at_tools = [point.id for point in points if point.kind == "tool"]
    tool_count = sum(tool.abatement == unit for tool in gateway.site.tools)
    if not inlets and len(at_tools) == tool_count:
        inlets = at_tools
    return inlets, outlets


async def unit_performance(
    ledger: Ledger, unit: str, inlets: list[str], outlets: list[str]
) -> UnitPerformance:
    """One unit's DRE for each gas, and its uptime, over the ledger's range."""
    wanted = ledger.time_range
    points = [*inlets, *outlets]
    all_series = [series for series in ledger.all_series if series.point in points]

    windows = _common_windows(ledger, all_series, len(points)) if inlets and outlets else {}
    tally = await ledger.tally(windows, [wanted])
    removals = [
        removal_of(ledger.gateway.gases, tally, gas, outlets)
        for gas in dict.fromkeys(series.gas for series in windows)
        if ledger.gateway.gases.molar_mass_g_per_mol(gas)
    ]

    throughout = await ledger.tally({series: [wanted] for series in all_series}, [wanted])
    sums = throughout.sums[0]
    # Every gas at a point repeats the unit's state, so take the one that saw the most of it.
    states = zip(sums["up_s"], sums["down_s"], strict=True)
    up_s, down_s = max(states, key=sum, default=(0.0, 0.0))
    return UnitPerformance(
        abatement=unit,
        inlet_points=inlets,
        outlet_points=outlets,
        gases=removals,
        co2e_dre=co2e_dre(ledger.gateway.gases, ledger.rules.gwp_set, removals),
        uptime=up_s / (up_s + down_s) if up_s + down_s else None,
        up_s=up_s,
        down_s=down_s,
    )


def _common_windows(ledger: Ledger, all_series: Sequence[GasSeries], point_count: int) -> Windows:
    """For each gas, the time that every point on both sides accounts for."""
    wanted_start, wanted_end = ledger.time_range
    windows: Windows = {}
    for gas in sorted({series.gas for series in all_series}):
        of_gas = [series for series in all_series if series.gas == gas and series.measured]
        if len(of_gas) != point_count:
            continue
        start = max(wanted_start, *(series.first for series in of_gas))
        end = min(wanted_end, *(series.last for series in of_gas))
        shared = [(start, end)]
        for series in of_gas:
            shared = stretches.without(shared, ledger.unfilled.get((series.point, gas), ()))
        if shared:
            windows |= dict.fromkeys(of_gas, shared)
    return windows


def removal_of(gases: Gases, tally: Tally, gas: str, outlets: Sequence[str]) -> GasRemoval:
    """What went in and came out of one gas. The tally has one period."""
    sums = tally.sums[0]
    of_gas = np.array([series.gas == gas for series in tally.all_series])
    outlet = of_gas & np.array([series.point in outlets for series in tally.all_series])
    inlet = of_gas & ~outlet
    mol = tally.mol[0]
    mol_in = mol[inlet].sum()
    mol_out = mol[outlet].sum()

    all_watched = sums["measured_s"][of_gas].all()
    # Without estimates, masses over unequal shares of the time cannot be compared.
    gaps_filled = np.allclose(
        sums["filled_s"][of_gas], sums["gap_s"][of_gas], atol=_UNFILLED_ROUNDING_S
    )
    noise_in = math.sqrt(sums["noise_mol2"][inlet].sum() + sums["background_mol"][inlet].sum() ** 2)
    least_in = max(_MIN_INLET_SIGMAS * noise_in, DETECTION_SIGMAS * sums["model_mol"][inlet].sum())
    dre = None
    sigma_dre = None
    if all_watched and gaps_filled and mol_in > least_in:
        dre = 1 - mol_out / mol_in
        sigma_dre = _sigma_dre(tally, inlet, outlet, mol_in, mol_out)

    flow_mol_per_s = sums["flow_mol"] / np.maximum(sums["measured_s"], TINY_S)
    dilution = None
    if all_watched and flow_mol_per_s[inlet].sum():
        dilution = flow_mol_per_s[outlet].sum() / flow_mol_per_s[inlet].sum()

    coverage = sums["measured_s"] / np.maximum(sums["measured_s"] + sums["gap_s"], TINY_S)
    kg_per_mol = gases.kg_per_mol(gas)
    marks = int(np.bitwise_or.reduce(sums["marks"][of_gas]))
    return GasRemoval(
        gas=gas,
        inlet_kg=mol_in * kg_per_mol,
        outlet_kg=mol_out * kg_per_mol,
        dre=dre,
        sigma_dre=sigma_dre,
        dilution=dilution,
        inlet_coverage=coverage[inlet].mean(),
        outlet_coverage=coverage[outlet].mean(),
        marks=mark_names(marks),
    )


def _sigma_dre(
    tally: Tally, inlet: NDArray[np.bool_], outlet: NDArray[np.bool_], mol_in: float, mol_out: float
) -> float:
    """The standard deviation of `mol_out / mol_in`, from its slope by each series' moles.

    The two sides' slopes have opposite signs. So an error of the reference cancels, as does one of
    the path if one instrument sees both.
    """
    emitted = mol_out / mol_in
    slopes: Doubles = (outlet - emitted * inlet) / mol_in
    return tally.sigma_of_sum(slopes)


def co2e_dre(gases: Gases, gwp_set: GwpSet, removals: Sequence[GasRemoval]) -> float | None:
    """The DRE of the fluorinated gases together, each weighted by its GWP.

    An outlet's CO2 is the burner's and the dilution air's, and says nothing of what was destroyed.
    """
    weighted = []
    for removal in removals:
        gwp = gases.gwp(removal.gas, gwp_set)
        if gwp and is_fluorinated(removal.gas):
            weighted.append((removal, gwp))
    co2e_in = sum(removal.inlet_kg * gwp for removal, gwp in weighted)
    co2e_out = sum(removal.outlet_kg * gwp for removal, gwp in weighted)
    if co2e_in <= 0 or all(removal.dre is None for removal, _ in weighted):
        return None
    return 1 - co2e_out / co2e_in
