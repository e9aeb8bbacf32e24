"""A bounded queue on disk between an instrument and NATS. All messages go through it."""

import asyncio
import contextlib
import logging
import math
from collections.abc import Mapping, Sequence
from datetime import timedelta
from pathlib import Path

from prometheus_client import Counter, Gauge

from fabtir.bus import Bus
from fabtir.bus.backlog import (
    PORTION,
    SCAN_PORTION,
    EncodedResult,
    addressed,
    check_room_for_parts,
    pause_for_room_s,
    publish_portion,
)
from fabtir.errors import InputError, UnavailableError
from fabtir.messages.base import Message
from fabtir.messages.dead import DeadLetter
from fabtir.messages.results import Result
from fabtir.messages.scans import Scan
from fabtir.runtime.tasks import stop_if_cancelled
from fabtir_acquirer.newest import Newest
from fabtir_acquirer.outbox import Backlog
from fabtir_acquirer.store import Encoded, SpoolEntry, Store

log = logging.getLogger(__name__)

_KINDS: dict[str, type[Message]] = {kind.KIND: kind for kind in (Scan, Result, DeadLetter)}
_DROPPED_KEY = "spool:dropped"
_READ_BYTES = 2 * 2**20  # at a time; more saves transactions, but more is sent twice after a crash
_LEAST_BACKLOG = 100  # fewer messages than this go in order, and do not wait for the next stage
_SPARE_BYTES = 4 * 2**20  # with less room than this, a backlog is sent before it costs a new scan
_RETRY_S = 0.5  # short, so that little piles up once NATS takes messages again
_DEAD_LETTER_BYTES = 4096  # of a message that cannot be sent; its fields come before its samples

_DROPPED = Counter("fabtir_spool_dropped", "Scans lost to a full spool or disk", ["instrument"])
_DEPTH = Gauge("fabtir_spool_depth", "Messages waiting for NATS", ["instrument"])


