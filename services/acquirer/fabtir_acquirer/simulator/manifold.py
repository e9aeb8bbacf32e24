"""The simulated valves, sample line and cells: what gas is in the beam, on each route."""

import math
from collections.abc import Mapping
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fabtir.gases import get_gas
from fabtir.site.faults import Fault, FaultKind
from fabtir.site.instrument import Cylinder, GasCell
from fabtir.spectroscopy.data import Cell, Floats
from fabtir_acquirer.driver import Context
from fabtir_acquirer.plant import Plant, Route, Signals
from fabtir_acquirer.simulator.fab import Fab
from fabtir_acquirer.simulator.faults import History
from fabtir_acquirer.simulator.recipes import AIR_PPM, GASES, REACTIVE

UNKNOWN_GAS = "CH2F2"  # for an unknown-gas fault that names none; no recipe emits it
_LEFTOVER_GAS = "CF4"  # for a leftover fault that names none; the commonest in the recipes
_FORGOTTEN_EXCHANGES = 40  # gas that entered longer ago has left no trace: exp(−40) is 4e-18
_JUST_BEFORE_S = 1e-3  # a change at the very end of a scan belongs to the next
# For a cell that states none: 25 °C and 1 atm.
_TEMPERATURE_K = 298.15
_PRESSURE_KPA = 101.325

Faults = Mapping[FaultKind, Fault]


def amount(faults: Faults, kind: FaultKind, otherwise: float = 0.0) -> float:
    """The size of the fault of this kind, if there is one."""
    return faults[kind].amount if kind in faults else otherwise


class _Inlet(NamedTuple):
    """The mole fractions that enter the cell are `steady + gain × the duct's`."""

    steady: Floats
    gain: Floats


