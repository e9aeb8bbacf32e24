"""Which of an instrument's bookings the site has withdrawn, so that they may be taken again.

Input that merely stays where it is must stay withdrawn. It is taken again only if it is offered
anew, or if someone has asked for that. The station remembers the list that the gateway sends, and
this remembers `withdrawals:freed`: the ids of those whose time has been freed.
"""

from collections.abc import Iterator
from datetime import datetime

from pydantic import TypeAdapter

from fabtir.messages.instrument import SetWithdrawals, Withdrawal
from fabtir.timing.timeline import Timeline
from fabtir_acquirer.driver import Context
from fabtir_acquirer.drivers.bookings import Booking
from fabtir_acquirer.drivers.cadence import TIMELINE_KEY
from fabtir_acquirer.outbox import WITHDRAWALS_KEY

_FREED_KEY = "withdrawals:freed"
_IDS = TypeAdapter(set[int])


class Withdrawn:
    """The withdrawals in force, as of the last `refresh`."""

    def __init__(self, context: Context, timeline: Timeline) -> None:
        self._context = context
        self._timeline = timeline
        self._stored: bytes | None = None
        self._withdrawals: tuple[Withdrawal, ...] = ()
        self.latest_id = 0  # a booking notes it, since no earlier withdrawal can be of that one

    def refresh(self) -> dict[str, bytes]:
        """Take up any news, and give what must then be remembered: nothing if there is none."""
        stored = self._context.recall(WITHDRAWALS_KEY)
        if not stored or stored == self._stored:
            return {}
        self._stored = stored
        self._withdrawals = SetWithdrawals.decode(stored).withdrawals
        ids = {each.id for each in self._withdrawals}
        self.latest_id = max(ids, default=0)
        freed = _IDS.validate_json(self._context.recall(_FREED_KEY) or b"[]")
        for each in self._withdrawals:
            if each.id not in freed:
                self._timeline.free(each.start, each.end)
        return {_FREED_KEY: _IDS.dump_json(ids), TIMELINE_KEY: self._timeline.dump()}

    @property
    def requests(self) -> bytes:
        """What stands for the requests to take input again. It is empty if there is none."""
        asked = [(each.id, each.retakes) for each in self._withdrawals if each.retakes]
        return repr(asked).encode() if asked else b""

    def holds(self, booking: Booking) -> bool:
        """Whether a booking is withdrawn."""
        return any(self._of(booking))

    def wants(self, booking: Booking, offered_at: datetime | None = None) -> bool:
        """Whether a booking is withdrawn, and has since been asked for or offered anew."""
        return any(_wants(each, offered_at) for each in self._of(booking))

    def wants_any(self, offered_at: datetime) -> bool:
        """Whether `wants` could hold for any booking of what was offered at this time."""
        return any(_wants(each, offered_at) for each in self._withdrawals)

    def _of(self, booking: Booking) -> Iterator[Withdrawal]:
        for each in self._withdrawals:
            if each.id > booking.after and each.start < booking.end and each.end > booking.start:
                yield each


def _wants(withdrawal: Withdrawal, offered_at: datetime | None) -> bool:
    return bool(withdrawal.retakes or (offered_at and offered_at > withdrawal.made_at))
