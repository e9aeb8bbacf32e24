"""Conditions that one sample shows: concentration, mass rate, a poor fit, and a unit's status."""

import logging
from collections import defaultdict

from fabtir.site.alarms import ConcentrationLimit, MassRateLimit
from fabtir_gateway.alarms.samples import Sample
from fabtir_gateway.alarms.watches import AlarmEvidence, Watches, WatchKey
from fabtir_gateway.context import Gateway
from fabtir_gateway.gases import gas_name

log = logging.getLogger(__name__)

UNEXPLAINED = "the fit leaves more than noise"
# Of a scan's flags, the first in this order is named: a fault of the signal spoils the fit too.
_POOR_FITS = {
    "clipped": "the interferogram is clipped",
    "low_light": "little light reaches the detector",
    "residual": UNEXPLAINED,
    "no_convergence": "the fit does not settle",
}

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
        gas = gas_name(limit.gas)
        if isinstance(limit, ConcentrationLimit):
            level = sample.level(gas)
            value = None if level is None else level.ppm
            threshold = limit.above_ppm
            unit = "ppm"
        else:
            value = self._kg_per_h(gas, sample)
            threshold = limit.above_kg_per_h
            unit = "kg/h"

        if value is None:
            self._warn_once(key)
        elif value > threshold:
            message = (
                f"{gas} at {key.subject} is {value:.4g} {unit}; the limit is {threshold:g} {unit}"
            )
            evidence = AlarmEvidence(message, gas, value, threshold, unit, **sample.source)
            self._watches.bad(key, limit, sample.when, evidence)
        elif value <= threshold * (1 - limit.hysteresis):
            self._watches.good(key, limit, sample.when)
        else:
            self._watches.between(key)

    def _kg_per_h(self, gas: str, sample: Sample) -> float | None:
        level = sample.level(gas)
        flow_mol_per_s = sample.row.flow_mol_per_s
        if level is None or flow_mol_per_s is None:
            return None
        return self._gateway.gases.kg_per_h(gas, level.ppm * 1e-6 * flow_mol_per_s)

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


def _poor_fit(sample: Sample) -> AlarmEvidence | None:
    row = sample.row
    for flag, cause in _POOR_FITS.items():
        if flag in row.flags:
            message = f"{row.point}: {cause}"
            return AlarmEvidence(message, value=row.residual_ratio, unit="× noise", **sample.source)
    return None
