"""The simulated fab: what each duct carries, as a pure function of the site, the seed, the time and the faults."""

import contextlib
import hashlib
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import pairwise
from typing import ClassVar, NamedTuple
from weakref import WeakValueDictionary

import numpy as np

from fabtir.config import tomlfile
from fabtir.errors import InputError
from fabtir.flow import Flow
from fabtir.gases import get_gas
from fabtir.site import Site
from fabtir.site.ducting import Point, Tool
from fabtir.site.faults import Fault
from fabtir.site.instrument import Instrument
from fabtir.spectroscopy.data import Floats
from fabtir.text.wording import one_of
from fabtir_acquirer.simulator.faults import History
from fabtir_acquirer.simulator.options import SimulatorOptions
from fabtir_acquirer.simulator.recipes import (
    AIR_PPM,
    DESTRUCTION,
    GASES,
    RECIPES,
    Recipe,
    RecipeName,
)

_MOLAR_VOLUME_L = 22.41396954  # of an ideal gas at 0 °C and 1 atm
_TOOL_SLM = 50.0  # the pump's nitrogen purge
_ABATEMENT_DILUTION = 10.0
_STACK_SLM = 200_000.0
_LEAST_SLM = 5.0
_IDLE_SHARE = 0.1  # of a tool's time slots
_FEED_SPREAD = 0.05


def vector(values: Mapping[str, float]) -> Floats:
    return np.array([values.get(gas, 0.0) for gas in GASES], float)


_DESTRUCTION = vector(DESTRUCTION)
_AIR = 1e-6 * vector(AIR_PPM)
_EXHAUST_SLM = {
    name: [vector(step.exhaust_sccm) / 1000 for step in r.steps] for name, r in RECIPES.items()
}


class Pulse(NamedTuple):
    """A steady flow of each of `GASES`, between two POSIX times. A duct carries the sum of its pulses."""

    start_s: float
    end_s: float
    slm: Floats


@dataclass(frozen=True)
class Run:
    """One wafer or one clean, and the gas that the tool was fed for it."""

    id: str
    tool: str
    recipe: RecipeName
    process: str
    start: datetime
    end: datetime
    feed_kg: dict[str, float]


