"""Molar masses and 100-year global warming potentials (GWPs), with the site's overrides."""

import difflib
import functools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from fabtir.errors import InputError
from fabtir.gases import GASES, find_gas, get_gas
from fabtir.gwp import Gwp, find_gwp
from fabtir.site.accounting import Accounting, GwpSet
from fabtir.text.wording import excerpt

# 40 CFR 98.93(i)(3)(ii) and Table I-17: these take half the limit even if they are never detected.
EXPECTED_BY_PRODUCTS = ("CF4", "C2F6", "CHF3", "CH2F2", "CH3F")
IN_AIR = ("CO2", "N2O", "CH4")  # the greenhouse gases that dilution air brings with it

_NAMES_CACHED = 4096  # names come from results and queries, so a cache of them needs a bound
_KG_PER_H_IN_G_PER_S = 3.6
_MAX_GASES_SHOWN = 30  # a refusal lists the site's gases only if they are few enough to read
_FAMILIES = ("pfc", "hfc", "fgas", "fghg", "ghg", "fluorinated", "all", "total")


@functools.lru_cache(maxsize=_NAMES_CACHED)
def gas_name(name: str) -> str:
    """The one name under which a gas is stored.

    So `HFC-23` at a tool and `CHF3` at its stack are one gas.
    """
    gas = find_gas(name)
    return gas.name if gas else name


def stored_names(asked: Iterable[str]) -> list[str]:
    """The names that these gases' readings may have.

    A reading that was stored before fabtir listed its gas has the name as it was spelt.
    """
    return sorted({name for gas in asked for name in (gas, gas_name(gas))})


@functools.lru_cache(maxsize=_NAMES_CACHED)
def is_fluorinated(gas: str) -> bool:
    """Whether the gas holds fluorine.

    A name that gives no formula, such as a refrigerant's, is taken to.
    """
    try:
        return get_gas(gas).fluorine_atoms > 0
    except InputError:
        return True


def no_such_gas(name: str, measured: Sequence[str]) -> str:
    """The refusal of a name that is no gas, with what may have been meant."""
    message = f"{excerpt(name)} is not a gas that fabtir lists or this site has measured"
    listed = [spelling for gas in GASES for spelling in (gas.name, *gas.aliases)]
    if name.casefold().replace("-", "").rstrip("es") in _FAMILIES:
        message += "; name no gas, and read the fluorinated CO2e of the total"
    elif meant := _closest(name, measured) or _closest(name, listed):
        message += f"; did you mean {meant!r}?"
    if 0 < len(measured) <= _MAX_GASES_SHOWN:
        message += f" (measured here: {', '.join(sorted(measured))})"
    return message


def _closest(name: str, names: Sequence[str]) -> str | None:
    def key(text: str) -> str:
        return text.casefold().replace("0", "o")  # as in N20 and C02

    by_key = {key(each): each for each in names}
    close = difflib.get_close_matches(key(name), by_key, n=1)
    return by_key[close[0]] if close else None


class Weight(NamedTuple):
    """What a mole of a gas counts for. `kg_per_mol` is zero if that is not known."""

    kg_per_mol: float
    gwp: float | None
    gwp_source: str | None


class Gases:
    """What a site knows of each gas, by the name that `gas_name` gives it.

    A molar mass or GWP that is not known is `None`, never zero.
    """

    def __init__(self, rules: Accounting) -> None:
        self.gwp_overrides = {gas_name(name): value for name, value in rules.gwp.items()}
        self._molar_masses = {
            gas_name(name): value for name, value in rules.molar_mass_g_per_mol.items()
        }
        # Those that fabtir lists or the site file describes.
        self.known = {gas.name for gas in GASES}.union(self.gwp_overrides, self._molar_masses)
        # Those whose non-detects Subpart I always counts at half the limit.
        self.expected = {*EXPECTED_BY_PRODUCTS, *map(gas_name, rules.consumed_gases)}

    def molar_mass_g_per_mol(self, gas: str) -> float | None:
        """The site's value, or else that of the gas's formula."""
        return self._molar_masses.get(gas_name(gas)) or _molar_mass_g_per_mol(gas)

    def kg_per_mol(self, gas: str) -> float:
        """The weight of a mole in a total: zero for a gas with no molar mass, which is left out."""
        return (self.molar_mass_g_per_mol(gas) or 0) / 1000

    def kg_per_h(self, gas: str, mol_per_s: float) -> float | None:
        """A molar rate as a mass rate."""
        molar_mass = self.molar_mass_g_per_mol(gas)
        return None if molar_mass is None else mol_per_s * molar_mass * _KG_PER_H_IN_G_PER_S

    def gwp(self, gas: str, gwp_set: GwpSet) -> float | None:
        """The site's value, or else the set's, or else another source's."""
        found = self._gwp(gas, gwp_set)
        return found.value if found else None

    def gwp_source(self, gas: str, gwp_set: GwpSet) -> str | None:
        """Where the GWP is from, if neither the site nor the set gives it."""
        found = self._gwp(gas, gwp_set)
        return found.outside_source if found else None

    def weight(self, gas: str, gwp_set: GwpSet) -> Weight:
        """The gas's molar mass and GWP together."""
        return Weight(self.kg_per_mol(gas), self.gwp(gas, gwp_set), self.gwp_source(gas, gwp_set))

    def gwp_notes(self, gases: Iterable[str], gwp_set: GwpSet) -> list[str]:
        """A sentence on those of the gases whose GWP is from outside the set, if there are any."""
        borrowed = []
        for gas in sorted(set(gases)):
            found = self._gwp(gas, gwp_set)
            if found and found.outside_source:
                borrowed.append(f"{gas} {found.value:,g} ({found.outside_source})")
        if not borrowed:
            return []
        return [f"These GWPs are from outside the {gwp_set} set: {'; '.join(borrowed)}."]

    def _gwp(self, gas: str, gwp_set: GwpSet) -> Gwp | None:
        override = self.gwp_overrides.get(gas_name(gas))
        return find_gwp(gas, gwp_set) if override is None else Gwp(override)


@functools.lru_cache(maxsize=_NAMES_CACHED)
def _molar_mass_g_per_mol(gas: str) -> float | None:
    try:
        return get_gas(gas).molar_mass_g_per_mol
    except InputError:
        return None
