"""Instruments, and their state."""

from datetime import datetime

from fabtir.api.readings import ValidityState
from fabtir.bodies import Answer
from fabtir.messages.instrument import Heartbeat


class InstrumentInfo(Answer):
    """An instrument of the site file, and how it stands at present."""

    id: str
    name: str
    method: str
    points: list[str]
    simulated: bool
    online: bool
    """Whether its acquirer has been heard from in the last 30 s."""
    heard_at: datetime | None
    heartbeat: Heartbeat | None
    """The latest, however old."""
    validity: ValidityState
    """From its validity periods. It is not valid either while a gas at one of its points is in
    doubt in all the latest samples.
    """
    validity_reason: str | None
