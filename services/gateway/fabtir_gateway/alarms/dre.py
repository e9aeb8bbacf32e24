"""Live destruction or removal efficiency (DRE), bounded so that idling and steps cannot trip it.

DRE is 1 − out / in, in moles a second. Gas takes time to pass a unit and its sample lines, so a
plain ratio of two readings is wild at every step of a recipe. Each outlet reading is therefore held
against the inlets' readings in a window, from `outlet_lag_s` before it to `outlet_lead_s` after:

    raise   if  least out / most in  >  1 − below                        for any gas
    clear   if  most out / least in  <  (1 − below) × (1 − hysteresis)   for the alarm's gas

"Least" and "most" allow for each reading's uncertainty, and at the inlets for all that the window
holds. Several inlets are added up. A gas that is present at none of them is not judged, so an idle
tool proves nothing either way.

Doubtful readings have wide bounds, which can hide a failure. If the first inequality would hold
with each of them at its other bound, the alarm `unjudged` says so. See docs/alarms.md.
"""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import timedelta
from typing import NamedTuple

from fabtir.gases import GASES
from fabtir.site.alarms import DreLimit
from fabtir_gateway.accounting.abatement import points_around
from fabtir_gateway.alarms.samples import Level, Sample
from fabtir_gateway.alarms.watches import AlarmEvidence, ObservedPeriod, Watches, WatchKey
from fabtir_gateway.context import Gateway
from fabtir_gateway.gases import gas_name

_PRESENT_MARGINS = 2  # a gas is present only if its margin is less than half of it
# Of the window, by each inlet. Less than all allows for the pauses between scans.
_MIN_COVERAGE = 0.8
# A gas that warms less than CO2 is not what a unit is for, and a unit makes some, such as COF2.
_LEAST_GWP = 1.0


class _Rate(NamedTuple):
    """The bounds of a gas's flow, in µmol/s."""

    least: float
    most: float
    present: bool  # enough of it for a ratio to mean something
    # For an inlet: `most` if the readings are sound, and else how low that might have been.
    most_if_sound: float
    doubt: str | None = None  # why the bounds are wide, in words that follow a colon


class _Passage(NamedTuple):
    """One gas on its way through a unit: an outlet reading, and the inlets' bounds around it."""

    entering: _Rate
    leaving: _Rate

    @property
    def doubt(self) -> str | None:
        return self.leaving.doubt or self.entering.doubt

    def may_hide(self, share_through: float) -> bool:
        """Whether sound readings might have shown that more than this share gets through."""
        entering, leaving = self
        may_enter = entering.present or entering.most > entering.most_if_sound
        least_if_sound = leaving.most if leaving.doubt else leaving.least
        is_over = least_if_sound > share_through * entering.most_if_sound
        return self.doubt is not None and may_enter and is_over


@dataclass(frozen=True)
class _Flows:
    """One sample, as a rate for each gas."""

    when: ObservedPeriod
    rates: dict[str, _Rate]
    sample: Sample


@dataclass
class _Inlet:
    """An inlet's recent readings, and the most that it has shown of each gas.

    A gas has a peak only from when it was first seen to arrive. A run that was joined part way may
    have begun with a burst, far above anything that was read.
    """

    recent: deque[_Flows] = field(default_factory=deque)
    peaks: dict[str, float] = field(default_factory=dict)

    def add(self, flows: _Flows) -> None:
        before = self._rates_just_before(flows.when)
        for gas, rate in flows.rates.items():
            was_absent = gas in before and not (before[gas].present or before[gas].doubt)
            if (rate.present and was_absent) or gas in self.peaks:
                # A doubtful reading's `most` would widen the bounds of every later gap.
                self.peaks[gas] = max(self.peaks.get(gas, 0.0), rate.most_if_sound)
        self.recent.append(flows)

    def _rates_just_before(self, when: ObservedPeriod) -> dict[str, _Rate]:
        """The last reading's rates, unless a whole scan would fit between it and this one."""
        if not self.recent:
            return {}
        last = self.recent[-1]
        pause = ObservedPeriod(last.when.end, when.start)
        return last.rates if pause.seconds < when.seconds else {}

    def has_passed(self, window: ObservedPeriod) -> bool:
        return bool(self.recent) and self.recent[-1].when.end >= window.end

    def bounds(self, window: ObservedPeriod) -> dict[str, _Rate]:
        """The least and the most of each gas that may have entered during the window.

        - Read throughout: the extremes of its readings. One without the gas counts as zero.
        - With a gap, as for a check: from zero to its peak, since the gap may hide as much.
        - With a gap, and no peak yet: it cannot be judged, and is left out.

        Windows come in order of time, so readings from before this one are forgotten.
        """
        while self.recent[0].when.end <= window.start:
            self.recent.popleft()
        inside = [flows for flows in self.recent if flows.when.start < window.end]
        if not inside:
            return {}
        covered_s = sum(_overlap_s(flows.when, window) for flows in inside)
        covered = covered_s >= _MIN_COVERAGE * window.seconds

        bounds = {}
        for gas in inside[0].rates:
            rates = [flows.rates[gas] for flows in inside if gas in flows.rates]
            most = max(0.0, *(rate.most for rate in rates))
            present = any(rate.present for rate in rates)
            if_sound = max(0.0, *(rate.most_if_sound for rate in rates))
            doubt = _first_doubt(rates)
            if covered and len(rates) == len(inside):
                least = min(rate.least if rate.present else 0.0 for rate in rates)
                bounds[gas] = _Rate(least, most, present, if_sound, doubt)
            elif gas in self.peaks:
                peak = self.peaks[gas]
                bounds[gas] = _Rate(0.0, max(most, peak), present, max(if_sound, peak), doubt)
        return bounds


