"""From a reading down to its interferogram and back, with the real analyzer and calibrator."""

import json

import numpy as np
import pytest
from sqlalchemy import text

from fabtir.formats import parse
from tests.gateway.support import T0, start_gateway
from tests.gateway.traces import GASES, all_readings, fabtir, measure, services


async def test_a_reading_leads_to_its_interferogram_and_back_to_the_same_number(
    settings, tmp_path, capsys
):
    # One test in steps, as each would otherwise start three services and measure again.
    async with services(settings), start_gateway(settings, None) as api:
        readings, scans = await measure(api, T0, 150)
        archived = [reading for reading in readings if reading["archived"]]
        reading = max(archived, key=lambda reading: reading["gases"]["CF4"]["ppm"])
        samples = scans[reading["scan_id"]].measurement().samples
        same_ppm = pytest.approx(reading["gases"]["CF4"]["raw_ppm"], rel=1e-6)

        await check_trace_and_fit(api, reading, samples, same_ppm)

        scan_file = await download(api, reading["scan_id"])
        background_file = await download(api, reading["background_id"])
        (parsed,) = parse(scan_file, "scan").scans
        assert np.array_equal(parsed.samples.astype(samples.dtype), samples)
        assert await analysed_offline(capsys, tmp_path, scan_file, background_file) == same_ppm

        await check_uploads(api, scan_file, background_file, same_ppm)
        assert len(await all_readings(api)) == len(readings)  # an upload is not stored

        await check_scans_that_are_not_archived(api, readings)


async def check_trace_and_fit(api, reading, samples, same_ppm):
    path = f"scans/ftir/{reading['scan_id']}"
    trace = await api.get(path)
    assert trace["revisions"] == [reading]
    assert trace["background_id"] == reading["background_id"]
    assert (trace["archived"], trace["background_archived"]) == (True, True)
    assert (await api.get(f"{path}/signal"))["y"] == samples.tolist()

    fit = await api.get(f"{path}/fit", signal_points=100)
    assert fit["result"]["gases"]["CF4"]["ppm"] == same_ppm
    assert set(fit["curves"]["gases"]) == set(GASES)
    thinned = fit["signal"]["y"]
    assert len(thinned) <= 100
    assert (min(thinned), max(thinned)) == (samples.min(), samples.max())


async def download(api, scan_id):
    return (await api.http.get(f"/api/v1/scans/ftir/{scan_id}/file")).content


async def analysed_offline(capsys, folder, scan_file, background_file):
    """The CF4 that `fabtir analyze` finds."""
    scan = folder / "scan.jdx"
    scan.write_bytes(scan_file)
    background = folder / "background.jdx"
    background.write_bytes(background_file)
    arguments = (folder / "m.toml", scan, "--background", background, "--format", "json")
    _, printed = await fabtir(capsys, "analyze", *arguments)
    return json.loads(printed.splitlines()[0])["gases"]["CF4"]["ppm"]


async def check_uploads(api, scan_file, background_file, same_ppm):
    async def upload(body, **query):
        return await api.http.post("/api/v1/analyses", params={"method": "m"} | query, content=body)

    uploaded = await upload(scan_file + background_file, background_bytes=len(background_file))
    assert uploaded.json()["result"]["gases"]["CF4"]["ppm"] == same_ppm
    assert "background" in (await upload(scan_file)).json()["detail"]
    assert (await upload(b"not a spectrum")).status_code == 422
    assert (await upload(scan_file, method="other")).status_code == 404
    assert (await upload(bytes(33 * 2**20))).status_code == 413


async def check_scans_that_are_not_archived(api, readings):
    unarchived = next(reading for reading in readings if not reading["archived"])
    async with api.gateway.engine.begin() as connection:
        await connection.execute(text("DELETE FROM gateway.archive WHERE kind = 'sample'"))
        await connection.execute(text("DELETE FROM gateway.compact_scans"))
    refusal = await api.http.get(f"/api/v1/scans/ftir/{unarchived['scan_id']}/fit")
    assert "is not in the archive" in refusal.json()["detail"]

    live = await api.get("points/etch/fit")
    assert live["result"]["scan_id"] == readings[-1]["scan_id"]
