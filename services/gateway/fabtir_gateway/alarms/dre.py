"""Live destruction or removal efficiency (DRE), bounded so that idle tools and recipe edges cannot trip it.

Gas takes time to pass a unit and its sample lines, so a plain ratio of two readings is wild at every step of a
recipe. An outlet reading is therefore held against the inlet's readings in a window around it: against their
greatest to raise the alarm, and against their least to clear it.
"""

from collections import deque
from dataclasses import dataclass, field
from datetime import timedelta
from typing import NamedTuple

from fabtir.gases import GASES
from fabtir.site.alarms import DreLimit
from fabtir_gateway.accounting.abatement import points_around
from fabtir_gateway.alarms.samples import Sample
from fabtir_gateway.alarms.watches import AlarmEvidence, ObservedPeriod, Watches, WatchKey
from fabtir_gateway.context import Gateway
from fabtir_gateway.gases import gas_name

_MARGIN_SIGMAS = 5.0
_MISFIT_FACTOR = 10.0  # a residual that is not noise does not average down over a band's points
_MIN_COVERAGE = 0.8  # of the window, by each inlet


class _Rate(NamedTuple):
    """The bounds of a gas's flow, in µmol/s."""

    least: float
    most: float
    present: bool  # enough of it for a ratio to mean something


@dataclass(frozen=True)
class _Flows:
    when: ObservedPeriod
    rates: dict[str, _Rate]
    sample: Sample


@dataclass
class _Inlet:
    recent: deque[_Flows] = field(default_factory=deque)
    peaks: dict[str, float] = field(
        default_factory=dict
    )  # of each gas, since a run of it was first seen to begin

    def add(self, flows: _Flows) -> None:
        unbroken = (
            self.recent
            and ObservedPeriod(self.recent[-1].when.end, flows.when.start).seconds
            < flows.when.seconds
        )
        before = self.recent[-1].rates if unbroken else {}
        for gas, rate in flows.rates.items():
            if gas in self.peaks or (rate.present and gas in before and not before[gas].present):
                self.peaks[gas] = max(self.peaks.get(gas, 0.0), rate.most)
        self.recent.append(flows)

    def bounds(self, window: ObservedPeriod) -> dict[str, _Rate]:
        """For each gas that can be judged, the least and the most that may have entered during the window."""
        while self.recent[0].when.end <= window.start:
            self.recent.popleft()
        seen = [flows for flows in self.recent if flows.when.start < window.end]
        covered_s = sum(
            ObservedPeriod(max(f.when.start, window.start), min(f.when.end, window.end)).seconds
            for f in seen
        )
        bounds = {}
        for gas in seen[0].rates if seen else ():
            rates = [flows.rates[gas] for flows in seen if gas in flows.rates]
            most, present = (
                max(0.0, *(rate.most for rate in rates)),
                any(rate.present for rate in rates),
            )
            if len(rates) == len(seen) and covered_s >= _MIN_COVERAGE * window.seconds:
                bounds[gas] = _Rate(
                    min(rate.least if rate.present else 0.0 for rate in rates), most, present
                )
            elif (
                gas in self.peaks
            ):  # a gap, as for a check, may hide anything that has been seen before
                bounds[gas] = _Rate(0.0, max(most, self.peaks[gas]), present)
        return bounds


class Removal:
    """One rule at one unit."""

    def __init__(self, gateway: Gateway, watches: Watches, unit: str, rule: DreLimit) -> None:
        self.key = WatchKey("dre", unit, rule.name)
        self._watches, self._rule = watches, rule
        inlets, outlets = points_around(gateway, unit)
        self.points = (*inlets, *outlets) if inlets and outlets else ()
        self._inlets = {point: _Inlet() for point in inlets}
        self._outlet: deque[_Flows] = deque()
        gwp_set = gateway.site.accounting.gwp_set
        usual = [
            gas.name for gas in GASES if gas.fluorine_atoms and gateway.gases.gwp(gas.name, gwp_set)
        ]
        self._gases = [gas_name(gas) for gas in rule.gases] or usual
        self._memory = timedelta(
            seconds=gateway.site.alarms.max_age_s + rule.outlet_lag_s + rule.outlet_lead_s
        )

    def observe(self, sample: Sample) -> None:
        row = sample.row
        if not row.flow_mol_per_s:
            return
        sigmas = _MARGIN_SIGMAS * (
            _MISFIT_FACTOR * (row.residual_ratio or 1) if "residual" in row.flags else 1
        )
        rates = {}
        for gas in self._gases:
            if found := sample.ppm(gas):
                ppm, margin = found[0], sigmas * found[1]
                present = ppm > max(self._rule.min_inlet_ppm, 2 * margin)
                rates[gas] = _Rate(
                    (ppm - margin) * row.flow_mol_per_s,
                    (ppm + margin) * row.flow_mol_per_s,
                    present,
                )
        inlet = self._inlets.get(row.point)
        add, recent = (inlet.add, inlet.recent) if inlet else (self._outlet.append, self._outlet)
        add(_Flows(sample.when, rates, sample))
        while recent[0].when.end < sample.when.start - self._memory:
            recent.popleft()

    def evaluate(self) -> None:
        """Judge each outlet reading whose window the inlets have passed."""
        lag, lead = (
            timedelta(seconds=self._rule.outlet_lag_s),
            timedelta(seconds=self._rule.outlet_lead_s),
        )
        while self._outlet:
            window = ObservedPeriod(
                self._outlet[0].when.start - lag, self._outlet[0].when.end + lead
            )
            if not all(
                inlet.recent and inlet.recent[-1].when.end >= window.end
                for inlet in self._inlets.values()
            ):
                return
            self._judge(
                self._outlet.popleft(), [inlet.bounds(window) for inlet in self._inlets.values()]
            )

    def _judge(self, outlet: _Flows, inlets: list[dict[str, _Rate]]) -> None:
        allowed = 1 - self._rule.below
        passing: dict[str, float] = {}  # gas -> the least share that gets through
        removed: set[str] = set()
        for gas, out in outlet.rates.items():
            rates = [inlet[gas] for inlet in inlets if gas in inlet]
            if len(rates) == len(inlets) and any(rate.present for rate in rates):
                passing[gas] = out.least / sum(rate.most for rate in rates)
                if max(out.most, 0.0) < allowed * (1 - self._rule.hysteresis) * sum(
                    rate.least for rate in rates
                ):
                    removed.add(gas)
        worst = max(passing, key=passing.__getitem__, default=None)
        watch = self._watches.by_key.get(self.key)
        if worst and passing[worst] > allowed:
            dre, below = 1 - passing[worst], self._rule.below
            words = f"at most {100 * dre:.0f} %" if dre > 0 else "none"
            message = (
                f"{self.key.subject} removes {words} of the {worst}; the limit is {100 * below:g} %"
            )
            evidence = AlarmEvidence(message, worst, dre, below, **outlet.sample.source)
            self._watches.bad(self.key, self._rule, outlet.when, evidence)
        elif (
            watch and watch.evidence.gas in removed
        ):  # a step of the recipe without that gas proves nothing
            self._watches.good(self.key, self._rule, outlet.when)
