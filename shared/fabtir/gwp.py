"""100-year global warming potentials (GWPs), and where each comes from.

The IPCC's sets are those of the `globalwarmingpotentials` package. It leaves out some gases of a
fab, which the tables here supply. `docs/totals.md` gives the sources in full.
"""

import functools
from typing import NamedTuple

import globalwarmingpotentials

from fabtir.gases import find_gas

_OLD_TABLE_A1 = "40 CFR 98 Table A-1 before 2025"
_TABLE_A1 = "40 CFR 98 Table A-1 from 2025"
# Oldest first. Each edition of Table A-1 extends the set that stands before it.
_SOURCES = ("IPCC AR4", _OLD_TABLE_A1, "IPCC AR5", _TABLE_A1, "IPCC AR6")
_BEYOND_THE_PACKAGE: dict[str, dict[str, float]] = {
    _OLD_TABLE_A1: {"CH3F": 92},
    _TABLE_A1: {"c-C4F8O": 13_900, "c-C5F8": 2, "C4F6": 0.003, "COF2": 0.14},
    # Table 7.SM.7 of Working Group I's report
    "IPCC AR6": {
        "c-C4F8O": 13_900,
        "c-C5F8": 78.1,
        "C4F6": 0.004,
        "C2F4": 0.004,
        "C3F6": 0.09,
        "CF3CH2OH": 35.7,
    },
}
_WITHOUT_GWP = {
    "rain soon takes it from the air": ("HF", "HCl", "HBr", "HNO3", "NH3"),
    "it reacts with air or its water": ("SiF4", "WF6", "BF3", "BCl3", "SiH4", "COCl2"),
    "it acts on the climate mainly through what it forms": (
        *("CO", "NO", "NO2", "SO2", "OCS"),
        *("C2H4", "isopropanol"),
    ),
    "the climate sets its amount in the air": ("H2O", "HDO"),
}


class Gwp(NamedTuple):
    """A gas's GWP under one set."""

    value: float
    outside_source: str | None = None  # where it is from, if the set lacks the gas


@functools.lru_cache(maxsize=4096)  # names come from results and queries, so it needs a bound
def find_gwp(gas: str, gwp_set: str) -> Gwp | None:
    """The set's GWP, or else that of the nearest later source, or else the nearest earlier."""
    own_source = f"IPCC {gwp_set}"
    own = _SOURCES.index(own_source)
    for source in (*_SOURCES[own:], *reversed(_SOURCES[:own])):
        value = _value_in(source, gas)
        if value is not None:
            return Gwp(value, None if source == own_source else source)
    return None


def why_no_gwp(gas: str) -> str | None:
    """Why no source gives this gas a GWP, if fabtir knows."""
    listed = find_gas(gas)
    name = listed.name if listed else gas
    return next((reason for reason, gases in _WITHOUT_GWP.items() if name in gases), None)


def _value_in(source: str, gas: str) -> float | None:
    listed = find_gas(gas)
    name = listed.name if listed else gas
    if name == "CO2":
        return 1.0  # by definition, so the package leaves it out
    key = listed.gwp_key if listed else gas.replace("-", "")
    in_package = globalwarmingpotentials.data.get(f"{source.removeprefix('IPCC ')}GWP100", {})
    value = in_package.get(key, _BEYOND_THE_PACKAGE.get(source, {}).get(name))
    return None if value is None else float(value)
