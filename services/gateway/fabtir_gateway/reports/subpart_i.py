"""Equations I-17 to I-22 of 40 CFR 98.93(i)(3).

The symbols, units and rules were read in the regulation. The algebra is recalled, and was not
checked against it.

    Symbol  Name here              Meaning
    MW      molar_mass_g_per_mol
    Q       flow_m3_per_min        a stack's mean flow, at 68 °F and 1 atm
    X, Δt   ppbv, minutes          an interval's counted concentration, and its length
    E       emitted_kg             a gas's mass in the test, over all stack systems
    Act     test_kg                an input gas's consumption in the test
    C       year_kg                its consumption in the year
    UT      test_uptime            abatement's uptime, in I-19 and I-20
            year_uptime            the same, in I-21 and I-22
    a       abated_fraction        the share that is exhausted from tools with abatement
    d       dre                    the share of that which abatement destroys while it is up
    EF      factor                 kilograms emitted for each one consumed, at full uptime

Four of the equations have one term in common, which is written D here:

    D(UT) = UT + (1 − UT) / (1 − a × d)
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Literal, NamedTuple

from fabtir.api.reports import Abated, GasClass, InputGas, StackTest
from fabtir.gases import get_gas
from fabtir_gateway.gases import EXPECTED_BY_PRODUCTS

MOLAR_VOLUME_M3_PER_MOL = 0.0240  # the rule's SV, at 68 °F and 1 atm; an ideal gas has 0.024055

# Table I-17 lists both kinds.
_POSSIBLE_BY_PRODUCTS = ("C3F8", "C4F6", "c-C4F8", "c-C5F8")
BY_PRODUCTS = (*EXPECTED_BY_PRODUCTS, *_POSSIBLE_BY_PRODUCTS)

# The rule's cap on the share of an input gas that leaves a tool unreacted, if it holds carbon.
_MAX_UNREACTED = 0.8
_CARBON = re.compile("C(?![a-z])")  # in a formula; not the C of Cl


class Factor(NamedTuple):
    """A gas's emission factor and its mass in a year. These are fields of `EmissionFactor`."""

    gas: str
    role: Literal["input", "by-product"]
    equations: str
    test_emission_kg: float
    maximum_kg: float | None
    factor: float | None
    year_kg: float | None


def classify(gas: str, test: StackTest) -> GasClass:
    """The class that decides how a gas's non-detects count."""
    if gas in test.inputs:
        return "input"
    if gas in EXPECTED_BY_PRODUCTS:
        return "expected by-product"
    return "possible by-product"


def counted_ppbv(
    measured_ppbv: Sequence[float], limit_ppbv: float, gas_class: GasClass
) -> list[float]:
    """Each interval's X: its mean, after the rules of 98.93(i)(3)(ii) for non-detects.

    A non-detect counts as half the limit, or as zero for a possible by-product that is never
    detected.
    """
    if gas_class == "possible by-product" and max(measured_ppbv) < limit_ppbv:
        non_detect_ppbv = 0.0
    else:
        non_detect_ppbv = limit_ppbv / 2
    return [ppbv if ppbv >= limit_ppbv else non_detect_ppbv for ppbv in measured_ppbv]


def stack_mass_kg(
    molar_mass_g_per_mol: float,
    flow_m3_per_min: float,
    ppbv: Sequence[float],
    minutes: Sequence[float],
) -> float:
    """A gas's mass at one stack in the test.

    I-17, I-18   E = MW × Q / SV / 10³ × Σ (X × Δt) / 10⁹
    """
    pure_gas_kg_per_min = molar_mass_g_per_mol * flow_m3_per_min / MOLAR_VOLUME_M3_PER_MOL / 1e3
    ppbv_min = sum(x * dt for x, dt in zip(ppbv, minutes, strict=True))
    return pure_gas_kg_per_min * ppbv_min / 1e9


