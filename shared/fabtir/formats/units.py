"""Units as files spell them. Each conversion gives None for a unit that it does not know."""

import re
import unicodedata
from functools import lru_cache

from fabtir.formats.hints import AxisUnit, ValueUnit

ZERO_CELSIUS_K = 273.15
KPA_PER_TORR = 101.325 / 760
PPM_PER_PERCENT = 1e4

# The size of each unit, by its spelling as `_compact` leaves it.
_KPA = {
    "kpa": 1.0,
    "pa": 1e-3,
    "hpa": 0.1,
    "mbar": 0.1,
    "bar": 100.0,
    "atm": 101.325,
    "psia": 6.894757,
    "torr": KPA_PER_TORR,
    "mmhg": KPA_PER_TORR,
}
_METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3}
_PERCENTS = ("%", "vol%", "%vol", "%v", "%v/v", "mol%", "pct", "volpct", "percent", "volpercent")
_PLAIN_PPM = (
    dict.fromkeys(_PERCENTS, PPM_PER_PERCENT)
    | dict.fromkeys(("ppm", "ppmv", "ppmvol", "umol/mol"), 1.0)
    | dict.fromkeys(("ppb", "ppbv", "ppbvol", "nmol/mol"), 1e-3)
    | dict.fromkeys(("ppt", "pptv", "pptvol"), 1e-6)
)
# Stack testers add the basis to the unit, as in ppmvd. Not so `ppmw`, which is by weight.
_BASIS_ENDINGS = {"vd": "dry", "dv": "dry", "d": "dry", "vw": "wet", "wv": "wet"}
_WITH_BASIS = [(unit, end) for unit in ("%", "ppm", "ppb", "ppt") for end in _BASIS_ENDINGS]
_BASES = {unit + end: _BASIS_ENDINGS[end] for unit, end in _WITH_BASIS}
_PPM = _PLAIN_PPM | {unit + end: _PLAIN_PPM[unit] for unit, end in _WITH_BASIS}
# The word, the sign in any code page, or the letter o in its place.
_DEGREES = re.compile(r"deg(rees?)?|[^ -~]|^o")

# What a label holds that names each unit. The first that fits is taken.
_AXES: dict[AxisUnit, str] = {
    "cm-1": r"cm ?\^?[({]?-1|1 ?/ ?cm|per[ _]cm|wave ?n(um|o)|wellenzahl",
    "um": r"(?<![a-z])um(?![a-z])|micro ?met|micron",
    "nm": r"(?<![a-z])nm(?![a-z])|nano ?met",
    "points": r"(?<![a-z])points?(?![a-z])",
}
_VALUES: dict[ValueUnit, str] = {
    "percent-transmittance": (
        r"(%|percent)[ _-]*t(?![a-qs-z])"  # %T, percent transmittance
        r"|(?<![a-z])(t|trans[a-z]*)[ _(\[/]*(in )?(%|percent)"  # T (%), transmission in %
    ),
    "transmittance": r"transmi|^(t|trans)$",
    "absorbance": r"absorban|(?<![a-z])abs(?![a-z])|^(a|au)$|optical density|extinktion",
    "single-beam": r"single[ _-]?(beam|channel)",
    "interferogram": r"interferogram",
}
_MAX_LABEL_LENGTH = 200  # bounds the time that the patterns take on a damaged file


def kelvin(value: float, unit: str) -> float | None:
    """A temperature in K, from one in K, °C or °F."""
    scale = _DEGREES.sub("", _compact(unit))
    if scale in ("k", "kelvin"):
        return value
    if scale in ("c", "celsius"):
        return value + ZERO_CELSIUS_K
    if scale in ("f", "fahrenheit"):
        return (value + 459.67) / 1.8  # absolute zero is -459.67 °F
    return None


def kilopascals(value: float, unit: str) -> float | None:
    return _scaled(value, _KPA.get(_compact(unit)))


def metres(value: float, unit: str) -> float | None:
    return _scaled(value, _METRES.get(_compact(unit)))


def ppm(value: float, unit: str) -> float | None:
    return _scaled(value, _PPM.get(_compact(unit)))


def is_concentration(unit: str) -> bool:
    """Whether `ppm` knows the unit."""
    return _compact(unit) in _PPM


def basis(unit: str) -> str:
    """The basis that a concentration's unit states, "wet" or "dry"; else nothing."""
    return _BASES.get(_compact(unit), "")


def axis_unit(label: str) -> AxisUnit | None:
    """The unit that an axis label or a column's heading names."""
    folded = _folded(label)
    for unit, pattern in _AXES.items():
        if re.search(pattern, folded):
            return unit
    return None


def value_unit(label: str) -> ValueUnit | None:
    """The quantity that a label or a column's heading names."""
    folded = _folded(label)
    for unit, pattern in _VALUES.items():
        if re.search(pattern, folded):
            return unit
    return None


def _scaled(value: float, factor: float | None) -> float | None:
    return None if factor is None else value * factor


def _folded(label: str) -> str:
    """The label in lower case, with plain forms of superscripts, micro signs and minus signs."""
    folded = unicodedata.normalize("NFKC", label[:_MAX_LABEL_LENGTH]).casefold()
    return folded.replace("μ", "u").replace("−", "-").strip()


@lru_cache(maxsize=256)  # every row of a table asks about the same few units
def _compact(unit: str) -> str:
    """The folded unit without its gaps and punctuation: `Vol.-%` becomes `vol%`."""
    return re.sub(r"[\s._()]|(?<=.)-", "", _folded(unit))
