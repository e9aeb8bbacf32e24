"""What a file or row was booked as, so that a second reading is known as a repeat or a revision."""

from datetime import datetime
from typing import NamedTuple, Self

from fabtir.timing.rhythm import from_micros, micros
from fabtir.timing.timeline import Slot
from fabtir_acquirer.recorder import digest_id

CONTENT_DIGITS = 12  # stored for every scan and row, and only compared with its next reading


class Booking(NamedTuple):
    """A measurement's id and interval. It is stored as a JSON array, so only add at the end."""

    id: str
    content: str  # a digest of what was measured
    start_us: int
    end_us: int
    free: bool  # False: another measurement already stands for this time
    replaces: str | None = None  # the id of the revision before

    @classmethod
    def of(cls, id: str, content: str, slot: Slot) -> Self:
        """The first booking of a measurement."""
        return cls(id, content, micros(slot.start), micros(slot.end), slot.free)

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
    def flags(self) -> tuple[str, ...]:
        return () if self.free else ("overlap",)
