"""Sends a long run of results or scans as fast as the next stage takes them, and no faster."""

import asyncio
import contextlib
import json
from collections.abc import Sequence
from typing import NamedTuple

import nats.errors
from nats.aio.msg import Msg
from pydantic import BaseModel, ValidationError

from fabtir.bus.client import TIMEOUT_S, Bus, FullError, dedupe_header, unavailable
from fabtir.bus.streams import STREAMS, age_s
from fabtir.errors import UnavailableError
from fabtir.messages.results import Result, result_subject
from fabtir.messages.scans import Scan
from fabtir.runtime.tasks import stop_if_cancelled
from fabtir.text.names import Id

# Asking on this subject only tells how many results wait for the gateway.
QUEUE_SUBJECT = "$JS.API.CONSUMER.INFO.RESULTS.gateway"
SCAN_QUEUE_SUBJECT = "$JS.API.CONSUMER.INFO.SCANS.analyzer"  # likewise, scans for an analyzer
SCAN_PORTION = 50  # scans in one go, and as many may wait before the next
PORTION = 500  # results in one go; the gateway stores as many in one transaction

# Enough to keep the gateway busy. A live result waits behind at most these and one portion.
_MOST_WAITING = 1000
# The pause before asking again is well under the time that the next stage takes for what waits. It
# grows with the queue, so that many spools do not keep NATS busy with their questions.
_PAUSE_S = 0.05
_LONGEST_PAUSE_S = 1.0
# A login from 0.1.0 may not ask, and gets no answer. It then sends one portion in this time.
_ANSWER_S = 1.0
# The parts of large scans lie in a cache, which drops its oldest. Waiting scans may have this share
# of it, the analyzers' batches as much again, and the archive what comes in `_ARCHIVE_LAG_S`.
_PARTS_SHARE = 0.25
_ARCHIVE_LAG_S = 5.0


class _Queue(NamedTuple):
    """A consumer's messages, as NATS names them: not yet delivered, and not yet dealt with."""

    num_pending: int = 0
    num_ack_pending: int = 0


class _Address(BaseModel):
    """As much of a result as it takes to send it. Reading the rest would triple the cost."""

    instrument: Id
    scan_id: Id
    check: object = None


class EncodedResult(NamedTuple):
    """A result's bytes, ready to be sent."""

    address: _Address
    data: bytes


def addressed(data: bytes) -> EncodedResult | None:
    """Make an encoded result ready to be sent; None if it is damaged."""
    try:
        return EncodedResult(_Address.model_validate_json(data), data)
    except ValidationError:
        return None


async def publish_portion(bus: Bus, results: Sequence[EncodedResult]) -> None:
    """Send the results, and return once the stream holds all.

    After `UnavailableError` any of them may be stored or not: send them all again.
    """
    client = bus.client
    answers: asyncio.Queue[Msg] = asyncio.Queue()
    with unavailable("publishing results"):
        inbox = await client.subscribe(client.new_inbox(), cb=answers.put)
        try:
            for address, data in results:
                subject = result_subject(address.instrument, is_check=bool(address.check))
                body, headers = await bus.pack(address.instrument, data)
                headers |= dedupe_header(address.instrument, address.scan_id)
                await client.publish(subject, body, inbox.subject, headers)
            async with asyncio.timeout(TIMEOUT_S):
                for _ in results:
                    _check_stored(await answers.get())
        finally:
            with contextlib.suppress(nats.errors.Error):
                await inbox.unsubscribe()


async def pause_for_room_s(bus: Bus, kind: str) -> float:
    """How long to wait before asking again, or 0 if the next stage has room for a portion."""
    if kind == Result.KIND:
        fullness = await _waiting(bus) / _MOST_WAITING
    elif kind == Scan.KIND:
        # Those that were delivered are not counted, since some may wait long for a background.
        fullness = (await _queue(bus, SCAN_QUEUE_SUBJECT)).num_pending / SCAN_PORTION
    else:
        return 0.0
    return min(_PAUSE_S * fullness, _LONGEST_PAUSE_S) if fullness > 1 else 0.0


async def check_room_for_parts(bus: Bus, size_bytes: int) -> None:
    """Raise `FullError` if a scan of this size might push out the parts of one that waits."""
    if not bus.travels_in_parts(size_bytes):
        return
    cache_bytes = STREAMS["blob"].buffer_share * bus.settings.scan_buffer_mb * 2**20
    waiting = (await _queue(bus, SCAN_QUEUE_SUBJECT)).num_pending
    if waiting * size_bytes > _PARTS_SHARE * cache_bytes:
        raise FullError(Scan.KIND)


async def wait_for_archive(bus: Bus) -> None:
    """Return once the gateway keeps up, so that more large scans push out no parts it needs."""
    with unavailable("asking how long scans wait for the archive"):
        for word in ("archive", "compact"):
            while (await age_s(bus, STREAMS[word].name) or 0) > _ARCHIVE_LAG_S:
                stop_if_cancelled()
                await asyncio.sleep(_ANSWER_S)


async def _waiting(bus: Bus) -> int:
    """How many results the gateway has yet to store."""
    queue = await _queue(bus, QUEUE_SUBJECT)
    return queue.num_pending + queue.num_ack_pending


async def _queue(bus: Bus, subject: str) -> _Queue:
    """What waits for a consumer; nothing if NATS does not say."""
    with unavailable("asking how many messages wait"):
        try:
            answer = await bus.client.request(subject, timeout=_ANSWER_S)
        except nats.errors.TimeoutError:
            return _Queue()
    queue = json.loads(answer.data)
    if "error" in queue:
        service = subject.rpartition(".")[2]
        raise UnavailableError(f"no {service} has started yet ({queue['error']['description']})")
    return _Queue(queue["num_pending"], queue["num_ack_pending"])


def _check_stored(answer: Msg) -> None:
    """Raise unless this is a stream's word that it holds a message."""
    if not answer.data:
        raise UnavailableError("publishing results failed: no stream takes them")
    if b'"error"' in answer.data and (error := json.loads(answer.data).get("error")):
        raise UnavailableError(f"publishing results failed: {error['description']}")
