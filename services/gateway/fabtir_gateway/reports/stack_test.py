"""A stack test from stored readings: interval means and flows, put through the rule's equations."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from datetime import timedelta
from typing import NamedTuple, TypeVar

import numpy as np

from fabtir.api.emissions import RulesQuery
from fabtir.api.reports import EmissionFactor, StackGas, StackTest, Worksheet
from fabtir.errors import InputError
from fabtir.flow import GAS_CONSTANT_J_PER_MOL_K
from fabtir.gases import get_gas
from fabtir.site.accounting import GwpSet
from fabtir_gateway.accounting.ledger import Ledger, open_ledger
from fabtir_gateway.accounting.sums import Range
from fabtir_gateway.accounting.tally import Tally
from fabtir_gateway.context import Gateway
from fabtir_gateway.gases import gas_name, is_fluorinated
from fabtir_gateway.reports import stack_findings, subpart_i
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

_Value = TypeVar("_Value")


class _Measured(NamedTuple):
    """What was measured at one point during its test."""

    gases: list[StackGas]
    left_out: list[str]  # findings that name every other gas
    marks: int


async def worksheet(gateway: Gateway, given: StackTest) -> Worksheet:
    """Work out a test's masses, factors and yearly emissions, and say where it falls short."""
    await gateway.check_ids(point=given.points)
    by_products = [gas for used in given.inputs.values() for gas in used.by_products]
    await gateway.check_gases([*given.inputs, *by_products, *given.field_detection_limit_ppbv])
    gateway = gateway.as_of(given.start)
    gwp_set = given.gwp_set or gateway.site.accounting.gwp_set
    test = _completed(gateway, given, gwp_set)
    common_intervals = _intervals(test, (test.start, test.end))
    periods = _periods(test)
    intervals = {point: _intervals(test, period) for point, period in periods.items()}

    # The rule fills no gaps, and treats non-detects by interval, so the ledger does neither.
    first = min(start for start, _ in periods.values())
    last = max(end for _, end in periods.values())
    rules = RulesQuery(start=first, end=last, gaps="none", non_detects="as_measured")
    async with open_ledger(gateway, rules, test.points) as ledger:
        measured = [await _measure(ledger, test, point, intervals[point]) for point in test.points]

    stacks = [row for at_point in measured for row in at_point.gases]
    _require_limits(test, stacks)
    factors = _factors(gateway, test, stacks, gwp_set)
    marks = int(np.bitwise_or.reduce([at_point.marks for at_point in measured]))

    findings = [
        *stack_findings.on_periods(periods),
        *stack_findings.on_test(gateway, test),
        *stack_findings.on_points(test, stacks),
        *(finding for at_point in measured for finding in at_point.left_out),
        *stack_findings.on_factors(gateway, test, factors),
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
        intervals=common_intervals,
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


def _periods(test: StackTest) -> dict[str, Range]:
    """When each point was tested."""
    periods = dict.fromkeys(test.points, (test.start, test.end))
    for point, own in test.periods.items():
        if point not in periods:
            raise InputError(
                f"periods names {point!r}, which is not a point of the test: {', '.join(periods)}"
            )
        periods[point] = (own.start, own.end)
    return periods


def _intervals(test: StackTest, period: Range) -> list[Range]:
    """A period cut into the test's intervals, of which the last may be short."""
    opens, closes = period
    step = timedelta(minutes=test.interval_min)
    count = math.ceil((closes - opens) / step)
    if not 0 < count <= MAX_INTERVALS:
        raise InputError(
            f"the test from {opens.isoformat()} must end after it starts, "
            f"and last at most {MAX_INTERVALS} intervals"
        )
    starts = [opens + index * step for index in range(count)]
    return [(start, min(start + step, closes)) for start in starts]


async def _measure(
    ledger: Ledger, test: StackTest, point: str, intervals: Sequence[Range]
) -> _Measured:
    """Weigh each gas that has readings at a point, or else say why it is left out."""
    start, end = intervals[0][0], intervals[-1][1]
    windows = {
        series: [(start, end)]
        for series in ledger.all_series
        if series.point == point and series.first < end and series.last > start
    }
    tally = await ledger.tally(windows, intervals)

    gases = []
    marks = 0
    left_out: dict[str, list[str]] = defaultdict(list)
    for column, series in enumerate(tally.all_series):
        has_flow = (tally.sums["flow_mol"][:, column] != 0).tolist()
        gas = gas_name(series.gas)
        reason = _why_left_out(ledger.gateway, test, gas, has_flow)
        if reason:
            left_out[reason].append(gas)
            continue
        gases.append(_stack_gas(ledger.gateway, test, tally, column, intervals))
        marks |= int(np.bitwise_or.reduce(tally.sums["marks"][:, column]))

    for gas in test.inputs:
        if not any(row.gas == gas for row in gases):
            raise InputError(f"{point} has no valid reading of {gas} with a flow during the test")
    findings = [
        f"Measured at {point}, but left out {reason}: {', '.join(sorted(names))}."
        for reason, names in left_out.items()
    ]
    return _Measured(gases, findings, marks)


def _why_left_out(
    gateway: Gateway, test: StackTest, gas: str, has_flow: Sequence[bool]
) -> str | None:
    """Why a gas is not in the worksheet, if it is not. `has_flow` is by interval."""
    if not gateway.gases.molar_mass_g_per_mol(gas):
        return "for want of a molar mass (set accounting.molar_mass_g_per_mol)"
    if gas not in test.inputs and not _is_fluorinated_greenhouse_gas(gateway, gas):
        return "as not known to be fluorinated greenhouse gases"
    if not any(has_flow):
        return "for want of a valid reading with a flow"
    if not all(has_flow) and not _is_required(test, gas):
        return "since an interval has no valid reading with a flow"
    return None


def _is_fluorinated_greenhouse_gas(gateway: Gateway, gas: str) -> bool:
    """Whether it is a fluorocarbon, or holds fluorine and has a GWP; unlike HF or SiF4."""
    if fluorine_atoms(gas) and subpart_i.holds_carbon(gas):
        return True
    return is_fluorinated(gas) and gateway.gases.gwp(gas, "AR6") is not None


def _is_required(test: StackTest, gas: str) -> bool:
    """Whether 98.94(j)(1)(ii) has the gas measured."""
    return gas in test.inputs or gas in subpart_i.BY_PRODUCTS


def _require_limits(test: StackTest, stacks: Sequence[StackGas]) -> None:
    without_limit = {row.gas for row in stacks if not row.field_detection_limit_ppbv}
    names = ", ".join(sorted(gas for gas in without_limit if _is_required(test, gas)))
    if names:
        raise InputError(f"field_detection_limit_ppbv lacks gases that were measured: {names}")


def _stack_gas(
    gateway: Gateway, test: StackTest, tally: Tally, column: int, intervals: Sequence[Range]
) -> StackGas:
    """One gas at one stack: the inputs and the result of Equation I-17 or I-18."""
    point = tally.all_series[column].point
    gas = gas_name(tally.all_series[column].gas)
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
    limit_ppbv = test.field_detection_limit_ppbv.get(gas, 0.0)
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
        intervals=list(intervals),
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
        source = gateway.gases.gwp_source(factor.gas, gwp_set)
        factors.append(
            EmissionFactor(**factor._asdict(), gwp=gwp, gwp_source=source, year_co2e_kg=co2e_kg)
        )
    return factors
