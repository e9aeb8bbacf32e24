"""The simulator as a driver: a spectrometer with valves and gauges of its own, on the injected clock."""

import asyncio
import zlib
from datetime import datetime, timedelta

from fabtir.errors import InputError
from fabtir.gases import find_gas
from fabtir.library import BUILTIN_GASES
from fabtir.site.faults import Fault, FaultKind
from fabtir.text.wording import one_of
from fabtir_acquirer.driver import Batch, Capture, Context, Driver
from fabtir_acquirer.simulator.fab import Fab
from fabtir_acquirer.simulator.faults import History
from fabtir_acquirer.simulator.interferometer import Interferometer, SimulatedScene
from fabtir_acquirer.simulator.manifold import UNKNOWN_GAS, Manifold, amount
from fabtir_acquirer.simulator.options import SimulatorOptions

_MAX_LAG = timedelta(seconds=30)  # a busy machine catches up on this much; more is a gap
_MAX_SCAN_S = 86_400


class Simulator(Driver[SimulatorOptions]):
    OPTIONS = SimulatorOptions
    ORIGIN = "simulated"

    def __init__(self, options: SimulatorOptions, context: Context) -> None:
        super().__init__(options, context)
        instrument = context.instrument
        if options.sweep_s * instrument.background_sweeps > _MAX_SCAN_S:
            raise InputError(
                "a background would take over a day; lower sweep_s, coadd or background_coadd"
            )
        self.fab = Fab.of(context.site)
        self.fab.check(instrument.points, options)
        for gas in (gas for cylinder in instrument.cylinders for gas in cylinder.ppm):
            _check_gas(gas)
        for fault in options.faults:
            self._check(fault)
        self._history = History(
            fault for fault in options.faults if fault.kind != "abatement-failure"
        )
        self.plant = self._manifold = Manifold(
            context, self.fab, self._history, list(BUILTIN_GASES)
        )
        self._interferometer = Interferometer(
            options, options.seed << 32 | zlib.crc32(instrument.id.encode())
        )
        self._failed_units = set(self.fab.units(instrument.points))
        self._last: tuple[int, datetime] | None = None

    async def acquire(self, sweeps: int) -> Batch:
        clock = self.context.clock
        start = clock.now()
        # The mirror never stops: unless the valves have moved, a scan starts where the last one ended.
        if (
            self._last
            and self._last[0] == self._manifold.moves
            and abs(start - self._last[1]) < _MAX_LAG
        ):
            start = self._last[1]
        end = start + timedelta(seconds=sweeps * self.options.sweep_s)
        await clock.sleep((end - clock.now()).total_seconds())
        self._last = self._manifold.moves, end
        scene = self._scene(start.timestamp(), end.timestamp())
        return Batch(
            [Capture(await asyncio.to_thread(self._interferometer.scan, scene, sweeps), start, end)]
        )

    async def close(self) -> None:
        self._last = None

    def set_fault(self, fault: Fault) -> None:
        self._check(fault)
        now = self.context.clock.now()
        fault = fault.model_copy(update={"start": fault.start or now})
        if fault.kind == "abatement-failure":
            units = self.fab.units(self.context.instrument.points, fault.abatement)
            self.fab.fail(fault, units, now)
            self._failed_units.update(units)
        else:
            self.clear_fault(fault.kind)
            self._history.faults.append(fault)

    def clear_fault(self, kind: FaultKind | None = None) -> None:
        now = self.context.clock.now()
        self._history.end(now, lambda fault: kind in (None, fault.kind))
        if kind in (None, "abatement-failure"):
            self.fab.repair(sorted(self._failed_units), now)

    def faults_in_force(self) -> tuple[FaultKind, ...]:
        now_s = self.context.clock.now().timestamp()
        failures = [
            fault for fault in self.fab.failures.at(now_s) if fault.abatement in self._failed_units
        ]
        return tuple(dict.fromkeys(fault.kind for fault in (*self._history.at(now_s), *failures)))

    def _check(self, fault: Fault) -> None:
        if fault.gas or fault.kind == "unknown-gas":
            _check_gas(fault.gas or UNKNOWN_GAS)
        if fault.kind == "abatement-failure" and not self.fab.units(
            self.context.instrument.points, fault.abatement
        ):
            raise InputError(
                "no abatement unit treats the gas at this instrument's points; name one with `abatement`"
            )

    def _scene(self, start_s: float, end_s: float) -> SimulatedScene:
        faults = self._manifold.faults_at(end_s)
        cell = self._manifold.state(faults)
        assert cell.path_m and cell.temperature_k and cell.pressure_kpa
        path_m = cell.path_m * (1 - amount(faults, "short-path"))
        if (drift := faults.get("drift")) and drift.start:
            path_m *= max(1 - drift.amount * (end_s - drift.start.timestamp()) / 86_400, 0.0)
        return SimulatedScene(
            end_s,
            self._manifold.mean_fractions(start_s, end_s),
            path_m,
            cell.temperature_k,
            cell.pressure_kpa,
            light=1 - amount(faults, "light-loss"),
            stretch=1e-6 * amount(faults, "axis-shift"),
            nonlinearity=amount(faults, "nonlinearity"),
        )


def _check_gas(name: str) -> None:
    gas = find_gas(name)
    if gas is None or gas.name not in BUILTIN_GASES:
        raise InputError(
            f"the gas {name!r} cannot be simulated; {one_of(name, list(BUILTIN_GASES))}"
        )
