"""How fast the gateway answers for a year of 200 points and 10 gases, and what a result costs.

    python -m benchmarks.queries

Requests go over HTTP to the real gateway, on the embedded PostgreSQL. To keep the set-up to
seconds, one point's readings are stored in the usual way and its rows are copied: day and month
rows for the whole year, but hour, minute and raw rows only where these queries read them. So the
finer tables' indexes are smaller than a real site's.
"""

import asyncio
import contextlib
import statistics
import time
from collections.abc import Iterator
from datetime import UTC, datetime

import psutil
from sqlalchemy import text

from benchmarks.gateway import DAY, HOUR, MINUTE, SECOND, gateway, readings
from fabtir.messages.results import Result
from fabtir_cli.output.terminal import print_table
from fabtir_gateway.storage import rollups
from tests.gateway.support import Api

POINTS = [f"p{number}" for number in range(200)]
YEAR = datetime(2024, 1, 1, tzinfo=UTC), datetime(2025, 1, 1, tzinfo=UTC)
# In the middle of a month, a day, an hour and a minute at each end.
RAGGED = (
    datetime(2023, 12, 16, 12, 30, 30, tzinfo=UTC),
    datetime(2024, 12, 16, 12, 30, 30, tzinfo=UTC),
)
LIVE = datetime(2025, 1, 16, 12, tzinfo=UTC)
REPEATS = 5

SITE = {
    "tool": [{"id": f"tool-{point}"} for point in POINTS],
    "point": [{"id": point, "tool": f"tool-{point}"} for point in POINTS],
}


async def copy(
    api: Api,
    table: str,
    start: datetime,
    end: datetime,
    days: range = range(1),
    points: list[str] = POINTS,
) -> None:
    """Copy the first point's rows in a range to these points, once for each shift of `days`."""
    time_column = "start_at" if table == "readings" else "bucket"
    async with api.gateway.engine.begin() as connection:
        columns = (await connection.execute(text(f"SELECT * FROM gateway.{table} LIMIT 0"))).keys()
        changed = {
            name: f"{name} + shift * interval '1 day'"
            for name in ("bucket", "first_at", "last_at", "start_at", "end_at")
        }
        changed |= {"point": "p", "scan_id": "p || shift || scan_id"}
        values = ", ".join(changed.get(name, name) for name in columns)
        statement = f"""
            INSERT INTO gateway.{table} SELECT {values}
            FROM gateway.{table},
                unnest(CAST(:points AS text[])) p, unnest(CAST(:days AS int[])) shift
            WHERE point = 'p0' AND {time_column} >= :start AND {time_column} < :end
                AND (p <> 'p0' OR shift <> 0)
            ORDER BY shift, {time_column}, p ON CONFLICT DO NOTHING
        """
        await connection.execute(
            text(statement), {"points": points, "days": list(days), "start": start, "end": end}
        )