class Removal:
    """One DRE rule at one unit. Give `observe` the samples of its `points`, and then `evaluate`.

    A unit that lacks an inlet or an outlet has no `points`.
    """

    def __init__(self, gateway: Gateway, watches: Watches, unit: str, rule: DreLimit) -> None:
        inlets, outlets = points_around(gateway, unit)
        self.key = WatchKey("dre", unit, rule.name)
        self.points = (*inlets, *outlets) if inlets and outlets else ()
        self._watches = watches
        self._rule = rule
        self._unjudged_rule = gateway.site.alarms.unjudged
        self._gases = [gas_name(gas) for gas in rule.gases] or _fluorinated_with_gwp(gateway)
        self._inlets = {point: _Inlet() for point in inlets}
        self._outlet: deque[_Flows] = deque()  # readings that wait to be judged
        # One side's readings may come this much later than those that they are held against.
        memory_s = gateway.site.alarms.max_age_s + rule.outlet_lag_s + rule.outlet_lead_s
        self._memory = timedelta(seconds=memory_s)

    def observe(self, sample: Sample) -> None:
        """Keep a sample of an inlet or of the outlet. One without a flow is of no use."""
        flow_mol_per_s = sample.row.flow_mol_per_s
        if not flow_mol_per_s:
            return
        flows = _Flows(sample.when, self._rates(sample, flow_mol_per_s), sample)
        inlet = self._inlets.get(sample.row.point)
        if inlet is None:
            self._outlet.append(flows)
            kept = self._outlet
        else:
            inlet.add(flows)
            kept = inlet.recent
        while kept[0].when.end < sample.when.start - self._memory:
            kept.popleft()

    def _rates(self, sample: Sample, flow_mol_per_s: float) -> dict[str, _Rate]:
        rates = {}
        for gas in self._gases:
            if level := sample.level(gas):
                rates[gas] = self._rate(level, sample.row.point, flow_mol_per_s)
        return rates

    def _rate(self, level: Level, point: str, flow_mol_per_s: float) -> _Rate:
        floor_ppm = self._rule.min_inlet_ppm
        margin_ppm = level.ppm - level.least_ppm
        present = level.ppm > max(floor_ppm, _PRESENT_MARGINS * margin_ppm)
        least = level.least_ppm * flow_mol_per_s
        most = level.most_ppm * flow_mol_per_s
        if level.doubt is None:
            return _Rate(least, most, present, most_if_sound=most)
        return _Rate(
            least,
            most,
            present=present or level.least_ppm > floor_ppm,
            most_if_sound=max(level.least_ppm, floor_ppm) * flow_mol_per_s,
            doubt=f"its readings at {point} are {level.doubt}",
        )

    def evaluate(self) -> None:
        """Judge each outlet reading whose window the inlets have passed."""
        lag = timedelta(seconds=self._rule.outlet_lag_s)
        lead = timedelta(seconds=self._rule.outlet_lead_s)
        inlets = self._inlets.values()
        while self._outlet:
            when = self._outlet[0].when
            window = ObservedPeriod(when.start - lag, when.end + lead)
            if not all(inlet.has_passed(window) for inlet in inlets):
                return
            outlet = self._outlet.popleft()
            bounds = [inlet.bounds(window) for inlet in inlets]
            passages = {
                gas: _Passage(entering, leaving)
                for gas, leaving in outlet.rates.items()
                if (entering := _sum_of_inlets(gas, bounds))
            }
            self._judge(outlet, passages)
            self._judge_doubts(outlet, passages)

    def _judge(self, outlet: _Flows, passages: dict[str, _Passage]) -> None:
        """Apply the two inequalities at the top of this module to one outlet reading."""
        raise_above = 1 - self._rule.below
        clear_below = raise_above * (1 - self._rule.hysteresis)
        least_through: dict[str, float] = {}  # of each gas, the share that surely gets through
        surely_removed: set[str] = set()
        for gas, (entering, leaving) in passages.items():
            if not entering.present:
                continue
            least_through[gas] = max(leaving.least, 0.0) / entering.most
            # Multiplied out, as the least that enters may be zero.
            if max(leaving.most, 0.0) < clear_below * entering.least:
                surely_removed.add(gas)

        worst_gas = max(least_through, key=lambda gas: least_through[gas], default=None)
        watch = self._watches.by_key.get(self.key)
        if worst_gas and least_through[worst_gas] > raise_above:
            evidence = self._evidence(worst_gas, 1 - least_through[worst_gas], outlet.sample)
            self._watches.bad(self.key, self._rule, outlet.when, evidence)
        elif watch and watch.evidence.gas in surely_removed:
            # Only the alarm's own gas clears it: a step of the recipe without it proves nothing.
            self._watches.good(self.key, self._rule, outlet.when)

    def _judge_doubts(self, outlet: _Flows, passages: dict[str, _Passage]) -> None:
        """Say if doubtful readings may hide a failure, unless the unit is known to have failed."""
        key = self.key.unjudged
        raise_above = 1 - self._rule.below
        hidden = [gas for gas, passage in passages.items() if passage.may_hide(raise_above)]
        failure = self._watches.by_key.get(self.key)
        if failure and failure.standing:
            self._watches.good(key, self._unjudged_rule, outlet.when)
        elif hidden:
            gas = max(hidden, key=lambda gas: passages[gas].entering.most_if_sound)
            message = (
                f"the removal of {gas} by {key.subject} cannot be judged: {passages[gas].doubt}"
            )
            evidence = AlarmEvidence(message, gas, **outlet.sample.source)
            self._watches.bad(key, self._unjudged_rule, outlet.when, evidence)
        elif watch := self._watches.by_key.get(key):
            # While the tool idles, a doubt that lasts hides nothing, but it has not ended either.
            passage = passages.get(watch.evidence.gas or "")
            if passage is None or passage.entering.present or not passage.doubt:
                self._watches.good(key, self._unjudged_rule, outlet.when)

    def _evidence(self, gas: str, most_dre: float, sample: Sample) -> AlarmEvidence:
        limit = self._rule.below
        removed = f"at most {100 * most_dre:.0f} %" if most_dre > 0 else "none"
        message = (
            f"{self.key.subject} removes {removed} of the {gas}; the limit is {100 * limit:g} %"
        )
        return AlarmEvidence(message, gas, value=most_dre, threshold=limit, **sample.source)


