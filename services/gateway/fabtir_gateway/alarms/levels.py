"""Conditions that one sample shows: concentration, mass rate, a poor fit, and an abatement unit's own status."""

import logging
from collections import defaultdict

from fabtir.site.alarms import ConcentrationLimit, MassRateLimit
from fabtir_gateway.alarms.samples import Sample
from fabtir_gateway.alarms.watches import AlarmEvidence, Watches, WatchKey
from fabtir_gateway.context import Gateway
from fabtir_gateway.gases import gas_name

log = logging.getLogger(__name__)

UNEXPLAINED = "the fit leaves more than noise"
_POOR_FITS = {
    "clipped": "the interferogram is clipped",
    "low_light": "little light reaches the detector",
    "residual": UNEXPLAINED,
    "no_convergence": "the fit does not settle",
}


class LevelAlarms:
    def __init__(self, gateway: Gateway, watches: Watches) -> None:
        self._gateway, self._watches, self._rules = gateway, watches, gateway.site.alarms
        self._limits: dict[str, dict[WatchKey, ConcentrationLimit | MassRateLimit]] = defaultdict(
            dict
        )
        self._warned: set[WatchKey] = set()
        points = [point.id for point in gateway.site.points]
        for level in self._rules.concentration:
            for point in level.points or points:
                self._limits[point][WatchKey("concentration", point, level.name)] = level
        for rate in self._rules.mass_rate:
            for point in rate.points or points:
                self._limits[point][WatchKey("mass_rate", point, rate.name)] = rate
        self.keys = {
            key for limits in self._limits.values() for key, rule in limits.items() if rule.enabled
        }
        self._status_from: dict[str, Sample] = {}

    def observe(self, sample: Sample) -> None:
        row = sample.row
        for key, limit in self._limits[row.point].items():
            self._limit(key, limit, sample)
        evidence = None
        if cause := next((words for flag, words in _POOR_FITS.items() if flag in row.flags), None):
            evidence = AlarmEvidence(
                f"{row.point}: {cause}", value=row.residual_ratio, unit="× noise", **sample.source
            )
        self._watches.judge(
            WatchKey("poor_fit", row.point), self._rules.poor_fit, sample.when, evidence
        )
        point = self._gateway.points.get(row.point)
        if point and point.abatement and row.abatement_up is not None:
            self._status(point.abatement, sample)

    def _limit(
        self, key: WatchKey, limit: ConcentrationLimit | MassRateLimit, sample: Sample
    ) -> None:
        gas = gas_name(limit.gas)
        value = found[0] if (found := sample.ppm(gas)) else None
        if isinstance(limit, ConcentrationLimit):
            most, unit = limit.above_ppm, "ppm"
        else:
            most, unit, flow = limit.above_kg_per_h, "kg/h", sample.row.flow_mol_per_s
            value = (
                None
                if value is None or flow is None
                else self._gateway.gases.kg_per_h(gas, value * 1e-6 * flow)
            )
        if value is None:
            if key not in self._warned:
                log.warning(
                    "the alarm for %s cannot judge %s: it gives no such value",
                    limit.name,
                    key.subject,
                )
            self._warned.add(key)
        elif value > most:
            message = f"{gas} at {key.subject} is {value:.4g} {unit}; the limit is {most:g} {unit}"
            self._watches.bad(
                key,
                limit,
                sample.when,
                AlarmEvidence(message, gas, value, most, unit, **sample.source),
            )
        elif value <= most * (1 - limit.hysteresis):
            self._watches.good(key, limit, sample.when)
        else:
            self._watches.between(key)

    def _status(self, unit: str, sample: Sample) -> None:
        # Every point around a unit repeats its status, and the same seconds must count only once.
        last = self._status_from.get(unit)
        if last and sample.when.end <= last.when.end:
            return
        when = (
            sample.when._replace(start=max(sample.when.start, last.when.end))
            if last
            else sample.when
        )
        self._status_from[unit] = sample
        evidence = (
            None
            if sample.row.abatement_up
            else AlarmEvidence(f"{unit} reports that it is down", **sample.source)
        )
        self._watches.judge(
            WatchKey("abatement_down", unit), self._rules.abatement_down, when, evidence
        )
