"""Compression changes no figure, whatever else goes on meanwhile.

Only TimescaleDB's full edition compresses. Elsewhere only the first test runs, without it.
"""

import io
import json
import zipfile
from datetime import UTC, datetime, timedelta

import pytest

from fabtir.api.emissions import EmissionsQuery
from fabtir.errors import UnavailableError
from fabtir.messages.events import Validity
from fabtir_cli.operations import backups, target
from fabtir_gateway.accounting import totals
from fabtir_gateway.accounting.ledger import open_ledger
from fabtir_gateway.storage import chunks, retention
from fabtir_gateway.trace import export
from tests.deploy.chunks import (
    DAY,
    before_first_call,
    edition,
    sql,
    tend,
    tend_all,
)
from tests.gateway.support import KG_PER_PPM_S, at, result, start_gateway

STATUSES = """
    SELECT DISTINCT _timescaledb_functions.chunk_status(chunk)
    FROM unnest(ARRAY['gateway.readings', 'gateway.minutes', 'gateway.condensed']) AS name,
        show_chunks(name, older_than => interval '15 days') AS chunk
"""
COMPRESSED, CHANGED_SINCE = 1, 9
READINGS = 30  # in `changed`, each of 1000 ppm s


@pytest.fixture
def database_template(migrated_template):
    return migrated_template


@pytest.fixture
async def full_edition(database_url):
    if await edition(database_url) != "timescale":
        pytest.skip("this needs TimescaleDB's full edition at FABTIR_TEST_DATABASE_URL")


@pytest.fixture
async def api(settings, monkeypatch):
    monkeypatch.setattr(chunks, "_SNAPSHOTS_PATIENCE_S", 0.1)
    async with start_gateway(settings) as started:
        yield started


@pytest.fixture
async def changed(full_edition, api):
    """Compressed chunks, to which late readings have since come."""
    every = [result(20 * number, method_version=None) for number in range(READINGS)]
    await api.store(*every[::2])
    await tend_all(api)
    await api.store(*every[1::2])
    assert await sql(api, STATUSES) == [CHANGED_SINCE]
    return api


async def back_up(settings):
    file = io.BytesIO()
    async with target.transaction(settings, "REPEATABLE READ") as connection:
        await backups.write(connection, file, {})
    return zipfile.ZipFile(file)


async def test_repeats_late_readings_validity_and_retention_on_old_chunks(api, database_url):
    async def expect(seconds):
        await api.emissions()
        await tend_all(api)
        if await edition(database_url) == "timescale":
            assert await sql(api, STATUSES) == [COMPRESSED]
        total = (await api.emissions(30, 9 * DAY + 150))["total"]
        assert total["measured_kg"] == pytest.approx(100 * seconds * KG_PER_PPM_S, rel=1e-4)

    first = [result(day * DAY + 60 + 20 * i) for day in (0, 9) for i in range(4)]
    await api.store(*first, result(0, point=None, purpose="cts", scan_id="a-check"))
    await expect(80)
    await api.store(*first, result(70))
    await expect(90)
    period = {"start": at(120), "end": at(180), "state": "invalid", "reason": "a leak"}
    await api.publish(Validity(instrument="ftir", revision=1, periods=[period]))
    await expect(80)
    await retention.drop_readings(api.gateway.engine, api.gateway.calendar, at(5 * DAY))
    await expect(80)
    await api.publish(Validity(instrument="ftir", revision=2, periods=[]))
    await expect(90)
    assert len((await api.get("readings", purpose="cts"))["items"]) == 1


async def test_only_old_chunks_are_compressed_and_by_no_policy(changed):
    await changed.store(result(datetime.now(UTC) - timedelta(days=14)))
    await tend_all(changed)

    of_readings = """
        SELECT is_compressed FROM timescaledb_information.chunks
        WHERE hypertable_name = 'readings' ORDER BY range_start
    """
    assert await sql(changed, of_readings) == [True, False]
    jobs = "SELECT job_id FROM timescaledb_information.jobs WHERE hypertable_schema = 'gateway'"
    assert await sql(changed, jobs) == []


async def test_a_backup_is_whole_and_holds_up_no_reading(changed, settings, monkeypatch):
    async def meanwhile():
        is_done = await tend(changed)
        await changed.store(result(datetime.now(UTC) - timedelta(minutes=1)))
        await changed.get("points")
        return is_done

    outcomes = before_first_call(monkeypatch, backups, "_save", meanwhile)
    backup = await back_up(settings)

    assert outcomes == [False]
    assert backup.read("tables/gateway.readings.tsv").count(b"\n") == READINGS
    assert backup.read("tables/gateway.minutes.tsv").count(b"\n") == READINGS // 3
    await tend_all(changed)
    assert await sql(changed, STATUSES) == [COMPRESSED]


async def test_a_backup_fails_if_another_compresses_meanwhile(changed, settings, monkeypatch):
    compress = "SELECT compress_chunk(chunk) FROM show_chunks('gateway.readings') chunk"
    before_first_call(monkeypatch, backups, "_save", lambda: sql(changed, compress))

    with pytest.raises(UnavailableError, match="readings held 30 rows at the start, and gave 15"):
        await back_up(settings)


async def test_an_export_is_whole(changed, monkeypatch):
    outcomes = before_first_call(monkeypatch, export, "_masses", lambda: tend(changed))
    day = {"start": at(0).isoformat(), "end": at(DAY).isoformat()}
    bundle = zipfile.ZipFile(
        io.BytesIO((await changed.http.get("/api/v1/bundle", params=day)).content)
    )

    pages = [bundle.read(name) for name in bundle.namelist() if name.startswith(export.READINGS)]
    assert b"".join(pages).count(b"\n") == READINGS
    (mass,) = json.loads(bundle.read("manifest.json"))["masses"]
    assert mass["measured_kg"] == pytest.approx(READINGS * 1000 * KG_PER_PPM_S, rel=1e-4)
    assert outcomes == [False]


async def test_a_total_is_whole(changed):
    query = EmissionsQuery(start=at(15), end=at(575))  # from readings and minutes, but for two
    async with open_ledger(changed.gateway, query) as ledger:
        is_done = await tend(changed)
        total = (await totals.emissions_in(ledger, query)).total

    assert total.measured_kg == pytest.approx((READINGS - 2) * 1000 * KG_PER_PPM_S, rel=1e-4)
    assert not is_done
