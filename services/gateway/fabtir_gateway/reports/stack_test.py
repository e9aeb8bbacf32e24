"""A stack test from stored readings: interval means and flows, put through the rule's equations."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from datetime import timedelta
from typing import TypeVar

import numpy as np

from fabtir.api.emissions import RulesQuery
from fabtir.api.reports import EmissionFactor, StackGas, StackTest, Worksheet
from fabtir.errors import InputError
from fabtir.flow import GAS_CONSTANT_J_PER_MOL_K
from fabtir.gases import get_gas
from fabtir.site.accounting import GwpSet
from fabtir_gateway.accounting.ledger import Tally, open_ledger
from fabtir_gateway.accounting.sums import Range
from fabtir_gateway.context import Gateway
from fabtir_gateway.gases import gas_name
from fabtir_gateway.reports import subpart_i
from fabtir_gateway.runs.factors import fluorine_atoms
from fabtir_gateway.storage.marks import Mark, mark_names

MAX_INTERVALS = 1000
NOTICE = [
    "This worksheet is an aid to calculation. The software certifies nothing: not the test, the instrument, the "
    "method or the result.",
    "The algebra of Equations I-17 to I-22 is recalled, and was not checked against the printed rule. Check it "
    "against 40 CFR 98.93(i)(3) before relying on it.",
    "Subpart I multiplies a tested emission factor by the year's consumption. A total of continuous readings is not "
    "that rule's figure.",
]

_M3_PER_MOL = (
    GAS_CONSTANT_J_PER_MOL_K * 293.15 / 101_325
)  # the flow's true volume at 68 °F and 1 atm
_LEAST_TEST = timedelta(hours=8)
_LEAST_UPTIME = 0.9
_LEAST_COVERAGE = 0.9

_Value = TypeVar("_Value")


async def worksheet(gateway: Gateway, given: StackTest) -> Worksheet:
    await gateway.check_ids(point=given.points)
    gwp_set = given.gwp_set or gateway.site.accounting.gwp_set
    test = _completed(gateway, given, gwp_set)
    intervals = _intervals(test)
    rules = RulesQuery(start=test.start, end=test.end, gaps="none", non_detects="as_measured")
    async with open_ledger(gateway, rules, test.points) as ledger:
        streams = [
            s for s in ledger.streams if s.gas in test.inputs or _is_reported(gateway, s.gas)
        ]
        tally = await ledger.tally(
            {stream: [(test.start, test.end)] for stream in streams}, intervals
        )
    stacks = list(_stacks(gateway, test, tally, intervals))
    emitted_kg: dict[str, float] = defaultdict(float)
    for row in stacks:
        emitted_kg[row.gas] += row.mass_kg
    factors = []
    for factor in subpart_i.factors(emitted_kg, test):
        gwp = gateway.gases.gwp(factor.gas, gwp_set)
        co2e_kg = None if gwp is None or factor.year_kg is None else gwp * factor.year_kg
        factors.append(EmissionFactor(**factor._asdict(), gwp=gwp, year_co2e_kg=co2e_kg))
    findings = list(_findings(gateway, test, stacks, factors))
    marks = int(np.bitwise_or.reduce(tally.sums["marks"], axis=None))
    if marks & Mark.SATURATED:
        findings.append(
            "A gas was saturated for part of the test, so its true mass may be much greater."
        )
    if ledger.recomputing:
        findings.append(
            "A change of validity or calibration was still being applied; make the worksheet again."
        )
    return Worksheet(
        test=test,
        intervals=intervals,
        stacks=stacks,
        factors=factors,
        year_co2e_kg=sum(factor.year_co2e_kg or 0 for factor in factors),
        marks=mark_names(marks),
        findings=findings,
        notice=NOTICE,
    )


def _completed(gateway: Gateway, test: StackTest, gwp_set: GwpSet) -> StackTest:
    at_stacks = [
        point.id for point in gateway.points.values() if point.kind == "stack" and point.active
    ]
    points = list(dict.fromkeys(test.points)) or at_stacks
    if not points:
        raise InputError("the site has no point at a stack")
    stacks = [gateway.points[point].stack for point in points if point in gateway.points]
    if other := next(
        (p for p in points if p not in gateway.points or gateway.points[p].kind != "stack"), None
    ):
        raise InputError(
            f"point {other!r} is not at a stack; those that are: {', '.join(at_stacks) or 'none'}"
        )
    if len(set(stacks)) < len(stacks):
        raise InputError(
            "two of the points are at one stack, whose gas would count twice; name one in `points`"
        )
    inputs = {
        gas: fed.model_copy(update={"by_products": _named(fed.by_products)})
        for gas, fed in _named(test.inputs).items()
    }
    if outside := next((gas for gas in inputs if not fluorine_atoms(gas)), None):
        raise InputError(
            f"{outside} is not a fluorinated gas, so it is outside the stack method (N2O: Equation I-10)"
        )
    limits = _named(test.field_detection_limit_ppbv)
    return test.model_copy(
        update={
            "points": points,
            "inputs": inputs,
            "field_detection_limit_ppbv": limits,
            "gwp_set": gwp_set,
        }
    )


def _named(by_gas: Mapping[str, _Value]) -> dict[str, _Value]:
    named = {gas_name(get_gas(gas).name): value for gas, value in by_gas.items()}
    if len(named) < len(by_gas):
        raise InputError(f"two of these name one gas: {', '.join(by_gas)}")
    return named


def _intervals(test: StackTest) -> list[Range]:
    step = timedelta(minutes=test.interval_min)
    count = math.ceil((test.end - test.start) / step)
    if not 0 < count <= MAX_INTERVALS:
        raise InputError(
            f"the test must end after it starts, and last at most {MAX_INTERVALS} intervals"
        )
    return [
        (test.start + i * step, min(test.start + (i + 1) * step, test.end)) for i in range(count)
    ]


def _is_reported(gateway: Gateway, gas: str) -> bool:
    """Whether it is a fluorinated greenhouse gas, unlike HF or SiF4."""
    return gas in subpart_i.BY_PRODUCTS or (
        fluorine_atoms(gas) > 0 and gateway.gases.gwp(gas, "AR6") is not None
    )


def _stacks(
    gateway: Gateway, test: StackTest, tally: Tally, intervals: Sequence[Range]
) -> Iterator[StackGas]:
    minutes = [(end - start).total_seconds() / 60 for start, end in intervals]
    seen = {
        (s.point, s.gas): column
        for column, s in enumerate(tally.streams)
        if tally.sums["flow_mol"][:, column].any()
    }
    if missing := next(
        ((p, gas) for p in test.points for gas in test.inputs if (p, gas) not in seen), None
    ):
        raise InputError(
            f"{missing[0]} has no valid reading of {missing[1]} with a flow during the test"
        )
    if unlimited := {gas for _, gas in seen} - test.field_detection_limit_ppbv.keys():
        raise InputError(
            f"field_detection_limit_ppbv lacks gases that were measured: {', '.join(sorted(unlimited))}"
        )
    for (point, gas), column in seen.items():
        flow_mol, measured_s = (
            tally.sums["flow_mol"][:, column],
            tally.sums["measured_s"][:, column],
        )
        if not flow_mol.all():
            raise InputError(
                f"{point} has no valid reading of {gas} with a flow in the interval from "
                f"{intervals[int(flow_mol.argmin())][0].isoformat()}; a test fills no gaps, so choose another period"
            )
        measured = (1e9 * tally.measured_mol[:, column] / flow_mol).tolist()
        flow = float(flow_mol.sum() / measured_s.sum() * 60 * _M3_PER_MOL)
        limit, gas_class = test.field_detection_limit_ppbv[gas], subpart_i.classify(gas, test)
        counted = subpart_i.counted_ppbv(measured, limit, gas_class)
        molar_mass = gateway.gases.molar_mass_g_per_mol(gas) or 0
        yield StackGas(
            point=point,
            gas=gas,
            gas_class=gas_class,
            molar_mass_g_per_mol=molar_mass,
            flow_m3_per_min=flow,
            field_detection_limit_ppbv=limit,
            measured_ppbv=measured,
            counted_ppbv=counted,
            non_detects=sum(ppbv < limit for ppbv in measured),
            coverage=measured_s.sum() / 60 / sum(minutes),
            mass_kg=subpart_i.stack_mass_kg(molar_mass, flow, counted, minutes),
        )


def _findings(
    gateway: Gateway, test: StackTest, stacks: Sequence[StackGas], factors: Sequence[EmissionFactor]
) -> Iterator[str]:
    if test.end - test.start < _LEAST_TEST:
        yield f"The test lasted {(test.end - test.start) / timedelta(hours=1):.3g} h; 98.94(j) asks for at least 8 h."
    if test.test_uptime < _LEAST_UPTIME and any(
        fed.abated_fraction for fed in test.inputs.values()
    ):
        yield "Abatement uptime in the test was below 90 %; 98.94(j) allows that only at 90 % or more of last year's."
    tested = {gateway.points[point].stack for point in test.points}
    if untested := [stack.id for stack in gateway.site.stacks if stack.id not in tested]:
        yield f"The rule tests every stack system, and these are left out: {', '.join(untested)}."
    for point in test.points:
        own = {row.gas: row for row in stacks if row.point == point}
        if unmeasured := [gas for gas in subpart_i.BY_PRODUCTS if gas not in own]:
            yield f"Not measured at {point}, and so left out, though Table I-17 lists them: {', '.join(unmeasured)}."
        if (coverage := min(row.coverage for row in own.values())) < _LEAST_COVERAGE:
            yield f"Valid readings cover only {coverage:.0%} of the test at {point}."
    for factor in factors:
        if factor.factor is None:
            yield f"No other input gas could have made the excess {factor.gas}, so it is missing from the year's total."
        elif factor.gwp is None:
            yield f"{factor.gas} has no GWP in this set, so it is missing from the year's CO2e."
