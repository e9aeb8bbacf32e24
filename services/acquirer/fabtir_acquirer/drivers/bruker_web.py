"""The web server built into Bruker's spectrometers.

It is written from other people's clients, and has not met hardware.
"""

import asyncio
import hashlib
import html
import re
from urllib.parse import quote

import httpx
from pydantic import Field

from fabtir.errors import UnavailableError
from fabtir.formats.document import MAX_BYTES
from fabtir_acquirer.driver import Batch, Context, Driver
from fabtir_acquirer.drivers.remote import RemoteOptions, Stopwatch, as_batch, within

_MAX_PAGE_BYTES = 2**20  # far more than a status page, so that an endless reply is cut off
# The repeats are bounded, so that a garbled page cannot make a search slow.
_STATE = re.compile(r'ID="?MSTCO"?>([^<]{0,100})<', re.IGNORECASE)
_FILE_STATUS = re.compile(
    r"Datafile status.{0,500}?<TD[^>]{0,200}>([^<]{0,200})", re.IGNORECASE | re.DOTALL
)
_LINK = re.compile(r'<A HREF="([^"]{1,500})"', re.IGNORECASE)
_OWN_KEYS = ("WRK", "NSS")  # the order to measure and the number of sweeps, which the driver sets


class BrukerWebOptions(RemoteOptions):
    """The keys of `[instrument.driver]` for Bruker's web server."""

    parameters: str = Field(
        default="",
        max_length=4000,
        description=(
            "The text that OPUS shows under Measure > Optic Setup & Service > Optic "
            'Communications, such as `"RES=0.5&AQM=SD"`. `WRK` and `NSS` are replaced.'
        ),
    )
    poll_s: float = Field(
        default=0.2,
        ge=0.005,
        le=60,
        description="How often it asks whether the measurement is done.",
    )


class BrukerWeb(Driver[BrukerWebOptions]):
    """Starts a measurement with cmd.htm, polls stat.htm and datafile.htm, and fetches the file."""

    OPTIONS = BrukerWebOptions

    def __init__(self, options: BrukerWebOptions, context: Context) -> None:
        super().__init__(options, context)
        self._base = httpx.URL(scheme="http", host=options.host, port=options.port, path="/")
        self._name = f"the spectrometer at {options.host}:{options.port}"
        self._parameters = _query_tail(options.parameters)
        self._client: httpx.AsyncClient | None = None
        self._previous_digest = b""

    async def open(self) -> None:
        # No proxy stands between a PC and its spectrometer, and small servers mishandle kept
        # connections.
        limits = httpx.Limits(max_keepalive_connections=0)
        self._client = httpx.AsyncClient(timeout=None, trust_env=False, verify=False, limits=limits)
        # A measurement from before a restart may still be running, and its file is not ours.
        limit_s = self.options.limit_s(self.context.instrument.background_sweeps)
        async with within(limit_s, f"{self._name} to be idle"):
            while not await self._is_idle():
                await asyncio.sleep(self.options.poll_s)
        link = await self._ready_link()
        self._previous_digest = _digest(await self._get(link, MAX_BYTES)) if link else b""

    async def acquire(self, sweeps: int) -> Batch:
        stopwatch = Stopwatch(self.context.clock)
        await self._get(f"cmd.htm?WRK=1&NSS={sweeps}{self._parameters}")
        async with within(self.options.limit_s(sweeps), f"a new file from {self._name}"):
            while True:
                link = await self._ready_link() if await self._is_idle() else None
                if link:
                    interval = stopwatch.interval()
                    data = await self._get(link, MAX_BYTES)
                    digest = _digest(data)
                    # Just after the start it may still be idle, with the previous file on offer.
                    if digest != self._previous_digest:
                        break
                await asyncio.sleep(self.options.poll_s)
        self._previous_digest = digest
        return await as_batch(data, link, interval)

    async def close(self) -> None:
        client = self._client
        self._client = None
        if client:
            await client.aclose()

    async def _is_idle(self) -> bool:
        states = _STATE.findall(await self._page("stat.htm"))
        if not states:
            raise UnavailableError(f"stat.htm of {self._name} shows no state (ID=MSTCO)")
        return bool(states[-1].strip() == "IDL")

    async def _ready_link(self) -> str | None:
        """The link to the file that is ready for download, if one is."""
        page = await self._page("datafile.htm")
        status = _FILE_STATUS.search(page)
        if status is None:
            raise UnavailableError(f"datafile.htm of {self._name} shows no 'Datafile status'")
        link = _LINK.search(page)
        is_ready = status[1].strip().lower() == "ready for download"
        return html.unescape(link[1]) if link and is_ready else None

    async def _page(self, name: str) -> str:
        return (await self._get(name)).decode("latin-1")

    async def _get(self, link: str, limit_bytes: int = _MAX_PAGE_BYTES) -> bytes:
        assert self._client
        shown = link.partition("?")[0]
        body = bytearray()
        try:
            # Only the path is used: whatever a page says, we talk to the spectrometer alone.
            url = self._base.copy_with(raw_path=self._base.join(link).raw_path)
            async with (
                within(self.options.timeout_s, f"{shown} from {self._name}"),
                self._client.stream("GET", url) as response,
            ):
                if response.status_code != httpx.codes.OK:
                    raise UnavailableError(
                        f"{self._name} answered {shown} with status {response.status_code}"
                    )
                async for chunk in response.aiter_raw():
                    body += chunk
                    if len(body) > limit_bytes:
                        raise UnavailableError(
                            f"{shown} from {self._name} is over {limit_bytes // 2**20} MiB"
                        )
        except (httpx.HTTPError, httpx.InvalidURL) as error:
            raise UnavailableError(
                f"{shown} from {self._name} failed: {str(error) or repr(error)}"
            ) from error
        return bytes(body)


def _query_tail(parameters: str) -> str:
    """Turn parameters, or a whole URL that was pasted, into `&KEY=VALUE` for each but our own."""
    query = parameters.strip().rpartition("cmd.htm?")[2]
    tail = ""
    for pair in query.split("&"):
        key = pair.partition("=")[0]
        if pair and key.upper() not in _OWN_KEYS:
            tail += "&" + quote(pair, safe="=%+.,:")
    return tail


def _digest(data: bytes) -> bytes:
    return hashlib.sha256(data).digest()
