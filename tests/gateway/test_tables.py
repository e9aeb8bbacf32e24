"""A vendor's table, from its file to the totals."""

import contextlib

import pytest

from fabtir.bus import backlog
from fabtir.flow import Flow
from fabtir_acquirer.spool import Spool
from tests.acquirer.rig import Rig, instrument, write_site
from tests.gateway.support import FLOW, at, ppm_s, result
from tests.support import eventually, running


@pytest.fixture
def table(api, tmp_path):
    """Writes rows ten seconds apart, has them read and stored, and gives what was sent."""
    driver = {"kind": "results", "path": "results.csv", "interval_s": 10}
    folder = tmp_path / "acquirer"
    folder.mkdir()
    rig = Rig(write_site(folder, instrument(driver, points=["roof"])))

    async def write(rows, flow=FLOW):
        lines = [f"{at(10 * n).isoformat()},{cells}\n" for n, cells in enumerate(rows, start=1)]
        (folder / "results.csv").write_text("Time,CF4 (ppm),Status\n" + "".join(lines))
        results = [sent for sent in await rig.run(3) if sent.KIND == "result"]
        await api.publish(*(each.model_copy(update={"flow": flow}) for each in results))

    return write


async def measured_ppm_s(api, **params):
    return ppm_s((await api.emissions(**params))["total"], "measured_kg")


async def test_non_detects_follow_the_site_s_rule_with_their_limit(api, table):
    await table(["100,OK", "<4,OK", "ND,OK", "-9999,OK", "100,OK"])
    assert await measured_ppm_s(api, non_detects="zero") == pytest.approx(2000)
    assert await measured_ppm_s(api, non_detects="half_limit") == pytest.approx(2000 + 2 * 20)
    assert not any("non-detects" in note for note in (await api.emissions())["notes"])


async def test_a_non_detect_with_no_limit_is_valid_and_noted(api, table):
    await table(["ND,OK"] * 3)
    answer = await api.emissions(non_detects="half_limit")
    assert answer["total"]["mass_kg"] == 0
    assert "no_limit" in answer["total"]["marks"]
    assert "suspect" not in answer["total"]["marks"]
    assert any("state no limit" in note for note in answer["notes"])
    async with api.gateway.engine.connect() as connection:
        sums = await connection.exec_driver_sql("SELECT measured_s, detected_s FROM gateway.hours")
    assert sums.all() == [(30, 0)]


async def test_rewritten_rows_are_revisions_that_keep_their_flow(api, table):
    rows = ["100,OK"] * 100
    await table(rows)
    assert await measured_ppm_s(api) == pytest.approx(100_000)

    rows[50] = "300,OK"  # the same length, and far from both ends of the file
    await table(rows, Flow(slm=7))
    assert await measured_ppm_s(api) == pytest.approx(102_000)
    rows[50:53] = ["100,OK", "100,Error", ",OK"]
    await table(rows, Flow(slm=7))
    assert await measured_ppm_s(api) == pytest.approx(98_000)
    await table(["100,OK"] * 100, Flow(slm=7))
    assert await measured_ppm_s(api) == pytest.approx(100_000)

    async with api.gateway.engine.connect() as connection:
        kept = await connection.exec_driver_sql(
            "SELECT count(*) FROM gateway.readings WHERE superseded"
        )
    assert kept.scalar() == 6


async def test_a_row_whose_sample_line_is_corrected_moves_to_its_point(api):
    await api.store(result(0, point="cvd-out", scan_id="a", names_point=True))
    await api.store(result(0, point="lab-out", scan_id="b", names_point=True, replaces="a"))
    rows = (await api.emissions(group_by="point", boundary="point"))["rows"]
    assert {row["point"]: ppm_s(row) for row in rows if row["mass_kg"]} == {
        "lab-out": pytest.approx(1000)
    }


async def test_a_backlog_waits_in_the_spool_while_the_gateway_stores_nothing(
    api, tmp_path, monkeypatch
):
    monkeypatch.setattr(backlog, "_MOST_WAITING", 10)
    bus = api.gateway.bus
    asked = []
    ask = backlog._waiting

    async def noting(bus):
        asked.append(await ask(bus))
        return asked[-1]

    monkeypatch.setattr(backlog, "_waiting", noting)
    results = [result(second, 1) for second in range(2 * backlog.PORTION + 7)]
    with contextlib.closing(Spool(tmp_path / "spool.sqlite", "ftir", 2**30, bus)) as spool:
        await spool.put(results, {})
        async with contextlib.AsyncExitStack() as sending:
            async with api.gateway.engine.begin() as connection:
                await connection.exec_driver_sql("LOCK TABLE gateway.readings")
                await sending.enter_async_context(running(spool.forward()))
                await eventually(lambda: asked.count(backlog.PORTION) > 3)
                stream = await bus.jetstream.stream_info("RESULTS")
                assert stream.state.messages == backlog.PORTION
            await eventually(lambda: not spool.backlog.depth)
    await eventually(api.caught_up)
    assert await measured_ppm_s(api) == pytest.approx(100 * len(results))
