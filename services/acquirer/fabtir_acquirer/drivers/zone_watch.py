"""Notices live files and rows whose times are whole hours behind: the site's zone is wrong.

They are taken all the same, since a delivery that is just an hour late looks no different.
"""

from datetime import datetime, timedelta

from fabtir.timing import clocks
from fabtir_acquirer.driver import Context

_LIVE = timedelta(minutes=2)  # a file that was written longer ago may have been copied or unzipped
_LEAST_SIGHTINGS = 3  # one or two may be copies, of just that age


class ZoneWatch:
    """Compares the newest time of each delivery with when it was written.

    Attributes:
        problem: What seems wrong, once several deliveries in a row agree.
    """

    def __init__(self, context: Context) -> None:
        self._context = context
        self._error: timedelta | None = None
        self._sightings = 0
        self._newest: datetime | None = None
        self.problem: str | None = None

    def note(self, source: str, newest: datetime, written: datetime) -> None:
        """Take note of a delivery."""
        is_live = abs(self._context.clock.now() - written) < _LIVE
        if not is_live or newest == self._newest:
            return
        self._newest = newest
        error = clocks.zone_error(newest, written)
        self._sightings = self._sightings + 1 if error == self._error else 1
        self._error = error
        self.problem = None
        if error and self._sightings >= _LEAST_SIGHTINGS:
            reason = clocks.wrong_zone(error, self._context.site.timezone, written)
            self.problem = f"{source} may be booked at the wrong time: {reason}"
