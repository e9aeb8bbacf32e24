"""The connection. It never gives up, and every failure of NATS surfaces as `UnavailableError`."""

import asyncio
import contextlib
import hashlib
import logging
import math
import ssl
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from typing import Self, TypeVar

import nats.errors
import nats.js.errors
from nats.aio.client import Client
from nats.aio.msg import Msg
from nats.js import JetStreamContext

from fabtir.errors import InputError, UnavailableError
from fabtir.messages.base import Message
from fabtir.runtime import health
from fabtir.runtime.settings import Settings
from fabtir.runtime.tasks import stop_if_cancelled

log = logging.getLogger(__name__)

MAX_MESSAGE_BYTES = 128 * 2**20
MAX_BODY_BYTES = 2 * 2**20  # a larger message travels in parts, whatever the server allows
TIMEOUT_S = 5.0

# nats-py leaves headers out when it checks a message's size, and the server hangs up on one that
# is too large.
_HEADER_ROOM_BYTES = 1024
# The blob stream is half the scan buffer, and one blob may fill half of that.
_BUFFER_PER_BLOB = 4
_INBOX_SIZE = 64  # past it, the client's own limits on a slow subscriber apply
_BLOB_HEADER = "Fabtir-Blob"  # on an empty message: "OWNER.KEY" of the blob that holds its body
_PARTS_HEADER = "Fabtir-Parts"  # on each part of a blob: how many parts there are
_FULL = "maximum bytes exceeded"  # NATS's words; their code stands for any failure to store
_FULL_PAUSE_S = 0.25
_NOTE_FULL_EVERY_S = 300.0  # a wait that lasts must not fill the log

_CLOSE_TIMEOUT_S = 2  # a server that is gone must not hold up a service's stop
_RECONNECT_WAIT_S = 1
# A server that falls silent without hanging up is given up after about the product of these two.
_PING_INTERVAL_S = 5
_MAX_UNANSWERED_PINGS = 3

_Message = TypeVar("_Message", bound=Message)


class FullError(UnavailableError):
    """A stream has no room until its readers have caught up. The message was not stored."""

    def __init__(self, kind: str) -> None:
        super().__init__(f"NATS's buffer of {kind} messages is full")


