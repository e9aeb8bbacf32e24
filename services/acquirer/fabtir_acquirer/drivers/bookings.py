"""What a file or row was booked as, so that a second reading is known as a repeat or a revision."""

from datetime import datetime
from typing import NamedTuple, Self

from fabtir.timing.rhythm import from_micros, micros
from fabtir.timing.timeline import Slot
from fabtir_acquirer.recorder import digest_id

CONTENT_DIGITS = 12  # stored for every scan and row, and only compared with its next reading
_MOST_EARLIER = 8  # ids; the gateway needs the last one that it stored


class Booking(NamedTuple):
    """A measurement's id and interval. It is stored as a JSON array, so only add at the end."""

    id: str
    content: str  # a digest of what was measured
    start_us: int
    end_us: int
    free: bool  # False: another measurement already stands for this time
    replaces: str | None = None  # the id of the revision before
    after: int = 0  # the id of the latest withdrawal when it was booked
    earlier: tuple[str, ...] = ()  # the ids that it had before withdrawals

    @classmethod
    def of(cls, id: str, content: str, slot: Slot, after: int, withdrawn: "Booking | None") -> Self:
        """A measurement's first booking, or a new one in place of one that is withdrawn."""
        earlier: tuple[str, ...] = ()
        if withdrawn:
            id = digest_id(f"{withdrawn.id} taken again after {after}".encode())
            earlier = (*withdrawn.earlier, withdrawn.id)[-_MOST_EARLIER:]
        start_us = micros(slot.start)
        return cls(id, content, start_us, micros(slot.end), slot.free, None, after, earlier)

    def revised(self, content: str) -> Self:
        """The booking of what was written in this one's place. It keeps the interval."""
        new_id = digest_id(f"{self.id} {content}".encode())
        return self._replace(id=new_id, content=content, replaces=self.id)

    @property
    def start(self) -> datetime:
        return from_micros(self.start_us)

    @property
    def end(self) -> datetime:
        return from_micros(self.end_us)

    @property
    def retakes(self) -> tuple[str, ...]:
        return () if self.replaces else self.earlier

    @property
    def flags(self) -> tuple[str, ...]:
        return () if self.free else ("overlap",)
