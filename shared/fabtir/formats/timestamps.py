"""Dates and times as vendors' programs and spreadsheets write them."""

import contextlib
import re
from collections import Counter
from collections.abc import Iterable
from datetime import UTC, date, datetime, time, timedelta, timezone
from typing import get_args

from fabtir.errors import InputError
from fabtir.formats.hints import DateOrder, specify
from fabtir.formats.timestamps_asian import westernized
from fabtir.text.wording import excerpt

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")

# Most stamps are spelt so, and are read by a shorter way.
_SIMPLE = re.compile(r"\d{4}-\d\d-\d\d[ T](?:[01]\d|2[0-3]):\d\d:\d\d", re.ASCII)

# The patterns that follow are for text in lower case.
# Such as 2024-01-31, 31.01.2024, 31-jan-24 or january 31, 2024.
_DATE = re.compile(
    r"(?P<first>\d{1,4}|[a-z]{3,9})(?P<separator>[-/. ]) ?"
    r"(?P<second>\d{1,2}|[a-z]{3,9})[-/., ] ?"
    r"(?P<third>\d{1,4})(?![\d:])",
    re.ASCII,
)
# Such as 14:05, 2:05:00 pm or 14:05:00,250+08:00.
_TIME = re.compile(
    r"(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d{1,9}))?)?"
    r" ?(?P<half>[ap]m)?"
    r" ?(?:(?P<utc>z|utc|gmt)|(?P<sign>[+-])(?P<zone_hours>\d\d)(?::?(?P<zone_minutes>\d\d))?)?",
    re.ASCII,
)
# Such as 114/3/13, r7.3.13, 2025. 3. 13. or pm 1:00.
_ASIAN_IN_ASCII = re.compile(r"^(?:1\d\d|[rh]\d\d?)[-/.]|^\d{4}\.|[ap]m ?\d\d?:", re.ASCII)
# A count since an epoch, whose length tells its unit. A time of day may follow a count of days.
_COUNT = re.compile(
    r"(?P<whole>\d{5}|\d{10}|\d{13})(?:[.,](?P<fraction>\d+))?(?: (?P<clock>.*))?", re.ASCII
)
# By their digits: Unix times in seconds and in milliseconds. Five digits are a spreadsheet's days.
_UNIX_COUNTS_PER_S = {10: 1, 13: 1000}
_SPREADSHEET_EPOCH = date(1899, 12, 30)
_DAY_S = 86400


def date_order(stamps: Iterable[str]) -> DateOrder | None:
    """The order of day, month and year that fits the most dates; None if no date needs one.

    Raises InputError if two orders fit equally well.
    """
    votes: Counter[DateOrder] = Counter()
    example = ""
    for stamp in stamps:
        if _SIMPLE.fullmatch(stamp):
            continue
        match = _DATE.match(_plain(stamp))
        if not match or not _needs_order(match):
            continue
        readings = _readings(match)
        # A date that is the same day in several orders, such as 01/01/2024, tells nothing.
        if len(readings) == 1 or len(set(readings.values())) > 1:
            votes.update(readings.keys())
            example = match[0]
    if not votes:
        return None
    most = max(votes.values())
    leaders = [order for order, count in votes.items() if count == most]
    if len(leaders) > 1:
        raise InputError(
            f"the date {example!r} can be read in more than one order; "
            f"{specify('date_order', 'dmy, mdy or ymd')}"
        )
    return leaders[0]


def parse(stamp: str, order: DateOrder | None) -> datetime:
    """Read a date with a time of day, a Unix time, or a spreadsheet's count of days.

    The result has a zone only if the text has one, or is a Unix time. `order` is for a date that
    does not show its own; with None, the day comes first.
    """
    if _SIMPLE.fullmatch(stamp):
        with contextlib.suppress(ValueError):  # the longer way words the refusal
            return datetime.fromisoformat(stamp)
    text = _plain(stamp)
    moment = None
    try:
        if match := _DATE.match(text):
            clock = text[match.end() :].lstrip("t, ")
            moment = _combine(_date(match, order or "dmy"), clock)
        elif match := _COUNT.fullmatch(text):
            moment = _from_count(match)
    except (ValueError, OverflowError, OSError):
        pass  # a part is out of its range
    if moment is None:
        raise InputError(
            f"{excerpt(stamp)} is not a date with a time of day, such as 2024-01-31 14:05:00"
        )
    return moment