async def fill(api: Api) -> None:
    engine, calendar = api.gateway.engine, api.gateway.calendar
    for edge in (*RAGGED, LIVE):
        day, hour, minute = (calendar.floor(unit, edge) for unit in ("day", "hour", "minute"))
        last = LIVE if edge == LIVE else day + DAY
        by_minute = [
            each for each in readings("p0", day, (last - day) // MINUTE, 60) if each.start != minute
        ]
        await api.store(*by_minute, *(readings("p0", minute, 60, 1) if edge != LIVE else ()))
        await copy(api, "hours", day, day + DAY)
        await copy(api, "minutes", hour, hour + HOUR)
        await copy(api, "readings", minute, minute + MINUTE)
    await rollups.seal(engine, calendar)
    first = calendar.floor("day", RAGGED[0])
    await copy(api, "days", first, first + DAY, range(-1, (LIVE - first).days))
    feeds = """
        INSERT INTO gateway.feeds SELECT unnest(CAST(:points AS text[])), 'ftir', '1 min'
        ON CONFLICT DO NOTHING
    """
    # Sealing a day that has no hours leaves an outage on the third of each month, and sums up the
    # month.
    stale = """
        INSERT INTO gateway.stale_days SELECT DISTINCT point, bucket FROM gateway.days
        WHERE date_part('day', bucket) = 3 OR bucket = :first
    """
    async with engine.begin() as connection:
        await connection.execute(text(feeds), {"points": POINTS})
        await connection.execute(text(stale), {"first": first})
    await rollups.seal(engine, calendar)
    async with engine.connect() as connection:
        await connection.execution_options(isolation_level="AUTOCOMMIT")
        for statement in (
            "VACUUM ANALYZE",
            "CHECKPOINT",
        ):  # or the server does them during the timing
            await connection.execute(text(statement))


def cpu_s(server: psutil.Process) -> tuple[float, float]:
    """Of this process, which is both gateway and client, and of PostgreSQL."""
    database = sum(server.cpu_times()[:4])
    for child in server.children():
        with contextlib.suppress(psutil.Error):
            database += sum(child.cpu_times()[:2])
    return time.process_time(), database


async def time_queries(api: Api, server: psutil.Process) -> None:
    day = api.gateway.calendar.floor("day", RAGGED[1])
    queries = {
        "a calendar year by gas and tool": ("emissions", YEAR, {"group_by": "gas,tool"}),
        "a year with ragged ends by gas and tool": ("emissions", RAGGED, {"group_by": "gas,tool"}),
        "a calendar year by gas and month": ("emissions", YEAR, {"group_by": "gas,month"}),
        "a day's chart of 10 gases": ("series", (day, day + DAY), {"point": "p0"}),
    }
    rows = []
    for name, (path, (start, end), parameters) in queries.items():
        elapsed, cpu = [], []
        for _ in range(REPEATS):
            await store_a_second(api)  # as on a live site, today's sums are out of date each time
            began, cpu_before = time.perf_counter(), sum(cpu_s(server))
            await api.get(path, start=start, end=end, **parameters)
            elapsed.append(time.perf_counter() - began)
            cpu.append(sum(cpu_s(server)) - cpu_before)
        rows.append(
            (
                name,
                *(
                    round(value, 2)
                    for value in (
                        elapsed[0],
                        statistics.median(elapsed),
                        cpu[0],
                        statistics.median(cpu),
                    )
                ),
            )
        )
    print_table(("query", "first s", "median s", "first CPU s", "median CPU s"), rows)


async def time_closed_year(api: Api, server: psutil.Process) -> None:
    """What closing costs, and what the year's answers cost afterwards."""
    began = sum(cpu_s(server))
    response = await api.http.post("/api/v1/periods", json={"period": str(YEAR[0].year)})
    response.raise_for_status()
    taken_s = sum(cpu_s(server)) - began
    print(f"\nClosing the year and comparing it takes {taken_s:.1f} s of CPU. Then:")
    await time_queries(api, server)


def _live_results() -> Iterator[list[Result]]:
    for second in range(3600):
        yield [each for point in POINTS for each in readings(point, LIVE + second * SECOND, 1, 1)]


_LIVE_RESULTS = _live_results()


async def store_a_second(api: Api) -> None:
    await api.store(*next(_LIVE_RESULTS))


async def time_ingest(api: Api, server: psutil.Process, seconds: int = 15) -> None:
    results = [each for _ in range(seconds) for each in next(_LIVE_RESULTS)]
    before = cpu_s(server)
    for index in range(0, len(results), 50):  # the consumer's batches at this rate
        await api.store(*results[index : index + 50])
    gateway, database = (
        (after - start) / seconds for after, start in zip(cpu_s(server), before, strict=True)
    )
    print(
        f"\nStoring 200 results a second takes {gateway:.2f} of a core in the gateway "
        f"and {database:.2f} in PostgreSQL."
    )


async def main() -> None:
    async with gateway(SITE) as (api, database):
        await fill(api)
        await time_queries(api, database)
        await time_closed_year(api, database)
        await time_ingest(api, database)


if __name__ == "__main__":
    asyncio.run(main())
