"""The dashboards, the doctor, backup and restore, on the demo's data."""

import asyncio
import json
import zipfile
from datetime import UTC, datetime, timedelta

import asyncpg
import pytest

from fabtir.bus import Bus
from fabtir.client import Client
from fabtir_cli.demo.progress import HistoryProgress
from fabtir_cli.operations.target import embedded, settings_of
from tests.deploy.reader import DASHBOARDS, expand, reader
from tests.gateway.support import start_gateway
from tests.library import samples
from tests.stack.process import fabtir, launch
from tests.support import eventually

_SERVICES = {"site file", "database", "NATS", "analyzer", "calibrator", "gateway", "API"}


async def command(*arguments):
    return await asyncio.to_thread(fabtir, *arguments)


def post(demo, path, body=None, **options):
    with Client(demo.state.url, demo.key) as client:
        return client.request("POST", f"/api/v1/{path}", json=body, **options).json()


async def empty_panels(grafana):
    """The titles of those that show nothing, with each variable as Grafana first sets it."""
    empty = []
    for dashboard in DASHBOARDS.values():
        chosen = {}
        for variable in dashboard["templating"]["list"]:
            values = [
                value for (value,) in await grafana.fetch(expand(variable["query"], chosen))
            ] or [""]
            chosen[variable["name"]] = values if variable.get("multi") else values[:1]
        for panel in dashboard["panels"]:
            for target in panel["targets"]:
                if "views.traits" in target["rawSql"]:
                    continue  # it fills only after a day; tests/calibrator/test_traits.py runs it
                rows = await grafana.fetch(expand(target["rawSql"], chosen))
                if not any(
                    value is not None
                    for row in rows
                    for name, value in row.items()
                    if name != "time"
                ):
                    empty.append(panel["title"])
                elif target["format"] == "time_series":
                    assert [row["time"] for row in rows] == sorted(row["time"] for row in rows)
                    assert any(
                        isinstance(value, float | int) for row in rows for value in tuple(row)[1:]
                    )
    return empty


async def cause_trouble(demo):
    """So that the panels of alarms, losses, checks and validity have something to show."""
    instrument, now = "ftir-etch-1-exhaust", datetime.now(UTC)
    period = {
        "start": (now - timedelta(seconds=90)).isoformat(),
        "end": (now - timedelta(seconds=80)).isoformat(),
    }
    for path, body in {
        "instruments/ftir-etch-1-outlet/faults": {"kind": "abatement-failure"},
        "checks": {"instrument": instrument, "kind": "cts"},
        "validity": {"instrument": instrument, "state": "invalid", "reason": "a test", **period},
    }.items():
        post(demo, path, body)
    async with Bus(settings_of(demo.state), "test") as bus:
        await bus.wait_connected()
        await bus.jetstream.publish(f"fabtir.scan.{instrument}", b"not a scan")


async def contents(url):
    """Each table's rows, as text in a fixed order."""
    connection = await asyncpg.connect(url, server_settings={"timezone": "UTC"})
    names = """
        SELECT schemaname || '.' || tablename FROM pg_tables
        WHERE schemaname IN ('gateway', 'calibrator')
    """
    digest = """
        SELECT count(*), md5(string_agg(md5(t::text), '' ORDER BY md5(t::text) COLLATE "C"))
        FROM {} t
    """
    try:
        return {
            name: tuple(await connection.fetchrow(digest.format(name)))
            for (name,) in await connection.fetch(names)
        }
    finally:
        await connection.close()


async def test_on_the_demo_every_panel_has_rows_and_a_backup_restores_to_equal_totals(
    tmp_path, settings, database_url
):
    folder = tmp_path / "demo"
    with launch(
        folder, "demo", "--data-dir", folder, "--tools", 1, "--history-hours", 0.05
    ) as demo:
        await eventually(demo.measured_s, 600)
        await cause_trouble(demo)
        key = post(demo, "keys", {"name": "kept", "scope": "read"})["key"]
        reference = samples.xsc(samples.axis(), samples.bands(samples.axis()))
        post(demo, "references", params={"name": "sf6.xsc", "gas": "SF6"}, content=reference)
        await eventually(lambda: HistoryProgress.read(folder).done, 900)
        async with reader(demo.state.environment["FABTIR_DATABASE_URL"]) as grafana:
            for _ in range(100):
                # A query brings the monthly sums up to date, sooner than the gateway's job.
                demo.measured_s()
                if not (empty := await empty_panels(grafana)):
                    break
                await asyncio.sleep(2)
        assert empty == []

        findings = json.loads(
            (await command("doctor", "--data-dir", folder, "--format", "json")).stdout
        )
        assert {finding["subject"] for finding in findings if finding["level"] == "ok"} >= _SERVICES
        assert any("1 dead letters" in finding["text"] for finding in findings)

        live = await command("backup", tmp_path / "live.zip", "--data-dir", folder)
        assert live.returncode == 0, live.stderr

    stopped = await command("backup", tmp_path / "stopped.zip", "--data-dir", folder)
    assert stopped.returncode == 0, stopped.stderr
    assert zipfile.ZipFile(tmp_path / "live.zip").testzip() is None
    copy = tmp_path / "copy"
    done = await command(
        "restore", tmp_path / "stopped.zip", "--database-url", database_url, "--site-dir", copy
    )
    assert done.returncode == 0, done.stderr

    with embedded(folder) as original:
        before = await contents(original.database_url.get_secret_value())
        assert await contents(database_url) == before
        for table in ("reference", "method_version", "quality_check", "audit", "ruling"):
            assert before[f"calibrator.{table}"][0], table
        assert all(
            before[f"gateway.{table}"][0]
            for table in ("readings", "archive", "keys", "alarms", "runs")
        )

        totals = []
        for url, home in ((original.database_url, folder), (database_url, copy)):
            async with start_gateway(
                settings, (home / "site.toml").read_text(), database_url=url
            ) as api:
                answer = await api.emissions(group_by="gas")
                totals.append({row["gas"]: row["mass_kg"] for row in answer["rows"]})
                assert (
                    await api.http.get("/api/v1/points", headers={"Authorization": f"Bearer {key}"})
                ).is_success
    assert totals[0]["CF4"] > 0
    assert totals[1] == pytest.approx(totals[0], rel=1e-12)
