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

MAX_INTERVALS = 1000  # bounds the sums; an 8 h test in intervals of one minute has 480
NOTICE = [
    "This worksheet is an aid to calculation. The software certifies nothing: not the test, "
    "the instrument, the method or the result.",
    "The algebra of Equations I-17 to I-22 is recalled, and was not checked against the printed "
    "rule. Check it against 40 CFR 98.93(i)(3) before relying on it.",
    "Subpart I multiplies a tested emission factor by the year's consumption. A total of "
    "continuous readings is not that rule's figure.",
]

# The flow's true volume at 68 °F and 1 atm, where the equations' SV is rounded.
_M3_PER_MOL = GAS_CONSTANT_J_PER_MOL_K * 293.15 / 101_325
# What 98.94(j) asks of a test.
_LEAST_TEST = timedelta(hours=8)
_LEAST_UPTIME = 0.9
# Not the rule's: below this, the worksheet says how little of the test the means rest on.
_LEAST_COVERAGE = 0.9

_Value = TypeVar("_Value")


async def worksheet(gateway: Gateway, given: StackTest) -> Worksheet:
    """Work out a test's masses, factors and yearly emissions, and say where it falls short."""
    await gateway.check_ids(point=given.points)
    gwp_set = given.gwp_set or gateway.site.accounting.gwp_set
    test = _completed(gateway, given, gwp_set)
    intervals = _intervals(test)

    # The rule fills no gaps, and treats non-detects by interval, so the ledger does neither.
    rules = RulesQuery(start=test.start, end=test.end, gaps="none", non_detects="as_measured")
    async with open_ledger(gateway, rules, test.points) as ledger:
        counted = {
            series: [(test.start, test.end)]
            for series in ledger.all_series
            if series.gas in test.inputs or _is_reported(gateway, series.gas)
        }
        tally = await ledger.tally(counted, intervals)

    columns = _measured_columns(tally, test)
    stacks = [_stack_gas(gateway, test, tally, column, intervals) for column in columns]
    factors = _factors(gateway, test, stacks, gwp_set)
    marks = int(np.bitwise_or.reduce(tally.sums["marks"], axis=None))

    findings = [
        *_findings_on_test(gateway, test),
        *_findings_on_points(test, stacks),
        *_findings_on_factors(factors),
    ]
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
    """The test as given, with its points, its GWP set and the usual names of its gases."""
    points = _stack_points(gateway, test.points)
    inputs = {
        gas: fed.model_copy(update={"by_products": _by_usual_name(fed.by_products)})
        for gas, fed in _by_usual_name(test.inputs).items()
    }
    for gas in inputs:
        if not fluorine_atoms(gas):
            raise InputError(
                f"{gas} is not a fluorinated gas, so it is outside the stack method "
                "(N2O: Equation I-10)"
            )
    return test.model_copy(
        update={
            "points": points,
            "inputs": inputs,
            "field_detection_limit_ppbv": _by_usual_name(test.field_detection_limit_ppbv),
            "gwp_set": gwp_set,
        }
    )


def _stack_points(gateway: Gateway, named: Sequence[str]) -> list[str]:
    """The points that were named, or else all at stacks. Each must have a stack to itself."""
    at_stacks = [
        point.id for point in gateway.points.values() if point.kind == "stack" and point.active
    ]
    points = list(dict.fromkeys(named)) or at_stacks
    if not points:
        raise InputError("the site has no point at a stack")
    for point in points:
        if point not in gateway.points or gateway.points[point].kind != "stack":
            allowed = ", ".join(at_stacks) or "none"
            raise InputError(f"point {point!r} is not at a stack; those that are: {allowed}")
    stacks = {gateway.points[point].stack for point in points}
    if len(stacks) < len(points):
        raise InputError(
            "two of the points are at one stack, whose gas would count twice; name one in `points`"
        )
    return points


def _by_usual_name(by_gas: Mapping[str, _Value]) -> dict[str, _Value]:
    named = {gas_name(get_gas(gas).name): value for gas, value in by_gas.items()}
    if len(named) < len(by_gas):
        raise InputError(f"two of these name one gas: {', '.join(by_gas)}")
    return named


def _intervals(test: StackTest) -> list[Range]:
    """The test cut into intervals, of which the last may be short."""
    step = timedelta(minutes=test.interval_min)
    count = math.ceil((test.end - test.start) / step)
    if not 0 < count <= MAX_INTERVALS:
        raise InputError(
            f"the test must end after it starts, and last at most {MAX_INTERVALS} intervals"
        )
    starts = [test.start + index * step for index in range(count)]
    return [(start, min(start + step, test.end)) for start in starts]


def _is_reported(gateway: Gateway, gas: str) -> bool:
    """Whether it is a fluorinated greenhouse gas, unlike HF or SiF4."""
    if gas in subpart_i.BY_PRODUCTS:
        return True
    return fluorine_atoms(gas) > 0 and gateway.gases.gwp(gas, "AR6") is not None


