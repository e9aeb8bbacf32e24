"""Judges the checks whose gas goes in at the probe, and so through the sample line."""

import math
from collections.abc import Iterator, Sequence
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

# Of the time scanned; any later, and the last scans are not yet the final level.
_SETTLED_WITHIN = 0.4
# Of the gas that was let in. With less, the check fails on that alone: the figures that follow
# would divide by a small and noisy step.
_LEAST_ARRIVAL = 0.2


def response(evidence: CheckEvidence) -> Iterator[Figure]:
    """Judge how fast a step at the probe reaches the cell: SEMATECH 2.2.3.

    The final level is the last scans' own, so that a leak or a wrong path does not count here.
    """
    rules = evidence.plan.rules.response
    scans = evidence.step(RISE)
    began = scans[0].start
    middles_s = [
        (scan.start - began + (scan.end - scan.start) / 2).total_seconds() for scan in scans
    ]
    window_s = (scans[-1].end - began).total_seconds()
    for gas, certified_ppm in evidence.certified().items():
        native_ppm = evidence.mean_ppm(NATIVE, gas)
        full_step_ppm = certified_ppm - native_ppm
        if abs(full_step_ppm) < _LEAST_ARRIVAL * certified_ppm:
            raise InconclusiveError(
                f"the exhaust holds about as much {gas} as the cylinder, "
                "so there is no step to time"
            )

        readings_ppm = evidence.ppm(RISE, gas)
        last_quarter = readings_ppm[-math.ceil(len(readings_ppm) / 4) :]
        step_ppm = fmean(last_quarter) - native_ppm
        arrived_percent = 100 * step_ppm / full_step_ppm
        arrival = figure("arrival", arrived_percent, "%", gas=gas, low=100 * _LEAST_ARRIVAL)
        yield arrival
        if not arrival.passed:
            continue

        shares = [(ppm - native_ppm) / step_ppm for ppm in readings_ppm]
        time_s = _time_to_reach(rules.level, middles_s, shares)
        if _SETTLED_WITHIN * window_s < time_s <= rules.max_time_s:
            raise InconclusiveError(
                f"{gas} had not settled after {window_s:.0f} s; raise quality.response.scans"
            )
        yield figure("response time", time_s, "s", gas=gas, high=rules.max_time_s)


def _time_to_reach(level: float, times_s: Sequence[float], shares: Sequence[float]) -> float:
    """Interpolate when a rise from zero first reaches `level`.

    It does reach it: the level is below one, which is the mean of the last shares.
    """
    segments = pairwise([(0.0, 0.0), *zip(times_s, shares, strict=True)])
    t0, y0, t1, y1 = next((t0, y0, t1, y1) for (t0, y0), (t1, y1) in segments if y1 >= level)
    return t0 + (t1 - t0) * (level - y0) / (y1 - y0)


def leak(evidence: CheckEvidence) -> Iterator[Figure]:
    """Judge how much of a gas let in at the probe is missing in the cell: SEMATECH 2.2.4.

    It is compared with the cylinder's direct reading, which cancels the path and the reference.
    """
    tolerance = evidence.plan.rules.leak.tolerance
    dilution = evidence.plan.dilution
    gas = next(iter(evidence.certified()))
    direct_ppm = evidence.mean_ppm(DIRECT, gas)
    native_ppm = evidence.mean_ppm(NATIVE, gas)
    expected_ppm = dilution * direct_ppm + (1 - dilution) * native_ppm
    recovery = ratio(evidence.mean_ppm(SPIKED, gas), expected_ppm)
    noise_ppm = math.hypot(
        evidence.noise_of_mean_ppm(SPIKED, gas), evidence.noise_of_mean_ppm(NATIVE, gas)
    )
    require_signal(gas, recovery - 1, ratio(noise_ppm, expected_ppm), tolerance)
    yield near("leak", 100 * (1 - recovery), 0, 100 * tolerance, "%")


def spike(evidence: CheckEvidence) -> Iterator[Figure]:
    """Judge how much of each gas added to the exhaust is found again: SEMATECH 2.2.5.

    The statistics are those of Methods 320 and 301, and the recovery is D6348's. The dilution is
    measured by a tracer if the cylinder holds one beside the analytes, and is else the nominal one.
    """
    gases = list(evidence.certified())
    tracer = _tracer(gases, evidence.plan.rules.spike.tracers)
    dilution = evidence.plan.dilution
    if tracer:
        native_ppm = evidence.mean_ppm(NATIVE, tracer)
        spiked_ppm = evidence.mean_ppm(SPIKED, tracer)
        direct_ppm = evidence.mean_ppm(DIRECT, tracer)
        dilution = ratio(spiked_ppm - native_ppm, direct_ppm - native_ppm)
    arrival = figure("dilution factor", dilution, low=_LEAST_ARRIVAL * evidence.plan.dilution)
    yield arrival
    if not arrival.passed:
        return
    for gas in gases:
        if gas != tracer:
            yield from _analyte(evidence, gas, dilution)


def _tracer(gases: Sequence[str], tracers: Sequence[str]) -> str | None:
    """The first of the tracers that is among the gases. A gas on its own is the analyte."""
    if len(gases) == 1:
        return None
    for name in tracers:
        for gas in gases:
            if same_gas(gas, name):
                return gas
    return None


def _analyte(evidence: CheckEvidence, gas: str, dilution: float) -> Iterator[Figure]:
    """The figures of one spiked gas. docs/quality.md, "Spiking", has the formulas."""
    rules = evidence.plan.rules.spike
    spiked_ppm = evidence.ppm(SPIKED, gas)
    native_ppm = evidence.ppm(NATIVE, gas)
    added_ppm = dilution * evidence.mean_ppm(DIRECT, gas)
    expected_ppm = added_ppm + (1 - dilution) * fmean(native_ppm)
    errors_ppm = [
        spiked - (1 - dilution) * native - added_ppm
        for spiked, native in zip(spiked_ppm, native_ppm, strict=True)
    ]
    bias = Summary.of(errors_ppm)
    test = paired_t(bias)
    recovery = ratio(added_ppm + bias.mean, added_ppm)
    spiked_sd_ppm = Summary.of(spiked_ppm).sd
    scatter = ratio(spiked_sd_ppm, expected_ppm)

    # Half the width of the recovery's 95 % interval.
    doubt = ratio(test.critical * bias.standard_error, added_ppm)
    too_vague = doubt > rules.recovery_tolerance
    may_pass = abs(recovery - 1) - doubt < rules.recovery_tolerance
    if scatter > rules.max_scatter or (too_vague and may_pass):
        raise InconclusiveError(
            f"the exhaust's own {gas} varied too much to see the spike "
            f"(recovery {recovery:.0%} ± {doubt:.0%}); "
            "spike while the process is steady, or use a stronger cylinder"
        )

    yield near("recovery", 100 * recovery, 100, 100 * rules.recovery_tolerance, "%", gas=gas)
    yield figure("bias", bias.mean, "ppm", gas=gas)
    yield figure("bias t", test.t, gas=gas)
    yield figure("critical t", test.critical, gas=gas)
    correction = ratio(expected_ppm, expected_ppm + bias.mean) if test.significant else 1.0
    yield near("correction factor", correction, 1, rules.correction_tolerance, gas=gas)
    yield figure("scatter", 100 * scatter, "%", gas=gas)
    yield figure("precision F", f_ratio(spiked_sd_ppm, Summary.of(native_ppm).sd), gas=gas)
