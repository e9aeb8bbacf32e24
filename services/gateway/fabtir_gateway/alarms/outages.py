"""Tells the site's channels when the database is out, which stops every other alarm.

It needs neither the database nor the disk, so all that it knows is in memory.
"""

import asyncio
import contextlib
import itertools
import logging
import math
import time
import uuid
from datetime import UTC, datetime, timedelta
from typing import ClassVar

from pydantic import AwareDatetime
from sqlalchemy import event
from sqlalchemy.engine import ExceptionContext

from fabtir.api.alarms import Alarm, Notification
from fabtir.messages.base import Message
from fabtir.runtime.retry import cause_of, every, insist, sql_state
from fabtir.site.channels import AlarmEvent, Channel
from fabtir_gateway.alarms import disk, queue, sending, store
from fabtir_gateway.alarms.watches import AlarmEvidence, ObservedPeriod, Watch, Watches, WatchKey
from fabtir_gateway.context import Gateway
from fabtir_gateway.storage.statements import ping

log = logging.getLogger(__name__)

_KEY = WatchKey("outage", "database")
_PAUSE_S = 2.0
_PATIENCE_S = 5.0  # for one look at the database
# A database that answers may still store nothing: a full disk, an I/O error, or a standby.
_CANNOT_WRITE = ("53100", "58030", "25006")
_REFUSAL_STANDS_S = 20.0  # longer than the pauses between the jobs' attempts to write
_PEER_STANDS_S = 20.0  # a few of its rounds


class _Sighting(Message):
    """One gateway's word to the others that it sees an outage. The first to see it tells of it."""

    KIND: ClassVar[str] = "outage"

    gateway: str
    since: AwareDatetime


async def watch_database(gateway: Gateway) -> None:
    """Look at the database for ever. Start this before anything waits for it."""
    async with asyncio.TaskGroup() as tasks:
        watchdog = _Watchdog(gateway, tasks)
        event.listen(gateway.engine.sync_engine, "handle_error", watchdog.note_error)
        tasks.create_task(gateway.bus.watch(_Sighting, watchdog.note_sighting))
        await every(_PAUSE_S, watchdog.look)


class _Watchdog:
    """Judges the outage by the site's rule. What it has to send runs in `tasks`."""

    def __init__(self, gateway: Gateway, tasks: asyncio.TaskGroup) -> None:
        self._gateway = gateway
        self._tasks = tasks
        self._id = uuid.uuid4().hex
        self._watches = Watches([])
        self._looked_at = datetime.now(UTC)
        self._refusal = ""
        self._refused_at = -math.inf  # by `time.monotonic`, as is the next
        self._outranked_at = -math.inf
        self._told: _Outage | None = None

    def note_error(self, context: ExceptionContext) -> None:
        if sql_state(context.original_exception) in _CANNOT_WRITE:
            self._refusal = cause_of(context.original_exception)
            self._refused_at = time.monotonic()

    async def note_sighting(self, other: _Sighting) -> None:
        own = self._watches.by_key.get(_KEY)
        if own and (other.since, other.gateway) < (own.since, self._id):
            self._outranked_at = time.monotonic()

    async def look(self) -> None:
        trouble = await self._trouble()
        now = datetime.now(UTC)
        # Time in which this gateway itself stood still is not held against the database.
        earliest = now - timedelta(seconds=_PAUSE_S + _PATIENCE_S)
        when = ObservedPeriod(min(max(self._looked_at, earliest), now), now)
        self._looked_at = now
        evidence = AlarmEvidence(self._explained(trouble)) if trouble else None
        rule = self._gateway.site.alarms.outage
        self._watches.judge(_KEY, rule, when, evidence)

        watch = self._watches.by_key.get(_KEY)
        if watch is None:
            return
        if trouble or watch.standing:
            await self._gateway.bus.broadcast(_Sighting(gateway=self._id, since=watch.since))
        is_first = time.monotonic() - self._outranked_at > _PEER_STANDS_S
        if evidence and watch.standing and is_first and self._told is None:
            log.warning("alarm: %s", evidence.message)
            self._told = _Outage(self._gateway, watch, evidence, now)
            self._tasks.create_task(self._told.tell())
        if not watch.standing and self._told:
            log.warning("the database works again")
            self._told.end(now)
            self._told = None

    async def _trouble(self) -> str | None:
        try:
            await ping(self._gateway.engine, _PATIENCE_S)
        except Exception as error:  # whatever it is, no alarm can be stored either
            return f"the database is away ({cause_of(error)})"
        if time.monotonic() - self._refused_at < _REFUSAL_STANDS_S:
            return f"the database cannot write ({self._refusal})"
        return None

    def _explained(self, trouble: str) -> str:
        """With the other troubles, whose own alarms cannot be raised now."""
        parts = [f"{trouble}, so nothing is stored and no other alarm is raised"]
        if shortage := disk.shortage(self._gateway):
            parts.append(shortage.message)
        if not self._gateway.bus.connected:
            parts.append("NATS does not answer either")
        return "; ".join(parts)


class _Outage:
    """One outage that this gateway tells of. Its alarm has the id 0, since it is not stored yet."""

    def __init__(
        self, gateway: Gateway, watch: Watch, evidence: AlarmEvidence, now: datetime
    ) -> None:
        self._gateway = gateway
        fields = dict.fromkeys(Alarm.model_fields) | _KEY._asdict()
        fields |= {"id": 0, "severity": watch.severity, "message": evidence.message}
        self._raised = Alarm.model_validate(fields | {"since": watch.since, "raised_at": now})
        self._cleared = self._raised
        self._over = asyncio.Event()

    def end(self, now: datetime) -> None:
        self._cleared = self._raised.model_copy(update={"cleared_at": now})
        self._over.set()

    async def tell(self) -> None:
        """Keep each recipient told until it is over, and then put it on record."""
        async with asyncio.TaskGroup() as tasks:
            for channel in sending.channels_for(self._gateway.site, (), self._raised):
                for recipient in channel.recipients:
                    tasks.create_task(self._keep_told(channel, recipient))
            await self._over.wait()
            await insist(self._record, _PAUSE_S)

    async def _keep_told(self, channel: Channel, recipient: str | None) -> None:
        if "raised" in channel.events:
            await self._deliver(channel, recipient, "raised", self._raised)
        for reminder in itertools.count(1):
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._over.wait(), channel.repeat_s)
            if self._over.is_set():
                break
            await self._deliver(channel, recipient, "raised", self._raised, reminder)
        if "cleared" in channel.events:
            await self._deliver(channel, recipient, "cleared", self._cleared)

    async def _deliver(
        self,
        channel: Channel,
        recipient: str | None,
        what: AlarmEvent,
        alarm: Alarm,
        reminder: int = 0,
    ) -> None:
        """Try as often and for as long as the queue would."""
        site = self._gateway.site
        notification = Notification(
            id=uuid.uuid4().hex, event=what, site=site.name, alarm=alarm, reminder=reminder
        )
        deadline = time.monotonic() + channel.retry_for_s
        for attempts in itertools.count(1):
            error = await sending.send(site, channel, recipient, notification)
            if error and attempts == 1:
                log.warning(
                    "%s %s was not told of the outage: %s", channel.TABLE, channel.id, error
                )
            if error is None or time.monotonic() >= deadline:
                return
            await asyncio.sleep(queue.retry_delay_s(attempts))

    async def _record(self) -> None:
        self._gateway.require_ready()
        async with self._gateway.engine.begin() as connection:
            await store.add_past(connection, self._cleared)