class Bus:
    """A service's connection to NATS.

    `async with Bus(settings, name)` returns at once, and connects in the background for as long as
    it takes.

    A message that is larger than the server's payload limit travels as a blob: its bytes are stored
    in parts in the stream BLOBS, and an empty message points to them.
    """

    def __init__(self, settings: Settings, name: str) -> None:
        self.settings = settings
        self.name = name
        self._client = Client()
        self._tls = _tls_context(settings)
        self._last_error = ""
        self._noted_full_at = -math.inf

    async def __aenter__(self) -> Self:
        self._keeper = asyncio.create_task(self._stay_connected())
        health.needs["NATS"] = lambda: self.connected
        return self

    async def __aexit__(self, *_: object) -> None:
        self._keeper.cancel()
        await asyncio.wait([self._keeper])
        # Closing a client that never connected, or whose server is gone, fails in ways that no
        # longer matter.
        with contextlib.suppress(Exception):
            await asyncio.wait_for(self._client.close(), _CLOSE_TIMEOUT_S)

    @property
    def connected(self) -> bool:
        return self._client.is_connected

    @property
    def client(self) -> Client:
        """The connected client. Raises `UnavailableError` while there is none."""
        if not self.connected:
            cause = self._last_error or "still connecting"
            raise UnavailableError(f"not connected to NATS ({cause})")
        return self._client

    @property
    def jetstream(self) -> JetStreamContext:
        return self.client.jetstream(timeout=TIMEOUT_S)

    async def wait_connected(self) -> None:
        while not self.connected:
            await asyncio.sleep(0.05)

    async def publish(self, message: Message) -> None:
        """Send a message, and return once a stream holds it.

        After `UnavailableError` it may be stored or not: send it again.
        """
        data = message.encode()
        if message.blob_key:
            await self._put_blob(message.owner, message.blob_key, data)
        body, headers = await self.pack(message.owner, data)
        if message.dedupe_id:
            headers |= dedupe_header(message.owner, message.dedupe_id)
        with unavailable(f"publishing on {message.subject}"):
            try:
                await self.jetstream.publish(message.subject, body, headers=headers or None)
            except nats.js.errors.APIError as error:
                if error.description == _FULL:
                    raise FullError(message.KIND) from None
                raise

    async def publish_when_room(self, message: Message) -> None:
        """Like `publish`, but wait for as long as the stream is full."""
        while True:
            try:
                return await self.publish(message)
            except FullError as error:
                self._note_full(error)
                await asyncio.sleep(_FULL_PAUSE_S)

    async def broadcast(self, message: Message) -> None:
        """Tell whoever is watching now. Nothing is stored, nor sent while NATS is away."""
        with contextlib.suppress(UnavailableError), unavailable("broadcasting"):
            body, headers = await self.pack(message.owner, message.encode())
            await self.client.publish(message.subject, body, headers=headers or None)

    async def watch(
        self,
        kind: type[_Message],
        handler: Callable[[_Message], Awaitable[None]],
        is_wanted: Callable[[], bool] = lambda: True,
    ) -> None:
        """Until cancelled, hand over each message of this kind as it is broadcast or published.

        Some may be missed. For work that must see every message, use `consume`. Those that come
        while `is_wanted` says no are not even read.
        """
        async for raw in self.subscribe(f"fabtir.{kind.KIND}.>"):
            if not is_wanted():
                continue
            try:
                data = await self.unpack(raw)
                await handler(decode(kind, raw.subject, data))
            except (InputError, UnavailableError) as error:
                log.debug("passed over a message on %s: %s", raw.subject, error)
            except Exception:
                log.exception("failed on a message on %s", raw.subject)

    async def subscribe(self, subject: str, queue: str = "") -> AsyncIterator[Msg]:
        """Raw messages for ever, also across a rebuilt connection."""
        while True:
            await self.wait_connected()
            client = self._client
            with contextlib.suppress(nats.errors.Error):
                # A queue of our own, as next_msg() starts a task for each message.
                inbox: asyncio.Queue[Msg] = asyncio.Queue(_INBOX_SIZE)
                subscription = await client.subscribe(subject, queue, cb=inbox.put)
                try:
                    while not client.is_closed:
                        stop_if_cancelled()
                        # The wait is short, so that a client that has closed is soon noticed.
                        with contextlib.suppress(TimeoutError):
                            async with asyncio.timeout(1):
                                raw = await inbox.get()
                            yield raw
                        while not inbox.empty():
                            yield inbox.get_nowait()
                finally:
                    with contextlib.suppress(nats.errors.Error):
                        await subscription.unsubscribe()
            await asyncio.sleep(0.1)

    def travels_in_parts(self, size_bytes: int) -> bool:
        """Whether a message of this size is stored as a blob."""
        return size_bytes > self._part_bytes()

    async def pack(self, owner: str, data: bytes) -> tuple[bytes, dict[str, str]]:
        """Body and headers for `data`. Past the server's payload limit, it travels as a blob."""
        if not self.travels_in_parts(len(data)):
            return data, {}
        key = hashlib.sha256(data).hexdigest()
        await self._put_blob(owner, key, data)
        return b"", {_BLOB_HEADER: f"{owner}.{key}"}

    async def unpack(self, raw: Msg) -> bytes:
        """The bytes that were given to `pack`: the message's body, or the blob it points to."""
        pointer = (raw.headers or {}).get(_BLOB_HEADER)
        if pointer is None:
            return raw.data
        owner, _, key = pointer.partition(".")
        data = await self.get_blob(owner, key)
        if data is None or hashlib.sha256(data).hexdigest() != key:
            raise InputError(
                "the parts of this large message are damaged or no longer in NATS; "
                "a larger FABTIR_SCAN_BUFFER_MB keeps them longer"
            )
        return data

    async def get_blob(self, owner: str, key: str) -> bytes | None:
        """Read a blob. `None` if it has not arrived whole, or has aged out."""
        parts: list[bytes] = []
        part_count = 1  # until the first part tells
        with unavailable("reading a blob"):
            while len(parts) < part_count:
                subject = _part_subject(owner, key, len(parts))
                try:
                    part = await self.jetstream.get_last_msg("BLOBS", subject, direct=True)
                    part_count = int((part.headers or {})[_PARTS_HEADER])
                except (nats.js.errors.NotFoundError, KeyError, ValueError):
                    return None
                parts.append(part.data or b"")
        return b"".join(parts)

    async def _put_blob(self, owner: str, key: str, data: bytes) -> None:
        self._check_blob_size(len(data))
        part_bytes = self._part_bytes()
        offsets = range(0, len(data), part_bytes)
        with unavailable("storing a blob"):
            for index, offset in enumerate(offsets):
                subject = _part_subject(owner, key, index)
                part = data[offset : offset + part_bytes]
                headers = {_PARTS_HEADER: str(len(offsets))}
                await self.jetstream.publish(subject, part, headers=headers)

    def _check_blob_size(self, size_bytes: int) -> None:
        if size_bytes > MAX_MESSAGE_BYTES:
            limit_mb = MAX_MESSAGE_BYTES // 2**20
            raise InputError(f"a message of {size_bytes} bytes is past the limit of {limit_mb} MiB")
        # A blob that fills much of its stream pushes out its own first parts, or the backgrounds.
        size_mb = size_bytes / 2**20
        needed_mb = math.ceil(_BUFFER_PER_BLOB * size_mb)
        if needed_mb > self.settings.scan_buffer_mb:
            raise InputError(
                f"a message of {size_mb:.1f} MiB is too large for NATS's buffers; "
                f"set FABTIR_SCAN_BUFFER_MB to {needed_mb} or more for every service "
                f"(it is {self.settings.scan_buffer_mb})"
            )

    def _part_bytes(self) -> int:
        return min(self.client.max_payload, MAX_BODY_BYTES) - _HEADER_ROOM_BYTES

    def _note_full(self, error: FullError) -> None:
        now = time.monotonic()
        if now - self._noted_full_at > _NOTE_FULL_EVERY_S:
            log.warning("%s; waiting for room", error)
            self._noted_full_at = now

    async def _stay_connected(self) -> None:
        # The client reconnects by itself, but closes for good after some errors from the server.
        password = self.settings.nats_password
        while True:
            self._client = Client()
            try:
                await self._client.connect(
                    self.settings.nats_url.split(","),
                    name=self.name,
                    user=self.settings.nats_user,
                    password=password.get_secret_value() if password else None,
                    tls=self._tls,
                    inbox_prefix=f"_INBOX.{self.settings.nats_user or 'fabtir'}",
                    max_reconnect_attempts=-1,  # no limit
                    reconnect_time_wait=_RECONNECT_WAIT_S,
                    ping_interval=_PING_INTERVAL_S,
                    max_outstanding_pings=_MAX_UNANSWERED_PINGS,
                    error_cb=self._note_error,
                    reconnected_cb=self._note_reconnection,
                )
                while not self._client.is_closed:
                    stop_if_cancelled()
                    await asyncio.sleep(0.5)
            except (OSError, nats.errors.Error) as error:
                await self._note_error(error)
                await asyncio.sleep(_RECONNECT_WAIT_S)

    async def _note_error(self, error: Exception) -> None:
        text = str(error) or type(error).__name__
        if text != self._last_error:
            log.warning("NATS: %s", text)
        self._last_error = text

    async def _note_reconnection(self) -> None:
        self._last_error = ""
        log.info("reconnected to NATS")


