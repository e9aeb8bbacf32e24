"""A stop ends an acquirer with its valves safe, whatever its driver and libraries make of it."""

import asyncio
import contextlib
import os
import signal
import socket
import subprocess
import sys

import pytest
from pymodbus.client import AsyncModbusTcpClient

from fabtir_acquirer import sequence, station
from tests.acquirer.rig import Rig, instrument, write_site
from tests.acquirer.test_modbus import ETCH, MANIFOLD, REPLAY, VALVES, ZERO, plc
from tests.support import eventually

__all__ = ["plc"]

# An acquirer whose driver waits for a call that never returns, as a vendor's library may.
BLOCKED_ACQUIRER = """
import asyncio, pathlib, threading
from fabtir.runtime.service import run_service
from fabtir_acquirer import service
from fabtir_acquirer.drivers.replay import Replay

async def acquire(self, sweeps):
    pathlib.Path("blocked").touch()
    await asyncio.to_thread(threading.Event().wait)

async def run_and_hang(settings):
    try:
        await service.run(settings)
    finally:
        await asyncio.Event().wait()

Replay.acquire = acquire
run_service("acquirer", {main})
"""


@pytest.fixture
def rig(plc, tmp_path):
    return Rig.of(tmp_path, REPLAY, modbus=plc.table(valves=VALVES), **MANIFOLD)


async def swallow_a_cancellation():
    with contextlib.suppress(asyncio.CancelledError):
        await asyncio.Event().wait()


async def assert_ends_safe(task, plc):
    await eventually(task.done)
    assert task.cancelled()
    assert await plc.open_valves() == {ZERO}


@pytest.mark.parametrize("request_number", [8, 11, 14, 17, 20])
async def test_a_stop_that_is_lost_in_a_modbus_request(plc, rig, monkeypatch, request_number):
    read_coils = AsyncModbusTcpClient.read_coils
    requests = []

    async def losing(client, *arguments, **keywords):
        requests.append(arguments)
        if len(requests) == request_number:
            task.cancel()
            await swallow_a_cancellation()
        return await read_coils(client, *arguments, **keywords)

    monkeypatch.setattr(AsyncModbusTcpClient, "read_coils", losing)
    task = asyncio.create_task(rig.station.run())
    await assert_ends_safe(task, plc)


async def test_a_driver_that_neither_stops_nor_closes(plc, rig, monkeypatch):
    monkeypatch.setattr(station, "_STEP_ENDS_S", 0.1)
    monkeypatch.setattr(sequence, "_CLOSE_S", 0.1)
    acquire = rig.station.driver.acquire
    released = asyncio.Event()
    left_behind = []

    async def stubborn(sweeps):
        left_behind.append(asyncio.current_task())
        task.cancel()
        while not released.is_set():
            with contextlib.suppress(asyncio.CancelledError):
                await released.wait()
        return await acquire(sweeps)

    rig.station.driver.acquire = stubborn
    rig.station.driver.close = asyncio.Event().wait
    task = asyncio.create_task(rig.station.run())
    await assert_ends_safe(task, plc)

    released.set()
    await eventually(left_behind[0].done)
    assert await plc.open_valves() == {ZERO}
    await rig.station.stop()


async def test_stops_that_come_while_the_valves_are_being_made_safe(plc, rig):
    setup_changed = asyncio.Event()

    def carry_on():
        if rig.sent:
            setup_changed.set()
        return not rig.sent

    task = asyncio.create_task(rig.station.run(carry_on))
    await setup_changed.wait()
    await asyncio.sleep(0)
    while not task.done():
        task.cancel()
        await asyncio.sleep(0)
    await assert_ends_safe(task, plc)


@pytest.mark.parametrize("main", ["service.run", "run_and_hang"])
async def test_signals_end_a_process_that_is_blocked(plc, tmp_path, main):
    write_site(tmp_path, instrument(REPLAY, modbus=plc.table(valves=VALVES), **MANIFOLD))
    command = [sys.executable, "-c", BLOCKED_ACQUIRER.format(main=main)]
    with socket.socket() as no_nats:
        no_nats.bind(("127.0.0.1", 0))
        variables = {"FABTIR_NATS_URL": f"nats://127.0.0.1:{no_nats.getsockname()[1]}"}
        with subprocess.Popen(command, cwd=tmp_path, env=os.environ | variables) as process:

            def has_ended_at_a_signal():
                process.send_signal(signal.SIGTERM)
                return process.poll() is not None

            try:
                await eventually((tmp_path / "blocked").exists)
                assert await plc.open_valves() == {ETCH}
                await eventually(has_ended_at_a_signal)
            finally:
                process.kill()
    assert process.returncode == 0
    assert await plc.open_valves() == {ZERO}
