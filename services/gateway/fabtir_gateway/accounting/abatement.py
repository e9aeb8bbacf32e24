"""Destruction or removal efficiency (DRE) and uptime of abatement units.

The DRE is by total mass, as in Method 2 of EPA 430-R-10-003.
"""

import itertools
import math
from collections.abc import Collection, Sequence

import numpy as np
from numpy.typing import NDArray

from fabtir.analysis.verdict import DETECTION_SIGMAS
from fabtir.api.abatement import AbatementPerformance, AbatementQuery, GasRemoval, UnitPerformance
from fabtir.site.accounting import GwpSet
from fabtir_gateway.accounting import parts
from fabtir_gateway.accounting.boundary import Ducting
from fabtir_gateway.accounting.claims import merged
from fabtir_gateway.accounting.ledger import Ledger, open_ledger
from fabtir_gateway.accounting.sides import OUTLET, Sides
from fabtir_gateway.accounting.sums import TINY_S, Doubles
from fabtir_gateway.accounting.tally import Grouping, Tally
from fabtir_gateway.context import Gateway
from fabtir_gateway.gases import Gases, is_fluorinated
from fabtir_gateway.storage.marks import Mark, mark_names

_MIN_INLET_SIGMAS = 10  # below this a ratio to the inlet's mass is mostly noise
_UNFILLED_ROUNDING_S = 1e-3  # a gap that is filled to within this is filled


async def performance(gateway: Gateway, query: AbatementQuery) -> AbatementPerformance:
    """The performance of the units that the query names, or of all."""
    await gateway.check_ids(abatement=query.abatement)
    async with open_ledger(gateway, query) as ledger:
        units = query.abatement or ledger.history.units(*ledger.time_range)
        performances = await performance_in(ledger, units)
    return AbatementPerformance(**ledger.rules.model_dump(), units=performances)


async def performance_in(ledger: Ledger, units: Collection[str]) -> list[UnitPerformance]:
    """These units' performance over the ledger's range, in the order of the site file."""
    ducting = Ducting(ledger.history, ledger.all_series, ledger.time_range)
    place = {unit.id: number for number, unit in enumerate(ledger.gateway.site.abatements)}
    in_order = sorted(set(units), key=lambda unit: (place.get(unit, len(place)), unit))
    return [await _unit_performance(ledger, Sides(ledger, ducting, unit)) for unit in in_order]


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


async def _unit_performance(ledger: Ledger, sides: Sides) -> UnitPerformance:
    """One unit's DRE for each gas, and its uptime."""
    whole = [ledger.time_range]
    tally = await parts.tally(ledger, merged(sides.compared(), ["point"]), whole)
    is_outlet = np.array([part.claim.point == OUTLET for part in tally.parts], dtype=bool)
    kg_per_mol, gwps = tally.weights(ledger.gases, ledger.rules.gwp_set)
    gases = sorted({series.gas for series in tally.all_series})
    removals = [_removal(tally, gas, is_outlet, kg_per_mol) for gas in gases]
    is_weighed = np.array([is_fluorinated(series.gas) for series in tally.all_series]) * (gwps > 0)
    co2e_kg = np.where(is_weighed, tally.mol[0] * kg_per_mol * gwps, 0.0)
    weighed = {series.gas for series in itertools.compress(tally.all_series, is_weighed)}
    judged = [removal for removal in removals if removal.gas in weighed]

    up_s, down_s = await _uptime_s(ledger, sides)
    return UnitPerformance(
        abatement=sides.unit,
        inlet_points=sides.inlet_points,
        outlet_points=sides.outlet_points,
        gases=removals,
        co2e_dre=_joint_dre(co2e_kg[~is_outlet].sum(), co2e_kg[is_outlet].sum(), judged),
        uptime=up_s / (up_s + down_s) if up_s + down_s else None,
        up_s=up_s,
        down_s=down_s,
    )