def _sum_of_inlets(gas: str, inlets: Sequence[dict[str, _Rate]]) -> _Rate | None:
    """The bounds of all that enters the unit, or `None` if any inlet has none for this gas."""
    rates = [inlet[gas] for inlet in inlets if gas in inlet]
    if len(rates) < len(inlets):
        return None
    return _Rate(
        least=sum(rate.least for rate in rates),
        most=sum(rate.most for rate in rates),
        present=any(rate.present for rate in rates),
        most_if_sound=sum(rate.most_if_sound for rate in rates),
        doubt=_first_doubt(rates),
    )


def _first_doubt(rates: Sequence[_Rate]) -> str | None:
    return next((rate.doubt for rate in rates if rate.doubt), None)


def _overlap_s(one: ObservedPeriod, other: ObservedPeriod) -> float:
    return (min(one.end, other.end) - max(one.start, other.start)).total_seconds()


def _fluorinated_with_gwp(gateway: Gateway) -> list[str]:
    """The gases that a rule watches if it names none. A GWP that the site sets may be small."""
    gases = gateway.gases
    watched = []
    for gas in GASES:
        gwp = gases.gwp(gas.name, gateway.site.accounting.gwp_set)
        if gas.fluorine_atoms and gwp and (gwp >= _LEAST_GWP or gas.name in gases.gwp_overrides):
            watched.append(gas.name)
    return watched
