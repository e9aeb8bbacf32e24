"""What one heading of a results table says: a role or a gas, with a unit, a range or a zone."""

import contextlib
import re
import zoneinfo
from dataclasses import dataclass
from datetime import UTC, datetime, tzinfo
from functools import lru_cache
from itertools import pairwise

from fabtir.errors import InputError
from fabtir.formats import timestamps, units
from fabtir.gases import find_gas, get_gas

MAX_HEADING_LENGTH = 200  # bounds the time that the patterns take on a line that is no header

# These are in lower case, and without anything but letters.
_DATE_WORDS = "date|datum|日期|日付|날짜|일자"
_TIME_WORDS = "time|zeit|uhrzeit|時間|时间|時刻|시간|시각"
_STAMP_WORDS = "date(and)?time|timestamp|datumuhrzeit|日期時間|日期时间|日時|일시"
_LINE_WORDS = (
    "line|point|port|stream|channel|location|valve|chamber|stack|duct|probe|messstelle"
    "|[採取]樣點|[采取]样点|測點|测点|測定点|ライン|측정점|라인"
)
_ROLES = {
    "stamp": rf"(local)?({_STAMP_WORDS})(local)?",
    "date": rf"(local)?({_DATE_WORDS})(local)?",
    "time": rf"(local)?({_TIME_WORDS})(local)?",
    "status": r"status|狀態|状态|状態|상태",
    "spectrum_file": r"spectrum(file)?(name)?",
    "line": rf"(sampl(e|ing)|measur(ing|ement))?({_LINE_WORDS})(no|number|id|name|position)?",
    "other": r"libraryfile",
}
_WORD_OF_TIME = re.compile(f"{_DATE_WORDS}|{_TIME_WORDS}|{_STAMP_WORDS}")
_WORD_OF_TIME_IN_ANY_CASE = re.compile(_WORD_OF_TIME.pattern, re.IGNORECASE)

_OFFSET = re.compile(
    r"(?:(?:utc|gmt)[ _]?|(?<=[(\[]))(?P<sign>[+-]) ?(?P<hours>[01]?\d)"
    r"(?::?(?P<minutes>[0-5]\d)|[.,](?P<tenths>\d\d?))?h?(?!\d)",
    re.IGNORECASE | re.ASCII,
)
_UTC = re.compile(r"utc|gmt|(?<=[(\[])z(?=[)\]])", re.IGNORECASE)
_ZONE_NAME = re.compile(
    r"(Africa|America|Asia|Atlantic|Australia|Europe|Pacific)(/[A-Za-z_-]+){1,2}"
)
_ZONE_ABBREVIATION = re.compile(r"(?<![A-Za-z])([A-Z]{1,2}[SD]T|[CEW]ET|MES?Z|HKT|SGT|MYT)\b")
# Hours ahead of UTC, of the abbreviations that have one meaning all year and everywhere.
_FIXED_ZONES = {"JST": 9, "KST": 9, "HKT": 8, "SGT": 8, "MYT": 8}
_PLACES = {
    "Asia/Taipei": "台北|臺北|台灣|臺灣|台湾|taiwan",
    "Asia/Shanghai": "北京|beijing",
    "Asia/Tokyo": "日本|東京|japan",
    "Asia/Seoul": "서울|한국|korea",
}
_IN_ENGLISH = {"MEZ": "CET", "MESZ": "CEST"}

_BRACKETED = re.compile(r"[(\[]([^()\[\]]*)[)\]]")
_BASIS = re.compile(r"(?<![a-z])(wet|dry)(?![a-z])", re.IGNORECASE)
# Where a unit may start, as in `SF6_ppb`, `CF4 in ppm`, `C2F6.ppm`, `CHF3ppm` and `H2O%`.
_BEFORE_UNIT = re.compile(r"[ _/.,:-]+(?:in )?|(?=%|pp[mbt])", re.IGNORECASE)
# In further brackets, it makes a value something else: a factor, an oxygen level, or an extreme.
_ALTERED = re.compile(
    r"(?<![a-z])[x\u00d7*/] ?10|10*\s?[x\u00d7]|10\^|% ?O2|^(max|min|peak)\b", re.IGNORECASE
)
_CONCENTRATION_SUFFIX = re.compile(r"[ _]conc(entration)?\.?$", re.IGNORECASE)

# The parts of an MKS calibration's name, such as `CO2 low% (4) 191C (2of2) R4`.
_CALIBRATED_AT = re.compile(r" \d{2,3} ?°?C(?![a-z\d])", re.IGNORECASE)
_ONE_OF_SEVERAL = re.compile(r"\(\d+ ?of ?\d+\)", re.IGNORECASE)
_RANGES = re.compile(r"\( ?(\d+(?:\.\d+)?(?: ?[,-] ?\d+(?:\.\d+)?)*) ?\)", re.ASCII)
_RANGE_OR_REVISION = re.compile(r"[ _](low|high)(?![a-z])| R\d$", re.IGNORECASE)

