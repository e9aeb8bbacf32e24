"""Where a stack test falls short of 40 CFR 98.94(j), and what its worksheet leaves out."""

from collections.abc import Iterator, Mapping, Sequence
from datetime import timedelta

from fabtir.api.reports import EmissionFactor, StackGas, StackTest
from fabtir_gateway.accounting.sums import Range
from fabtir_gateway.context import Gateway
from fabtir_gateway.reports import subpart_i

# What 98.94(j) asks of a test.
_LEAST_TEST = timedelta(hours=8)
_LEAST_UPTIME = 0.9
# Not the rule's: below this, the worksheet says how little of the test the means rest on.
_LEAST_COVERAGE = 0.9


def on_periods(periods: Mapping[str, Range]) -> Iterator[str]:
    """Findings on when each point was tested."""
    hours = {point: (end - start) / timedelta(hours=1) for point, (start, end) in periods.items()}
    for point, (start, end) in periods.items():
        if end - start < _LEAST_TEST:
            yield f"The test at {point} lasted {hours[point]:.3g} h; 98.94(j) asks for 8 h or more."
    if len(set(periods.values())) > 1:
        yield (
            "The stacks were tested at different times. 98.94(j)(1)(iv) allows that if you certify "
            "that their flows' configuration did not change significantly in between. Each test_kg "
            "must count a tool's gas only while its own stack was tested."
        )
    if len(set(hours.values())) > 1:
        yield (
            "The stacks' tests differ in length, so a stack that was tested for longer has more "
            "weight in the factors than it has in the year."
        )


def on_test(gateway: Gateway, test: StackTest) -> Iterator[str]:
    """Findings on the uptime, and on the stacks that were not tested."""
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


def on_points(test: StackTest, stacks: Sequence[StackGas]) -> Iterator[str]:
    """Findings on what was measured at each point, and how well."""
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
    without_limit = sorted({row.gas for row in stacks if not row.field_detection_limit_ppbv})
    if without_limit:
        yield (
            "No field detection limit was given for these, so every mean above zero counts: "
            f"{', '.join(without_limit)}."
        )


def on_factors(
    gateway: Gateway, test: StackTest, factors: Sequence[EmissionFactor]
) -> Iterator[str]:
    """Findings on what the year's total lacks, and on what it rests on."""
    for factor in factors:
        if factor.factor is None:
            yield (
                f"No other input gas could have made the excess {factor.gas}, "
                "so it is missing from the year's total."
            )
            continue
        if factor.gwp is None:
            yield (
                f"{factor.gas} has no GWP, so it is missing from the year's CO2e. Table A-1 has a "
                "default for each group of gases; set it in accounting.gwp."
            )
        if factor.role == "by-product" and factor.gas in test.inputs:
            literal_kg = subpart_i.literal_year_kg(factor.gas, factor.factor, test)
            yield (
                f"By fabtir's choice, I-22 leaves out {factor.gas}'s own consumption, "
                f"as I-20 does, and gives {factor.year_kg:,.6g} kg of it as a by-product. "
                f"Over all input gases, as the rule's symbols read, it gives {literal_kg:,.6g} kg."
            )
    assert test.gwp_set
    yield from gateway.gases.gwp_notes((factor.gas for factor in factors), test.gwp_set)
