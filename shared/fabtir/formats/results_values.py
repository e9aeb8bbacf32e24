"""One gas in one row of a results table: a number, a non-detect, a bound, or nothing."""

import math
import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

from fabtir.errors import InputError
from fabtir.formats import units
from fabtir.formats.delimited import Numbers
from fabtir.text.wording import excerpt

NO_LIMIT = "no_limit"  # the flag of a non-detect whose limit nobody has stated

_MAX_PPM = 1.1e6  # a pure gas, with room for the analyser's error
# In lower case, and without dots, gaps or a leading `<`.
_NOT_DETECTED = re.compile(
    r"nd|nn|notdetected|nondetect|b?(dl|ld|lod|loq|mdl|ql|rl)|below(detection)?limit"
    r"|未檢出|未检出|不検出|未検出|불검출"
)
_NINES = [float("9" * whole + "." + "9" * part) for whole in range(2, 10) for part in range(4)]
# What loggers write for no value: nines, the codes of ICARTT files and of Campbell's loggers, and
# the ends of 16-bit integers. A positive number below 9999 is too likely to be a reading.
LOGGER_CODES = frozenset(
    [-nines for nines in _NINES]
    + [nines for nines in _NINES if nines >= 9999]
    + [-7777, -8888, -6999, -7999, -32767, -32768, 32767, 65535]
)
_LOWEST_NOISE_PPM = -1000  # a whole number from here down is a code too, whoever chose it
# Two ranges' readings of one gas differ by some per cent. Past this ratio, one of them is wrong.
_RANGES_DISAGREE = 1.25


class Value(NamedTuple):
    """A gas's concentration. A non-detect is 0 ppm, with its limit or the flag `NO_LIMIT`."""

    ppm: float
    limit_ppm: float | None = None
    flags: tuple[str, ...] = ()


def ordinary_ppm(text: str, ppm_per_unit: float, numbers: Numbers) -> float | None:
    """The value of a plain number that cannot be a logger's code. Else ask `read_value`."""
    number = numbers.read_simple(text)
    if number is None or number in LOGGER_CODES:
        return None
    ppm = number * ppm_per_unit
    return ppm if _LOWEST_NOISE_PPM < ppm <= _MAX_PPM else None


def read_value(
    text: str, ppm_per_unit: float, numbers: Numbers, own_codes: Collection[float]
) -> Value | None:
    """A cell's value; None if it is marked as missing. Raises InputError for a bad cell."""
    if ppm_per_unit == units.PPM_PER_PERCENT:
        text = text.removesuffix("%").strip()
    try:
        number = numbers.read(text)
    except InputError:
        if bound := _bound(text, ppm_per_unit, numbers):
            return bound
        raise
    if math.isnan(number) or number in own_codes:
        return None
    is_far_below_zero = max(number, number * ppm_per_unit) <= _LOWEST_NOISE_PPM
    if number in LOGGER_CODES or (is_far_below_zero and number.is_integer()):
        raise InputError(f"{excerpt(text)} is taken for a logger's code for no value")
    return Value(_ppm(text, number, ppm_per_unit))


def of_best_range(values: Sequence[Value | None], tops_ppm: Sequence[float | None]) -> Value | None:
    """Of a gas's values, lowest range first, the first that lies within its range.

    One that is past every range is flagged. So is one that a lower range contradicts: a range that
    is saturated can read low, and seem to be within its top.
    """
    present = [(value, top) for value, top in zip(values, tops_ppm, strict=True) if value]
    flags: tuple[str, ...] = ()
    for index, (value, top_ppm) in enumerate(present):
        is_last = index == len(present) - 1
        if top_ppm is not None and (value.ppm > top_ppm or "saturated" in value.flags):
            if not is_last:
                continue
            flags = ("reference_range",)
        elif top_ppm and not is_last and present[index + 1][0].ppm > _RANGES_DISAGREE * top_ppm:
            flags = ("ranges_disagree",)
            continue
        return value._replace(flags=value.flags + flags) if flags else value
    return None


def _bound(text: str, ppm_per_unit: float, numbers: Numbers) -> Value | None:
    """The value of a cell such as `ND`, `<0.05` or `>500`; None for any other."""
    if _NOT_DETECTED.fullmatch(re.sub(r"[<. /]", "", text.casefold())):
        return Value(0.0, flags=(NO_LIMIT,))
    bound = re.fullmatch(r"(?:N\.?D\.? ?)?\(?([<≤≦>≥≧])=? ?([^ )][^)]*)\)?", text)
    if bound is None:
        return None
    bound_ppm = _ppm(text, numbers.read(bound[2]), ppm_per_unit)
    if bound[1] in ">≥≧":
        return Value(bound_ppm, flags=("saturated",)) if bound_ppm > 0 else None
    return Value(0.0, bound_ppm) if bound_ppm > 0 else Value(0.0, flags=(NO_LIMIT,))


def _ppm(text: str, number: float, ppm_per_unit: float) -> float:
    ppm = number * ppm_per_unit
    if abs(ppm) > _MAX_PPM:
        raise InputError(f"{excerpt(text)} is {ppm:g} ppm, which is more than a pure gas")
    return ppm
