"""Dates and times as vendors' programs and spreadsheets write them."""

import re
from collections import Counter
from collections.abc import Iterable
from datetime import UTC, date, datetime, time, timedelta, timezone
from typing import get_args

from fabtir.errors import InputError
from fabtir.formats.hints import DateOrder, specify
from fabtir.text.wording import excerpt

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_DATE = re.compile(
    r"(\d{1,4}|[a-z]{3,9})([-/. ]) ?(\d{1,2}|[a-z]{3,9})[-/., ] ?(\d{1,4})(?![\d:])", re.ASCII
)
_TIME = re.compile(
    r"(\d\d?):(\d\d)(?::(\d\d)([.,]\d{1,9})?)? ?([ap]m)? ?(?:(z|utc|gmt)|([+-])(\d\d)(?::?(\d\d))?)?",
    re.ASCII,
)
_SPREADSHEET_EPOCH = date(1899, 12, 30)


def date_order(stamps: Iterable[str]) -> DateOrder | None:
    """The order that fits the most dates; None if no date needs one. Raises if they leave it open."""
    votes: Counter[DateOrder] = Counter()
    example = ""
    for stamp in stamps:
        if (match := _DATE.match(stamp.casefold())) and _needs_order(match):
            readings = {order: day for order in get_args(DateOrder) if (day := _date(match, order))}
            if match[2] == "." and "dmy" in readings:
                readings = {"dmy": readings["dmy"]}  # dots are only written day first
            if len(readings) == 1 or len(set(readings.values())) > 1:
                votes.update(list(readings))
                example = match[0]
    ranked = votes.most_common(2)
    if len(ranked) == 2 and ranked[0][1] == ranked[1][1]:
        raise InputError(
            f"the date {example!r} can be read in more than one order; {specify('date_order', 'dmy, mdy or ymd')}"
        )
    return ranked[0][0] if ranked else None


def parse(stamp: str, order: DateOrder | None) -> datetime:
    """A date with a time of day. The result has a zone only if the text has."""
    text = stamp.casefold().strip()
    try:
        if match := _DATE.match(text):
            day = _date(match, order or "dmy")
            clock = text[match.end() :].lstrip("t, ")
        elif number := re.fullmatch(r"(\d{5}|\d{10}|\d{13})([.,]\d+)?(?: (.*))?", text, re.ASCII):
            value, clock = float(number[1] + (number[2] or "").replace(",", ".")), number[3] or ""
            if len(number[1]) > 5:
                return datetime.fromtimestamp(value / 10 ** (len(number[1]) - 10), UTC)
            day = _SPREADSHEET_EPOCH + timedelta(days=int(value))
            if number[2] and not clock:
                return datetime.combine(day, time()) + timedelta(seconds=round(value % 1 * 86400))
        else:
            day, clock = None, ""
        if day and (moment := _time(clock)):
            return datetime.combine(day, moment)
    except (ValueError, OverflowError, OSError):
        pass
    raise InputError(
        f"{excerpt(stamp)} is not a date with a time of day, such as 2024-01-31 14:05:00"
    )


def _needs_order(match: re.Match[str]) -> bool:
    return len(match[1]) < 3 and match[3].isdigit()


def _date(match: re.Match[str], order: DateOrder) -> date | None:
    if not _needs_order(match):
        order = "mdy" if match[1].isalpha() else "ymd" if len(match[1]) == 4 else "dmy"
    parts = dict(zip(order, (match[1], match[3], match[4]), strict=True))
    if len(parts["y"]) not in (2, 4):
        return None
    try:
        month = int(parts["m"]) if parts["m"].isdigit() else _MONTHS.index(parts["m"][:3]) + 1
        return date(int(parts["y"]) + 2000 * (len(parts["y"]) == 2), month, int(parts["d"]))
    except ValueError:
        return None


def _time(text: str) -> time | None:
    if not (match := _TIME.fullmatch(text)):
        return None
    hour, minute, second, fraction, half, utc, sign, zone_hours, zone_minutes = match.groups("")
    if half and not 1 <= int(hour) <= 12:
        return None
    zone = UTC if utc else None
    if sign:
        zone = timezone(
            int(sign + "1") * timedelta(hours=int(zone_hours), minutes=int(zone_minutes or 0))
        )
    hours = int(hour) % 12 + 12 * (half == "pm") if half else int(hour)
    return time(hours, int(minute), int(second or 0), int(fraction[1:7].ljust(6, "0")), zone)
