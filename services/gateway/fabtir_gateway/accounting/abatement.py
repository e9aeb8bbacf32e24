"""Destruction or removal efficiency by total mass, as in Method 2 of EPA 430-R-10-003, and uptime."""

import math
from collections.abc import Sequence

import numpy as np

from fabtir.api.abatement import AbatementPerformance, AbatementQuery, GasRemoval, UnitPerformance
from fabtir_gateway.accounting.boundary import Windows
from fabtir_gateway.accounting.ledger import Grouping, Ledger, Tally, open_ledger
from fabtir_gateway.accounting.sums import Doubles
from fabtir_gateway.context import Gateway
from fabtir_gateway.gases import is_fluorinated
from fabtir_gateway.storage.marks import mark_names

_MIN_INLET_SIGMAS = 10  # below this a ratio to the inlet's mass is mostly noise


async def performance(gateway: Gateway, query: AbatementQuery) -> AbatementPerformance:
    await gateway.check_ids(abatement=query.abatement)
    units = [
        unit.id
        for unit in gateway.site.abatements
        if not query.abatement or unit.id in query.abatement
    ]
    sides = {unit: points_around(gateway, unit) for unit in units}
    points = [point for inlets, outlets in sides.values() for point in (*inlets, *outlets)]
    async with open_ledger(gateway, query, points) as ledger:
        found = [await unit_performance(ledger, unit, *sides[unit]) for unit in units]
    return AbatementPerformance(**ledger.rules.model_dump(), units=found)


def points_around(gateway: Gateway, unit: str) -> tuple[list[str], list[str]]:
    """Its inlet, or else the points of its tools if every one has a point; and its outlet."""
    points = [
        point for point in gateway.points.values() if point.active and point.abatement == unit
    ]
    inlets, outlets, at_tools = (
        [p.id for p in points if p.kind == kind] for kind in ("inlet", "outlet", "tool")
    )
    tools = sum(tool.abatement == unit for tool in gateway.site.tools)
    return inlets or (at_tools if len(at_tools) == tools else []), outlets


async def unit_performance(
    ledger: Ledger, unit: str, inlets: list[str], outlets: list[str]
) -> UnitPerformance:
    wanted = ledger.rules.start, ledger.rules.end
    streams = [stream for stream in ledger.streams if stream.point in (*inlets, *outlets)]
    # A gas is compared only over the time for which every point on both sides has had readings of it.
    windows: Windows = {}
    for gas in sorted({stream.gas for stream in streams}):
        sides = [stream for stream in streams if stream.gas == gas and stream.measured]
        if inlets and outlets and len(sides) == len(inlets) + len(outlets):
            common = (
                max(wanted[0], *(s.first for s in sides)),
                min(wanted[1], *(s.last for s in sides)),
            )
            windows |= {stream: [common] for stream in sides if common[0] < common[1]}
    tally = await ledger.tally(windows, [wanted])
    weighable = (
        gas
        for gas in dict.fromkeys(s.gas for s in windows)
        if ledger.gateway.gases.molar_mass_g_per_mol(gas)
    )
    gases = [_removal(ledger, tally, gas, outlets) for gas in weighable]

    states = (await ledger.tally({stream: [wanted] for stream in streams}, [wanted])).sums[0]
    # Every gas at a point repeats the unit's state, so take the one that saw the most of it.
    up_s, down_s = max(
        zip(states["up_s"], states["down_s"], strict=True), key=sum, default=(0.0, 0.0)
    )
    return UnitPerformance(
        abatement=unit,
        inlet_points=inlets,
        outlet_points=outlets,
        gases=gases,
        co2e_dre=_co2e_dre(ledger, gases),
        uptime=up_s / (up_s + down_s) if up_s + down_s else None,
        up_s=up_s,
        down_s=down_s,
    )


def _removal(ledger: Ledger, tally: Tally, gas: str, outlets: Sequence[str]) -> GasRemoval:
    sums, mol = tally.sums[0], tally.measured_mol[0] + tally.estimated_mol[0]
    own = np.array([stream.gas == gas for stream in tally.streams])
    outlet = own & np.array([stream.point in outlets for stream in tally.streams])
    inlet = own & ~outlet
    mol_in, mol_out = mol[inlet].sum(), mol[outlet].sum()
    watched = bool(sums["measured_s"][own].all())
    # Without estimates, masses over unequal shares of the time cannot be compared.
    whole = bool(np.allclose(sums["filled_s"][own], sums["gap_s"][own], atol=1e-3))
    dre = sigma_dre = dilution = None
    noise_in = math.sqrt(sums["noise_mol2"][inlet].sum() + sums["background_mol"][inlet].sum() ** 2)
    if watched and whole and mol_in > _MIN_INLET_SIGMAS * noise_in:
        emitted = mol_out / mol_in
        # With opposite signs, an error of the reference cancels, as does one of the path if one instrument sees both.
        slopes: Doubles = (outlet - emitted * inlet) / mol_in
        variances = tally.variances(slopes, Grouping([()] * len(own)))
        dre, sigma_dre = 1 - emitted, math.sqrt(sum(part.item() for part in variances.values()))
    flows = sums["flow_mol"] / np.maximum(sums["measured_s"], 1e-9)
    if watched and flows[inlet].sum():
        dilution = flows[outlet].sum() / flows[inlet].sum()
    coverage = sums["measured_s"] / np.maximum(sums["measured_s"] + sums["gap_s"], 1e-9)
    kg_per_mol = (ledger.gateway.gases.molar_mass_g_per_mol(gas) or 0) / 1000
    return GasRemoval(
        gas=gas,
        inlet_kg=mol_in * kg_per_mol,
        outlet_kg=mol_out * kg_per_mol,
        dre=dre,
        sigma_dre=sigma_dre,
        dilution=dilution,
        inlet_coverage=coverage[inlet].mean(),
        outlet_coverage=coverage[outlet].mean(),
        marks=mark_names(int(np.bitwise_or.reduce(sums["marks"][own]))),
    )


def _co2e_dre(ledger: Ledger, gases: Sequence[GasRemoval]) -> float | None:
    # An outlet's CO2 is the burner's and the dilution air's, and says nothing of what was destroyed.
    fluorinated = (gas for gas in gases if is_fluorinated(gas.gas))
    weighted = [
        (gas, gwp)
        for gas in fluorinated
        if (gwp := ledger.gateway.gases.gwp(gas.gas, ledger.rules.gwp_set))
    ]
    co2e_in = sum(gas.inlet_kg * gwp for gas, gwp in weighted)
    if co2e_in <= 0 or all(gas.dre is None for gas, _ in weighted):
        return None
    return 1 - sum(gas.outlet_kg * gwp for gas, gwp in weighted) / co2e_in
