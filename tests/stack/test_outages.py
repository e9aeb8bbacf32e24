"""Outages longer than NATS's buffers, with real services: data waits, and is stored once."""

import asyncio
import contextlib
from datetime import UTC, datetime, timedelta

import asyncpg
import pytest

from fabtir.bus import Bus, ask, ensure_streams
from fabtir.bus.backlog import addressed, publish_portion
from fabtir.messages.instrument import Heartbeat, Pause
from fabtir.messages.scans import Scan
from fabtir.runtime.clock import VirtualClock
from fabtir.site import load_site
from fabtir_acquirer import service as acquirer
from fabtir_acquirer.spool import Spool
from fabtir_acquirer.station import Station
from fabtir_analyzer import service as analyzer
from fabtir_calibrator import service as calibrator
from fabtir_gateway import jobs
from tests.gateway import support
from tests.gateway.alarms import active, raised
from tests.gateway.support import start_gateway
from tests.support import eventually, running

START = datetime(2026, 3, 1, tzinfo=UTC)
METHOD = """
name = "m"
cell = { temperature_k = 298.15, pressure_kpa = 101.325 }
analysis = { regions = [[1235, 1325]] }
gas = [{ name = "CF4" }]
"""
SITE = """
method = [{{ id = "m", file = "m.toml" }}]
tool = [{{ id = "t" }}]
point = [{{ id = "p", tool = "t", flow = {{ slm = 50 }} }}]
archive = {{ share = 1 }}

[[instrument]]
id = "i"
method = "m"
points = ["p"]
heartbeat_every_s = 0.1
cell = [{{ path_m = 0.01, volume_l = 0.02 }}]
driver = {{ {driver} }}
"""
SIMULATOR = 'kind = "simulator", max_opd_cm = 2, recipes = { t = "idle" }'
TABLE = 'kind = "results", path = "results.csv", interval_s = 10'


@pytest.fixture
def settings(settings):
    settings.site.with_name("m.toml").write_text(METHOD)
    return settings.model_copy(update={"scan_buffer_mb": 8})


@pytest.fixture
async def bus(settings):
    async with Bus(settings, "test") as connected:
        await connected.wait_connected()
        await ensure_streams(connected)
        yield connected


async def value(settings, query):
    connection = await asyncpg.connect(settings.database_url.get_secret_value())
    try:
        return await connection.fetchval(query)
    finally:
        await connection.close()


def counting(settings, table, count):
    async def has_all():
        return await value(settings, f"SELECT count(*) FROM gateway.{table}") >= count

    return eventually(has_all)


async def test_scans_wait_stage_by_stage_for_the_analyzer_and_then_the_gateway(
    settings, bus, tmp_path, caplog
):
    settings.site.write_text(SITE.format(driver=SIMULATOR))
    site = load_site(settings.site)
    with contextlib.closing(Spool(tmp_path / "spool.sqlite", "i", 2**30, bus)) as spool:
        station = Station(site, site.instruments[0], VirtualClock(START), spool)
        while spool.backlog.size_bytes < 14 * 2**20 and spool.backlog.depth < 99:
            await station.step()
        sent = spool.backlog.depth

        async with running(spool.forward(), calibrator.run(settings)):
            await eventually(lambda: "buffer of scan messages is full" in caplog.text)
            async with running(analyzer.run(settings)):
                await eventually(lambda: "buffer of archive messages is full" in caplog.text)
                assert spool.backlog.depth
                async with start_gateway(settings, None) as api:
                    await counting(settings, "readings", sent - 1)  # all but the background
                    await counting(settings, "archive WHERE kind = 'background'", 1)
                    samples = "SELECT count(*) FROM gateway.readings WHERE purpose = 'sample'"
                    sample_count = await value(settings, samples)
                    await counting(settings, "archive WHERE kind = 'sample'", sample_count)
                    await counting(settings, "compact_scans", sample_count)
                    assert (await api.get("pipeline"))["losses"] == []
    assert await value(settings, "SELECT count(*) FROM gateway.readings") == sent - 1
    assert await value(settings, "SELECT sum(measured_s) FROM gateway.hours") == sample_count
    assert spool.backlog.dropped == 0


