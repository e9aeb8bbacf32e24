"""Work on request holds up no live scan, and ends when the HTTP client leaves."""

import asyncio
import os
from functools import partial

import psutil

from fabtir.runtime import workshop
from fabtir.runtime.workshop import Workshop
from tests.gateway.support import T0, at, start_gateway
from tests.gateway.traces import ONE_TOOL, all_readings, measure, services
from tests.support import eventually


async def frozen_process():
    """The process that takes the next work, which will thus never be done."""
    process = psutil.Process(await Workshop(600).run(os.getpid))
    process.suspend()
    return process


def is_taken(process):
    return all(idle._handle != process for idle in workshop._idle)


async def test_endless_work_holds_up_no_live_scan_and_ends_with_its_caller(settings, monkeypatch):
    # So that only the caller's leaving can end it.
    for limit in (
        "fabtir_analyzer.requests.LIMIT_S",
        "fabtir_calibrator.context.WORK_LIMIT_S",
        "fabtir_gateway.trace.fits.ANALYSIS_TIMEOUT_S",
        "fabtir_gateway.routes.methods.SLOW_S",
    ):
        monkeypatch.setattr(limit, 3600)
    site = ONE_TOOL.replace("delay_s = 3", "enabled = false")  # or it might ask for a search
    async with services(settings, site), start_gateway(settings, None) as api:
        (first, *_), scans = await measure(api, T0, 30)
        validation = f"methods/m/versions/{first['method_version']}/validation"
        requests = [("GET", "points/etch/fit", None), ("POST", validation, {})]
        for number, (verb, path, body) in enumerate(requests):
            process = await frozen_process()
            asking = api.http.request(verb, f"/api/v1/{path}", json=body, timeout=None)
            caller = asyncio.create_task(asking)
            await eventually(partial(is_taken, process))

            times = {"start": at(100 + number), "end": at(101 + number)}
            live = scans[first["scan_id"]].model_copy(update={"scan_id": f"live{number}"} | times)
            await api.gateway.bus.publish(live)
            await eventually(partial(is_stored, api, live.scan_id))
            assert process.is_running()
            assert not caller.done()

            caller.cancel()
            await eventually(partial(has_ended, process))
        assert (await api.get("points/etch/fit"))["result"]["scan_id"] == live.scan_id


async def is_stored(api, scan_id):
    return any(reading["scan_id"] == scan_id for reading in await all_readings(api))


def has_ended(process):
    return not process.is_running()
