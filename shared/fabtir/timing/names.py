"""What a file's name tells of its place in a run, and of its time."""

import re
from datetime import datetime, timedelta

_DIGITS = re.compile(r"\d+", re.ASCII)
_COUNTER_DIGITS = 20  # numbers are padded to this, so that 9 sorts before 10
_LEAST_COUNTER_DIGITS = 3  # a shorter number may be an instrument's or a line's
# Such as 080005, 08-00-05.250 or 08h00m05s.
_CLOCK = (
    r"(?P<hour>[01]\d|2[0-3])(?P<mark>[-_.: h]?)(?P<minute>[0-5]\d)(?:(?P=mark)|m)"
    r"(?P<second>[0-5]\d)(?:[-_.,]?(?P<milliseconds>\d{3}))?(?!\d)"
)
_DATE = r"(?P<year>(?:19|20)\d\d)[-_.]?(?P<month>[01]\d)[-_.]?(?P<day>[0-3]\d)"
_DATE_AND_CLOCK = re.compile(rf"(?<!\d){_DATE}[-_T ]{{0,3}}{_CLOCK}", re.ASCII)
_DAY_FORMS = ("%y%m%d", "%d%m%y", "%m%d%y", "%d%m%Y", "%m%d%Y", "%m-%d", "%d-%m", "%d.%m", "%m_%d")
# It looks ahead only, so that a date's last numbers cannot hide the clock after them.
_ANY_CLOCK = re.compile(rf"(?<!\d)(?={_CLOCK})", re.ASCII)


def sort_key(name: str) -> str:
    """Sorts names by the values of the numbers in them."""
    return _DIGITS.sub(lambda number: number[0].zfill(_COUNTER_DIGITS), name.casefold())


def stem(name: str) -> str:
    """What the names of one run have in common."""
    return _DIGITS.sub("", name.casefold())


def is_numbered(name: str) -> bool:
    """Whether a name has a counter or a time, and so is that of one measurement only."""
    return any(len(number) >= _LEAST_COUNTER_DIGITS for number in _DIGITS.findall(name))


def counts_after_a_time(name: str) -> bool:
    """Whether a number follows a name's date and time, which may then be its run's start."""
    match = _DATE_AND_CLOCK.search(name)
    return bool(match and _DIGITS.search(name, match.end("second")))


def is_only_timed(name: str) -> bool:
    """Whether a name has a date and time, and no counter that would make that a run's start."""
    rest, times = _DATE_AND_CLOCK.subn("_", name)
    return times == 1 and not is_numbered(rest) and not counts_after_a_time(name)


def time_in(name: str) -> datetime | None:
    """The date and time in a name, if the year comes first. It has no zone."""
    match = _DATE_AND_CLOCK.search(name)
    if not match:
        return None
    try:
        day = datetime.fromisoformat("-".join(match.group("year", "month", "day")))
    except ValueError:
        return None
    return _at_clock(day, match)


def with_seconds(stated: datetime, name: str) -> datetime | None:
    """A time that was cut to the minute, with the seconds that the name has for that minute."""
    whole = time_in(name)
    # Six bare digits are more likely a counter, unless the name has the day too.
    is_dated = any(f"{stated:{form}}" in name for form in _DAY_FORMS)
    matches = _ANY_CLOCK.finditer(name)
    candidates = [_at_clock(stated, match) for match in matches if match["mark"] or is_dated]
    if whole:
        candidates = [whole.replace(tzinfo=stated.tzinfo)]
    # A name may be given when the scan starts, and the header written when it ends.
    reach = timedelta(minutes=1 if whole else 0)
    in_reach = (time for time in candidates if abs(_minute_of(time) - stated) <= reach)
    return next(in_reach, None)


def _at_clock(day: datetime, match: re.Match[str]) -> datetime:
    return day.replace(
        hour=int(match["hour"]),
        minute=int(match["minute"]),
        second=int(match["second"]),
        microsecond=1000 * int(match["milliseconds"] or 0),
    )


def _minute_of(time: datetime) -> datetime:
    return time.replace(second=0, microsecond=0)
