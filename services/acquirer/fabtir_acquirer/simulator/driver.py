"""The simulator as a driver: a spectrometer with valves and gauges, on the injected clock."""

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
from fabtir_acquirer.simulator.interferometer import Interferometer
from fabtir_acquirer.simulator.manifold import UNKNOWN_GAS, Manifold, amount
from fabtir_acquirer.simulator.options import SimulatorOptions
from fabtir_acquirer.simulator.scene import SimulatedScene

_MAX_LAG = timedelta(seconds=30)  # a busy machine catches up on this much; more is a gap
_DAY_S = 86_400
_MAX_SCAN_S = _DAY_S  # the longest interval that a message may have
_OF_THE_SAMPLE = ("particles", "plasma")  # faults that only gas from a probe has


class Simulator(Driver[SimulatorOptions]):
    """Measures the simulated fab.

    An abatement failure is the fab's, and every instrument sees it. Any other fault is this
    instrument's own.
    """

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
        for cylinder in instrument.cylinders:
            for gas in cylinder.ppm:
                _check_gas(gas)
        for fault in options.faults:
            self._check(fault)
        self._history = History(
            fault for fault in options.faults if fault.kind != "abatement-failure"
        )
        self._manifold = Manifold(context, self.fab, self._history, list(BUILTIN_GASES))
        self.plant = self._manifold
        # The id fills the low 32 bits, so that instruments with one seed differ in their noise.
        seed = options.seed << 32 | zlib.crc32(instrument.id.encode())
        self._interferometer = Interferometer(options, seed)
        # The abatement units whose failures this instrument shows and clears.
        self._units = set(self.fab.units(instrument.points))
        self._last_end: datetime | None = None
        self._moves_at_last_end = 0

    async def acquire(self, sweeps: int) -> Batch:
        clock = self.context.clock
        start = self._next_start()
        end = start + timedelta(seconds=sweeps * self.options.sweep_s)
        await clock.sleep((end - clock.now()).total_seconds())
        self._last_end = end
        self._moves_at_last_end = self._manifold.moves
        scene = self._scene(start.timestamp(), end.timestamp())
        interferogram = await asyncio.to_thread(self._interferometer.scan, scene, sweeps)
        return Batch([Capture(interferogram, start, end)])

    async def close(self) -> None:
        self._last_end = None

    def take_fab(self) -> None:
        """Measure the fab of the site that the context has now, with the failures that were set."""
        fab = Fab.of(self.context.site)
        fab.inherit(self.fab)
        self.fab = self._manifold.fab = fab
        self._units.update(fab.units(self.context.instrument.points))

    def set_fault(self, fault: Fault) -> None:
        """Bring on a fault, in place of any of its kind. With no `start`, it begins now."""
        self._check(fault)
        now = self.context.clock.now()
        fault = fault.model_copy(update={"start": fault.start or now})
        if fault.kind == "abatement-failure":
            units = self.fab.units(self.context.instrument.points, fault.abatement)
            self.fab.fail(fault, units, now)
            self._units.update(units)
        else:
            self.clear_fault(fault.kind)
            self._history.faults.append(fault)

    def clear_fault(self, kind: FaultKind | None = None) -> None:
        """End the faults of one kind, or of all."""
        now = self.context.clock.now()
        self._history.end(now, lambda fault: kind in (None, fault.kind))
        if kind in (None, "abatement-failure"):
            self.fab.repair(sorted(self._units), now)

    def faults_in_force(self) -> tuple[FaultKind, ...]:
        """The kinds of fault that this instrument has now, each once."""
        now_s = self.context.clock.now().timestamp()
        faults = self._history.at(now_s)
        faults += [fault for fault in self.fab.failures.at(now_s) if fault.abatement in self._units]
        return tuple(dict.fromkeys(fault.kind for fault in faults))

    def _next_start(self) -> datetime:
        """Start where the last scan ended, as the mirror never stops; unless the valves moved."""
        now = self.context.clock.now()
        if self._last_end is None or self._manifold.moves != self._moves_at_last_end:
            return now
        return self._last_end if abs(now - self._last_end) < _MAX_LAG else now

    def _check(self, fault: Fault) -> None:
        if fault.gas or fault.kind == "unknown-gas":
            _check_gas(fault.gas or UNKNOWN_GAS)
        points = self.context.instrument.points
        if fault.kind == "abatement-failure" and not self.fab.units(points, fault.abatement):
            raise InputError(
                "no abatement unit treats the gas at this instrument's points; "
                "name one with `abatement`"
            )

    def _scene(self, start_s: float, end_s: float) -> SimulatedScene:
        faults = self._manifold.faults_at(end_s)
        cell = self._manifold.state(faults)
        assert cell.path_m and cell.temperature_k and cell.pressure_kpa
        path_m = cell.path_m * (1 - amount(faults, "short-path"))
        drift = faults.get("drift")
        if drift and drift.start:
            # Every reading falls alike, as it would with a shorter path.
            fallen = drift.amount * (end_s - drift.start.timestamp()) / _DAY_S
            path_m *= max(1 - fallen, 0.0)
        sizes = {
            kind: fault.amount
            for kind, fault in faults.items()
            if self._manifold.is_sampling or kind not in _OF_THE_SAMPLE
        }
        return SimulatedScene(
            time_s=end_s,
            fractions=self._manifold.mean_fractions(start_s, end_s),
            path_m=path_m,
            temperature_k=cell.temperature_k + amount(faults, "warm-cell"),
            pressure_kpa=cell.pressure_kpa * (1 - amount(faults, "clogged-filter")),
            faults=sizes,
        )


def _check_gas(name: str) -> None:
    gas = find_gas(name)
    if gas is None or gas.name not in BUILTIN_GASES:
        raise InputError(
            f"the gas {name!r} cannot be simulated; {one_of(name, list(BUILTIN_GASES))}"
        )
