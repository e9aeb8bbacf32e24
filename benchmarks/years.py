"""What the live paths cost in a database of 30 days, and in one of 1,100.

    .ci/timescaledb ROOT .venv/bin/python -m benchmarks.years

It needs TimescaleDB on this machine, at FABTIR_TEST_DATABASE_URL, and makes its databases there.
Each day has its chunk, but few readings: it is the number of chunks that is measured.
"""

import argparse
import asyncio
import contextlib
import itertools
import os
import time
import uuid
from datetime import UTC, datetime

import asyncpg
import psutil
from sqlalchemy import text

from benchmarks.gateway import DAY, HOUR, SECOND, gateway
from fabtir_gateway import jobs, service
from fabtir_gateway.alarms.samples import Feed
from fabtir_gateway.limits import RateLimiter
from fabtir_gateway.scada import service as scada
from fabtir_gateway.storage import chunks, rollups
from tests.gateway.support import result
from tests.gateway.test_api import subscribe

POINTS = [f"p{number}" for number in range(20)]
SILENT = POINTS[0]  # since the first day
SITE = {
    "method": [{"id": "pfc", "file": "method.toml"}],
    "tool": [{"id": point} for point in POINTS],
    "point": [{"id": point, "tool": point} for point in POINTS],
    "instrument": [
        {"id": "ftir", "method": "pfc", "points": POINTS, "driver": {"kind": "simulator"}}
    ],
}
CALLS = 30
# Each table that is copied from day to day, with its times.
TIMES = {
    "readings": ("start_at", "end_at", "stored_at"),
    "minutes": ("bucket", "first_at", "last_at"),
    "hours": ("bucket", "first_at", "last_at"),
}
DAYS_AT_ONCE = 50  # each new chunk takes locks
BACKENDS = """
    SELECT pid FROM pg_stat_activity
    WHERE datname = $1 AND backend_type = 'client backend'
"""


async def fill(api, days):
    """Store the first day, and copy it to each later one up to yesterday."""
    engine, calendar = api.gateway.engine, api.gateway.calendar
    first = calendar.floor("day", datetime.now(UTC)) - days * DAY
    starts = [first + hour * HOUR for hour in range(0, 24, 4)]
    await api.store(*(result(start, point=point) for start in starts for point in POINTS))
    for (table, times), since in itertools.product(TIMES.items(), range(1, days, DAYS_AT_ONCE)):
        async with engine.begin() as connection:
            none = await connection.execute(text(f"SELECT * FROM gateway.{table} LIMIT 0"))
            values = [
                f"{name} + shift * interval '1 day'" if name in times else name
                for name in list(none.keys())
            ]
            copy = f"""
                INSERT INTO gateway.{table} SELECT {", ".join(values)}
                FROM gateway.{table}, unnest(CAST(:shifts AS int[])) AS shift
                WHERE {times[0]} < :second AND point <> :silent ORDER BY shift
            """
            shifts = list(range(since, min(since + DAYS_AT_ONCE, days)))
            chosen = {"shifts": shifts, "second": first + DAY, "silent": SILENT}
            await connection.execute(text(copy), chosen)
    stale = """
        INSERT INTO gateway.stale_days
        SELECT DISTINCT point, date_trunc('day', bucket) FROM gateway.hours
    """
    async with engine.begin() as connection:
        await connection.execute(text(stale))
    await rollups.seal(engine, calendar)
    await chunks.tend(engine, datetime.now(UTC))
    async with engine.connect() as connection:
        await connection.execution_options(isolation_level="AUTOCOMMIT")
        await connection.execute(text("ANALYZE gateway.hours, gateway.days, gateway.months"))
    await engine.dispose()  # the connections that are measured start afresh


def live_paths(api):
    """Each path's name, and one use of it."""
    now = datetime.now(UTC)
    starts = (now - HOUR + number * SECOND for number in itertools.count())
    feed = Feed(max_age_s=7200)

    async def ingest():
        start = next(starts)
        await api.store(*(result(start, 1, point=point) for point in POINTS[1:]))

    async def alarms():
        async with api.gateway.engine.connect() as connection:
            await feed.read(connection, now)

    async def websocket():
        async with subscribe(api) as socket:
            while '"ready"' not in await socket.recv():
                pass

    return {
        "Storing a batch": ingest,
        "The alarms' new samples": alarms,
        "GET /points": lambda: api.get("points"),
        "The WebSocket's first answer": websocket,
        "The SCADA board": lambda: scada.refresh(api.gateway),
        "GET /instruments": lambda: api.get("instruments"),
        "Today's totals": lambda: api.get("emissions", start=now - DAY, end=now),
    }


async def measure(server_url, days):
    """Each path's CPU time in ms, the gateway's and the database's together; then memory in MB."""
    name = f"years_{uuid.uuid4().hex}"
    admin = await asyncpg.connect(server_url)

    async def backends():
        return [psutil.Process(pid) for (pid,) in await admin.fetch(BACKENDS, name)]

    async def cpu_s():
        return time.process_time() + sum(sum(each.cpu_times()[:2]) for each in await backends())

    async with contextlib.AsyncExitStack() as stack:
        stack.push_async_callback(admin.close)
        await admin.execute(f"CREATE DATABASE {name}")
        stack.push_async_callback(admin.execute, f"DROP DATABASE {name} WITH (FORCE)")
        url = f"{server_url.rpartition('/')[0]}/{name}"
        api, _ = await stack.enter_async_context(gateway(SITE, url))
        api.gateway.rate_limiter = RateLimiter(burst=1e9)
        await fill(api, days)
        figures = {}
        for path, use in live_paths(api).items():
            for _ in range(CALLS // 3):  # each connection prepares its statements
                await use()
            before_s = await cpu_s()
            for _ in range(CALLS):
                await use()
            figures[f"{path}, ms"] = 1e3 * (await cpu_s() - before_s) / CALLS
        sizes = [each.memory_info() for each in await backends()]
        private_mb = sum(size.rss - size.shared for size in sizes) / 1e6
        return figures | {"A connection's private memory, MB": private_mb / len(sizes)}


async def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=int, nargs=2, default=(30, 1100))
    days = parser.parse_args().days
    server_url = os.environ.get("FABTIR_TEST_DATABASE_URL") or parser.error("see --help")
    # Jobs on timers would be counted with whichever path was running.
    service.SITE_JOBS.clear()
    service.JOBS[:] = [
        jobs.store_results,
        jobs.store_validity,
        jobs.store_calibrations,
        jobs.store_dead_letters,
    ]
    young, old = [await measure(server_url, each) for each in days]
    print(f"{'Days':40}{days[0]:8}{days[1]:8}   Ratio")
    for name, figure in young.items():
        print(f"{name:40}{figure:8.1f}{old[name]:8.1f}{old[name] / figure:8.2f}")


if __name__ == "__main__":
    asyncio.run(main())
