"""An unknown gas is named and then reprocessed, with the real analyzer and calibrator."""

from datetime import UTC, datetime, timedelta

import pytest

from fabtir.messages.events import Calibration
from fabtir.site.faults import Fault
from fabtir_gateway.trace import reprocess
from tests.gateway.alarms import raised
from tests.gateway.support import start_gateway
from tests.gateway.traces import GASES, SPAN, all_readings, fabtir, measure, method, services
from tests.support import eventually


async def test_an_unknown_gas_is_named_and_then_reprocessed_across_a_restart(
    settings, capsys, monkeypatch
):
    start = datetime.now(UTC) - timedelta(seconds=120)
    period = {"start": start.isoformat(), "end": (start + timedelta(hours=1)).isoformat()}
    monkeypatch.setattr(reprocess, "_BATCH_S", 0)  # a batch for each scan
    monkeypatch.setattr("fabtir_gateway.alarms.evaluator._SEARCH_S", 150)  # for a busy machine
    async with services(settings):
        async with start_gateway(settings, None) as api:
            fault = Fault(kind="unknown-gas", start=start + timedelta(seconds=75))
            readings, _ = await measure(api, start, 120, fault)
            alarm = await raised(api, "poor_fit")
            assert alarm["gas"] == "CH2F2"
            assert "likely CH2F2" in alarm["message"]
            await api.publish(Calibration(start=start, start_scale=2, end_scale=2, **SPAN))
            await begin_job_with_the_gas(api, period, monkeypatch)

        async with start_gateway(settings, None) as api, start_gateway(settings, None):
            job = await job_reaches(api, "progress", 1)
            archived = sum(reading["archived"] for reading in readings)
            assert (job["readings"], job["revised"], job["failed"]) == (
                len(readings),
                len(readings),
                0,
            )
            assert 0 < job["revised_compact"] == len(readings) - archived
            assert job["covered_share"] == pytest.approx(1)

            trace = f"scans/ftir/{readings[-1]['scan_id']}"
            old, new = (await api.get(trace))["revisions"]
            check_revisions(old, new)
            await check_total_follows_the_revisions(api)

            flags = ("--start", period["start"], "--end", period["end"], "--reason", "back")
            status, printed = await fabtir(capsys, "reprocess", "start", "m", *flags, api=api)
            assert status == 0, printed
            assert "covers 100.0%" in printed
            last = (await api.get(trace))["revisions"][-1]
            assert (last["revision"], last["gases"]) == (3, old["gases"])


async def job_reaches(api, field, least):
    async def reached():
        job = await api.get("reprocessings/1")
        return job if job[field] >= least else None

    return await eventually(reached)


async def begin_job_with_the_gas(api, period, monkeypatch):
    """Order a job, see it stand aside for live scans, and let it make its first revision."""
    toml = method([*GASES, "CH2F2"])
    draft = (await api.http.post("/api/v1/methods/m/versions", json={"toml": toml})).json()
    order = {"method": "m", "version": draft["version"], "reason": "CH2F2 added"} | period
    not_validated = await api.http.post("/api/v1/reprocessings", json=order)
    assert not_validated.status_code == 409

    looks = []
    live_backlog = reprocess._live_backlog

    async def counting_looks(gateway):
        looks.append(await live_backlog(gateway))
        return looks[-1]

    monkeypatch.setattr(reprocess, "_live_backlog", counting_looks)
    monkeypatch.setattr(reprocess, "MAX_LIVE_BACKLOG", -1)  # as if live scans were always waiting
    forced = await api.http.post("/api/v1/reprocessings", json=order | {"force": True})
    assert forced.status_code == 202
    await job_reaches(api, "scans", 1)
    await eventually(lambda: len(looks) >= 2)  # so the step that followed the first has ended
    assert (await api.get("reprocessings/1"))["revised"] == 0

    monkeypatch.setattr(reprocess, "MAX_LIVE_BACKLOG", 0)
    await job_reaches(api, "revised", 1)


def check_revisions(old, new):
    assert (old["superseded"], old["flags"]) == (True, ["residual"])
    assert old["gases"]["CF4"]["calibration"] == "span"
    assert (new["revision"], new["flags"]) == (2, [])
    assert new["gases"]["CF4"]["calibration"] is None
    assert new["revision_reason"] == "reprocessing 1: CH2F2 added"
    assert new["gases"]["CH2F2"]["ppm"] == pytest.approx(500, rel=0.02)


async def check_total_follows_the_revisions(api):
    rates_kg_per_h = [reading["gases"]["CF4"]["kg_per_h"] for reading in await all_readings(api)]
    (total,) = (await api.emissions(gas="CF4"))["rows"]
    assert total["measured_kg"] == pytest.approx(sum(rates_kg_per_h) * 3 / 3600)  # 3 s each
    assert "reprocessed" in total["marks"]
