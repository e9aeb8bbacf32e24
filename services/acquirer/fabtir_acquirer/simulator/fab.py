"""The simulated fab.

What each duct carries is a pure function of the site, the seed, the time and the faults. Times in
seconds are POSIX times.
"""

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

# The fab's litres are of an ideal gas at 0 °C and 1 atm.
_NORMAL_TEMPERATURE_K = 273.15
_NORMAL_PRESSURE_KPA = 101.325
_MOLAR_VOLUME_L = 22.41396954

# Plausible flows, for a point that states none.
_TOOL_SLM = 50.0  # the pump's nitrogen purge
_ABATEMENT_DILUTION = 10.0  # a unit's outflow over its inflow
_STACK_DILUTION = 2 * _ABATEMENT_DILUTION  # so that a stack carries more than its units let out
_STACK_SLM = 200_000.0  # at least
_LEAST_SLM = 5.0  # a recipe emits under 1 slm, which must stay a small part of the flow

_IDLE_SHARE = 0.1  # of a tool's time slots, so that its runs are not strictly periodic
_FEED_SPREAD = 0.05  # a run's flows are within this share of its recipe's
_RUN_ID_TOOL_CHARACTERS = 48  # leaves room in an id for the slot's number
_RANDOM_BYTES = 6  # a float holds this many exactly


def vector(values: Mapping[str, float]) -> Floats:
    """Put values in the order of `GASES`, with 0 for a gas that has none."""
    return np.array([values.get(gas, 0.0) for gas in GASES], float)


_DESTRUCTION = vector(DESTRUCTION)
_AIR_FRACTIONS = 1e-6 * vector(AIR_PPM)
_EXHAUST_SLM = {
    name: [vector(step.exhaust_sccm) / 1000 for step in recipe.steps]
    for name, recipe in RECIPES.items()
}


class Pulse(NamedTuple):
    """A steady flow of each of `GASES`, between two times. A duct carries the sum of its pulses."""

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


class _Slot(NamedTuple):
    """One run's place in a tool's time, and its flows over its recipe's."""

    number: int
    start_s: float
    scale: float


