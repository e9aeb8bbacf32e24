"""A dead letter: input that cannot be used, kept with the reason."""

import hashlib
from datetime import UTC, datetime
from typing import ClassVar, Self

from pydantic import AwareDatetime

from fabtir.messages.base import Message
from fabtir.text.names import Id, Name, Text


class DeadLetter(Message):
    """The payload is the refused message or file, as it came."""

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
        source = _storable(source)
        # Instruments may use the same file names, and one line of a table may have several faults.
        content = data or _storable(cause).encode()
        digest = hashlib.sha256(
            f"{stage}\n{instrument}\n{source}\n".encode() + content
        ).hexdigest()[:32]
        return cls(
            id=digest,
            at=datetime.now(UTC),
            stage=stage,
            source=source,
            cause=_storable(cause),
            instrument=instrument,
            scan_id=scan_id,
            payload=data,
        )

    @property
    def dedupe_id(self) -> str:
        return self.id


def _storable(text: str) -> str:
    return text.encode(errors="replace").decode().replace("\0", "?")[:4000]
