"""A client for the gateway's REST API. `docs/python.md` has examples."""

import functools
from collections.abc import Generator, Iterable, Iterator, Mapping, Sequence
from datetime import datetime
from typing import Any, Literal, Self, TypeVar
from zoneinfo import ZoneInfo

import httpx
from pydantic import BaseModel, ValidationError
from pydantic_core import to_jsonable_python

from fabtir.api.abatement import AbatementPerformance
from fabtir.api.alarms import Alarm
from fabtir.api.emissions import Emissions
from fabtir.api.instruments import InstrumentInfo
from fabtir.api.readings import LiveMessage, Reading
from fabtir.api.reports import ReportFormat, StackTest, Worksheet
from fabtir.api.reprocessing import Reprocessing
from fabtir.api.runs import Factors, Run, RunsStored, StoredRun
from fabtir.api.series import Series
from fabtir.api.site import PointInfo, SiteInfo
from fabtir.bodies import Page
from fabtir.errors import ConflictError, FabtirError, InputError, NotFoundError, UnavailableError
from fabtir.text.times import When, in_zone, to_date

_Body = TypeVar("_Body", bound=BaseModel)
_Names = str | Sequence[str] | None

_PAGE = 500
_REFUSED = 1008  # the WebSocket's close code

_ERRORS: dict[int, type[FabtirError]] = {
    404: NotFoundError,
    409: ConflictError,
    429: UnavailableError,
}


