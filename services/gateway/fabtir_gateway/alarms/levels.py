"""Conditions that one sample shows: concentration, mass rate, a poor fit, and a unit's status."""

import logging
import math
from collections import defaultdict

from fabtir.site.alarms import ConcentrationLimit, MassRateLimit
from fabtir_gateway.alarms.samples import Level, Sample
from fabtir_gateway.alarms.watches import AlarmEvidence, Watches, WatchKey
from fabtir_gateway.context import Gateway
from fabtir_gateway.gases import gas_name
from fabtir_gateway.storage.flags import POOR_FITS, poor_fit_flag

log = logging.getLogger(__name__)

_Limit = ConcentrationLimit | MassRateLimit


class LevelAlarms:
    """Judges each sample by itself. `keys` are those of the site's enabled limits."""

    def __init__(self, gateway: Gateway, watches: Watches) -> None:
        self._gateway = gateway
        self._watches = watches
        self._rules = gateway.site.alarms
        self._warned: set[WatchKey] = set()
        self._last_status: dict[str, Sample] = {}  # by unit

        limits: dict[WatchKey, _Limit] = {}
        every_point = [point.id for point in gateway.site.points]
        for concentration in self._rules.concentration:
            for point in concentration.points or every_point:
                limits[WatchKey("concentration", point, concentration.name)] = concentration
        for mass_rate in self._rules.mass_rate:
            for point in mass_rate.points or every_point:
                limits[WatchKey("mass_rate", point, mass_rate.name)] = mass_rate
        self.keys = {key for key, limit in limits.items() if limit.enabled}
        self._limits_at: dict[str, dict[WatchKey, _Limit]] = defaultdict(dict)
        for key, limit in limits.items():
            self._limits_at[key.subject][key] = limit

    def observe(self, sample: Sample) -> None:
        """Judge a sample against its point's limits, its own flags and its unit's status."""
        row = sample.row
        for key, limit in self._limits_at[row.point].items():
            self._judge_limit(key, limit, sample)
        key = WatchKey("poor_fit", row.point)
        self._watches.judge(key, self._rules.poor_fit, sample.when, _poor_fit(sample))
        point = self._gateway.points.get(row.point)
        if point and point.abatement and row.abatement_up is not None:
            self._judge_status(point.abatement, sample)

    def _judge_limit(self, key: WatchKey, limit: _Limit, sample: Sample) -> None:
        """A value over the limit is bad, however doubtful. One under it is good only if sure."""
        gas = gas_name(limit.gas)
        if isinstance(limit, ConcentrationLimit):
            per_ppm: float | None = 1.0
            threshold = limit.above_ppm
            unit = "ppm"
        else:
            per_ppm = self._kg_per_h_per_ppm(gas, sample)
            threshold = limit.above_kg_per_h
            unit = "kg/h"
        level = sample.level(gas)
        if level is None or per_ppm is None:
            self._warn_once(key)
            return

        value = per_ppm * level.ppm if per_ppm else 0.0  # with no flow, no doubt gives a mass
        hidden = None
        if value > threshold:
            message = (
                f"{gas} at {key.subject} is {value:.4g} {unit}; the limit is {threshold:g} {unit}"
            )
            evidence = AlarmEvidence(message, gas, value, threshold, unit, **sample.source)
            self._watches.bad(key, limit, sample.when, evidence)
        elif level.doubt and per_ppm and per_ppm * level.most_ppm > threshold:
            hidden = _unjudged(key, gas, level, sample)
            if not math.isnan(value):  # a failed fit is passed over, and restarts no delay
                self._watches.between(key)
        elif value <= threshold * (1 - limit.hysteresis):
            self._watches.good(key, limit, sample.when)
        else:
            self._watches.between(key)
        if limit.enabled:
            self._watches.judge(key.unjudged, self._rules.unjudged, sample.when, hidden)

    def _kg_per_h_per_ppm(self, gas: str, sample: Sample) -> float | None:
        flow_mol_per_s = sample.flow_mol_per_s(gas)
        if flow_mol_per_s is None:
            return None
        return self._gateway.gases.kg_per_h(gas, 1e-6 * flow_mol_per_s)

    def _warn_once(self, key: WatchKey) -> None:
        if key not in self._warned:
            log.warning(
                "the alarm for %s cannot judge %s: it gives no such value", key.rule, key.subject
            )
            self._warned.add(key)

    def _judge_status(self, unit: str, sample: Sample) -> None:
        # Every point around a unit repeats its status, and the same seconds must count only once.
        when = sample.when
        last = self._last_status.get(unit)
        if last is not None:
            if when.end <= last.when.end:
                return
            when = when._replace(start=max(when.start, last.when.end))
        self._last_status[unit] = sample

        evidence = None
        if not sample.row.abatement_up:
            evidence = AlarmEvidence(f"{unit} reports that it is down", **sample.source)
        key = WatchKey("abatement_down", unit)
        self._watches.judge(key, self._rules.abatement_down, when, evidence)


def _unjudged(key: WatchKey, gas: str, level: Level, sample: Sample) -> AlarmEvidence:
    message = (
        f"whether {key.subject} has {key.rule} cannot be judged: its readings are {level.doubt}"
    )
    return AlarmEvidence(message, gas, **sample.source)


def _poor_fit(sample: Sample) -> AlarmEvidence | None:
    """A poor fit of any gas counts, since the gas that a method lacks may overlap only one."""
    row = sample.row
    flag = poor_fit_flag(row.flags)
    if flag is None:
        return None
    gases = [gas for gas in row.gases if flag in sample.flags_of(gas)]
    is_partial = 0 < len(gases) < len(row.gases)
    place = f"{', '.join(gases)} at {row.point}" if is_partial else row.point
    message = f"{place}: {POOR_FITS[flag]}"
    return AlarmEvidence(message, value=row.residual_ratio, unit="× noise", **sample.source)