async def test_a_table_waits_for_the_gateway_while_heartbeats_go_on(settings, bus):
    rows = 1500
    settings.site.write_text(SITE.format(driver=TABLE))
    times = (START + timedelta(seconds=10 * (row + 1)) for row in range(rows))
    lines = "".join(f"{time.isoformat()},100\n" for time in times)
    settings.site.with_name("results.csv").write_text("Time,CF4 (ppm)\n" + lines)
    config = (await bus.jetstream.stream_info("RESULTS")).config
    await bus.jetstream.update_stream(config.evolve(max_bytes=200_000))  # less than one portion
    beats = []

    async def hear(beat):
        beats.append(beat)

    async def is_full():
        return (await bus.jetstream.stream_info("RESULTS")).state.bytes > 198_000

    async with running(bus.watch(Heartbeat, hear), acquirer.run(settings)):
        await eventually(is_full)
        beats.clear()
        await eventually(lambda: beats and beats[-1].spool_depth and not beats[-1].dropped)
        async with start_gateway(settings, None):
            await counting(settings, "readings", rows)
    assert await value(settings, "SELECT count(*) FROM gateway.readings") == rows
    assert await value(settings, "SELECT sum(measured_s) FROM gateway.hours") == 10 * rows


async def test_an_alarm_on_a_new_reading_comes_before_the_gateway_s_backlog(
    settings, bus, monkeypatch
):
    monkeypatch.setattr(jobs, "_RESULTS_BATCH", 10)
    old = [support.result(second, 1, {"CF4": 10}) for second in range(1000)]
    await publish_portion(bus, [addressed(each.encode()) for each in old])
    limit = '[[alarms.concentration]]\ngas = "CF4"\nabove_ppm = 100\ndelay_s = 0'
    has_alarmed = asyncio.Event()
    store_batch = jobs.store_batch
    new = []

    async def store_slowly(gateway, results):
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(has_alarmed.wait(), 0.5)
        return await store_batch(gateway, results)

    async def measure():
        while True:
            start = datetime.now(UTC)
            await asyncio.sleep(0.2)
            new.append(support.result(start, 0.1, {"CF4": 500}))
            await bus.publish_when_room(new[-1])

    monkeypatch.setattr(jobs, "store_batch", store_slowly)
    async with start_gateway(settings, support.SITE + limit) as api:
        async with running(measure()):
            alarm = await raised(api, "concentration", 180)
        stored_old = "SELECT count(*) FROM gateway.readings WHERE ppm[1] = 10"
        assert await value(settings, stored_old) < len(old)
        has_alarmed.set()
        await api.publish(new[-1])  # in case its sending was cut short

        assert await active(api, kind="concentration") == [alarm]  # old readings clear nothing
        total = (await api.emissions(gaps="none"))["total"]
    assert support.ppm_s(total, "measured_kg") == pytest.approx(10 * len(old) + 50 * len(new))


async def test_a_day_s_outage_drains_whole_after_a_restart(settings, bus):
    """The day passes on a virtual clock, in scans of ten minutes."""
    driver = 'kind = "simulator", max_opd_cm = 0.25, recipes = {{ t = "idle" }}, sweep_s = {}'
    settings.site.write_text(SITE.format(driver=driver.format(600)))
    site = load_site(settings.site)
    back_at = datetime.now(UTC)
    clock = VirtualClock(back_at - timedelta(days=2))
    path = settings.data_dir / "spool" / "i.sqlite"
    with contextlib.closing(Spool(path, "i", 2**30, bus)) as spool:
        station = Station(site, site.instruments[0], clock, spool)
        while spool.backlog.depth < 1 + 144:  # with the background
            await station.step()

    settings.site.write_text(SITE.format(driver=driver.format(0.2)))
    new_scans = []

    async def hear(scan):
        if scan.purpose == "sample" and scan.start > back_at:
            new_scans.append(scan)

    past = f"start_at < '{back_at.isoformat()}'"
    async with running(bus.watch(Scan, hear), acquirer.run(settings)):
        await eventually(lambda: new_scans)
        await ask(bus, Pause(instrument="i"), 120)  # or a busy machine might never catch up
        async with (
            start_gateway(settings, None),
            running(calibrator.run(settings), analyzer.run(settings)),
        ):
            await counting(settings, f"readings WHERE {past}", 144)
            await counting(settings, f"readings WHERE scan_id = '{new_scans[0].scan_id}'", 1)
    seconds = (
        f"SELECT date_part('epoch', sum(end_at - start_at)) FROM gateway.readings WHERE {past}"
    )
    assert await value(settings, seconds) == 86400