_FLUORINE = re.compile(r".F(?![a-z])")
_TRADE_NAME = re.compile(r"(?<![a-z])(h?cfc|hf[ceo]|pfc|freon|halon|novec)", re.IGNORECASE)
_ASIAN_GAS = re.compile("氟|フッ|弗化|불화|濃度|浓度|농도")  # "fluoride" and "concentration"
_CONCENTRATION_WORD = re.compile(r"pp[mbt]|g/n?m|(?<![a-z])conc", re.IGNORECASE)
# Columns that have a concentration's unit and are no concentration. Calcmet gives even its GPS
# position in ppm.
_NOT_A_GAS = re.compile(
    r"(?<![a-z])(sigma|err|std|sd\b|uncert|lod|loq|mdl|limit|resid|gps|humidity)", re.IGNORECASE
)
# Gases whose formulae are also words, and so count only in capitals.
_ALSO_WORDS = ("no", "co", "cos")


def mentions_time(line: str) -> bool:
    """Whether a line holds a word for a date or a time, as every header with such a column does."""
    if line.isascii():  # a search that heeds case is many times quicker
        return bool(_WORD_OF_TIME.search(line.lower()))
    return bool(_WORD_OF_TIME_IN_ANY_CASE.search(line))


@dataclass(frozen=True)
class Heading:
    """A heading, taken apart."""

    name: str  # what is left without the parts below
    unit: str
    basis: str  # "wet", "dry" or empty
    is_calibration: bool = False  # it is the name of an MKS calibration
    range_top: float | None = None  # of that calibration, in its unit


def letters(text: str) -> str:
    """The text's letters alone, in lower case."""
    return "".join(filter(str.isalpha, text.casefold()))


def role(heading: str) -> str | None:
    """The role that a heading names, such as "date" or "status"."""
    text = _BRACKETED.sub("", heading)
    for zone_pattern in (_ZONE_NAME, _OFFSET, _UTC, _ZONE_ABBREVIATION):
        text = zone_pattern.sub("", text)
    name = letters(text)
    for candidate, pattern in _ROLES.items():
        if re.fullmatch(pattern, name):
            return candidate
    return None


def zone(label: str, site_zone: str | None) -> tzinfo | None:
    """The zone that the heading of a time names; None if it names none, or the site's own.

    Raises InputError for an abbreviation that has several meanings, none of them the site's.
    """
    if offset := _OFFSET.search(label):
        minutes = offset["minutes"] or str(round(60 * float(f"0.{offset['tenths'] or 0}")))
        return timestamps.fixed_zone(offset["sign"], offset["hours"], minutes)
    if name := _ZONE_NAME.search(label):
        try:
            return None if name[0] == site_zone else zoneinfo.ZoneInfo(name[0])
        except (zoneinfo.ZoneInfoNotFoundError, OSError, ValueError):
            raise InputError(f"the heading names the unknown time zone {name[0]!r}") from None
    if _UTC.search(label):
        return UTC
    if place := _zone_of_place(label):
        return None if place == site_zone else zoneinfo.ZoneInfo(place)
    abbreviation = _ZONE_ABBREVIATION.search(label)
    if abbreviation is None:
        return None
    if hours := _FIXED_ZONES.get(abbreviation[0]):
        return timestamps.fixed_zone("+", str(hours), None)
    if site_zone and _IN_ENGLISH.get(abbreviation[0], abbreviation[0]) not in _names(site_zone):
        raise InputError(
            f"the heading gives the times in {abbreviation[0]}, which is not a name of the site's "
            f'timezone, {site_zone}; correct that, or give the column as "time" in `columns`'
        )
    return None


@lru_cache(maxsize=64)  # listing the zones reads many files
def _zone_of_place(label: str) -> str | None:
    """The zone of a place in brackets, as in `Time (Taipei)`."""
    for bracketed in _BRACKETED.findall(label):
        place = re.sub(f"({_TIME_WORDS})$", "", letters(bracketed))
        if not place:
            continue
        for name, words in _PLACES.items():
            if re.fullmatch(words, place):
                return name
        for name in sorted(filter(_ZONE_NAME.fullmatch, zoneinfo.available_timezones())):
            # Some last parts are regions, whose names many countries use: `Center`, `North`.
            is_city = name.count("/") == 1 and not name.startswith("Australia")
            if is_city and letters(name.partition("/")[2]) == place:
                return name
    return None


def _names(zone_name: str) -> set[str | None]:
    """A zone's abbreviations in winter and in summer."""
    site_zone = zoneinfo.ZoneInfo(zone_name)
    return {datetime(2025, month, 1, tzinfo=site_zone).tzname() for month in (1, 7)}


