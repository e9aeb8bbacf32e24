"""The time zone that an answer's days and months are in."""

from collections.abc import Sequence
from datetime import datetime

from fabtir.bodies import Answer
from fabtir.text.zones import Zone, zone_of


class EarlierZone(Answer):
    """A time zone that the site has given up."""

    timezone: str
    until: datetime


def zone_after(timezone: str, earlier: Sequence[EarlierZone]) -> Zone:
    """A `tzinfo` that gives each time in the zone that the site had then."""
    return zone_of(timezone, [(each.timezone, each.until) for each in earlier])