class Fab:
    """A site's tools, abatement units and stacks at work: the truth that the simulator measures."""

    _shared: ClassVar[WeakValueDictionary[int, "Fab"]] = WeakValueDictionary()

    @classmethod
    def of(cls, site: Site) -> "Fab":
        """Give the fab that this site's simulated instruments measure.

        They share it, so that an abatement failure that is set on one is seen by all.
        """
        fab = cls._shared.get(id(site))
        if fab is None:
            fab = cls._shared.setdefault(id(site), cls(site))
        return fab

    def __init__(self, site: Site) -> None:
        self._site = site
        self._points = {point.id: point for point in site.points}
        self._tools = {tool.id: tool for tool in site.tools}
        self._stack_of = {unit.id: unit.stack for unit in site.abatements}
        # Tools take the recipes in turn, unless an instrument names theirs.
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
        self._configured_failures = list(self.failures.faults)

    def inherit(self, earlier: "Fab") -> None:
        """Keep what commands did to the failures, unless the site file's own have changed."""
        if self._configured_failures == earlier._configured_failures:
            self.failures = earlier.failures

    def check(self, points: tuple[str, ...], options: SimulatorOptions) -> None:
        """Raise `InputError` unless an instrument with these points and options can be run."""
        for tool in options.recipes:
            if tool not in self._tools:
                raise InputError(
                    f"driver.recipes names the tool {tool!r}; {one_of(tool, list(self._tools))}"
                )
        for point in points:
            flow = self._points[point].flow
            if flow and (flow.basis == "dry" or self.total_slm(point) < _LEAST_SLM):
                raise InputError(
                    f"the flow of {point!r} must be wet and at least {_LEAST_SLM:g} slm "
                    "to be simulated"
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
        recipe = RECIPES[name]
        runs = []
        for slot in self._slots(tool, recipe, start.timestamp(), end.timestamp()):
            run_start = datetime.fromtimestamp(slot.start_s, UTC)
            run_end = datetime.fromtimestamp(slot.start_s + recipe.run_s, UTC)
            if start < run_end <= end:
                run_id = f"{tool[:_RUN_ID_TOOL_CHARACTERS]}-{slot.number}"
                feed_kg = _feed_kg(recipe, slot.scale)
                runs.append(Run(run_id, tool, name, recipe.process, run_start, run_end, feed_kg))
        return runs

    def pulses(self, point_id: str, start_s: float, end_s: float) -> Iterator[Pulse]:
        """Give all that the duct carries past a point, cut to the interval."""
        point = self._points[point_id]
        downstream = point.stack is not None or point.side == "outlet"
        tools = self._feeders(point)
        for tool in tools:
            for pulse in self._exhaust(tool.id, start_s, end_s):
                if downstream and tool.abatement:
                    yield from self._abated(pulse, tool.abatement)
                else:
                    yield pulse
        if downstream and start_s < end_s:  # the rest of the flow is air
            air_slm = max(self.total_slm(point_id) - _TOOL_SLM * len(tools), 0.0)
            yield Pulse(start_s, end_s, _AIR_FRACTIONS * air_slm)

    def total_slm(self, point_id: str) -> float:
        """The point's flow at 0 °C and 1 atm: the site file's, or else a usual one."""
        point = self._points[point_id]
        if point.flow:
            return _normal_slm(point.flow.to_flow())
        inflow_slm = _TOOL_SLM * max(len(self._feeders(point)), 1)
        if point.stack:
            return max(_STACK_SLM, _STACK_DILUTION * inflow_slm)
        if point.side == "outlet":
            return inflow_slm * _ABATEMENT_DILUTION
        return inflow_slm

    def flow_slm(self, point_id: str) -> float:
        """As a flow meter at the point reads, in the point's own standard litres."""
        flow = self._points[point_id].flow
        return flow.to_flow().slm if flow else self.total_slm(point_id)

    def abatement_up(self, point_id: str, time_s: float) -> bool | None:
        """Whether the point's abatement unit works in full. `None` if it has none."""
        point = self._points[point_id]
        unit = self._tools[point.tool].abatement if point.tool else point.abatement
        if unit is None:
            return None
        return self._untreated_share(unit, time_s) == 0

    def units(self, points: tuple[str, ...], named: str | None = None) -> list[str]:
        """The abatement unit that is named, or else those that treat the gas at these points."""
        if named is not None and named not in self._stack_of:
            raise InputError(
                f"no abatement unit is called {named!r}; {one_of(named, list(self._stack_of))}"
            )
        if named:
            return [named]
        units: set[str] = set()
        for point in points:
            tools = self._feeders(self._points[point])
            units.update(tool.abatement for tool in tools if tool.abatement)
        return sorted(units)

    def fail(self, fault: Fault, units: list[str], now: datetime) -> None:
        """Give these abatement units a failure, in place of any that they have."""
        self.repair(units, now)
        self._add_failure(fault, units)

    def repair(self, units: list[str], now: datetime) -> None:
        """End the failures of these abatement units."""
        self.failures.end(now, lambda fault: fault.abatement in units)

    def _add_failure(self, fault: Fault, units: list[str]) -> None:
        self.failures.faults += [fault.model_copy(update={"abatement": unit}) for unit in units]

    def _configure(self, instrument: Instrument) -> None:
        """Take the seed, the recipes and the abatement failures from an instrument's options."""
        keys = {key: value for key, value in instrument.driver.items() if key != "kind"}
        options = tomlfile.validate(SimulatorOptions, keys, instrument.id)
        self._seed = options.seed
        self._recipes.update(options.recipes)
        for fault in options.faults:
            if fault.kind == "abatement-failure":
                self._add_failure(fault, self.units(instrument.points, fault.abatement))

    def _feeders(self, point: Point) -> list[Tool]:
        """The tools whose exhaust passes the point."""
        if point.tool:
            return [self._tools[point.tool]]
        if point.abatement:
            return [tool for tool in self._site.tools if tool.abatement == point.abatement]
        return [tool for tool in self._site.tools if self._stack(tool) == point.stack]

    def _stack(self, tool: Tool) -> str | None:
        return tool.stack or self._stack_of.get(tool.abatement or "")

    def _slots(self, tool: str, recipe: Recipe, start_s: float, end_s: float) -> Iterator[_Slot]:
        """Give each run that may touch the interval. Time is cut into slots of one run each."""
        period_s = recipe.run_s + recipe.idle_s
        offset_s = math.floor(self._uniform(tool, "phase") * period_s)
        first = math.floor((start_s - offset_s) / period_s)
        last = math.floor((end_s - offset_s) / period_s)
        for number in range(first, last + 1):
            if recipe.steps and self._uniform(tool, number, "idle") >= _IDLE_SHARE:
                scale = 1 + _FEED_SPREAD * (2 * self._uniform(tool, number) - 1)
                yield _Slot(number, offset_s + number * period_s, scale)

    def _exhaust(self, tool: str, start_s: float, end_s: float) -> Iterator[Pulse]:
        name = self._recipes[tool]
        recipe = RECIPES[name]
        for slot in self._slots(tool, recipe, start_s, end_s):
            step_start_s = slot.start_s
            for step, slm in zip(recipe.steps, _EXHAUST_SLM[name], strict=True):
                first_s = max(step_start_s, start_s)
                last_s = min(step_start_s + step.seconds, end_s)
                if first_s < last_s:
                    yield Pulse(first_s, last_s, slot.scale * slm)
                step_start_s += step.seconds

    def _abated(self, pulse: Pulse, unit: str) -> Iterator[Pulse]:
        """Give what is left of a pulse after a unit, cut wherever a failure begins or ends."""
        changes_s = self.failures.changes(pulse.start_s, pulse.end_s)
        for first_s, last_s in pairwise([pulse.start_s, *changes_s, pulse.end_s]):
            treated_share = 1 - self._untreated_share(unit, first_s)
            yield Pulse(first_s, last_s, pulse.slm * (1 - _DESTRUCTION * treated_share))

    def _untreated_share(self, unit: str, time_s: float) -> float:
        shares = [fault.amount for fault in self.failures.at(time_s) if fault.abatement == unit]
        return max(shares, default=0.0)

    def _uniform(self, *key: object) -> float:
        """A random number in [0, 1) that depends only on the seed and the key."""
        text = repr((self._seed, *key))
        digest = hashlib.blake2b(text.encode(), digest_size=_RANDOM_BYTES).digest()
        return int.from_bytes(digest) / (1 << 8 * _RANDOM_BYTES)


def _feed_kg(recipe: Recipe, scale: float) -> dict[str, float]:
    feed_kg: dict[str, float] = {}
    for step in recipe.steps:
        for gas, sccm in step.feed_sccm.items():
            litres = scale * sccm * step.seconds / 60_000  # 60 s a minute, 1000 cm³ a litre
            feed_kg[gas] = feed_kg.get(gas, 0.0) + _kilograms(gas, litres)
    return feed_kg


def _normal_slm(flow: Flow) -> float:
    pressure_ratio = flow.standard_pressure_kpa / _NORMAL_PRESSURE_KPA
    temperature_ratio = _NORMAL_TEMPERATURE_K / flow.standard_temperature_k
    return flow.slm * pressure_ratio * temperature_ratio


def _kilograms(gas: str, normal_litres: float) -> float:
    return normal_litres / _MOLAR_VOLUME_L * get_gas(gas).molar_mass_g_per_mol / 1000