def factors(emitted_kg: Mapping[str, float], test: StackTest) -> Iterator[Factor]:
    """The factors of the input gases, and then those of the by-products.

    An input gas that exceeds its maximum comes twice: the excess is a by-product of the others.
    """
    by_product_kg = {gas: mass_kg for gas, mass_kg in emitted_kg.items() if gas not in test.inputs}
    for gas in test.inputs:
        factor, excess_kg = _input_factor(gas, emitted_kg[gas], test)
        if excess_kg is not None:
            by_product_kg[gas] = excess_kg
        yield factor
    for gas, mass_kg in by_product_kg.items():
        yield _by_product_factor(gas, mass_kg, test)


def _input_factor(gas: str, emitted_kg: float, test: StackTest) -> tuple[Factor, float | None]:
    """An input gas's factor, and by how many kilograms it exceeded its maximum, if it did.

    I-19B   EF = E / (Act × D(UT))
    I-19C   EF = 0.8 × (1 − a × d)     in its place, if E > Emax
    I-21    Year = EF × C × D(UT)
    """
    fed = test.inputs[gas]
    maximum_kg = _maximum_kg(gas, fed, test.test_uptime)
    if maximum_kg is not None and emitted_kg > maximum_kg:
        equation = "I-19C"
        factor = _MAX_UNREACTED * (1 - _destroyed(fed))
        excess_kg = emitted_kg - maximum_kg
    else:
        equation = "I-19B"
        factor = emitted_kg / (fed.test_kg * _downtime_term(test.test_uptime, fed))
        excess_kg = None
    year_kg = factor * fed.year_kg * _downtime_term(test.year_uptime, fed)
    equations = f"{equation}, I-21"
    return Factor(gas, "input", equations, emitted_kg, maximum_kg, factor, year_kg), excess_kg


def _maximum_kg(gas: str, fed: InputGas, test_uptime: float) -> float | None:
    """The most of an input gas that may count as unreacted. One without carbon has no maximum.

    I-19A   Emax = 0.8 × Act × (1 − UT × a × d)
    """
    if not holds_carbon(gas):
        return None
    return _MAX_UNREACTED * fed.test_kg * (1 - test_uptime * _destroyed(fed))


def _by_product_factor(gas: str, emitted_kg: float, test: StackTest) -> Factor:
    """A by-product's factor. It has none if no other gas was fed.

    I-20    EF = E / Σ (Act × D(UT))
    I-22    Year = EF × Σ (C × D(UT))

    Both sums run over the other input gases, each with its own a and d for this by-product. The
    rule says so of I-20 only. In I-22 it is a choice: the factor is per kilogram of those gases.
    """
    test_terms_kg = []
    year_terms_kg = []
    for name, fed in test.inputs.items():
        if name == gas:
            continue
        abated = fed.by_products.get(gas, Abated())  # one that is left out takes no credit
        test_terms_kg.append(fed.test_kg * _downtime_term(test.test_uptime, abated))
        year_terms_kg.append(fed.year_kg * _downtime_term(test.year_uptime, abated))

    factor = None
    year_kg = None
    if test_terms_kg:
        factor = emitted_kg / sum(test_terms_kg)
        year_kg = factor * sum(year_terms_kg)
    return Factor(gas, "by-product", "I-20, I-22", emitted_kg, None, factor, year_kg)


def literal_year_kg(gas: str, factor: float, test: StackTest) -> float:
    """I-22 as its symbols read: over all the input gases, even the by-product itself."""
    year_terms_kg = [
        fed.year_kg * _downtime_term(test.year_uptime, fed.by_products.get(gas, Abated()))
        for fed in test.inputs.values()
    ]
    return factor * sum(year_terms_kg)


def holds_carbon(gas: str) -> bool:
    """Whether the gas's formula has carbon. Raises InputError for a name that gives none."""
    return bool(_CARBON.search(get_gas(gas).formula))


def _downtime_term(uptime: float, abated: Abated) -> float:
    """D(UT): emissions at this uptime, over those at full uptime.

    While abatement is up the share 1 − a × d gets out, and while it is down everything does.
    """
    return uptime + (1 - uptime) / (1 - _destroyed(abated))


def _destroyed(abated: Abated) -> float:
    """a × d: the share of a gas that is destroyed while abatement is up."""
    return abated.abated_fraction * abated.dre
