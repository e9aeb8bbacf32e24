"""Readings, one by one or as CSV, and series for charts."""

from collections.abc import AsyncIterator, Iterator
from typing import Annotated, Literal

from fastapi import APIRouter, Query
from fastapi.responses import StreamingResponse
from pydantic import Field, TypeAdapter
from sqlalchemy import text

from fabtir.api.readings import Reading
from fabtir.api.series import Series
from fabtir.bodies import Page, Question, Time
from fabtir.errors import InputError
from fabtir.messages.scans import Purpose
from fabtir.text.names import Id, Name
from fabtir.text.spreadsheet import csv_lines
from fabtir_gateway.accounting.series import series
from fabtir_gateway.context import Gateway, GatewayDep
from fabtir_gateway.gases import gas_name
from fabtir_gateway.paging import PageQuery, Serial
from fabtir_gateway.storage import readings

router = APIRouter(tags=["readings"])

MAX_CSV_DAYS = 366
_MAX_SEARCH_S = 20
_CSV_PAGE = 200
_POSITION = TypeAdapter(tuple[Time, Id, Id, Serial])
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


class _Filters(Question):
    start: Time | None = None
    """A reading is in the range if it starts there."""
    end: Time | None = None
    point: Id | None = None
    instrument: Id | None = None
    scan_id: Id | None = None
    gas: list[Name] = Field(default=[], max_length=200)
    purpose: Purpose | Literal["all"] = "sample"
    flag: Name | None = None
    archived: bool | None = None
    revisions: Literal["current", "all"] = "current"

    async def selection(self, gateway: Gateway) -> readings.Selection:
        if self.start and self.end and self.end < self.start:
            raise InputError(
                f"end = {self.end.isoformat()} is before start = {self.start.isoformat()}"
            )
        await gateway.check_ids(point=[self.point] if self.point else [])
        return readings.Selection(
            **self.model_dump(
                include={"start", "end", "point", "instrument", "scan_id", "flag", "archived"}
            ),
            purpose=None if self.purpose == "all" else self.purpose,
            gases=[gas_name(gas) for gas in self.gas] or None,
            superseded=None if self.revisions == "all" else False,
        )


class ReadingsQuery(_Filters, PageQuery):
    order: Literal["asc", "desc"] = "asc"


class CsvQuery(_Filters):
    start: Time = Field(examples=["2026-03-01T00:00:00Z"])
    end: Time = Field(examples=["2026-03-02T00:00:00Z"])


class SeriesQuery(Question):
    point: Id
    start: Time = Field(examples=["2026-03-01T00:00:00Z"])
    end: Time = Field(examples=["2026-03-02T00:00:00Z"])
    gas: list[Name] = Field(default=[], max_length=200)
    max_steps: int = Field(default=1500, ge=1, le=5000)


@router.get("/readings")
async def list_readings(
    gateway: GatewayDep, query: Annotated[ReadingsQuery, Query()]
) -> Page[Reading]:
    """Readings in order of time, with validity and span calibrations applied."""
    selection, after = await query.selection(gateway), query.after(_POSITION)
    async with gateway.query_slots, gateway.engine.connect() as connection:
        # A rare flag or gas can send the search through every reading.
        await connection.execute(text(f"SET LOCAL statement_timeout = '{_MAX_SEARCH_S}s'"))
        descending = query.order == "desc"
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
    """One line for each gas of each reading, streamed."""
    selection = await query.selection(gateway)
    if (query.end - query.start).total_seconds() > MAX_CSV_DAYS * 86400:
        raise InputError(
            f"the range is longer than the limit of {MAX_CSV_DAYS} days for CSV; ask for it in parts"
        )
    headers = {"Content-Disposition": 'attachment; filename="readings.csv"'}
    return StreamingResponse(_csv(gateway, selection), media_type="text/csv", headers=headers)


@router.get("/series")
async def get_series(gateway: GatewayDep, query: Annotated[SeriesQuery, Query()]) -> Series:
    """A point's concentrations in at most `max_steps` steps, each with its mean, least and greatest."""
    if query.end <= query.start:
        raise InputError(
            f"end = {query.end.isoformat()} must be after start = {query.start.isoformat()}"
        )
    await gateway.check_ids(point=[query.point])
    gases = [gas_name(gas) for gas in query.gas]
    return await series(gateway, query.point, query.start, query.end, gases, query.max_steps)


async def _csv(gateway: Gateway, selection: readings.Selection) -> AsyncIterator[str]:
    yield csv_lines([(*_READING_COLUMNS, "gas", *_GAS_COLUMNS, *_LAST_COLUMNS)])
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
    first, last = (
        [getattr(reading, name) for name in names] for names in (_READING_COLUMNS, _LAST_COLUMNS)
    )
    for gas, value in reading.gases.items():
        yield [*first, gas, *(getattr(value, name) for name in _GAS_COLUMNS), *last]
