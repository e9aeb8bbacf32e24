"""Live destruction or removal efficiency (DRE), bounded so that idle tools and recipe edges cannot trip it.

Gas takes time to pass a unit and its sample lines, so a plain ratio of two readings is wild at every step of a
recipe. An outlet reading is therefore held against the inlet's readings in a window around it: against their
greatest to raise the alarm, and against their least to clear it.
"""

from collections import deque
from dataclasses import dataclass
from datetime import timedelta
from typing import NamedTuple

from fabtir.gases import GASES
from fabtir.site.alarms import DreLimit
from fabtir_gateway.accounting.abatement import points_around
from fabtir_gateway.alarms.samples import Sample
from fabtir_gateway.alarms.watches import Evidence, Interval, Key, Watches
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
    when: Interval
    rates: dict[str, _Rate]
    sample: Sample


class Removal:
    """One rule at one unit."""

    def __init__(self, gateway: Gateway, watches: Watches, unit: str, rule: DreLimit) -> None:
        self.key = Key("dre", unit, rule.name)
        self._watches, self._rule = watches, rule
        inlets, outlets = points_around(gateway, unit)
        self.points = (*inlets, *outlets) if inlets and outlets else ()
        self._inlets: dict[str, deque[_Flows]] = {point: deque() for point in inlets}
        self._outlet: deque[_Flows] = deque()
        gwp_set = gateway.site.accounting.gwp_set
        usual = [gas.name for gas in GASES if gas.fluorine_atoms and gateway.gases.gwp(gas.name, gwp_set)]
        self._gases = [gas_name(gas) for gas in rule.gases] or usual
        self._memory = timedelta(seconds=gateway.site.alarms.max_age_s + rule.outlet_lag_s + rule.outlet_lead_s)

    def observe(self, sample: Sample) -> None:
        row = sample.row
        if not row.flow_mol_per_s:
            return
        sigmas = _MARGIN_SIGMAS * (_MISFIT_FACTOR * (row.residual_ratio or 1) if "residual" in row.flags else 1)
        rates = {}
        for gas in self._gases:
            if found := sample.ppm(gas):
                ppm, margin = found[0], sigmas * found[1]
                present = ppm > max(self._rule.min_inlet_ppm, 2 * margin)
                rates[gas] = _Rate((ppm - margin) * row.flow_mol_per_s, (ppm + margin) * row.flow_mol_per_s, present)
        recent = self._inlets.get(row.point, self._outlet)
        recent.append(_Flows(sample.when, rates, sample))
        while recent[0].when.end < sample.when.start - self._memory:
            recent.popleft()

    def evaluate(self) -> None:
        """Judge each outlet reading whose window the inlets have passed."""
        lag, lead = timedelta(seconds=self._rule.outlet_lag_s), timedelta(seconds=self._rule.outlet_lead_s)
        while self._outlet:
            window = Interval(self._outlet[0].when.start - lag, self._outlet[0].when.end + lead)
            if not all(recent and recent[-1].when.end >= window.end for recent in self._inlets.values()):
                return
            outlet, inlets = self._outlet.popleft(), []
            for recent in self._inlets.values():
                while recent[0].when.end <= window.start:
                    recent.popleft()
                inlets.append([flows for flows in recent if flows.when.start < window.end])
            if all(_covered_s(inlet, window) >= _MIN_COVERAGE * window.seconds for inlet in inlets):
                self._judge(outlet, inlets)

    def _judge(self, outlet: _Flows, inlets: list[list[_Flows]]) -> None:
        allowed = 1 - self._rule.below
        passing: dict[str, float] = {}  # gas -> the least share that gets through
        removed: set[str] = set()
        for gas, out in outlet.rates.items():
            if not all(gas in flows.rates for inlet in inlets for flows in inlet):
                continue
            rates = [[flows.rates[gas] for flows in inlet] for inlet in inlets]
            if any(rate.present for inlet in rates for rate in inlet):
                passing[gas] = out.least / sum(max(0, *(rate.most for rate in inlet)) for inlet in rates)
            least_in = sum(min(rate.least for rate in inlet) for inlet in rates)
            steady = any(all(rate.present for rate in inlet) for inlet in rates)
            if steady and out.most < allowed * (1 - self._rule.hysteresis) * least_in:
                removed.add(gas)
        worst = max(passing, key=passing.__getitem__, default=None)
        watch = self._watches.by_key.get(self.key)
        if worst and passing[worst] > allowed:
            dre, below = 1 - passing[worst], self._rule.below
            words = f"at most {100 * dre:.0f} %" if dre > 0 else "none"
            message = f"{self.key.subject} removes {words} of the {worst}; the limit is {100 * below:g} %"
            evidence = Evidence(message, worst, dre, below, **outlet.sample.source)
            self._watches.bad(self.key, self._rule, outlet.when, evidence)
        elif watch and watch.evidence.gas in removed:  # a step of the recipe without that gas proves nothing
            self._watches.good(self.key, self._rule, outlet.when)


def _covered_s(inlet: list[_Flows], window: Interval) -> float:
    return sum(Interval(max(f.when.start, window.start), min(f.when.end, window.end)).seconds for f in inlet)