class Client:
    """A refusal raises `InputError`, and a gateway that is away or busy `UnavailableError`.

    A date, or a time without a zone, is in the site's time zone. Ends are exclusive. Further keywords are the
    route's own query parameters, such as `gwp_set="AR6"`.
    """

    def __init__(self, url: str, key: str | None = None, *, timeout_s: float = 120.0) -> None:
        self.url = url.rstrip("/")
        if not self.url.startswith(("http://", "https://")):
            raise InputError(
                f"{url!r} is not a gateway's address; it must start with http:// or https://"
            )
        if key and not (key.isascii() and key.isprintable()):
            raise InputError("the key holds characters that no fabtir key has")
        headers = {"Authorization": f"Bearer {key.strip()}"} if key else {}
        self._headers = headers
        try:
            self._http = httpx.Client(base_url=self.url, headers=headers, timeout=timeout_s)
        except httpx.InvalidURL as error:
            raise InputError(f"{url!r} is not a gateway's address: {error}") from None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._http.close()

    def site(self) -> SiteInfo:
        return self._get(SiteInfo, "site")

    def points(self) -> list[PointInfo]:
        """Each with its latest reading."""
        return self._get(Page[PointInfo], "points").items

    def instruments(self) -> list[InstrumentInfo]:
        return self._get(Page[InstrumentInfo], "instruments").items

    def readings(
        self,
        start: When | None = None,
        end: When | None = None,
        *,
        point: str | None = None,
        **filters: Any,
    ) -> Iterator[Reading]:
        """In order of time. Pages are fetched as they are needed."""
        return self._pages(Page[Reading], "readings", start=start, end=end, point=point, **filters)

    def series(
        self,
        point: str,
        start: When,
        end: When | None = None,
        *,
        gas: _Names = None,
        **options: Any,
    ) -> Series:
        """Concentrations thinned for a chart, with their peaks."""
        return self._get(
            Series, "series", point=point, gas=gas, **self._range(start, end), **options
        )

    def emissions(
        self,
        start: When | None = None,
        end: When | None = None,
        *,
        group_by: _Names = "gas",
        **options: Any,
    ) -> Emissions:
        """Totals. Like the other calls that sum a range, it takes the year to date unless told otherwise."""
        return self._get(
            Emissions, "emissions", group_by=group_by, **self._range(start, end), **options
        )

    def abatement(
        self, start: When | None = None, end: When | None = None, **options: Any
    ) -> AbatementPerformance:
        return self._get(AbatementPerformance, "abatement", **self._range(start, end), **options)

    def alarms(
        self,
        start: When | None = None,
        end: When | None = None,
        *,
        active: bool | None = None,
        **filters: Any,
    ) -> Iterator[Alarm]:
        """The newest first."""
        return self._pages(Page[Alarm], "alarms", start=start, end=end, active=active, **filters)

    def runs(
        self, start: When | None = None, end: When | None = None, **filters: Any
    ) -> Iterator[StoredRun]:
        return self._pages(Page[StoredRun], "runs", start=start, end=end, **filters)

    def add_runs(
        self, runs: Iterable[Run | Mapping[str, Any]], *, replace: str | None = None
    ) -> RunsStored:
        """All or nothing, and safe to repeat. `replace` is the reason why they may replace stored runs."""
        body = {"runs": [self._encoded(dict(run)) for run in runs]}
        return _parse(
            RunsStored, self.request("POST", "/api/v1/runs", params={"replace": replace}, json=body)
        )

    def import_runs(self, csv: bytes, *, replace: str | None = None, **hints: Any) -> RunsStored:
        """The same, from the content of a CSV file."""
        params = {"replace": replace} | hints
        return _parse(
            RunsStored, self.request("POST", "/api/v1/runs/import", params=params, content=csv)
        )

    def withdraw_run(self, tool: str, run_id: str, reason: str) -> None:
        self.request(
            "DELETE", "/api/v1/runs", params={"tool": tool, "id": run_id, "reason": reason}
        )

    def run_factors(
        self,
        start: When | None = None,
        end: When | None = None,
        *,
        group_by: Literal["recipe", "run"] = "recipe",
        **options: Any,
    ) -> Factors:
        """Utilization, by-product factors and the fluorine balance."""
        return self._get(
            Factors, "runs/factors", group_by=group_by, **self._range(start, end), **options
        )

    def report(
        self,
        start: When | None = None,
        end: When | None = None,
        *,
        format: ReportFormat = "html",
        **options: Any,
    ) -> bytes:
        """The emissions and QA report, as the content of a file."""
        params = self._encoded(self._range(start, end) | options | {"format": format})
        return self.request("GET", "/api/v1/report", params=params).content

    def stack_test(self, test: StackTest | Mapping[str, Any]) -> Worksheet:
        """The Subpart I worksheet's figures."""
        return _parse(
            Worksheet, self.request("POST", "/api/v1/stack-test", json=self._encoded(dict(test)))
        )

    def stack_test_report(
        self, test: StackTest | Mapping[str, Any], *, format: ReportFormat = "html"
    ) -> bytes:
        """The same worksheet, as the content of a file."""
        body = self._encoded(dict(test))
        return self.request(
            "POST", "/api/v1/stack-test", params={"format": format}, json=body
        ).content

    def export(
        self, start: When | None = None, end: When | None = None, *, point: _Names = None
    ) -> Iterator[bytes]:
        """A bundle for `fabtir verify`, piece by piece."""
        query = self._encoded(self._range(start, end) | {"point": point or []})
        try:
            with self._http.stream("GET", "/api/v1/bundle", params=query) as response:
                yield from _accepted(response).iter_bytes()
        except httpx.HTTPError as error:
            raise UnavailableError(f"no whole bundle from {self.url}: {error}") from error

    def reprocess(
        self,
        method: str,
        start: When | None = None,
        end: When | None = None,
        *,
        reason: str,
        **options: Any,
    ) -> Reprocessing:
        """Queue a job, and return at once."""
        order = self._encoded(
            {"method": method, "reason": reason} | self._range(start, end) | options
        )
        return _parse(Reprocessing, self.request("POST", "/api/v1/reprocessings", json=order))

    def follow(self, *, point: _Names = None, gas: _Names = None) -> Generator[Reading, None, None]:
        """Each point's latest reading, and then each new one as it comes. A lost connection raises."""
        from websockets.exceptions import WebSocketException
        from websockets.sync.client import connect

        query = httpx.QueryParams(
            {name: value for name, value in (("point", point), ("gas", gas)) if value}
        )
        url, detail, socket = f"ws{self.url.removeprefix('http')}/api/v1/live?{query}", None, None
        try:
            with connect(url, additional_headers=self._headers) as socket:
                while True:
                    message = LiveMessage.model_validate_json(socket.recv())
                    detail = message.detail
                    if message.reading:
                        yield message.reading
        except (OSError, WebSocketException) as error:
            kind = InputError if socket and socket.close_code == _REFUSED else UnavailableError
            raise kind(detail or f"no live readings from {self.url}: {error}") from error

    def request(
        self,
        method: str,
        path: str,
        *,
        params: dict[str, Any] | None = None,
        json: Any = None,
        content: bytes | None = None,
    ) -> httpx.Response:
        """Call any route, such as `/api/v1/points`. Parameters that are `None` are left out."""
        query = {name: value for name, value in (params or {}).items() if value is not None}
        try:
            response = self._http.request(method, path, params=query, json=json, content=content)
        except httpx.HTTPError as error:
            raise UnavailableError(f"no answer from {self.url}: {error}") from error
        return _accepted(response)

    @functools.cached_property
    def _zone(self) -> ZoneInfo:
        return ZoneInfo(self.site().timezone)

    def _range(self, start: When | None, end: When | None) -> dict[str, datetime]:
        first, last = to_date(start, self.site().now if end is None else end, self._zone)
        return {"start": first, "end": last}

    def _encoded(self, values: dict[str, Any]) -> dict[str, Any]:
        times = {
            key: in_zone(values[key], self._zone)
            for key in ("start", "end")
            if values.get(key) is not None
        }
        encoded: dict[str, Any] = to_jsonable_python(values | times)
        return encoded

    def _get(self, body: type[_Body], path: str, **params: Any) -> _Body:
        return _parse(body, self.request("GET", f"/api/v1/{path}", params=self._encoded(params)))

    def _pages(self, body: type[Page[_Body]], path: str, **params: Any) -> Iterator[_Body]:
        params = {"limit": _PAGE} | params
        while True:
            page = self._get(body, path, **params)
            yield from page.items
            if page.next_cursor is None:
                return
            params["cursor"] = page.next_cursor


def _accepted(response: httpx.Response) -> httpx.Response:
    if not response.is_success:
        response.read()
        default = UnavailableError if response.is_server_error else InputError
        raise _ERRORS.get(response.status_code, default)(_cause(response))
    return response


def _parse(body: type[_Body], response: httpx.Response) -> _Body:
    try:
        return body.model_validate_json(response.content)
    except ValidationError as error:
        raise UnavailableError(
            f"{response.url} did not answer as a fabtir gateway of this version would"
        ) from error


def _cause(response: httpx.Response) -> str:
    try:
        return str(response.json()["detail"])
    except (ValueError, KeyError, TypeError):
        return f"{response.url} answered {response.status_code} {response.reason_phrase}"