def take_apart(heading: str, *, is_calibration: bool = False) -> Heading:
    """Read `CF4 (ppm dry)`, `Methane (CH4) [ppb]`, `SF6_ppb` or `CO2% (20) 191C (1of2)`.

    `is_calibration` says that it is the name of an MKS calibration, whether or not it looks so.
    """
    text, part_count = _ONE_OF_SEVERAL.subn("", heading)
    text, temperature_count = _CALIBRATED_AT.subn("", text)
    is_calibration = is_calibration or bool(part_count or temperature_count)
    range_top = None
    if is_calibration:
        if ranges := _RANGES.search(text):
            range_top = max(float(top) for top in re.split("[,-]", ranges[1])) or None
        text = _RANGE_OR_REVISION.sub("", _RANGES.sub("", text))

    basis_word = _BASIS.search(text)
    text = _BASIS.sub("", text).strip(" _,")
    unit = _unit_in_brackets(text)
    name = _BRACKETED.sub(_keep_if_gas, text).strip(" _")
    if not unit:
        name, unit = _name_and_unit(name)
    remarks = [remark for remark in _BRACKETED.findall(text) if remark.strip(" ,") != unit]
    if units.is_concentration(unit):
        unit = " ".join([unit, *filter(_ALTERED.search, remarks)])  # which is then refused by name
    basis = basis_word[1].casefold() if basis_word else ""
    return Heading(name, unit, basis, is_calibration, range_top)


def gas_name(name: str, *, has_concentration_unit: bool, is_calcmet: bool) -> str | None:
    """fabtir's name for a gas.

    `name` is a listed gas, the formula of a fluorinated one, or words and then a listed gas.
    """
    name = _CONCENTRATION_SUFFIX.sub("", name)
    if gas := find_gas(name):
        return gas.name
    if has_concentration_unit and (formula := _fluorinated_formula(name)):
        return formula

    words, _, last_word = name.replace("_", " ").rpartition(" ")
    gas = find_gas(last_word) if words else None
    if gas is None:
        return None
    # Calcmet writes "Methane CH4". Elsewhere the words before a formula may be "detection limit".
    return gas.name if is_calcmet or find_gas(words.strip()) == gas else None


@lru_cache(maxsize=64)  # it is asked in every row
def is_unit_of_gas(unit: str) -> bool:
    """Whether a unit is a concentration's, even one that fabtir cannot convert."""
    return units.is_concentration(unit) or bool(_CONCENTRATION_WORD.search(unit))


def is_about_a_gas(heading: str) -> bool:
    """Whether a heading names something other than a concentration, such as its uncertainty."""
    return bool(_NOT_A_GAS.search(heading))


def may_be_gas(heading: str) -> bool:
    """Whether any part of a heading suggests a gas's concentration."""
    if any(words.search(heading) for words in (_CONCENTRATION_WORD, _TRADE_NAME, _ASIAN_GAS)):
        return True
    words = re.findall(r"[A-Za-z0-9]+", heading)
    pairs = map(" ".join, pairwise(words))
    for word in (*words, *pairs):
        is_plain_word = word.casefold() in _ALSO_WORDS and not word.isupper()
        if (find_gas(word) and not is_plain_word) or _starts_with_fluorinated_gas(word):
            return True
    return False


def _starts_with_fluorinated_gas(word: str) -> bool:
    """As in `C3HF7` and `CF4avg`. A digit tells it from a word such as `OFF` or `IFG`."""
    formula = re.match(r"[A-Za-z0-9]*F\d+", word)
    return bool(formula and _fluorinated_formula(formula[0]))


def _fluorinated_formula(name: str) -> str | None:
    # `ID`, `P1` and `CH1` (a channel) would pass for formulas too, so it must hold fluorine.
    if _FLUORINE.search(name):
        with contextlib.suppress(InputError):
            return get_gas(name).name
    return None


def _unit_in_brackets(heading: str) -> str:
    """What the first brackets hold that is not the name of a gas."""
    for bracketed in _BRACKETED.finditer(heading):
        content = bracketed[1]
        if content.strip() and not find_gas(content):
            return content.strip(" ,")
    return ""


def _keep_if_gas(bracketed: re.Match[str]) -> str:
    content = bracketed[1]
    return f" {content}" if find_gas(content) else ""


def _name_and_unit(text: str) -> tuple[str, str]:
    """Split off the longest end that is a unit."""
    for gap in _BEFORE_UNIT.finditer(text, 1):
        unit = text[gap.end() :]
        if _is_unit(unit):
            return text[: gap.start()], unit
        # So that the end of `ppm-m` or `ppm m` is not taken for metres.
        if units.is_concentration(re.split("[ _.*-]", unit)[0]):
            return text[: gap.start()], unit
    return text, ""


def _is_unit(word: str) -> bool:
    # A mass concentration, such as mg/m3, is recognised so that it can be refused by name.
    if re.fullmatch(r"\w?g/\S+", word):
        return True
    converters = (units.ppm, units.kelvin, units.kilopascals, units.metres)
    return any(convert(1, word) is not None for convert in converters)
