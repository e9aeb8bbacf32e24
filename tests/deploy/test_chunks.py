"""Years of chunks: live work leaves the old ones alone, and retention drops them whole."""

import asyncio
import json
from datetime import UTC, datetime, timedelta

import pytest
from sqlalchemy import text

from fabtir_gateway import jobs
from fabtir_gateway.alarms.samples import Feed
from fabtir_gateway.scada import service as scada
from fabtir_gateway.storage import chunks, locks, retention
from fabtir_gateway.trace import archive
from tests.deploy.chunks import (
    DAY,
    before_first_call,
    chunks_of,
    edition,
    sql,
    tend,
    tend_all,
)
from tests.gateway.support import at, ppm_s, result, start_gateway
from tests.gateway.test_api import subscribe
from tests.gateway.test_corrections import correct
from tests.support import eventually

PREPARED_AFTER = 5  # runs of a statement, from which PostgreSQL may keep one plan for any values
CAN_NARROW_DELETES = """
    SELECT true FROM pg_settings WHERE name = 'timescaledb.enable_hypertable_expansion_for_dml'
"""
WAITING = """
    SELECT true FROM pg_stat_activity
    WHERE wait_event_type = 'Lock' AND datname = current_database()
"""


@pytest.fixture
def database_template(migrated_template):
    return migrated_template


@pytest.fixture
async def timescale(database_url):
    if not await edition(database_url):
        pytest.skip("this needs TimescaleDB at FABTIR_TEST_DATABASE_URL")


@pytest.fixture
async def api(settings, monkeypatch):
    monkeypatch.setattr(chunks, "_SNAPSHOTS_PATIENCE_S", 0.1)
    async with start_gateway(settings) as started:
        yield started


async def condense(api, before_s):
    await retention.drop_readings(api.gateway.engine, api.gateway.calendar, at(before_s))


async def listed(api):
    items = (await api.get("readings", purpose="all"))["items"]
    return [(datetime.fromisoformat(item["start"]) - at(0)).total_seconds() for item in items]


async def latest(api):
    points = (await api.get("points"))["items"]
    return {each["id"]: each["latest"]["gases"]["CF4"]["ppm"] for each in points if each["latest"]}


async def test_the_latest_sample_is_found_however_long_ago_it_was(api):
    now = datetime.now(UTC)
    await api.store(
        result(0, gases={"CF4": 1}, point="etch-out"),
        result(40 * DAY - 1, DAY, {"CF4": 2}, "etch-out"),  # as long as any can be
        result(0, gases={"CF4": 3}, point="cvd-out"),
        result(9 * DAY, gases={"CF4": 4}, point="cvd-out", purpose="purge"),
        result(now - timedelta(days=30), gases={"CF4": 5}),
        result(now - timedelta(minutes=5), gases={"CF4": 6}),
    )
    assert await latest(api) == {"etch-out": 2, "cvd-out": 3, "roof": 6}

    await correct(api, "withdraw", now - timedelta(hours=1), now)
    await condense(api, DAY)
    assert await latest(api) == {"etch-out": 2, "roof": 5}


async def test_live_work_needs_no_old_chunk(timescale, api):
    gateway = api.gateway
    retired = result(-30 * DAY, gases={"CF4": 7}, point="lab-out")
    await api.store(retired, *(result(day * DAY) for day in range(0, 30, 10)))
    await api.emissions()
    old = [*(await chunks_of(api))[1:], *(await chunks_of(api, "minutes"))[1:]]
    now = datetime.now(UTC)
    feed = Feed(max_age_s=3600)
    # An overlap has minutes summed again. Before 2.29, their DELETE plans for every chunk.
    seconds = 2 if await sql(api, CAN_NARROW_DELETES) else 1

    async def live_round(number):
        start = now - timedelta(seconds=100 - number)
        await api.store(result(start, seconds, {"CF4": number}))
        assert await latest(api) == {"lab-out": 7, "roof": number}
        await api.get("instruments")
        await scada.refresh(gateway)
        assert gateway.board.state("roof").reading.start == start
        async with gateway.engine.connect() as connection:
            (sample,) = await feed.read(connection, now)
            assert sample.row.start_at == start
            assert await archive.newest_sample(connection, "roof", None) is None

    async with gateway.engine.begin() as holder, asyncio.timeout(120):
        await holder.execute(text(f"LOCK TABLE {', '.join(old)}"))
        for number in range(3 * PREPARED_AFTER):
            await live_round(number)
        async with subscribe(api, "point=roof") as websocket:
            assert json.loads(await websocket.recv())["type"] == "latest"