class Fab:
    _shared: ClassVar[WeakValueDictionary[int, "Fab"]] = WeakValueDictionary()

    @classmethod
    def of(cls, site: Site) -> "Fab":
        """The one that this site's simulated instruments measure, so that a failure set on one is seen by all."""
        return cls._shared.get(id(site)) or cls._shared.setdefault(id(site), cls(site))

    def __init__(self, site: Site) -> None:
        self._site = site
        self._points = {point.id: point for point in site.points}
        self._tools = {tool.id: tool for tool in site.tools}
        self._stack_of = {unit.id: unit.stack for unit in site.abatements}
        names: list[RecipeName] = [name for name in RECIPES if name != "idle"]
        self._recipes = {
            tool.id: names[number % len(names)] for number, tool in enumerate(site.tools)
        }
        self.failures = History()
        simulated = [instrument for instrument in site.instruments if instrument.simulated]
        self._seed = 0
        for instrument in reversed(simulated):  # so that the first has the last word
            with contextlib.suppress(InputError):  # each instrument reports its own mistakes
                self._configure(instrument)

    def check(self, points: tuple[str, ...], options: SimulatorOptions) -> None:
        for tool in (tool for tool in options.recipes if tool not in self._tools):
            raise InputError(
                f"driver.recipes names the tool {tool!r}; {one_of(tool, list(self._tools))}"
            )
        for point in points:
            flow = self._points[point].flow
            if flow and (flow.basis == "dry" or self.total_slm(point) < _LEAST_SLM):
                raise InputError(
                    f"the flow of {point!r} must be wet and at least {_LEAST_SLM:g} slm to be simulated"
                )

    def true_mass_kg(self, point: str, start: datetime, end: datetime) -> dict[str, float]:
        """What the duct carried past the point, whether or not anything measured it."""
        litres = np.zeros(len(GASES))
        for pulse in self.pulses(point, start.timestamp(), end.timestamp()):
            litres += pulse.slm * (pulse.end_s - pulse.start_s) / 60
        return {
            gas: _kilograms(gas, volume)
            for gas, volume in zip(GASES, litres.tolist(), strict=True)
            if volume
        }

    def runs(self, tool: str, start: datetime, end: datetime) -> list[Run]:
        """The tool's runs that end after `start` and by `end`."""
        name = self._recipes[tool]
        recipe, runs = RECIPES[name], []
        for slot, start_s, scale in self._slots(tool, recipe, start.timestamp(), end.timestamp()):
            times = [
                datetime.fromtimestamp(time_s, UTC) for time_s in (start_s, start_s + recipe.run_s)
            ]
            if start < times[1] <= end:
                feed_kg: dict[str, float] = {}
                for step in recipe.steps:
                    for gas, sccm in step.feed_sccm.items():
                        feed_kg[gas] = feed_kg.get(gas, 0.0) + _kilograms(
                            gas, scale * sccm * step.seconds / 60_000
                        )
                runs.append(
                    Run(
                        f"{tool[:48]}-{slot}",
                        tool,
                        name,
                        recipe.process,
                        times[0],
                        times[1],
                        feed_kg,
                    )
                )
        return runs

    def pulses(self, point_id: str, start_s: float, end_s: float) -> Iterator[Pulse]:
        point = self._points[point_id]
        treated = point.stack is not None or point.side == "outlet"
        tools = self._feeders(point)
        for tool in tools:
            for pulse in self._exhaust(tool.id, start_s, end_s):
                yield from (
                    self._abated(pulse, tool.abatement) if treated and tool.abatement else (pulse,)
                )
        if treated and start_s < end_s:  # the rest of the flow is air
            yield Pulse(
                start_s, end_s, _AIR * max(self.total_slm(point_id) - _TOOL_SLM * len(tools), 0.0)
            )

    def total_slm(self, point_id: str) -> float:
        """The point's flow at 0 °C and 1 atm: the site file's, or else a usual one."""
        point = self._points[point_id]
        if point.flow:
            return _normal_slm(point.flow)
        inflow = _TOOL_SLM * max(len(self._feeders(point)), 1)
        if point.stack:
            return max(_STACK_SLM, 2 * _ABATEMENT_DILUTION * inflow)
        return inflow * _ABATEMENT_DILUTION if point.side == "outlet" else inflow

    def flow_slm(self, point_id: str) -> float:
        """As a flow meter at the point reads, in the point's own standard litres."""
        flow = self._points[point_id].flow
        return flow.slm if flow else self.total_slm(point_id)

    def abatement_up(self, point_id: str, time_s: float) -> bool | None:
        point = self._points[point_id]
        unit = self._tools[point.tool].abatement if point.tool else point.abatement
        return None if unit is None else not self._untreated(unit, time_s)

    def units(self, points: tuple[str, ...], named: str | None = None) -> list[str]:
        """The abatement unit that is named, or else those that treat the gas at these points."""
        if named is not None and named not in self._stack_of:
            raise InputError(
                f"no abatement unit is called {named!r}; {one_of(named, list(self._stack_of))}"
            )
        tools = (tool for point in points for tool in self._feeders(self._points[point]))
        return [named] if named else sorted({tool.abatement for tool in tools if tool.abatement})

    def fail(self, fault: Fault, units: list[str], now: datetime) -> None:
        self.repair(units, now)
        self.failures.faults += [_of_unit(fault, unit) for unit in units]

    def repair(self, units: list[str], now: datetime) -> None:
        self.failures.end(now, lambda fault: fault.abatement in units)

    def _configure(self, instrument: Instrument) -> None:
        keys = {key: value for key, value in instrument.driver.items() if key != "kind"}
        options = tomlfile.validate(SimulatorOptions, keys, instrument.id)
        self._seed = options.seed
        self._recipes.update(options.recipes)
        for fault in (fault for fault in options.faults if fault.kind == "abatement-failure"):
            self.failures.faults += [
                _of_unit(fault, unit) for unit in self.units(instrument.points, fault.abatement)
            ]

    def _feeders(self, point: Point) -> list[Tool]:
        if point.tool:
            return [self._tools[point.tool]]
        if point.abatement:
            return [tool for tool in self._site.tools if tool.abatement == point.abatement]
        return [
            t
            for t in self._site.tools
            if (t.stack or self._stack_of.get(t.abatement or "")) == point.stack
        ]

    def _slots(
        self, tool: str, recipe: Recipe, start_s: float, end_s: float
    ) -> Iterator[tuple[int, float, float]]:
        """Number, start and scale of each run that may touch the interval. Time is cut into slots of one run each."""
        period_s = recipe.run_s + recipe.idle_s
        offset_s = math.floor(self._uniform(tool, "phase") * period_s)
        for slot in range(
            math.floor((start_s - offset_s) / period_s),
            math.floor((end_s - offset_s) / period_s) + 1,
        ):
            if recipe.steps and self._uniform(tool, slot, "idle") >= _IDLE_SHARE:
                yield (
                    slot,
                    offset_s + slot * period_s,
                    1 + _FEED_SPREAD * (2 * self._uniform(tool, slot) - 1),
                )

    def _exhaust(self, tool: str, start_s: float, end_s: float) -> Iterator[Pulse]:
        name = self._recipes[tool]
        for _, time_s, scale in self._slots(tool, RECIPES[name], start_s, end_s):
            for step, slm in zip(RECIPES[name].steps, _EXHAUST_SLM[name], strict=True):
                first, last = max(time_s, start_s), min(time_s + step.seconds, end_s)
                if first < last:
                    yield Pulse(first, last, scale * slm)
                time_s += step.seconds

    def _abated(self, pulse: Pulse, unit: str) -> Iterator[Pulse]:
        for first, last in pairwise(
            [pulse.start_s, *self.failures.changes(pulse.start_s, pulse.end_s), pulse.end_s]
        ):
            yield Pulse(
                first, last, pulse.slm * (1 - _DESTRUCTION * (1 - self._untreated(unit, first)))
            )

    def _untreated(self, unit: str, time_s: float) -> float:
        return max(
            (fault.amount for fault in self.failures.at(time_s) if fault.abatement == unit),
            default=0.0,
        )

    def _uniform(self, *key: object) -> float:
        digest = hashlib.blake2b(repr((self._seed, *key)).encode(), digest_size=6).digest()
        return int.from_bytes(digest) / 2**48


def _of_unit(fault: Fault, unit: str) -> Fault:
    return fault.model_copy(update={"abatement": unit})


def _normal_slm(flow: Flow) -> float:
    return (
        flow.slm * (flow.standard_pressure_kpa / 101.325) * (273.15 / flow.standard_temperature_k)
    )


def _kilograms(gas: str, normal_litres: float) -> float:
    return normal_litres / _MOLAR_VOLUME_L * get_gas(gas).molar_mass_g_per_mol / 1000