def fixed_zone(sign: str, hours: str, minutes: str | None) -> timezone:
    """The zone of an offset from UTC such as +05:30, from its parts as they are written."""
    offset = timedelta(hours=int(hours), minutes=int(minutes or 0))
    return timezone(-offset if sign == "-" else offset)


def _plain(stamp: str) -> str:
    """A stamp in the form that the patterns are for."""
    text = stamp.casefold().strip()
    may_be_asian = not text.isascii() or _ASIAN_IN_ASCII.search(text)
    return westernized(stamp) if may_be_asian else text


def _needs_order(match: re.Match[str]) -> bool:
    """Whether a date neither starts with its full year nor names its month."""
    return len(match["first"]) < 3 and match["second"].isdigit()


def _readings(match: re.Match[str]) -> dict[DateOrder, date]:
    """The day that a date stands for, in each order that gives one."""
    readings = {}
    for order in get_args(DateOrder):
        if day := _date(match, order):
            readings[order] = day
    if match["separator"] == "." and "dmy" in readings:
        return {"dmy": readings["dmy"]}  # dots are only written day first
    return readings


def _evident_order(match: re.Match[str]) -> DateOrder:
    if match["first"].isalpha():
        return "mdy"
    if len(match["first"]) == 4:
        return "ymd"
    return "dmy"


def _date(match: re.Match[str], order: DateOrder) -> date | None:
    """The day, read in `order` unless the date shows its own; None if there is no such day."""
    if not _needs_order(match):
        order = _evident_order(match)
    parts = dict(zip(order, match.group("first", "second", "third"), strict=True))
    if len(parts["y"]) not in (2, 4):
        return None
    century = 2000 if len(parts["y"]) == 2 else 0
    try:
        return date(century + int(parts["y"]), _month(parts["m"]), int(parts["d"]))
    except ValueError:
        return None


def _month(text: str) -> int:
    """A month's number, from that or from its name. Raises ValueError for any other word."""
    return int(text) if text.isdigit() else _MONTHS.index(text[:3]) + 1


def _from_count(match: re.Match[str]) -> datetime | None:
    count = float(f"{match['whole']}.{match['fraction'] or 0}")
    if counts_per_s := _UNIX_COUNTS_PER_S.get(len(match["whole"])):
        return datetime.fromtimestamp(count / counts_per_s, UTC)
    day = _SPREADSHEET_EPOCH + timedelta(days=int(count))
    if match["fraction"] and not match["clock"]:
        since_midnight = timedelta(seconds=round(count % 1 * _DAY_S))
        return datetime.combine(day, time()) + since_midnight
    return _combine(day, match["clock"] or "")


def _combine(day: date | None, clock: str) -> datetime | None:
    time_of_day = _time(clock)
    if day is None or time_of_day is None:
        return None
    return datetime.combine(day, time_of_day)


def _time(text: str) -> time | None:
    match = _TIME.fullmatch(text)
    if not match:
        return None
    hour = int(match["hour"])
    if match["half"]:
        if not 1 <= hour <= 12:
            return None
        hour %= 12
        if match["half"] == "pm":
            hour += 12
    second = int(match["second"] or 0)
    fraction = match["fraction"] or ""
    microsecond = int(fraction[:6].ljust(6, "0"))
    return time(hour, int(match["minute"]), second, microsecond, _zone(match))


def _zone(match: re.Match[str]) -> timezone | None:
    if match["utc"]:
        return UTC
    if match["sign"]:
        return fixed_zone(match["sign"], match["zone_hours"], match["zone_minutes"])
    return None
