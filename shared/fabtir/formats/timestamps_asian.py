"""Puts the dates and clocks of Chinese, Japanese, Korean and Taiwanese PCs in Western form."""

import contextlib
import re
import unicodedata
from functools import cache

from fabtir.text.decoding import decode, plain

_MORNING = ("上午", "早上", "凌晨", "清晨", "午前", "오전")
_AFTERNOON = ("下午", "中午", "晚上", "傍晚", "午後", "오후")
# The year before each era's first. Taiwan's is also meant by any year of three digits.
_ERAS = {"民國": 1911, "民国": 1911, "令和": 2018, "平成": 1988, "r": 2018, "h": 1988}
_UNITS = "年月日時时点點分秒년월일시분초"
# Windows writes text in these, and nothing in a file says which.
_CODE_PAGES = ("cp950", "gbk", "cp932", "cp949")

_ERA_YEAR = re.compile(
    rf"^(?:中[華华])?({'|'.join(_ERAS)}|(?=1\d\d\D)) ?(\d{{1,3}}|元)(?= ?[年./-])"
)
_WEEKDAY = re.compile(r"\(\D{1,3}\)|(?:星期|週|周)\w|\w曜日|\w요일")
_DATE_IN_WORDS = re.compile(r"(\d{2,4}) ?[年년] ?(\d\d?) ?[月월] ?(\d\d?) ?[日일]")
# Korea's, such as `2025. 3. 13.`. With a year of two digits, only a Korean word tells it.
_DOTTED_DATE = re.compile(r"^(\d{4}|\d\d(?=.*오[전후]))\. ?(\d\d?)\. ?(\d\d?)\.?(?!\d)")
_CLOCK_IN_WORDS = re.compile(r"(\d\d?) ?[時时点點시] ?(\d\d?) ?[分분](?: ?(\d\d?) ?[秒초])?")
_HALF = "|".join((*_MORNING, *_AFTERNOON, "am", "pm"))
_CLOCK = r"(?P<hour>\d\d?)(?P<rest>:\d\d(?::\d\d(?:[.,]\d+)?)?)"
_HALF_DAY_CLOCKS = (
    re.compile(rf"(?P<half>{_HALF}) ?{_CLOCK}"),
    re.compile(rf"{_CLOCK} ?(?P<half>{_HALF})"),
)


def westernized(stamp: str) -> str:
    """A stamp as `2025-3-13 13:00:00`, as far as it is Asian. The result is in lower case."""
    if not stamp.isascii():
        stamp = unicodedata.normalize("NFKC", _with_words_restored(stamp))
    text = _WEEKDAY.sub(" ", stamp.casefold()).strip()
    text = _ERA_YEAR.sub(_western_year, text)
    text = _DATE_IN_WORDS.sub(_western_date, text)
    text = _DOTTED_DATE.sub(_western_date, text)
    text = _CLOCK_IN_WORDS.sub(_western_clock, text)
    for clock in _HALF_DAY_CLOCKS:
        text = clock.sub(_whole_day_clock, text)
    return " ".join(text.split())


def _with_words_restored(stamp: str) -> str:
    """Undo the reading of an Asian code page as Windows-1252."""
    for garbled, word in _garbled_words().items():
        stamp = stamp.replace(garbled, word)
    return stamp


@cache
def _garbled_words() -> dict[str, str]:
    words = {}
    for word in (*_MORNING, *_AFTERNOON, *_ERAS, *_UNITS):
        for code_page in _CODE_PAGES:
            with contextlib.suppress(UnicodeEncodeError):
                garbled = decode(word.encode(code_page))
                words[garbled] = words[plain(garbled)] = word
    return words


def _western_year(match: re.Match[str]) -> str:
    era, year = match.groups()
    return str(_ERAS[era or "民國"] + (1 if year == "元" else int(year)))


def _western_date(match: re.Match[str]) -> str:
    year, month, day = match.groups()
    return f"{'20' if len(year) == 2 else ''}{year}-{month}-{day} "


def _western_clock(match: re.Match[str]) -> str:
    hour, minute, second = match.groups("0")
    return f"{hour}:{minute:0>2}:{second:0>2}"


def _whole_day_clock(match: re.Match[str]) -> str:
    """Japan writes the hour after noon as 0, and the others as 12."""
    hour = int(match["hour"])
    is_morning = match["half"] in (*_MORNING, "am")
    if hour > 12:
        return match[0]  # and it is refused
    return f" {hour % 12 + (0 if is_morning else 12)}{match['rest']}"
