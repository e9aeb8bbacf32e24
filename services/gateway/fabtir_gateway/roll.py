"""Calls the roll of the services, and keeps their answers."""

import asyncio
import contextlib
import time
from typing import NamedTuple

from fabtir.bus import Bus
from fabtir.messages.site import Presence, RollCall

CALL_EVERY_S = 3.0  # also how soon a service takes a file that is copied to it late
_GONE_AFTER_S = 4 * CALL_EVERY_S
_LEAST_WAIT_S = 0.25  # for a service that has started since the last call
_LOOK_S = 0.02


class Attendance(NamedTuple):
    """The answers to one call, and the last ones of those that were there lately and gave none."""

    present: list[Presence]
    silent: list[Presence]


class Roll:
    """The services that are running, as their answers to any gateway's calls show."""

    def __init__(self, bus: Bus) -> None:
        self._bus = bus
        self._latest: dict[str, tuple[float, Presence]] = {}  # by process, with a monotonic time
        self._open_calls: dict[str, dict[str, Presence]] = {}  # by call, and then by process

    async def listen(self) -> None:
        """Until cancelled, note each answer."""
        await self._bus.watch(Presence, self._note)

    def has_laggards(self) -> bool:
        """Whether any service's last answer was that it has not taken the accepted site."""
        return any(answer.standing.state == "behind" for answer in self._silent({}))

    async def call(self, call: RollCall, wait_s: float) -> Attendance:
        """Call the roll, and wait at most so long for all who were there lately."""
        answers = self._open_calls[call.id] = {}
        try:
            await self._bus.broadcast(call)
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(wait_s):
                    await asyncio.sleep(_LEAST_WAIT_S)
                    while self._silent(answers):
                        await asyncio.sleep(_LOOK_S)
        finally:
            del self._open_calls[call.id]
        return Attendance(list(answers.values()), self._silent(answers))

    async def _note(self, answer: Presence) -> None:
        if answer.instrument:  # its permissions vouch for that one alone
            own = {"service": "acquirer", "instruments": (answer.instrument,)}
            answer = answer.model_copy(update={"standing": answer.standing.model_copy(update=own)})
        self._latest[answer.process] = (time.monotonic(), answer)
        if answer.call in self._open_calls:
            self._open_calls[answer.call][answer.process] = answer

    def _silent(self, answers: dict[str, Presence]) -> list[Presence]:
        since = time.monotonic() - _GONE_AFTER_S
        self._latest = {key: last for key, last in self._latest.items() if last[0] > since}
        return [answer for key, (_, answer) in self._latest.items() if key not in answers]
