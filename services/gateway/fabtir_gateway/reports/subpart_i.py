"""Equations I-17 to I-22 of 40 CFR 98.93(i)(3).

The symbols, units and rules were read in the regulation. The algebra is recalled, and was not checked against it.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Literal, NamedTuple

from fabtir.api.reports import Abated, GasClass, InputGas, StackTest
from fabtir.gases import get_gas
from fabtir_gateway.gases import EXPECTED_BY_PRODUCTS

MOLAR_VOLUME_M3_PER_MOL = 0.0240  # the rule's SV, at 68 °F and 1 atm; an ideal gas has 0.024055
BY_PRODUCTS = (
    *EXPECTED_BY_PRODUCTS,
    "C3F8",
    "C4F6",
    "c-C4F8",
    "c-C5F8",
)  # Table I-17: expected, then possible

_MOST_EMITTED = 0.8  # of an input gas that holds carbon


class Factor(NamedTuple):
    gas: str
    role: Literal["input", "by-product"]
    equations: str
    test_emission_kg: float
    maximum_kg: float | None
    factor: float | None
    year_kg: float | None


def classify(gas: str, test: StackTest) -> GasClass:
    if gas in test.inputs:
        return "input"
    return "expected by-product" if gas in EXPECTED_BY_PRODUCTS else "possible by-product"


def counted_ppbv(
    measured_ppbv: Sequence[float], limit_ppbv: float, gas_class: GasClass
) -> list[float]:
    """98.93(i)(3)(ii): a non-detect is half the limit, or zero for a possible by-product that is never detected."""
    never = gas_class == "possible by-product" and max(measured_ppbv) < limit_ppbv
    return [
        ppbv if ppbv >= limit_ppbv else 0.0 if never else limit_ppbv / 2 for ppbv in measured_ppbv
    ]


def stack_mass_kg(
    molar_mass_g_per_mol: float,
    flow_m3_per_min: float,
    ppbv: Sequence[float],
    minutes: Sequence[float],
) -> float:
    """Equations I-17 and I-18."""
    ppbv_min = sum(x * dt for x, dt in zip(ppbv, minutes, strict=True))
    return molar_mass_g_per_mol * flow_m3_per_min / MOLAR_VOLUME_M3_PER_MOL / 1e3 * ppbv_min / 1e9


def factors(emitted_kg: Mapping[str, float], test: StackTest) -> Iterator[Factor]:
    """Equations I-19 to I-22, from each gas's mass over all stack systems."""
    by_products = {gas: mass_kg for gas, mass_kg in emitted_kg.items() if gas not in test.inputs}
    for gas, fed in test.inputs.items():
        mass_kg, destroyed = emitted_kg[gas], fed.abated_fraction * fed.dre
        holds_carbon = re.search("C(?![a-z])", get_gas(gas).formula)
        most_kg = (
            _MOST_EMITTED * fed.test_kg * (1 - test.test_uptime * destroyed)
            if holds_carbon
            else None
        )
        if most_kg is not None and mass_kg > most_kg:
            equation, factor = "I-19C", _MOST_EMITTED * (1 - destroyed)
            by_products[gas] = mass_kg - most_kg
        else:
            equation, factor = (
                "I-19B",
                mass_kg / (fed.test_kg * _for_downtime(test.test_uptime, fed)),
            )
        year_kg = factor * fed.year_kg * _for_downtime(test.year_uptime, fed)
        yield Factor(gas, "input", f"{equation}, I-21", mass_kg, most_kg, factor, year_kg)
    for gas, mass_kg in by_products.items():
        yield _by_product(
            gas, mass_kg, [fed for name, fed in test.inputs.items() if name != gas], test
        )


def _by_product(gas: str, mass_kg: float, sources: Sequence[InputGas], test: StackTest) -> Factor:
    factor = year_kg = None
    if abated := [(fed, fed.by_products.get(gas, Abated())) for fed in sources]:
        factor = mass_kg / sum(
            fed.test_kg * _for_downtime(test.test_uptime, how) for fed, how in abated
        )
        year_kg = factor * sum(
            fed.year_kg * _for_downtime(test.year_uptime, how) for fed, how in abated
        )
    return Factor(gas, "by-product", "I-20, I-22", mass_kg, None, factor, year_kg)


def _for_downtime(uptime: float, how: Abated) -> float:
    """Emissions at this uptime, over those at full uptime."""
    return uptime + (1 - uptime) / (1 - how.abated_fraction * how.dre)