class Spool:
    """An `Outbox` on disk, which `forward` empties into NATS.

    When it is full the newest scan is dropped, so that what waits stays whole and in order.
    """

    def __init__(self, path: Path, instrument: str, limit_bytes: int, bus: Bus) -> None:
        self._store = Store(path)
        self._instrument = instrument
        self._limit_bytes = limit_bytes
        self._bus = bus
        self._dropped_on_disk = int(self._store.recall(_DROPPED_KEY) or 0)
        self._dropped = self._dropped_on_disk
        self._dropping = False
        self._is_sized_up = False
        self._sent_up_to = 0
        self._newest = Newest()
        self._arrived = asyncio.Event()
        _DEPTH.labels(instrument).set_function(lambda: self._store.depth)
        _DROPPED.labels(instrument)  # so that the metric shows as 0 until the first loss

    @property
    def backlog(self) -> Backlog:
        return Backlog(
            depth=self._store.depth,
            size_bytes=self._store.size_bytes,
            full=self._at_limit() or self._dropping,
            dropped=self._dropped + self._store.lost,
        )

    async def put(
        self, messages: Sequence[Message], remember: Mapping[str, bytes], *, droppable: bool = False
    ) -> bool:
        """Queue the messages, and say whether they were taken.

        - At the spool's limit, those that are `droppable` are lost, and others are still queued.
        - If the disk fails, those that are `droppable` go straight to NATS, or are lost if it is
          away too. Others raise `UnavailableError`.
        """
        if droppable and self._at_limit():
            await self._drop(f"it holds its limit of {self._limit_bytes / 2**20:g} MiB (spool_mb)")
            return False
        encoded = [Encoded(message.KIND, message.encode()) for message in messages]
        if droppable and not self._is_sized_up:
            self._size_up(messages)
        try:
            self._newest.note(await self._append(encoded, remember), messages)
        except UnavailableError as error:
            if not droppable:
                raise
            if not await self._bypass(messages):
                await self._drop(str(error))
                return False
        self._dropping = False
        return True

    def recall(self, key: str) -> bytes | None:
        return self._store.recall(key)

    async def forward(self) -> None:
        """Until cancelled, send what waits, and forget each message once NATS holds it.

        Live messages overtake a backlog, which follows in order as fast as the next stage takes it.
        """
        last_error = ""
        has_backlog = False
        while True:
            stop_if_cancelled()
            await self._bus.wait_connected()
            self._arrived.clear()
            try:
                has_backlog = has_backlog or self._store.depth >= _LEAST_BACKLOG
                if has_backlog:
                    await self._send_newest()
                    await self._send_portion()
                else:
                    await self._send_each(await self._oldest(_LEAST_BACKLOG))
                last_error = ""
            except UnavailableError as error:
                if str(error) != last_error:
                    log.warning("%s: %s; keeping its scans in the spool", self._instrument, error)
                last_error = str(error)
                await asyncio.sleep(_RETRY_S)
            if not self._store.depth:
                has_backlog = False
                await self._arrived.wait()

    def close(self) -> None:
        self._store.close()

    def _at_limit(self) -> bool:
        return self._store.size_bytes >= self._limit_bytes

    def _size_up(self, messages: Sequence[Message]) -> None:
        """At a real instrument's first sample, warn if an outage of a day would lose scans."""
        scan = messages[-1] if messages else None
        if not isinstance(scan, Scan) or scan.purpose != "sample":
            return
        self._is_sized_up = True
        day_bytes = len(scan.encode()) * (timedelta(days=1) / (scan.end - scan.start))
        if scan.origin == "measured" and day_bytes > self._limit_bytes:
            log.warning(
                "%s: its spool lasts for an outage of %.1f h; a day needs spool_mb = %d",
                self._instrument,
                24 * self._limit_bytes / day_bytes,
                math.ceil(day_bytes / 2**20),
            )

    async def _append(self, messages: Sequence[Encoded], remember: Mapping[str, bytes]) -> range:
        """Write to the file, with the count of dropped scans if that has changed. Gives the ids."""
        dropped = self.backlog.dropped
        if dropped != self._dropped_on_disk:
            remember = {**remember, _DROPPED_KEY: b"%d" % dropped}
        ids = await asyncio.to_thread(self._store.append, messages, remember)
        self._dropped_on_disk = dropped
        self._arrived.set()
        return ids

    async def _bypass(self, messages: Sequence[Message]) -> bool:
        """Try to publish at once: a full disk need cost nothing while NATS is there."""
        try:
            for message in messages:
                await self._bus.publish(message)
        except UnavailableError:
            return False
        return True

    async def _drop(self, reason: str) -> None:
        if not self._dropping:
            log.error(
                "%s: the spool is full and scans are being dropped: %s", self._instrument, reason
            )
        self._dropping = True
        self._dropped += 1
        _DROPPED.labels(self._instrument).inc()
        with contextlib.suppress(UnavailableError):
            await self._append((), {})  # saves the count

    async def _send_newest(self) -> None:
        for id_ in self._newest.ids():
            for entry in await asyncio.to_thread(self._store.oldest, id_ - 1, _READ_BYTES, 1):
                if entry.id == id_:  # unless the file was damaged, and has been replaced
                    await self._send(entry)
            await self._forget(range(id_, id_ + 1))

    async def _send_portion(self) -> None:
        """Send the backlog's oldest messages if the next stage has room, or else wait a little."""
        head = await self._oldest(1)
        kind = head[0].kind if head else ""
        is_pressed = self._store.size_bytes > self._limit_bytes - _SPARE_BYTES
        if not is_pressed and (pause_s := await pause_for_room_s(self._bus, kind)):
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(pause_s):
                    await self._arrived.wait()
        elif kind == Result.KIND:
            await self._send_together(await self._oldest(PORTION))
        else:
            await self._send_each(await self._oldest(SCAN_PORTION))

    async def _oldest(self, most: int) -> list[SpoolEntry]:
        return await asyncio.to_thread(self._store.oldest, self._sent_up_to, _READ_BYTES, most)

    async def _send_each(self, entries: Sequence[SpoolEntry]) -> None:
        try:
            for entry in entries:
                await self._send(entry)
                self._sent_up_to = entry.id
        finally:  # or a stream that takes only some at each try would free no room here
            await self._forget(range(self._sent_up_to + 1))

    async def _send_together(self, entries: Sequence[SpoolEntry]) -> None:
        """Send the results among these in one go, and then the rest."""
        results: list[EncodedResult] = []
        others = []
        for entry in entries:
            if result := entry.kind == Result.KIND and addressed(entry.data):
                results.append(result)
            else:
                others.append(entry)
        await publish_portion(self._bus, results)
        for entry in others:
            await self._send(entry)
        self._sent_up_to = max((entry.id for entry in entries), default=self._sent_up_to)
        await self._forget(range(self._sent_up_to + 1))

    async def _forget(self, ids: range) -> None:
        # `_sent_up_to` outlives a removal that fails on a full disk, so that nothing is sent over
        # and over.
        self._newest.forget(ids)
        await asyncio.to_thread(self._store.remove, ids)

    async def _send(self, entry: SpoolEntry) -> None:
        kind = _KINDS.get(entry.kind, Scan)
        await check_room_for_parts(self._bus, len(entry.data))
        try:
            await self._bus.publish(kind.decode(entry.data))
        except InputError as error:
            log.error("%s: a message in the spool cannot be sent: %s", self._instrument, error)
            letter = DeadLetter.of(
                entry.data[:_DEAD_LETTER_BYTES],
                stage="acquirer",
                source="spool",
                cause=str(error),
                instrument=self._instrument,
            )
            await self._bus.publish(letter)
