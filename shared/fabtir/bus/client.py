"""The connection. It never gives up, and every failure of NATS surfaces as `UnavailableError`."""

import asyncio
import contextlib
import hashlib
import logging
import math
import ssl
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
TIMEOUT_S = 5.0

# nats-py leaves headers out when it checks a message's size, and the server hangs up on one that is too large.
_HEADER_ROOM_BYTES = 1024
_BUFFER_PER_BLOB = 4  # the blob stream is half the scan buffer
_INBOX_SIZE = 64  # past it, the client's own limits on a slow subscriber apply
_BLOB_HEADER = "Fabtir-Blob"
_PARTS_HEADER = "Fabtir-Parts"

_Message = TypeVar("_Message", bound=Message)


class Bus:
    """`async with Bus(settings, name)` returns at once, and connects in the background for as long as it takes."""

    def __init__(self, settings: Settings, name: str) -> None:
        self.settings = settings
        self.name = name
        self._client = Client()
        self._tls = _tls_context(settings)
        self._last_error = ""

    async def __aenter__(self) -> Self:
        self._keeper = asyncio.create_task(self._stay_connected())
        health.needs["NATS"] = lambda: self.connected
        return self

    async def __aexit__(self, *_: object) -> None:
        self._keeper.cancel()
        await asyncio.wait([self._keeper])
        # Closing a client that never connected, or whose server is gone, fails in ways that no longer matter.
        with contextlib.suppress(Exception):
            await asyncio.wait_for(self._client.close(), 2)

    @property
    def connected(self) -> bool:
        return self._client.is_connected

    @property
    def client(self) -> Client:
        if not self.connected:
            raise UnavailableError(
                f"not connected to NATS ({self._last_error or 'still connecting'})"
            )
        return self._client

    @property
    def jetstream(self) -> JetStreamContext:
        return self.client.jetstream(timeout=TIMEOUT_S)

    async def wait_connected(self) -> None:
        while not self.connected:
            await asyncio.sleep(0.05)

    async def publish(self, message: Message) -> None:
        """Return once a stream holds the message. After `UnavailableError` it may be stored or not: send it again."""
        data = message.encode()
        if message.blob_key:
            await self._put_blob(message.owner, message.blob_key, data)
        body, headers = await self.pack(message.owner, data)
        if message.dedupe_id:
            # NATS compares ids across the whole stream.
            headers["Nats-Msg-Id"] = f"{message.owner}/{message.dedupe_id}"
        with unavailable(f"publishing on {message.subject}"):
            await self.jetstream.publish(message.subject, body, headers=headers or None)

    async def broadcast(self, message: Message) -> None:
        """Tell whoever is watching now. Nothing is stored, and nothing is sent while NATS is away."""
        with contextlib.suppress(UnavailableError), unavailable("broadcasting"):
            body, headers = await self.pack(message.owner, message.encode())
            await self.client.publish(message.subject, body, headers=headers or None)

    async def watch(
        self, kind: type[_Message], handler: Callable[[_Message], Awaitable[None]]
    ) -> None:
        """Until cancelled, hand over each message of this kind as it is broadcast or published. Some may be missed."""
        async for raw in self.subscribe(f"fabtir.{kind.KIND}.>"):
            try:
                await handler(decode(kind, raw.subject, await self.unpack(raw)))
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

    async def pack(self, owner: str, data: bytes) -> tuple[bytes, dict[str, str]]:
        """Body and headers for `data`. What is past the server's payload limit travels as a blob."""
        if len(data) <= self._part_bytes():
            return data, {}
        key = hashlib.sha256(data).hexdigest()
        await self._put_blob(owner, key, data)
        return b"", {_BLOB_HEADER: f"{owner}.{key}"}

    async def unpack(self, raw: Msg) -> bytes:
        pointer = (raw.headers or {}).get(_BLOB_HEADER)
        if pointer is None:
            return raw.data
        owner, _, key = pointer.partition(".")
        data = await self.get_blob(owner, key)
        if data is None or hashlib.sha256(data).hexdigest() != key:
            raise InputError(
                "the parts of this large message are damaged or no longer in NATS; a larger FABTIR_SCAN_BUFFER_MB "
                "keeps them longer"
            )
        return data

    async def get_blob(self, owner: str, key: str) -> bytes | None:
        """`None` if it has not arrived whole, or has aged out."""
        parts: list[bytes] = []
        count = 1
        with unavailable("reading a blob"):
            while len(parts) < count:
                try:
                    part = await self.jetstream.get_last_msg(
                        "BLOBS", f"fabtir.blob.{owner}.{key}.{len(parts)}", True
                    )
                    count = int((part.headers or {})[_PARTS_HEADER])
                except (nats.js.errors.NotFoundError, KeyError, ValueError):
                    return None
                parts.append(part.data or b"")
        return b"".join(parts)

    async def _put_blob(self, owner: str, key: str, data: bytes) -> None:
        if len(data) > MAX_MESSAGE_BYTES:
            raise InputError(
                f"a message of {len(data)} bytes is past the limit of {MAX_MESSAGE_BYTES // 2**20} MiB"
            )
        # A blob that fills much of its stream pushes out its own first parts, or the backgrounds.
        if (
            needed_mb := math.ceil(_BUFFER_PER_BLOB * len(data) / 2**20)
        ) > self.settings.scan_buffer_mb:
            raise InputError(
                f"a message of {len(data) / 2**20:.1f} MiB is too large for NATS's buffers; set FABTIR_SCAN_BUFFER_MB "
                f"to {needed_mb} or more for every service (it is {self.settings.scan_buffer_mb})"
            )
        size = self._part_bytes()
        offsets = range(0, len(data), size)
        with unavailable("storing a blob"):
            for index, offset in enumerate(offsets):
                subject = f"fabtir.blob.{owner}.{key}.{index}"
                headers = {_PARTS_HEADER: str(len(offsets))}
                await self.jetstream.publish(subject, data[offset : offset + size], headers=headers)

    def _part_bytes(self) -> int:
        return self.client.max_payload - _HEADER_ROOM_BYTES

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
                    max_reconnect_attempts=-1,
                    reconnect_time_wait=1,
                    ping_interval=5,
                    max_outstanding_pings=3,
                    error_cb=self._note_error,
                    reconnected_cb=self._note_reconnection,
                )
                while not self._client.is_closed:
                    stop_if_cancelled()
                    await asyncio.sleep(0.5)
            except (OSError, nats.errors.Error) as error:
                await self._note_error(error)
                await asyncio.sleep(1)

    async def _note_error(self, error: Exception) -> None:
        text = str(error) or type(error).__name__
        if text != self._last_error:
            log.warning("NATS: %s", text)
        self._last_error = text

    async def _note_reconnection(self) -> None:
        self._last_error = ""
        log.info("reconnected to NATS")


def decode(kind: type[_Message], subject: str, data: bytes) -> _Message:
    message = kind.decode(data)
    # Permissions are by subject, so this keeps one instrument from speaking for another.
    if message.subject != subject:
        raise InputError(
            f"the message came on {subject}, but its content belongs on {message.subject}"
        )
    return message


@contextlib.contextmanager
def unavailable(doing: str) -> Iterator[None]:
    task = asyncio.current_task()
    cancels = task.cancelling() if task else 0
    try:
        yield
        # Before Python 3.12, nats-py's waits swallow a cancellation that comes together with the reply.
        if task and task.cancelling() > cancels:
            raise asyncio.CancelledError
    except (OSError, nats.errors.Error) as error:
        raise UnavailableError(f"{doing} failed: {str(error) or type(error).__name__}") from error


def _tls_context(settings: Settings) -> ssl.SSLContext | None:
    if settings.nats_ca_file is None:
        return None
    try:
        return ssl.create_default_context(cafile=settings.nats_ca_file)
    except OSError as error:
        raise InputError(
            f"FABTIR_NATS_CA_FILE={settings.nats_ca_file}: not a readable certificate: {error}"
        ) from None