def dedupe_header(owner: str, dedupe_id: str) -> dict[str, str]:
    """The header by which a stream drops a repeat. NATS compares ids across the whole stream."""
    return {"Nats-Msg-Id": f"{owner}/{dedupe_id}"}


def decode(kind: type[_Message], subject: str, data: bytes) -> _Message:
    """Read a message, and refuse it unless it came on the subject that its content names."""
    message = kind.decode(data)
    # Permissions are by subject, so this keeps one instrument from speaking for another.
    if message.subject != subject:
        raise InputError(
            f"the message came on {subject}, but its content belongs on {message.subject}"
        )
    return message


@contextlib.contextmanager
def unavailable(doing: str) -> Iterator[None]:
    """Turn a failure of NATS within the block into an `UnavailableError` that names `doing`."""
    task = asyncio.current_task()
    cancels_before = task.cancelling() if task else 0
    try:
        yield
        # Before Python 3.12, nats-py's waits swallow a cancellation that comes together with the
        # reply.
        if task and task.cancelling() > cancels_before:
            raise asyncio.CancelledError
    except (OSError, nats.errors.Error) as error:
        raise UnavailableError(f"{doing} failed: {str(error) or type(error).__name__}") from error


def _part_subject(owner: str, key: str, index: int) -> str:
    return f"fabtir.blob.{owner}.{key}.{index}"


def _tls_context(settings: Settings) -> ssl.SSLContext | None:
    if settings.nats_ca_file is None:
        return None
    try:
        return ssl.create_default_context(cafile=settings.nats_ca_file)
    except OSError as error:
        raise InputError(
            f"FABTIR_NATS_CA_FILE={settings.nats_ca_file}: not a readable certificate: {error}"
        ) from None
