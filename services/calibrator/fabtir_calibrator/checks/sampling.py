"""Judges the checks whose gas goes in at the probe, and so through the sample line."""

import math
from collections.abc import Iterator
from itertools import pairwise
from statistics import fmean

from fabtir.gases import same_gas
from fabtir.messages.checks import Figure
from fabtir_calibrator.checks.evidence import (
    CheckEvidence,
    InconclusiveError,
    ratio,
    require_signal,
)
from fabtir_calibrator.figures import figure, near
from fabtir_calibrator.statistics import Summary, f_ratio, paired_t
from fabtir_calibrator.validity.plans import DIRECT, NATIVE, RISE, SPIKED

_SETTLED_WITHIN = (
    0.4  # of the time scanned; any later, and the last scans are not yet the final level
)
_LEAST_ARRIVAL = 0.2  # of the gas that was let in


def response(seen: CheckEvidence) -> Iterator[Figure]:
    """SEMATECH 2.2.3. The final level is the last scans' own, so that a leak or a wrong path does not count here."""
    rules, scans = seen.plan.rules.response, seen.step(RISE)
    times_s = [
        (scan.start - scans[0].start + (scan.end - scan.start) / 2).total_seconds()
        for scan in scans
    ]
    window_s = (scans[-1].end - scans[0].start).total_seconds()
    for gas, certified in seen.certified().items():
        start, readings = seen.mean(NATIVE, gas), seen.ppm(RISE, gas)
        if abs(certified - start) < _LEAST_ARRIVAL * certified:
            raise InconclusiveError(
                f"the exhaust holds about as much {gas} as the cylinder, so there is no step to time"
            )
        step = fmean(readings[-len(readings) // 4 :]) - start
        arrival = figure(
            "arrival", 100 * step / (certified - start), "%", gas=gas, low=100 * _LEAST_ARRIVAL
        )
        yield arrival
        if arrival.passed:
            shares = [(reading - start) / step for reading in readings]
            time_s = _crossing([(0.0, 0.0), *zip(times_s, shares, strict=True)], rules.level)
            if _SETTLED_WITHIN * window_s < time_s <= rules.max_time_s:
                raise InconclusiveError(
                    f"{gas} had not settled after {window_s:.0f} s; raise quality.response.scans"
                )
            yield figure("response time", time_s, "s", gas=gas, high=rules.max_time_s)


def _crossing(points: list[tuple[float, float]], level: float) -> float:
    (t0, y0), (t1, y1) = next(pair for pair in pairwise(points) if pair[1][1] >= level)
    return t0 + (t1 - t0) * (level - y0) / (y1 - y0)


def leak(seen: CheckEvidence) -> Iterator[Figure]:
    """SEMATECH 2.2.4, against the cylinder's direct reading, which cancels the path and the reference."""
    tolerance, dilution = seen.plan.rules.leak.tolerance, seen.plan.dilution
    gas = next(iter(seen.certified()))
    expected = dilution * seen.mean(DIRECT, gas) + (1 - dilution) * seen.mean(NATIVE, gas)
    recovery = ratio(seen.mean(SPIKED, gas), expected)
    noise = math.hypot(seen.noise_of_mean(SPIKED, gas), seen.noise_of_mean(NATIVE, gas))
    require_signal(gas, recovery - 1, ratio(noise, expected), tolerance)
    yield near("leak", 100 * (1 - recovery), 0, 100 * tolerance, "%")


def spike(seen: CheckEvidence) -> Iterator[Figure]:
    """SEMATECH 2.2.5, with the statistics of Methods 320 and 301 and the recovery of D6348."""
    gases = list(seen.certified())
    tracers = (
        gas for name in seen.plan.rules.spike.tracers for gas in gases if same_gas(gas, name)
    )
    tracer = next(tracers, None) if len(gases) > 1 else None
    dilution = seen.plan.dilution
    if tracer:
        native = seen.mean(NATIVE, tracer)
        dilution = ratio(seen.mean(SPIKED, tracer) - native, seen.mean(DIRECT, tracer) - native)
    arrived = figure("dilution factor", dilution, low=_LEAST_ARRIVAL * seen.plan.dilution)
    yield arrived
    for gas in (gas for gas in gases if gas != tracer and arrived.passed):
        yield from _analyte(seen, gas, dilution)


def _analyte(seen: CheckEvidence, gas: str, dilution: float) -> Iterator[Figure]:
    rules = seen.plan.rules.spike
    spiked, native = seen.ppm(SPIKED, gas), seen.ppm(NATIVE, gas)
    added = dilution * seen.mean(DIRECT, gas)
    expected = added + (1 - dilution) * fmean(native)
    bias = Summary.of([s - (1 - dilution) * u - added for s, u in zip(spiked, native, strict=True)])
    test, recovery = paired_t(bias), ratio(added + bias.mean, added)
    scatter = ratio(Summary.of(spiked).sd, expected)
    doubt = ratio(test.critical * bias.standard_error, added)
    if scatter > rules.max_scatter or (
        doubt > rules.recovery_tolerance > abs(recovery - 1) - doubt
    ):
        raise InconclusiveError(
            f"the exhaust's own {gas} varied too much to see the spike (recovery {recovery:.0%} ± {doubt:.0%}); "
            "spike while the process is steady, or use a stronger cylinder"
        )
    yield near("recovery", 100 * recovery, 100, 100 * rules.recovery_tolerance, "%", gas=gas)
    yield figure("bias", bias.mean, "ppm", gas=gas)
    yield figure("bias t", test.t, gas=gas)
    yield figure("critical t", test.critical, gas=gas)
    correction = ratio(expected, expected + bias.mean) if test.significant else 1.0
    yield near("correction factor", correction, 1, rules.correction_tolerance, gas=gas)
    yield figure("scatter", 100 * scatter, "%", gas=gas)
    yield figure("precision F", f_ratio(Summary.of(spiked).sd, Summary.of(native).sd), gas=gas)
