"""The client's calls for points, instruments, readings and alarms."""

from collections.abc import Generator, Iterator
from typing import Any

import httpx

from fabtir.api import (
    Accepted,
    Alarm,
    ChannelTest,
    InstrumentInfo,
    LiveMessage,
    Page,
    PointInfo,
    Reading,
    ScadaMap,
    Series,
    When,
)
from fabtir.client.connection import PREFIX, Connection, Names, parse, route
from fabtir.errors import InputError, UnavailableError

_REFUSED = 1008  # the close code "policy violation" of RFC 6455


class MonitoringCalls(Connection):
    """Points, instruments, readings and alarms."""

    def points(self) -> list[PointInfo]:
        """Every point, each with its latest reading."""
        return self._get(Page[PointInfo], "points").items

    def instruments(self) -> list[InstrumentInfo]:
        """Every instrument, each with its validity and its latest heartbeat."""
        return self._get(Page[InstrumentInfo], "instruments").items

    def scada(self) -> ScadaMap:
        """The Modbus and OPC UA servers, and the register and node of every value."""
        return self._get(ScadaMap, "scada")

    def pause(self, instrument: str) -> Accepted:
        """Have an instrument stop measuring, and put its valves in their safe state.

        Like its other commands, this returns at once, and acts when the scan under way ends.
        """
        return self._post(Accepted, route("instruments/{}/pause", instrument))

    def resume(self, instrument: str) -> Accepted:
        """Have an instrument measure again after a pause."""
        return self._post(Accepted, route("instruments/{}/resume", instrument))

    def take_background(self, instrument: str) -> Accepted:
        """Have an instrument take a background. With no valves, pause it and let in zero gas."""
        return self._post(Accepted, route("instruments/{}/background", instrument))

    def readings(
        self,
        start: When | None = None,
        end: When | None = None,
        *,
        point: str | None = None,
        **filters: Any,
    ) -> Iterator[Reading]:
        """Readings in order of time. Pages are fetched as they are needed."""
        return self._pages(Page[Reading], "readings", start=start, end=end, point=point, **filters)

    def series(
        self,
        point: str,
        start: When,
        end: When | None = None,
        *,
        gas: Names = None,
        **options: Any,
    ) -> Series:
        """Concentrations thinned for a chart, with their peaks."""
        times = self._range(start, end)
        return self._get(Series, "series", point=point, gas=gas, **times, **options)

    def follow(self, *, point: Names = None, gas: Names = None) -> Generator[Reading, None, None]:
        """Each point's latest reading, then each new one as it comes. A lost connection raises."""
        # Imported here, since no other call needs it.
        from websockets.exceptions import WebSocketException
        from websockets.sync.client import connect

        filters = {"point": point, "gas": gas}
        query = httpx.QueryParams({name: value for name, value in filters.items() if value})
        url = f"ws{self.url.removeprefix('http')}{PREFIX}/live?{query}"
        socket = None
        detail = None  # the gateway says why in its last message before it closes
        try:
            with connect(
                url,
                additional_headers=self._headers,
                ssl=self._tls,
                proxy=self._may_use_proxy or None,
            ) as socket:
                while True:
                    message = LiveMessage.model_validate_json(socket.recv(), extra="ignore")
                    detail = message.detail
                    if message.reading:
                        yield message.reading
        except (OSError, WebSocketException) as error:
            refused = socket is not None and socket.close_code == _REFUSED
            kind = InputError if refused else UnavailableError
            raise kind(detail or f"no live readings from {self._failure(error)}") from error

    def alarms(
        self,
        start: When | None = None,
        end: When | None = None,
        *,
        active: bool | None = None,
        **filters: Any,
    ) -> Iterator[Alarm]:
        """Alarms, the newest first."""
        return self._pages(Page[Alarm], "alarms", start=start, end=end, active=active, **filters)

    def test_channels(self, channel: str | None = None) -> list[ChannelTest]:
        """Have the gateway send a test message on one channel, or on all but the webhooks."""
        response = self.request("POST", f"{PREFIX}/channels/test", params={"channel": channel})
        return parse(Page[ChannelTest], response).items