class Manifold(Plant):
    """The simulator's valves and gauges, and the gas in each of its cells.

    A cell is well stirred: it follows `dc/dt = (c_in − c) / τ`, which is solved exactly for the
    ducts' steady pulses. Times in seconds are POSIX times.
    """

    has_valves = True

    def __init__(self, context: Context, fab: Fab, history: History, gases: list[str]) -> None:
        self._instrument = context.instrument
        self._clock = context.clock
        self.fab = fab
        self._history = history
        self._gases = list(dict.fromkeys([*GASES, *gases]))  # the fab's come first
        self._cells = {cell.id: cell for cell in self._instrument.cells}
        self._cylinders = {
            cylinder.id: self._fractions_in(cylinder) for cylinder in self._instrument.cylinders
        }
        self._contents = {cell: self._zero_gas() for cell in self._cells}
        self._route: Route | None = None
        self._time_s = self._clock.now().timestamp()  # up to which the contents are known
        self.moves = 0  # how often the valves have been set

    @property
    def cell(self) -> GasCell:
        """The cell that is in the beam."""
        chosen = self._route.cell if self._route else None
        return self._cells[chosen] if chosen else self._instrument.cells[0]

    @property
    def is_sampling(self) -> bool:
        """Whether the cell's gas comes from a probe."""
        return self._route is not None and self._route.point is not None

    async def set_route(self, route: Route | None) -> None:
        self._catch_up(self._clock.now().timestamp())
        self._route = route
        self.moves += 1

    async def read(self, route: Route) -> Signals:
        state = self.state(self.faults_at(self._time_s))
        gauges = Cell(temperature_k=state.temperature_k, pressure_kpa=state.pressure_kpa)
        if route.point is None:
            return Signals(gauges)
        return Signals(
            gauges,
            self.fab.flow_slm(route.point),
            self.fab.abatement_up(route.point, self._time_s - _JUST_BEFORE_S),
        )

    def faults_at(self, time_s: float) -> Faults:
        """The instrument's own faults that are in force, by kind."""
        return {fault.kind: fault for fault in self._history.at(time_s)}

    def state(self, faults: Faults) -> Cell:
        """The cell's nominal path, and the temperature and pressure that its gauges read."""
        cell = self.cell
        pressure_kpa = (cell.pressure_kpa or _PRESSURE_KPA) * (1 - amount(faults, "pressure"))
        return Cell(cell.path_m, cell.temperature_k or _TEMPERATURE_K, pressure_kpa)

    def mean_fractions(self, start_s: float, end_s: float) -> dict[str, float]:
        """Run the cell through a scan, and give its mole fractions averaged over that time."""
        self._catch_up(start_s)
        changes_s = self._history.changes(start_s, end_s)
        integral = self._zero_gas()
        for first_s, last_s in pairwise([start_s, *changes_s, end_s]):
            integral += self._flow_through(first_s, last_s)
        self._time_s = end_s
        means = integral / (end_s - start_s)
        return dict(zip(self._gases, means.tolist(), strict=True))

    def _catch_up(self, time_s: float) -> None:
        """Bring the cell's contents up to a time, over a pause in which nothing was measured."""
        memory_s = _FORGOTTEN_EXCHANGES * self._exchange_s(self.faults_at(time_s))
        start_s = max(self._time_s, time_s - memory_s)
        if start_s < time_s:
            self._flow_through(start_s, time_s)
        self._time_s = time_s

    def _exchange_s(self, faults: Faults) -> float:
        exchange_s = self._instrument.exchange_s(self.cell)
        if self._route and self._route.point:
            exchange_s *= amount(faults, "slow-response", 1.0)
        return exchange_s

    def _flow_through(self, start_s: float, end_s: float) -> Floats:
        """Bring the cell's contents to `end_s`, and return their integral over time.

        The equation is linear, so each pulse adds its own part. Integrating it gives
        `∫c dt = ∫c_in dt − τ (c_after − c_before)`.
        """
        before = self._contents[self.cell.id]
        route = self._route
        if route is None:  # nothing flows
            return before * (end_s - start_s)
        faults = self.faults_at(start_s)
        tau_s = self._exchange_s(faults)

        def left_since(time_s: float) -> float:
            return math.exp((time_s - end_s) / tau_s)

        steady, gain = self._inlet(route, faults)
        entered = steady * (end_s - start_s)
        after = steady + (before - steady) * left_since(start_s)
        if route.point:
            in_ducts = slice(len(GASES))
            fraction_per_slm = gain[in_ducts] / self.fab.total_slm(route.point)
            for pulse in self.fab.pulses(route.point, start_s, end_s):
                fractions = fraction_per_slm * pulse.slm
                entered[in_ducts] += fractions * (pulse.end_s - pulse.start_s)
                after[in_ducts] += fractions * (left_since(pulse.end_s) - left_since(pulse.start_s))
        self._contents[self.cell.id] = after
        return entered - tau_s * (after - before)

    def _inlet(self, route: Route, faults: Faults) -> _Inlet:
        """Work out what enters the cell.

        Gas that goes straight in is pure. At a probe, a cylinder's gas mixes with the duct's; then
        the sample line may lose some of it, and let in air.
        """
        cylinder = self._cylinders[route.cylinder] if route.cylinder else self._zero_gas()
        if route.point is None:
            direct = cylinder if route.cylinder else self._leftover(faults)
            return _Inlet(direct, gain=self._zero_gas())

        share = route.share if route.cylinder else 0.0
        at_probe = share * cylinder + (1 - share) * self._unknown_gas(faults)
        leak = amount(faults, "leak")
        passed = np.full(len(self._gases), 1 - leak)
        if loss := faults.get("line-loss"):
            lost_gases = [get_gas(loss.gas).name] if loss.gas else REACTIVE
            passed[np.isin(self._gases, lost_gases)] *= 1 - loss.amount
        steady = passed * at_probe + leak * self._fractions(AIR_PPM)
        return _Inlet(steady, gain=passed * (1 - share))

    def _unknown_gas(self, faults: Faults) -> Floats:
        fault = faults.get("unknown-gas")
        if fault is None:
            return self._zero_gas()
        gas = get_gas(fault.gas or UNKNOWN_GAS)
        return self._fractions({gas.name: fault.amount})

    def _leftover(self, faults: Faults) -> Floats:
        """What the cell holds when it should hold zero gas."""
        fault = faults.get("leftover")
        if fault is None:
            return self._zero_gas()
        gas = get_gas(fault.gas or _LEFTOVER_GAS)
        assert self.cell.path_m
        return self._fractions({gas.name: min(fault.amount / self.cell.path_m, 1e6)})

    def _fractions_in(self, cylinder: Cylinder) -> Floats:
        return self._fractions({get_gas(gas).name: ppm for gas, ppm in cylinder.ppm.items()})

    def _fractions(self, ppm: Mapping[str, float]) -> Floats:
        return np.array([1e-6 * ppm.get(gas, 0.0) for gas in self._gases])

    def _zero_gas(self) -> Floats:
        return np.zeros(len(self._gases))
