"""Times as people give them. One that has no zone is in the site's."""

import re
from datetime import date, datetime, time, timedelta
from zoneinfo import ZoneInfo

from fabtir.errors import InputError
from fabtir.text.decoding import plain
from fabtir.text.wording import excerpt

When = datetime | date | str

_YEARS = range(1901, 2999)


def in_zone(when: When, zone: ZoneInfo) -> datetime:
    """A date is its midnight. A time that the clocks skip or repeat is refused unless it has its offset."""
    try:
        given = (
            datetime.fromisoformat(plain(when).strip().upper()) if isinstance(when, str) else when
        )
    except ValueError:
        given = None
    if not isinstance(given, date) or given.year not in _YEARS:
        raise InputError(
            f"{excerpt(str(when))} is not a date or time such as 2026-03-01, 2026-03-01T14:30 or 2026-03-01T06:30Z"
        )
    moment = given if isinstance(given, datetime) else datetime.combine(given, time())
    if moment.tzinfo:
        return moment
    # Where the clocks change at midnight, a day still begins at its first instant.
    if (
        moment.time() != time()
        and len({moment.replace(tzinfo=zone, fold=fold).utcoffset() for fold in (0, 1)}) > 1
    ):
        raise InputError(
            f"{moment} falls in a change of the clocks in {zone.key}; add its offset from UTC"
        )
    return moment.replace(tzinfo=zone)


def to_date(start: When | None, end: When, zone: ZoneInfo) -> tuple[datetime, datetime]:
    """With no start, the range begins with the year that it ends in."""
    last = in_zone(end, zone)
    return in_zone(
        start or date((last - timedelta.resolution).astimezone(zone).year, 1, 1), zone
    ), last


def period(name: str) -> tuple[date, date]:
    """The first day of a year, quarter, month or day, and the day after its last."""
    try:
        if match := re.fullmatch(
            r"(\d{4})(?:-?q([1-4])|-(\d\d?))?", name.strip().casefold(), re.ASCII
        ):
            year, quarter, month = (int(part) if part else None for part in match.groups())
            first, months = (
                (3 * quarter - 2, 3) if quarter else (1, 12) if month is None else (month, 1)
            )
            years, after = divmod(first + months - 1, 12)
            return date(year or 0, first, 1), date((year or 0) + years, after + 1, 1)
        day = date.fromisoformat(name.strip())
        return day, day + timedelta(days=1)
    except (ValueError, OverflowError):
        raise InputError(
            f"{excerpt(name)} is not a period such as 2026, 2026-Q1, 2026-03 or 2026-03-14"
        ) from None
