"""Recognises a clock or a time zone that is wrong, by the time at which a file was written."""

from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

# No two zones are further apart. A stamp that is further ahead is a stray, and not worth a wait.
WIDEST_ZONE_GAP = timedelta(hours=26)

_ZONE_STEP = timedelta(minutes=30)  # a few zones lie between the hours
_MINUTE = timedelta(minutes=1)
# From a stamp to the writing of its file: a scan's length, a stamp's lost seconds, a clock's drift.
_TOLERANCE = timedelta(minutes=5)


def zone_error(stated: datetime, written: datetime) -> timedelta | None:
    """How far a stamp is ahead of its writing, if that is the distance between two zones."""
    lead = stated - written
    error = round(lead / _ZONE_STEP) * _ZONE_STEP
    is_between_zones = abs(lead - error) <= _TOLERANCE and abs(error) > _ZONE_STEP
    return error if is_between_zones and abs(error) <= WIDEST_ZONE_GAP else None


def wrong_zone(error: timedelta, zone: str, written: datetime) -> str:
    """Say what a `zone_error` means, and how to mend it."""
    offset = (written.astimezone(ZoneInfo(zone)).utcoffset() or timedelta()) + error
    hours, minutes = divmod(abs(offset) // _MINUTE, 60)
    sign = "-" if offset < timedelta() else "+"
    side = "ahead of" if error > timedelta() else "behind"
    return (
        f"its times are {abs(error) / timedelta(hours=1):g} h {side} the time of writing, so the "
        f"instrument's clock seems to be at UTC{sign}{hours:02}:{minutes:02}, and the site's "
        f"timezone is {zone}; set timezone in the site file and apply it"
    )


def in_the_future(stated: datetime, written: datetime, zone: str) -> str:
    """Say why a stamp may be ahead of the present."""
    error = zone_error(stated, written)
    if error and error > timedelta():
        return wrong_zone(error, zone, written)
    return (
        f"its times run to {stated.astimezone(ZoneInfo(zone)):%Y-%m-%d %H:%M}, which is in the "
        f"future in {zone}; set the instrument's clock, or timezone in the site file"
    )
