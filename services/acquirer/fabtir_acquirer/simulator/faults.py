"""Faults over time."""

from collections.abc import Callable, Iterable
from datetime import datetime

from fabtir.site.faults import Fault


class History:
    """Faults, with when each began and ended. Times in seconds are POSIX times.

    A cleared fault is ended rather than forgotten, so that the past stays as it was.
    """

    def __init__(self, faults: Iterable[Fault] = ()) -> None:
        self.faults = list(faults)

    def at(self, time_s: float) -> list[Fault]:
        """The faults that are in force at this time."""
        return [fault for fault in self.faults if _in_force(fault, time_s)]

    def changes(self, start_s: float, end_s: float) -> list[float]:
        """The times within the interval at which a fault begins or ends."""
        times_s = {fault.start.timestamp() for fault in self.faults if fault.start}
        times_s |= {fault.end.timestamp() for fault in self.faults if fault.end}
        return sorted(time_s for time_s in times_s if start_s < time_s < end_s)

    def end(self, now: datetime, chosen: Callable[[Fault], bool]) -> None:
        """End the chosen faults that are in force, and call off those to come."""
        kept = []
        for fault in self.faults:
            if not chosen(fault):
                kept.append(fault)
            elif fault.start is None or fault.start < now:
                end = min(fault.end or now, now)
                kept.append(fault.model_copy(update={"end": end}))
        self.faults = kept


def _in_force(fault: Fault, time_s: float) -> bool:
    if fault.start and time_s < fault.start.timestamp():
        return False
    return fault.end is None or time_s < fault.end.timestamp()
