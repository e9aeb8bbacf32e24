"""Molar masses and 100-year global warming potentials, with the site's overrides."""

import functools

import globalwarmingpotentials

from fabtir.errors import InputError
from fabtir.gases import GASES, find_gas, get_gas
from fabtir.site.accounting import Accounting, GwpSet

# 40 CFR 98.93(i)(3)(ii) and Table I-17: these take half the limit even if they are never detected.
EXPECTED_BY_PRODUCTS = ("CF4", "C2F6", "CHF3", "CH2F2", "CH3F")
IN_AIR = ("CO2", "N2O", "CH4")  # the greenhouse gases that dilution air brings with it


@functools.lru_cache(maxsize=4096)
def gas_name(name: str) -> str:
    """The one name under which a gas is stored, so that `HFC-23` at a tool and `CHF3` at its stack are one gas."""
    gas = find_gas(name)
    return gas.name if gas else name


@functools.lru_cache(maxsize=4096)
def is_fluorinated(gas: str) -> bool:
    """A name that gives no formula, such as a refrigerant's, is taken to be."""
    try:
        return get_gas(gas).fluorine_atoms > 0
    except InputError:
        return True


class Gases:
    """Takes names from `gas_name`. What is not known is `None`, never zero."""

    def __init__(self, rules: Accounting) -> None:
        self.gwp_overrides = {gas_name(name): value for name, value in rules.gwp.items()}
        self._molar_masses = {
            gas_name(name): value for name, value in rules.molar_mass_g_per_mol.items()
        }
        self.known = {*(gas.name for gas in GASES), *self.gwp_overrides, *self._molar_masses}
        self.expected = {*EXPECTED_BY_PRODUCTS, *map(gas_name, rules.consumed_gases)}

    def molar_mass_g_per_mol(self, gas: str) -> float | None:
        return self._molar_masses.get(gas) or _molar_mass_g_per_mol(gas)

    def kg_per_h(self, gas: str, mol_per_s: float) -> float | None:
        molar_mass = self.molar_mass_g_per_mol(gas)
        return None if molar_mass is None else mol_per_s * molar_mass * 3.6

    def gwp(self, gas: str, gwp_set: GwpSet) -> float | None:
        return self.gwp_overrides.get(gas, _gwp(gas, gwp_set))


@functools.lru_cache(maxsize=4096)
def _gwp(gas: str, gwp_set: GwpSet) -> float | None:
    if gas == "CO2":
        return 1.0  # by definition, so the package leaves it out
    listed = find_gas(gas)
    key = listed.gwp_key if listed else gas.replace("-", "")
    value: float | None = globalwarmingpotentials.data[f"{gwp_set}GWP100"].get(key)
    return value


@functools.lru_cache(maxsize=4096)
def _molar_mass_g_per_mol(gas: str) -> float | None:
    try:
        return get_gas(gas).molar_mass_g_per_mol
    except InputError:
        return None
