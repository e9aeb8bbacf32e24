"""Readings, one by one or as CSV, and series for charts."""

from collections.abc import AsyncIterator, Iterator
from datetime import timedelta
from typing import Annotated, Literal

from fastapi import APIRouter, Query
from fastapi.responses import StreamingResponse
from pydantic import Field, TypeAdapter

from fabtir.api.readings import Reading
from fabtir.api.series import Series
from fabtir.bodies import Page, Question, Time
from fabtir.errors import InputError
from fabtir.messages.scans import Purpose
from fabtir.text.names import GasNames, Id, Name
from fabtir.text.spreadsheet import csv_lines
from fabtir_gateway.accounting.series import series
from fabtir_gateway.context import Gateway, GatewayDep
from fabtir_gateway.gases import gas_name, stored_names
from fabtir_gateway.limits import MAX_PERIOD_DAYS
from fabtir_gateway.paging import PageQuery, Serial
from fabtir_gateway.storage import readings
from fabtir_gateway.storage.statements import limit_statements

router = APIRouter(tags=["readings"])

_MAX_SEARCH_S = 20  # a rare flag or gas can send the search through every reading
_CSV_PAGE = 200  # readings in memory at once
_POSITION = TypeAdapter(tuple[Time, Id, Id, Serial])  # a `readings.ReadingKey`

# A line of CSV has the reading's first fields, the gas and its fields, and the reading's last.
_READING_COLUMNS = (
    "start",
    "end",
    "point",
    "instrument",
    "scan_id",
    "purpose",
    "revision",
    "basis",
    "origin",
)
_GAS_COLUMNS = (
    "ppm",
    "raw_ppm",
    "sigma_ppm",
    "detection_limit_ppm",
    "kg_per_h",
    "validity",
    "modelled",
)
_LAST_COLUMNS = ("flags", "method_version", "source")
# New columns go at the end, since a program may read by position.
_ADDED_COLUMNS = ("model_sigma_ppm", "gas_flags", "scan_flags")


class _Filters(Question):
    """Which readings are wanted, as a list or as CSV."""

    start: Time | None = None
    """A reading is in the range if it starts there."""
    end: Time | None = None
    point: Id | None = None
    instrument: Id | None = None
    scan_id: Id | None = None
    gas: GasNames = Field(default=[])
    purpose: Purpose | Literal["all"] = "sample"
    flag: Name | None = None
    archived: bool | None = None
    revisions: Literal["current", "all"] = "current"

    async def selection(self, gateway: Gateway) -> readings.Selection:
        """The filters in the storage's terms. Refuses a backward range or an unknown name."""
        if self.start and self.end and self.end < self.start:
            raise InputError(
                f"end = {self.end.isoformat()} is before start = {self.start.isoformat()}"
            )
        await gateway.check_ids(point=[self.point] if self.point else [])
        await gateway.check_gases(self.gas)
        return readings.Selection(
            start=self.start,
            end=self.end,
            point=self.point,
            instrument=self.instrument,
            scan_id=self.scan_id,
            flag=self.flag,
            archived=self.archived,
            purpose=None if self.purpose == "all" else self.purpose,
            gases=stored_names(self.gas) or None,
            superseded=None if self.revisions == "all" else False,
        )


class ReadingsQuery(_Filters, PageQuery):
    """A page of readings, in either order of time."""

    order: Literal["asc", "desc"] = "asc"


class CsvQuery(_Filters):
    """The filters, with a range that must be given."""

    start: Time = Field(examples=["2026-03-01T00:00:00Z"])
    end: Time = Field(examples=["2026-03-02T00:00:00Z"])


class SeriesQuery(Question):
    """One point's gases over a range, for a chart."""

    point: Id
    start: Time = Field(examples=["2026-03-01T00:00:00Z"])
    end: Time = Field(examples=["2026-03-02T00:00:00Z"])
    gas: GasNames = Field(default=[])
    max_steps: int = Field(default=1500, ge=1, le=5000)


@router.get("/readings")
async def list_readings(
    gateway: GatewayDep, query: Annotated[ReadingsQuery, Query()]
) -> Page[Reading]:
    """Readings in order of time, with validity and span calibrations applied."""
    selection = await query.selection(gateway)
    after = query.after(_POSITION)
    descending = query.order == "desc"
    async with gateway.query_slots, gateway.engine.connect() as connection:
        await limit_statements(connection, _MAX_SEARCH_S)
        found = await readings.find(
            connection, gateway.gases, selection, query.limit + 1, after, descending=descending
        )
    return query.page(found, readings.position)


@router.get(
    "/readings.csv",
    response_class=StreamingResponse,
    responses={200: {"content": {"text/csv": {}}}},
)
async def export_readings(
    gateway: GatewayDep, query: Annotated[CsvQuery, Query()]
) -> StreamingResponse:
    """Export readings as CSV, streamed, with one line for each gas of each reading."""
    selection = await query.selection(gateway)
    if query.end - query.start > timedelta(days=MAX_PERIOD_DAYS):
        raise InputError(
            f"the range is longer than the limit of {MAX_PERIOD_DAYS} days for CSV; "
            "ask for it in parts"
        )
    headers = {"Content-Disposition": 'attachment; filename="readings.csv"'}
    return StreamingResponse(_csv(gateway, selection), media_type="text/csv", headers=headers)


@router.get("/series")
async def get_series(gateway: GatewayDep, query: Annotated[SeriesQuery, Query()]) -> Series:
    """A point's concentrations over time, for a chart.

    There are at most `max_steps` steps, each with its mean, least and greatest.
    """
    if query.end <= query.start:
        raise InputError(
            f"end = {query.end.isoformat()} must be after start = {query.start.isoformat()}"
        )
    await gateway.check_ids(point=[query.point])
    await gateway.check_gases(query.gas)
    gases = [gas_name(gas) for gas in query.gas]
    return await series(gateway, query.point, query.start, query.end, gases, query.max_steps)


async def _csv(gateway: Gateway, selection: readings.Selection) -> AsyncIterator[str]:
    yield csv_lines([(*_READING_COLUMNS, "gas", *_GAS_COLUMNS, *_LAST_COLUMNS, *_ADDED_COLUMNS)])
    after = None
    while True:
        # A connection for each page, so that a slow download holds none.
        async with gateway.engine.connect() as connection:
            found = await readings.find(connection, gateway.gases, selection, _CSV_PAGE, after)
        if not found:
            return
        yield csv_lines(line for reading in found for line in _lines(reading))
        after = readings.position(found[-1])


def _lines(reading: Reading) -> Iterator[list[object]]:
    first = [getattr(reading, name) for name in _READING_COLUMNS]
    last = [getattr(reading, name) for name in _LAST_COLUMNS]
    for gas, value in reading.gases.items():
        of_gas = [getattr(value, name) for name in _GAS_COLUMNS]
        added = [value.model_sigma_ppm, value.flags, reading.scan_flags]
        yield [*first, gas, *of_gas, *last, *added]
