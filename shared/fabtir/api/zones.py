"""The time zone that an answer's days and months are in."""

from datetime import datetime

from pydantic import Field

from fabtir.bodies import Answer
from fabtir.text.zones import Zone, zone_of


class EarlierZone(Answer):
    """A time zone that the site has given up."""

    timezone: str
    until: datetime


class InZone(Answer):
    """An answer that states the site's time zone."""

    timezone: str
    earlier_timezones: list[EarlierZone] = Field(default=[])
    """Oldest first. Days, months and years before an `until` are those of its zone."""

    @property
    def zone(self) -> Zone:
        """A `tzinfo` that gives each time in the zone that the site had then."""
        earlier = [(each.timezone, each.until) for each in self.earlier_timezones]
        return zone_of(self.timezone, earlier)