async def _uptime_s(ledger: Ledger, sides: Sides) -> tuple[float, float]:
    """The time for which a unit was up, and that for which it was down."""
    tally = await parts.tally(ledger, merged(sides.watching(), ["point"]), [ledger.time_range])
    if not tally.parts:
        return 0.0, 0.0
    # Every gas at a place repeats the unit's state, so take the one that saw the most of it.
    alike = Grouping([(part.claim.point, part.claim.series.gas) for part in tally.parts])
    up_s, down_s = (alike.reduce(tally.sums[name])[0] for name in ("up_s", "down_s"))
    best = np.argmax(up_s + down_s)
    return up_s[best], down_s[best]


def removal_of(gases: Gases, tally: Tally, gas: str, outlets: Sequence[str]) -> GasRemoval:
    """What went in and came out of one gas, with no database. The tally has one period."""
    is_outlet = np.array([series.point in outlets for series in tally.all_series])
    return _removal(tally, gas, is_outlet, gases.kg_per_mol(gas))


def _removal(
    tally: Tally, gas: str, is_outlet: NDArray[np.bool_], kg_per_mol: Doubles | float
) -> GasRemoval:
    sums = tally.sums[0]
    of_gas = np.array([series.gas == gas for series in tally.all_series])
    outlet = of_gas & is_outlet
    inlet = of_gas & ~outlet
    mol = tally.mol[0]
    mol_in = mol[inlet].sum()
    mol_out = mol[outlet].sum()

    # An edit of the site may have cut a series into parts, so these go by whole series.
    whole = Grouping(list(zip(tally.all_series, is_outlet.tolist(), strict=True)))
    measured_s = whole.reduce(tally.sums["measured_s"])[0, whole.numbers]
    flow_mol = whole.reduce(tally.sums["flow_mol"])[0, whole.numbers]

    all_watched = measured_s[of_gas].all()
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

    time_s = sums["measured_s"] + sums["gap_s"]
    exhaust_mol = time_s * flow_mol / np.maximum(measured_s, TINY_S)
    dilution = None
    if all_watched and exhaust_mol[inlet].sum():
        dilution = exhaust_mol[outlet].sum() / exhaust_mol[inlet].sum()

    def coverage(side: NDArray[np.bool_]) -> float:
        return float(sums["measured_s"][side].sum() / max(time_s[side].sum(), TINY_S))

    mass_kg = mol * kg_per_mol
    marks = int(np.bitwise_or.reduce(sums["marks"][of_gas]))
    return GasRemoval(
        gas=gas,
        inlet_kg=mass_kg[inlet].sum(),
        outlet_kg=mass_kg[outlet].sum(),
        dre=dre,
        sigma_dre=sigma_dre,
        dilution=dilution,
        inlet_coverage=coverage(inlet),
        outlet_coverage=coverage(outlet),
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
    return math.hypot(tally.sigma_of_sum(slopes), _sigma_unseen_mol(tally, outlet) / mol_in)


def _sigma_unseen_mol(tally: Tally, outlet: NDArray[np.bool_]) -> float:
    """What an outlet's non-detects may hide, where no stated noise stands for that.

    The truth may be anywhere from zero to the limit. Dilution can make that most of the gas.
    """
    sums = tally.sums[0]
    states_no_noise = (sums["marks"] & Mark.NO_UNCERTAINTY.value) != 0
    limit_mol = sums["limit_mol"] + sums["filled_limit_mol"]
    return float(limit_mol[outlet & states_no_noise].sum()) / math.sqrt(3)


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
    return _joint_dre(co2e_in, co2e_out, [removal for removal, _ in weighted])


def _joint_dre(co2e_in: float, co2e_out: float, removals: Sequence[GasRemoval]) -> float | None:
    if co2e_in <= 0 or all(removal.dre is None for removal in removals):
        return None
    return 1 - co2e_out / co2e_in
