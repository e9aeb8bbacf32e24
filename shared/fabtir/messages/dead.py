"""A dead letter: input that cannot be used, kept with the reason."""

import hashlib
from datetime import UTC, datetime
from typing import ClassVar, Self

from pydantic import AwareDatetime

from fabtir.messages.base import Message, storable
from fabtir.text.names import Id, Name, Text


class DeadLetter(Message):
    """Input that a service refused, and why. The payload is the message or file as it came."""

    KIND: ClassVar[str] = "dead"

    id: Id
    at: AwareDatetime
    stage: Name  # who refused it
    source: Text  # a subject or a file name
    cause: Text
    instrument: Id | None = None
    scan_id: Id | None = None

    @classmethod
    def of(
        cls,
        data: bytes,
        *,
        stage: str,
        source: str,
        cause: str,
        instrument: str | None,
        scan_id: str | None = None,
    ) -> Self:
        """Wrap refused data. Its id comes from its content, so a repeat is the same letter."""
        source = storable(source)
        cause = storable(cause)
        # Instruments may use the same file names, and one line of a table may have several faults.
        content = data or cause.encode()
        origin = f"{stage}\n{instrument}\n{source}\n".encode()
        digest = hashlib.sha256(origin + content).hexdigest()
        return cls(
            id=digest[:32],  # 128 bits, which do not collide by chance
            at=datetime.now(UTC),
            stage=stage,
            source=source,
            cause=cause,
            instrument=instrument,
            scan_id=scan_id,
            payload=data,
        )

    @property
    def dedupe_id(self) -> str:
        return self.id
