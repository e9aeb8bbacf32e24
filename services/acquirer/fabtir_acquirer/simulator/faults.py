"""Faults over time. A cleared fault is ended rather than forgotten, so that the past stays as it was."""

from collections.abc import Callable, Iterable
from datetime import datetime

from fabtir.site.faults import Fault


class History:
    def __init__(self, faults: Iterable[Fault] = ()) -> None:
        self.faults = list(faults)

    def at(self, time_s: float) -> list[Fault]:
        return [
            fault
            for fault in self.faults
            if (not fault.start or fault.start.timestamp() <= time_s)
            and (not fault.end or time_s < fault.end.timestamp())
        ]

    def changes(self, start_s: float, end_s: float) -> list[float]:
        """The times within the interval at which a fault begins or ends."""
        times = (
            time.timestamp() for fault in self.faults for time in (fault.start, fault.end) if time
        )
        return sorted({time for time in times if start_s < time < end_s})

    def end(self, now: datetime, chosen: Callable[[Fault], bool]) -> None:
        """End the chosen faults that are in force, and call off those to come."""
        self.faults = [
            fault.model_copy(update={"end": min(fault.end or now, now)}) if chosen(fault) else fault
            for fault in self.faults
            if not (chosen(fault) and fault.start and fault.start >= now)
        ]