async def test_retention_drops_whole_chunks_but_for_what_must_stay(timescale, api):
    check = result(DAY + 500, point=None, purpose="cts", scan_id="a-check")
    over_midnight = result(3 * DAY - 5)
    samples = [result(day * DAY + 100 * i) for day in range(4) for i in range(3)]
    await api.store(*samples, check, over_midnight)
    before = await chunks_of(api)
    staying = [DAY + 500, 3 * DAY - 5, 3 * DAY, 3 * DAY + 100, 3 * DAY + 200]
    measured = ppm_s((await api.emissions())["total"], "measured_kg")

    await condense(api, 3 * DAY)
    assert await listed(api) == staying
    await tend_all(api)

    assert await chunks_of(api) == before[1:]
    assert await sql(api, "SELECT count(*) FROM gateway.readings") == [len(staying)]
    assert await listed(api) == staying
    await api.store(result(3 * DAY + 20))
    assert ppm_s((await api.emissions())["total"], "measured_kg") == pytest.approx(measured + 1000)


async def test_the_gateway_drops_chunks_by_itself(timescale, settings, monkeypatch):
    monkeypatch.setattr(jobs, "_CHUNKS_DELAY_S", 0)
    monkeypatch.setattr(jobs, "_CHUNKS_PAUSE_S", 0.2)
    async with start_gateway(settings) as api:
        await api.store(result(0), result(DAY))
        await condense(api, 2 * DAY)

        async def one_is_left():
            return len(await chunks_of(api)) == 1

        await eventually(one_is_left)


async def test_a_chunk_stays_until_every_point_is_condensed(timescale, api):
    await api.store(result(0), result(DAY))
    await condense(api, 2 * DAY)
    await api.store(result(0, point="lab-out"))

    await tend_all(api)

    assert await sql(api, "SELECT count(*) FROM gateway.readings") == [3]
    assert await listed(api) == [0]


@pytest.mark.parametrize("begins", ["before", "meanwhile"])
async def test_no_chunk_is_dropped_under_a_snapshot(timescale, api, monkeypatch, begins):
    await api.store(result(0), result(DAY))
    await condense(api, 2 * DAY)
    count = text("SELECT count(*) FROM gateway.readings")

    async with api.gateway.engine.connect() as reader:

        async def begin():
            await locks.begin_snapshot(reader)
            await reader.execute(text("SELECT FROM gateway.site"))

        if begins == "before":
            await begin()
        else:
            began = before_first_call(monkeypatch, chunks, "_drop", begin)

            async def has_tried():
                assert not await tend(api)
                return began

            await eventually(has_tried)
        assert not await tend(api)
        assert await reader.scalar(count) == 2

    await tend_all(api)
    assert await sql(api, count.text) == [1]


async def test_a_snapshot_that_had_to_wait_is_taken_after_the_wait(api):
    async with api.gateway.engine.connect() as reader:
        async with api.gateway.engine.begin() as mover:
            assert await locks.try_lock_out_snapshots(mover, 60)
            await mover.execute(text("UPDATE gateway.site SET name = 'moved'"))
            beginning = asyncio.create_task(locks.begin_snapshot(reader))
            await eventually(lambda: sql(api, WAITING))
        await beginning
        assert await reader.scalar(text("SELECT name FROM gateway.site")) == "moved"


async def test_work_on_a_chunk_gives_way_to_a_late_reading(timescale, api, monkeypatch):
    await api.store(result(0), result(DAY))
    await condense(api, 2 * DAY)
    drop = chunks._drop
    holding = asyncio.Event()

    async def endless_drop(worker, chunk):
        await drop(worker, chunk)
        holding.set()
        await worker.execute(text("SELECT pg_sleep(600)"))

    async def gave_way():
        return not await tend(api) and holding.is_set()

    monkeypatch.setattr(chunks, "_drop", endless_drop)
    async with asyncio.timeout(120):
        tending = asyncio.create_task(eventually(gave_way))
        await holding.wait()
        await api.store(result(50, point="lab-out"))
        await tending

    assert await sql(api, "SELECT count(*) FROM gateway.readings") == [3]
