"""The level and conditions in a file's name, such as `CO (95ppm, 5.11m, 191C).spc`."""

import re
from collections.abc import Callable, Mapping

from fabtir.formats import units
from fabtir.gases import find_gas
from fabtir.library.reference import MetadataValues, implausible

_MAX_NAME_LENGTH = 255  # that of most file systems; it bounds the work on any other name
# A number that is no part of a word, with a point or a "p" as its decimal mark: 103.8 or 103p8.
_NUMBER = r"(?<![A-Za-z0-9.])(\d+(?:[.p]\d+)?)[ _]?"
# The unit must be whole. These are other units: cm-1, ppm-m and ppm m.
_UNIT_ENDS = r"(?![A-Za-z0-9]|-1(?![0-9.])|[-_ .·*]m(?![A-Za-z0-9]))"
# What may be the start of the same number or range: 1,000, 10_5, 20-280 or 1e-3.
_ANOTHER_NUMBER = re.compile(r"(?<![A-Za-z0-9])\d+[eE]?[-+_, ]$")


def _scaled(factors: Mapping[str, float]) -> Callable[[float, str], float]:
    return lambda value, unit: value * factors[unit]


def _kelvin(value: float, unit: str) -> float:
    return value if unit == "k" else value + 273.15


_PPM = {"ppmv": 1.0, "ppm": 1.0, "ppbv": 1e-3, "ppb": 1e-3, "%": 1e4}
_METRES = {"m": 1.0, "cm": 0.01}  # a figure in mm is more often the aperture
_KPA = {"kpa": 1.0, "mbar": 0.1, "atm": 101.325, "torr": units.KPA_PER_TORR}
_QUANTITIES = {
    "concentration_ppm": ("|".join(_PPM), _scaled(_PPM)),
    "path_m": ("|".join(_METRES), _scaled(_METRES)),
    "temperature_k": ("°?c|k", _kelvin),
    "pressure_kpa": ("|".join(_KPA), _scaled(_KPA)),
}


def values_in_name(name: str) -> MetadataValues:
    """Each quantity of which the name gives one plausible value, beyond doubt."""
    name = re.split(r"[/\\]", name)[-1][:_MAX_NAME_LENGTH]
    stem = re.sub(r"\.[A-Za-z]+$", "", name)
    values = {}
    for key, (unit_pattern, convert) in _QUANTITIES.items():
        pattern = f"{_NUMBER}({unit_pattern}){_UNIT_ENDS}"
        matches = list(re.finditer(pattern, stem, re.IGNORECASE))
        if any(_may_be_longer(stem[: match.start()]) for match in matches):
            continue
        found = {
            # Rounded, so that 0.323 % is 3230 ppm to the last digit.
            round(convert(float(match[1].lower().replace("p", ".")), match[2].lower()), 9)
            for match in matches
        }
        if len(found) == 1 and not implausible(key, *found):
            values[key] = found.pop()
    return values


def _may_be_longer(before: str) -> bool:
    """Whether a number may have begun in the text before it. That of `HFC-23_` is the gas's."""
    return bool(_ANOTHER_NUMBER.search(before)) and find_gas(before) is None
