"""The plant side, against pymodbus's own server."""

import asyncio
import struct
from datetime import timedelta

import pytest
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from fabtir.errors import InputError
from fabtir.messages.instrument import Pause, RunCheck
from fabtir.runtime.clock import VirtualClock
from fabtir_acquirer.service import check_site
from fabtir_cli.embedded.child import free_port
from tests.acquirer.mocks import OpusMock
from tests.acquirer.rig import (
    CELL,
    START,
    Rig,
    having,
    instrument,
    spectrum_file,
    until,
    write_site,
)

ETCH, CVD, ZERO, TANK, TO_CELL, TO_PROBE = range(6)
VALVES = {
    "points": {"etch-out": {"address": ETCH}, "cvd-out": {"address": CVD}},
    "zero": {"address": ZERO, "safe": "open"},
    "cylinders": {"tank": {"address": TANK}},
    "to_cell": {"address": TO_CELL},
    "to_probe": {"etch-out": {"address": TO_PROBE}},
}
SIGNALS = {
    "temperature_k": {"address": 0, "type": "int16", "scale": 0.1, "offset": 273.15},
    "pressure_kpa": {
        "address": 2,
        "table": "input",
        "type": "float32",
        "word_order": "little",
        "min": 50,
    },
    "flow_slm": {"etch-out": {"address": 4, "type": "uint32", "scale": 0.001}},
    "abatement_up": {"burner": {"address": 9, "table": "coil"}},
}
MANIFOLD = {
    "points": ["etch-out", "cvd-out"],
    "cell": [CELL],
    "cylinder": [{"id": "tank", "role": "cts", "ppm": {"C2H4": 100}}],
    "sample_flow_slm": 6,
    "dwell_s": 2,
}
REPLAY = {"kind": "replay", "path": "*.jdx", "loop": True}


class Controller:
    def __init__(self):
        self.port = free_port()
        self.writes = []

    async def start(self):
        def bits():
            return [SimData(0, values=[False] * 16, datatype=DataType.BITS)]

        def registers(*values):
            return [SimData(0, values=list(values), datatype=DataType.REGISTERS)]

        high, low = struct.unpack(">2H", struct.pack(">f", 98.5))
        blocks = (
            bits(),
            bits(),
            registers(65536 - 55, 0, 0, 0, 1, 4464, 0),
            registers(0, 0, low, high),
        )
        self.server = ModbusTcpServer(
            SimDevice(1, blocks), address=("127.0.0.1", self.port), trace_pdu=self._trace
        )
        await self.server.serve_forever(background=True)
        await self.set(5, 9, [True])

    def _trace(self, sending, pdu):
        if not sending and pdu.function_code == 5:
            self.writes.append((pdu.address, pdu.bits[0]))
        return pdu

    async def set(self, function, address, values):
        await self.server.async_setValues(1, function, address, values)

    async def open_valves(self):
        return {
            n
            for n, is_open in enumerate((await self.server.async_getValues(1, 1, 0, 8))[:8])
            if is_open
        }

    def table(self, **keys):
        return {"host": "127.0.0.1", "port": self.port, **keys}


@pytest.fixture
async def plc(tmp_path):
    (tmp_path / "scan.jdx").write_bytes(spectrum_file(0))
    controller = Controller()
    await controller.start()
    yield controller
    await controller.server.shutdown()


async def test_gauges_reach_the_scan(plc, tmp_path):
    rig = Rig.of(tmp_path, REPLAY, modbus=plc.table(**SIGNALS))
    (scan,) = await rig.run(1)
    assert (scan.cell.temperature_k, scan.cell.pressure_kpa, scan.flow.slm) == pytest.approx(
        (267.65, 98.5, 70)
    )
    assert (scan.abatement_up, scan.flags) == (True, ())
    await plc.set(5, 9, [False])
    assert (await rig.run(1))[0].abatement_up is False
    await rig.station.stop()


async def test_a_missing_signal_is_flagged_and_never_reused(plc, tmp_path):
    rig = Rig.of(tmp_path, REPLAY, modbus=plc.table(**SIGNALS))
    await rig.run(1)
    await plc.server.shutdown()
    for scan in await rig.run(3):
        assert scan.purpose == "sample"
        assert scan.flow is None
        assert scan.abatement_up is None
        assert scan.cell.pressure_kpa is None
        assert scan.flags == (
            "stale_temperature",
            "stale_pressure",
            "stale_flow",
            "stale_abatement",
        )
    assert rig.station.heartbeat().stale_signals == ("temperature", "pressure", "flow", "abatement")
    await plc.start()
    assert (await rig.run(8))[-1].flags == ()
    await rig.station.stop()


@pytest.mark.parametrize(
    "signal", [{"address": 500}, {"address": 6, "min": 4}, {"address": 0, "type": "int16"}]
)
async def test_one_bad_signal_spoils_no_other(plc, tmp_path, signal):
    rig = Rig.of(tmp_path, REPLAY, modbus=plc.table(**SIGNALS | {"flow_slm": {"etch-out": signal}}))
    (scan,) = await rig.run(1)
    assert (scan.flags, scan.flow, scan.cell.pressure_kpa) == (("stale_flow",), None, 98.5)
    await rig.station.stop()


async def test_a_frozen_controller_is_stale(plc, tmp_path):
    rig = Rig.of(
        tmp_path, REPLAY, modbus=plc.table(**SIGNALS, watchdog={"address": 6}, stale_after_s=2.5)
    )
    assert [scan.flow is None for scan in await rig.run(5)] == [False, False, False, True, True]
    await plc.set(6, 6, [1])
    assert (await rig.run(1))[0].flags == ()
    await rig.station.stop()


