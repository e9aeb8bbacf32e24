"""Times as people give them. One that has no zone is in the site's."""

import re
from datetime import UTC, date, datetime, time, timedelta

from fabtir.errors import InputError
from fabtir.text.decoding import plain
from fabtir.text.wording import excerpt
from fabtir.text.zones import ChangingZone, Zone

When = datetime | date | str

# Far from the ends of `datetime`'s range, where a change of zone overflows.
_YEARS = range(1901, 2999)
_WHOLE_MONTHS = re.compile(r"(?P<year>\d{4})(?:-?q(?P<quarter>[1-4])|-(?P<month>\d\d?))?", re.ASCII)


def in_zone(when: When, zone: Zone) -> datetime:
    """The instant that `when` stands for, taken in `zone` unless it has an offset of its own.

    A date is its midnight. A time that the clocks skip or repeat must have its offset.
    """
    given = _parse(when) if isinstance(when, str) else when
    if not isinstance(given, date) or given.year not in _YEARS:
        raise InputError(
            f"{excerpt(str(when))} is not a date or time such as "
            "2026-03-01, 2026-03-01T14:30 or 2026-03-01T06:30Z"
        )
    moment = given if isinstance(given, datetime) else datetime.combine(given, time())
    if moment.tzinfo:
        return moment
    # Where the clocks change at midnight, a day still begins at its first instant.
    is_midnight = moment.time() == time()
    if not is_midnight and _is_skipped_or_repeated(moment, zone):
        raise InputError(
            f"{moment} falls in a change of the clocks in {zone.key}; add its offset from UTC"
        )
    local = moment.replace(tzinfo=zone)
    # A midnight that a change of zone skips has an offset of odd seconds, which RFC 3339 lacks.
    return local.astimezone(UTC).astimezone(zone) if isinstance(zone, ChangingZone) else local


def to_date(start: When | None, end: When, zone: Zone) -> tuple[datetime, datetime]:
    """The two ends of a range. With no start, it begins with the year that it ends in."""
    end_time = in_zone(end, zone)
    if not start:
        # The end is excluded, so a range that ends on New Year's midnight is of the old year.
        last_instant = end_time - timedelta.resolution
        start = date(last_instant.astimezone(zone).year, 1, 1)
    return in_zone(start, zone), end_time


def period(name: str) -> tuple[date, date]:
    """The first day of a year, quarter, month or day, and the day after its last."""
    try:
        if match := _WHOLE_MONTHS.fullmatch(name.strip().casefold()):
            year = int(match["year"])
            if match["quarter"]:
                return _months(year, first=3 * int(match["quarter"]) - 2, count=3)
            if match["month"]:
                return _months(year, first=int(match["month"]), count=1)
            return _months(year, first=1, count=12)
        day = date.fromisoformat(name.strip())
        return day, day + timedelta(days=1)
    except (ValueError, OverflowError):
        raise InputError(
            f"{excerpt(name)} is not a period such as 2026, 2026-Q1, 2026-03 or 2026-03-14"
        ) from None


def period_name(given: str) -> str:
    """The one spelling of a period, such as `2026-Q1` for `2026q1`."""
    first_day, day_after = period(given)
    months = (day_after.year - first_day.year) * 12 + day_after.month - first_day.month
    if day_after - first_day == timedelta(days=1):
        return first_day.isoformat()
    if months == 3:
        return f"{first_day.year}-Q{first_day.month // 3 + 1}"
    return f"{first_day:%Y-%m}" if months == 1 else str(first_day.year)


def ends_of(
    name: str | None, start: When | None, end: When | None
) -> tuple[When | None, When | None]:
    """The ends of a range that is given as a period, or by its ends. `None` if one is left out."""
    if name is None:
        return start, end
    if start or end:
        raise InputError("give either a period, or a start and an end")
    return period(name)


def _parse(text: str) -> datetime | None:
    try:
        return datetime.fromisoformat(plain(text).strip().upper())
    except ValueError:
        return None


def _is_skipped_or_repeated(moment: datetime, zone: Zone) -> bool:
    offset_before = moment.replace(tzinfo=zone, fold=0).utcoffset()
    offset_after = moment.replace(tzinfo=zone, fold=1).utcoffset()
    return offset_before != offset_after


def _months(year: int, first: int, count: int) -> tuple[date, date]:
    years_on, months_into_year = divmod(first - 1 + count, 12)
    return date(year, first, 1), date(year + years_on, months_into_year + 1, 1)
