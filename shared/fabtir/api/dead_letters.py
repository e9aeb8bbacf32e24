"""Input that a service refused."""

from datetime import datetime

from fabtir.bodies import Answer


class DeadLetterInfo(Answer):
    """A message or a file that a service refused, and why."""

    id: str
    at: datetime
    stage: str
    """Who refused it."""
    source: str
    """A subject or a file name."""
    cause: str
    instrument: str | None
    scan_id: str | None
    size_bytes: int