def _measured_columns(tally: Tally, test: StackTest) -> list[int]:
    """The tally's columns that have a valid reading with a flow.

    Every input gas must be among them at every point, and each must have a detection limit.
    """
    columns = {
        (series.point, series.gas): column
        for column, series in enumerate(tally.all_series)
        if tally.sums["flow_mol"][:, column].any()
    }
    for point in test.points:
        for gas in test.inputs:
            if (point, gas) not in columns:
                raise InputError(
                    f"{point} has no valid reading of {gas} with a flow during the test"
                )
    without_limit = {gas for _, gas in columns} - test.field_detection_limit_ppbv.keys()
    if without_limit:
        names = ", ".join(sorted(without_limit))
        raise InputError(f"field_detection_limit_ppbv lacks gases that were measured: {names}")
    return list(columns.values())


def _stack_gas(
    gateway: Gateway, test: StackTest, tally: Tally, column: int, intervals: Sequence[Range]
) -> StackGas:
    """One gas at one stack: the inputs and the result of Equation I-17 or I-18."""
    point = tally.all_series[column].point
    gas = tally.all_series[column].gas
    # Each of these three has a value for each interval.
    gas_mol = tally.measured_mol[:, column]
    flow_mol = tally.sums["flow_mol"][:, column]
    measured_s = tally.sums["measured_s"][:, column]
    if not flow_mol.all():
        gap_start, _ = intervals[int(flow_mol.argmin())]
        raise InputError(
            f"{point} has no valid reading of {gas} with a flow in the interval from "
            f"{gap_start.isoformat()}; a test fills no gaps, so choose another period"
        )

    minutes = [(end - start).total_seconds() / 60 for start, end in intervals]
    flow_mol_per_s = flow_mol.sum() / measured_s.sum()
    flow_m3_per_min = float(flow_mol_per_s * 60 * _M3_PER_MOL)
    measured_ppbv = (1e9 * gas_mol / flow_mol).tolist()
    limit_ppbv = test.field_detection_limit_ppbv[gas]
    gas_class = subpart_i.classify(gas, test)
    counted_ppbv = subpart_i.counted_ppbv(measured_ppbv, limit_ppbv, gas_class)
    molar_mass = gateway.gases.molar_mass_g_per_mol(gas) or 0
    return StackGas(
        point=point,
        gas=gas,
        gas_class=gas_class,
        molar_mass_g_per_mol=molar_mass,
        flow_m3_per_min=flow_m3_per_min,
        field_detection_limit_ppbv=limit_ppbv,
        measured_ppbv=measured_ppbv,
        counted_ppbv=counted_ppbv,
        non_detects=sum(ppbv < limit_ppbv for ppbv in measured_ppbv),
        coverage=measured_s.sum() / 60 / sum(minutes),
        mass_kg=subpart_i.stack_mass_kg(molar_mass, flow_m3_per_min, counted_ppbv, minutes),
    )


def _factors(
    gateway: Gateway, test: StackTest, stacks: Sequence[StackGas], gwp_set: GwpSet
) -> list[EmissionFactor]:
    """Equations I-19 to I-22, from each gas's mass over all stacks, and then in CO2e."""
    emitted_kg: dict[str, float] = defaultdict(float)
    for stack_gas in stacks:
        emitted_kg[stack_gas.gas] += stack_gas.mass_kg
    factors = []
    for factor in subpart_i.factors(emitted_kg, test):
        gwp = gateway.gases.gwp(factor.gas, gwp_set)
        co2e_kg = None if gwp is None or factor.year_kg is None else gwp * factor.year_kg
        factors.append(EmissionFactor(**factor._asdict(), gwp=gwp, year_co2e_kg=co2e_kg))
    return factors


def _findings_on_test(gateway: Gateway, test: StackTest) -> Iterator[str]:
    length = test.end - test.start
    if length < _LEAST_TEST:
        hours = length / timedelta(hours=1)
        yield f"The test lasted {hours:.3g} h; 98.94(j) asks for at least 8 h."

    claims_abatement = any(fed.abated_fraction for fed in test.inputs.values())
    if claims_abatement and test.test_uptime < _LEAST_UPTIME:
        yield (
            "Abatement uptime in the test was below 90 %; "
            "98.94(j) allows that only at 90 % or more of last year's."
        )

    tested = {gateway.points[point].stack for point in test.points}
    untested = [stack.id for stack in gateway.site.stacks if stack.id not in tested]
    if untested:
        yield f"The rule tests every stack system, and these are left out: {', '.join(untested)}."


def _findings_on_points(test: StackTest, stacks: Sequence[StackGas]) -> Iterator[str]:
    for point in test.points:
        coverages = {row.gas: row.coverage for row in stacks if row.point == point}
        unmeasured = [gas for gas in subpart_i.BY_PRODUCTS if gas not in coverages]
        if unmeasured:
            yield (
                f"Not measured at {point}, and so left out, though Table I-17 lists them: "
                f"{', '.join(unmeasured)}."
            )
        coverage = min(coverages.values())
        if coverage < _LEAST_COVERAGE:
            yield f"Valid readings cover only {coverage:.0%} of the test at {point}."


def _findings_on_factors(factors: Sequence[EmissionFactor]) -> Iterator[str]:
    for factor in factors:
        if factor.factor is None:
            yield (
                f"No other input gas could have made the excess {factor.gas}, "
                "so it is missing from the year's total."
            )
        elif factor.gwp is None:
            yield f"{factor.gas} has no GWP in this set, so it is missing from the year's CO2e."
