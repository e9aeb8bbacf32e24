"""The simulated valves, sample line and cells: what gas is in the beam, given where the valves send it from."""

import math
from collections.abc import Mapping
from itertools import pairwise

import numpy as np

from fabtir.gases import get_gas
from fabtir.site.faults import Fault, FaultKind
from fabtir.site.instrument import GasCell
from fabtir.spectroscopy.data import Cell, Floats
from fabtir_acquirer.driver import Context
from fabtir_acquirer.plant import Plant, Route, Signals
from fabtir_acquirer.simulator.fab import Fab
from fabtir_acquirer.simulator.faults import History
from fabtir_acquirer.simulator.recipes import AIR_PPM, GASES, REACTIVE

UNKNOWN_GAS = "CH2F2"
_FORGOTTEN_EXCHANGES = 40  # gas that entered longer ago than this has left no trace

Faults = Mapping[FaultKind, Fault]


def amount(faults: Faults, kind: FaultKind, otherwise: float = 0.0) -> float:
    return faults[kind].amount if kind in faults else otherwise


class Manifold(Plant):
    """Each cell is well stirred: it follows `dc/dt = (c_in − c) / τ`, solved exactly for the ducts' steady pulses."""

    has_valves = True

    def __init__(self, context: Context, fab: Fab, history: History, gases: list[str]) -> None:
        self._instrument, self._clock, self._fab, self._history = (
            context.instrument,
            context.clock,
            fab,
            history,
        )
        self._gases = list(dict.fromkeys([*GASES, *gases]))  # the fab's come first
        self._cells = {cell.id: cell for cell in self._instrument.cells}
        self._cylinders = {
            cylinder.id: self._fractions(
                {get_gas(gas).name: ppm for gas, ppm in cylinder.ppm.items()}
            )
            for cylinder in self._instrument.cylinders
        }
        self._contents: dict[str, Floats] = {
            cell: np.zeros(len(self._gases)) for cell in self._cells
        }
        self._route: Route | None = None
        self._time_s = self._clock.now().timestamp()
        self.moves = 0

    @property
    def cell(self) -> GasCell:
        chosen = self._route.cell if self._route else None
        return self._cells[chosen] if chosen else self._instrument.cells[0]

    async def set_route(self, route: Route | None) -> None:
        self._catch_up(self._clock.now().timestamp())
        self._route = route
        self.moves += 1

    async def read(self, route: Route) -> Signals:
        state = self.state(self.faults_at(self._time_s))
        gauges = Cell(None, state.temperature_k, state.pressure_kpa)
        if route.point is None:
            return Signals(gauges)
        return Signals(
            gauges,
            self._fab.flow_slm(route.point),
            self._fab.abatement_up(route.point, self._time_s - 1e-3),
        )

    def faults_at(self, time_s: float) -> Faults:
        return {fault.kind: fault for fault in self._history.at(time_s)}

    def state(self, faults: Faults) -> Cell:
        cell = self.cell
        pressure_kpa = (cell.pressure_kpa or 101.325) * (1 - amount(faults, "pressure"))
        return Cell(cell.path_m, cell.temperature_k or 298.15, pressure_kpa)

    def mean_fractions(self, start_s: float, end_s: float) -> dict[str, float]:
        """The mole fractions in the cell, averaged over a scan."""
        self._catch_up(start_s)
        times = pairwise([start_s, *self._history.changes(start_s, end_s), end_s])
        total = sum(
            (self._flow_through(first, last) for first, last in times), np.zeros(len(self._gases))
        )
        self._time_s = end_s
        return dict(zip(self._gases, (total / (end_s - start_s)).tolist(), strict=True))

    def _catch_up(self, time_s: float) -> None:
        start_s = max(
            self._time_s, time_s - _FORGOTTEN_EXCHANGES * self._exchange_s(self.faults_at(time_s))
        )
        if start_s < time_s:
            self._flow_through(start_s, time_s)
        self._time_s = time_s

    def _exchange_s(self, faults: Faults) -> float:
        slowed = amount(faults, "slow-response", 1.0) if self._route and self._route.point else 1.0
        return self._instrument.exchange_s(self.cell) * slowed

    def _flow_through(self, start_s: float, end_s: float) -> Floats:
        """Bring the cell's contents to `end_s`, and return their integral over time."""
        before, route = self._contents[self.cell.id], self._route
        if route is None:
            return before * (end_s - start_s)
        faults = self.faults_at(start_s)
        tau_s = self._exchange_s(faults)
        steady, gain = self._inlet(route, faults)
        entered = steady * (end_s - start_s)
        after = steady + (before - steady) * math.exp((start_s - end_s) / tau_s)
        if route.point:
            duct_gain = gain[: len(GASES)] / self._fab.total_slm(route.point)
            for first, last, slm in self._fab.pulses(route.point, start_s, end_s):
                fractions = duct_gain * slm
                entered[: len(GASES)] += fractions * (last - first)
                after[: len(GASES)] += fractions * (
                    math.exp((last - end_s) / tau_s) - math.exp((first - end_s) / tau_s)
                )
        self._contents[self.cell.id] = after
        return entered - tau_s * (after - before)

    def _inlet(self, route: Route, faults: Faults) -> tuple[Floats, Floats]:
        """The gas that enters the cell is `steady + gain × the duct's`."""
        cylinder = self._cylinders[route.cylinder] if route.cylinder else self._fractions({})
        if route.point is None:
            return cylinder, self._fractions({})
        share, leak = route.share if route.cylinder else 0.0, amount(faults, "leak")
        passed = np.full(len(self._gases), 1 - leak)
        if loss := faults.get("line-loss"):
            passed[np.isin(self._gases, [get_gas(loss.gas).name] if loss.gas else REACTIVE)] *= (
                1 - loss.amount
            )
        extra = faults.get("unknown-gas")
        unknown = self._fractions(
            {get_gas(extra.gas or UNKNOWN_GAS).name: extra.amount} if extra else {}
        )
        steady = passed * (share * cylinder + (1 - share) * unknown) + leak * self._fractions(
            AIR_PPM
        )
        return steady, passed * (1 - share)

    def _fractions(self, ppm: Mapping[str, float]) -> Floats:
        return np.array([1e-6 * ppm.get(gas, 0.0) for gas in self._gases])
