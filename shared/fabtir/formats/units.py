"""Units as files spell them. Each function gives None for a unit that it does not know."""

import re
import unicodedata

from fabtir.formats.hints import AxisUnit, ValueUnit

_KPA = {
    "kpa": 1.0,
    "pa": 1e-3,
    "hpa": 0.1,
    "mbar": 0.1,
    "bar": 100.0,
    "atm": 101.325,
    "psia": 6.894757,
}
_KPA |= dict.fromkeys(("torr", "mmhg"), 101.325 / 760)
_METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3}
_PPM = {"ppm": 1.0, "ppb": 1e-3, "ppt": 1e-6}
_PPM |= {name + suffix: factor for name, factor in _PPM.items() for suffix in ("v", "vol")}
_PPM |= {"umol/mol": 1.0, "nmol/mol": 1e-3} | dict.fromkeys(
    ("%", "vol%", "%vol", "%v", "%v/v", "mol%"), 1e4
)

_AXES: dict[AxisUnit, str] = {
    "cm-1": r"cm ?\^?[({]?-1|1 ?/ ?cm|per[ _]cm|wave ?n(um|o)|wellenzahl",
    "um": r"(?<![a-z])um(?![a-z])|micro ?met|micron",
    "nm": r"(?<![a-z])nm(?![a-z])|nano ?met",
    "points": r"(?<![a-z])points?(?![a-z])",
}
_VALUES: dict[ValueUnit, str] = {
    "percent-transmittance": r"(%|percent)[ _-]*t(?![a-qs-z])|(?<![a-z])(t|trans[a-z]*)[ _(\[/]*(in )?(%|percent)",
    "transmittance": r"transmi|^(t|trans)$",
    "absorbance": r"absorban|(?<![a-z])abs(?![a-z])|^(a|au)$|optical density|extinktion",
    "single-beam": r"single[ _-]?(beam|channel)",
    "interferogram": r"interferogram",
}


def kelvin(value: float, unit: str) -> float | None:
    scale = re.sub(
        r"deg(rees?)?|[^ -~]|^o", "", _compact(unit)
    )  # the degree sign, in any code page
    if scale in ("f", "fahrenheit"):
        return (value + 459.67) / 1.8
    return {"k": value, "kelvin": value, "c": value + 273.15, "celsius": value + 273.15}.get(scale)


def kilopascals(value: float, unit: str) -> float | None:
    return _scaled(value, _KPA.get(_compact(unit)))


def metres(value: float, unit: str) -> float | None:
    return _scaled(value, _METRES.get(_compact(unit)))


def ppm(value: float, unit: str) -> float | None:
    return _scaled(value, _PPM.get(_compact(unit)))


def axis_unit(label: str) -> AxisUnit | None:
    """The unit that an axis label or a column's heading names."""
    return next(
        (unit for unit, pattern in _AXES.items() if re.search(pattern, _folded(label))), None
    )


def value_unit(label: str) -> ValueUnit | None:
    """The quantity that a label or a column's heading names."""
    return next(
        (unit for unit, pattern in _VALUES.items() if re.search(pattern, _folded(label))), None
    )


def _scaled(value: float, factor: float | None) -> float | None:
    return None if factor is None else value * factor


def _folded(label: str) -> str:
    return (
        unicodedata.normalize("NFKC", label[:200])
        .casefold()
        .replace("μ", "u")
        .replace("−", "-")
        .strip()
    )


def _compact(unit: str) -> str:
    return re.sub(r"[\s._()]|(?<=.)-", "", _folded(unit))