async def test_a_silent_controller_does_not_stop_the_scans(tmp_path):
    (tmp_path / "scan.jdx").write_bytes(spectrum_file(0))
    async with OpusMock(tmp_path) as silent:  # waits for a line that never comes
        modbus = {"host": "127.0.0.1", "port": silent.port, "timeout_s": 0.05, **SIGNALS}
        assert [
            "stale_flow" in scan.flags
            for scan in await Rig.of(tmp_path, REPLAY, modbus=modbus).run(3)
        ] == [True] * 3


async def test_gauges_say_nothing_about_an_old_file(plc, tmp_path):
    (tmp_path / "old.csv").write_text(f"Time,CF4 (ppm)\n{START:%Y-%m-%d %H:%M:%S},5\n")
    clock = VirtualClock(START + timedelta(hours=1))
    rig = Rig.of(
        tmp_path, {"kind": "results", "path": "old.csv"}, clock, modbus=plc.table(**SIGNALS)
    )
    (result,) = await rig.run(1)
    assert (result.flow, "stale_flow" in result.flags) == (None, True)
    await rig.station.stop()


async def test_valves_follow_the_sequence_and_close_before_they_open(plc, tmp_path):
    rig = Rig.of(tmp_path, REPLAY, modbus=plc.table(valves=VALVES), flush_volumes=2, **MANIFOLD)
    steps = [
        {"label": at, "purpose": "cts", "cylinder": "tank", "inlet": at} for at in ("cell", "probe")
    ]
    seen = []
    for number in range(18):
        if number == 12:
            await rig.ask(RunCheck, check_id="c", steps=steps)
        (scan,) = await rig.run(1)
        seen += (
            [] if scan.purpose == "purge" else [(scan.purpose, scan.point, await plc.open_valves())]
        )
    assert seen == [
        *[("sample", "etch-out", {ETCH})] * 2,
        *[("sample", "cvd-out", {CVD})] * 2,
        ("cts", None, {TANK, TO_CELL}),
        ("cts", "etch-out", {ETCH, TANK, TO_PROBE}),
    ]
    assert [is_open for _, is_open in plc.writes[-6:]] == [False] * 3 + [True] * 3
    for change, cause in (
        ({"flow_slm": 6}, "valves.flood is needed"),
        ({"flow_slm": 1}, "fixed at spike_flow_slm"),
    ):
        with pytest.raises(InputError, match=cause):
            await rig.ask(RunCheck, check_id="d", steps=[steps[1] | change])
    await rig.ask(Pause)
    await rig.run(1)
    assert await plc.open_valves() == {ZERO}
    await rig.station.stop()


@pytest.mark.parametrize("cause", ["fault", "stop"])
async def test_valves_go_to_their_safe_state(plc, tmp_path, cause):
    async with OpusMock(tmp_path) as opus:
        rig = Rig.of(
            tmp_path, opus.options(), modbus=plc.table(valves=VALVES), flush_volumes=0, **MANIFOLD
        )
        opus.mischief = "hang"
        opus.target = "NSS=1}"
        rig.clock.now = lambda: START + timedelta(seconds=len(opus.requests))
        await until(rig, lambda: having(rig.sent, "background"))
        task = asyncio.create_task(rig.station.run() if cause == "stop" else rig.station.step())
        while "NSS=1}" not in opus.requests[-1]:
            await asyncio.sleep(0.005)
        assert await plc.open_valves() == {ETCH}
        task.cancel() if cause == "stop" else await opus.__aexit__()
        await asyncio.wait([task])
    assert await plc.open_valves() == {ZERO}
    assert rig.station.heartbeat().state == {"stop": "stopped"}.get(cause, cause)


async def test_a_valve_that_moves_by_itself_voids_the_scan(plc, tmp_path):
    rig = Rig.of(tmp_path, REPLAY, modbus=plc.table(valves=VALVES), **MANIFOLD | {"dwell_s": 100})
    assert (await rig.run(5))[-1].purpose == "sample"
    await plc.set(5, CVD, [True])
    (scan,) = await rig.run(1)
    assert scan.purpose == "purge"
    assert scan.flags == ("stale_valves",)
    assert await plc.open_valves() == {ZERO}
    resumed_at = rig.clock.now()
    assert having(await rig.run(6), "sample")[0].start == resumed_at + timedelta(seconds=4)
    await rig.station.stop()


@pytest.mark.parametrize(
    ("modbus", "keys", "message"),
    [
        (
            {"flow_slm": {"etch": {"address": 0}}},
            {},
            "modbus.flow_slm.etch: unknown id; did you mean 'etch-out'",
        ),
        ({"valves": VALVES | {"points": {}}}, MANIFOLD, "modbus.valves.points.etch-out is needed"),
        ({"valves": VALVES | {"flood": {"address": 0}}}, MANIFOLD, "coil 0 is given to two valves"),
        ({"valves": VALVES}, MANIFOLD | {"cell": [{"path_m": 1}]}, "volume_l is required"),
    ],
)
def test_mistakes_in_the_map_are_named(tmp_path, modbus, keys, message):
    with pytest.raises(InputError, match=message):
        check_site(
            write_site(tmp_path, instrument(REPLAY, modbus={"host": "127.0.0.1", **modbus}, **keys))
        )
