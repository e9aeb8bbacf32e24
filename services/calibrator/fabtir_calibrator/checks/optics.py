"""Judges the checks whose gas goes straight into the cell."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from statistics import fmean, stdev
from typing import NamedTuple

from fabtir.gases import same_gas
from fabtir.messages.checks import Figure
from fabtir.messages.scans import LINE_SHAPE_STEP
from fabtir_calibrator.checks.evidence import (
    NOISE_SIGMAS,
    CheckEvidence,
    InconclusiveError,
    ratio,
    require_signal,
)
from fabtir_calibrator.figures import figure, near
from fabtir_calibrator.statistics import Summary, mean_error, span_line, unpaired_t
from fabtir_calibrator.validity.plans import DIRECT, INTERFERENTS, ZERO

_DISTINCT_TANKS = 0.05  # two tanks that differ by less give no usable slope
_DETECTION_LIMIT_SIGMAS = 3  # as in D6348's MDC#2


class _Tank(NamedTuple):
    """One gas in one span cylinder."""

    reading_ppm: float
    certified_ppm: float

    @property
    def recovery(self) -> float:
        return self.reading_ppm / self.certified_ppm


def cts(evidence: CheckEvidence) -> Iterator[Figure]:
    """Judge the cell's path by the calibration transfer standard: SEMATECH 2.2.2 and 2.2.6.

    The fit assumes the declared path, so the true one is in proportion to the reading.
    """
    rules = evidence.plan.rules.cts
    gas, certified_ppm = next(iter(evidence.certified().items()))
    error = mean_error(evidence.ppm(DIRECT, gas), certified_ppm) / certified_ppm
    noise = evidence.noise_of_mean_ppm(DIRECT, gas) / certified_ppm
    require_signal(gas, error, noise, rules.path_tolerance)

    declared_m = evidence.results[0].cell.path_m
    if not declared_m and evidence.method:
        declared_m = evidence.method.cell.path_m
    if not declared_m:
        raise InconclusiveError("neither the scans nor the method give the cell's path")
    path_m = declared_m * (1 + error)
    yield near("path", path_m, declared_m, declared_m * rules.path_tolerance, "m")

    before_m = evidence.before("path")
    if before_m:
        # Method 320: the checks before and after a run must each be near their mean.
        from_mean = ratio(path_m - before_m, path_m + before_m)
        yield near("agreement", 100 * from_mean, 0, 100 * rules.agreement_tolerance, "%")


def zero(evidence: CheckEvidence) -> Iterator[Figure]:
    """Judge the noise, and each gas's detection limit and reading where there is none of it."""
    noise = evidence.diagnostic(ZERO, "noise_rms")
    if noise is not None:
        most_noise = evidence.plan.rules.zero.max_noise_absorbance
        yield figure("noise", noise, "absorbance", high=most_noise)
    interferents: list[str] = []
    for cylinder in evidence.plan.cylinders:
        interferents.extend(cylinder.ppm)
    for gas in evidence.gases:
        # An interferent is itself absent only from the zero gas.
        step = INTERFERENTS if interferents and not _among(gas, interferents) else ZERO
        yield from _absent_gas(evidence, gas, step)


def _absent_gas(evidence: CheckEvidence, gas: str, step: str) -> Iterator[Figure]:
    """A detection limit comes from the scatter of readings with interferents and no analyte."""
    rules = evidence.plan.rules.zero
    readings_ppm = evidence.ppm(step, gas)
    limit_ppm = _DETECTION_LIMIT_SIGMAS * stdev(readings_ppm)
    wanted_ppm = _value_for(gas, rules.max_detection_limit_ppm)
    yield figure("detection limit", limit_ppm, "ppm", gas=gas, high=wanted_ppm)

    if step == INTERFERENTS:
        test = unpaired_t(Summary.of(readings_ppm), Summary.of(evidence.ppm(ZERO, gas)))
        yield figure("interference t", test.t, gas=gas)

    fitted_limit_ppm = fmean(
        reading.detection_limit_ppm or 0.0 for reading in evidence.readings(step, gas)
    )
    margin_ppm = max(rules.max_offset_limits * fitted_limit_ppm, _least_of_interest(evidence, gas))
    if margin_ppm and not _among(gas, rules.ambient_gases):
        yield near("zero", fmean(readings_ppm), 0, margin_ppm, "ppm", gas=gas)


def _least_of_interest(evidence: CheckEvidence, gas: str) -> float:
    """The lower end of the gas's `range_ppm`; zero if the method states none."""
    if evidence.method:
        for table in evidence.method.gas:
            if table.name == gas and table.range_ppm:
                return table.range_ppm[0]
    return 0.0


def spectrometer(evidence: CheckEvidence) -> Iterator[Figure]:
    """Judge line position, resolution and detector linearity, as in Annex A6 of D6348."""
    rules = evidence.plan.rules.spectrometer
    evidence.certified()  # with no line to fit, a position and a width would be noise
    stretch_ppm = evidence.diagnostic(LINE_SHAPE_STEP, "stretch_ppm")
    resolution_per_cm = evidence.diagnostic(LINE_SHAPE_STEP, "resolution_per_cm")
    if stretch_ppm is None or resolution_per_cm is None:
        raise InconclusiveError(
            "the analysis gave no line position or no resolution for these scans"
        )

    out_of_band = evidence.diagnostic(LINE_SHAPE_STEP, "out_of_band")
    if out_of_band is not None:
        yield figure("non-linearity", 100 * out_of_band, "%", high=100 * rules.max_out_of_band)

    nominal_per_cm = rules.resolution_per_cm or 1 / _max_opd_cm(evidence)
    if evidence.method:
        stretch_ppm -= evidence.method.instrument.stretch_ppm
    shift_per_cm = evidence.diagnostic(LINE_SHAPE_STEP, "shift_per_cm") or 0.0
    offset_per_cm = stretch_ppm * 1e-6 * rules.line_per_cm + shift_per_cm
    yield near("line position", offset_per_cm, 0, rules.shift_tolerance * nominal_per_cm, "cm-1")
    margin_per_cm = rules.resolution_tolerance * nominal_per_cm
    yield near("resolution", resolution_per_cm, nominal_per_cm, margin_per_cm, "cm-1")


def _max_opd_cm(evidence: CheckEvidence) -> float:
    """The path difference that the method states, else the scans, else the interferograms' own."""
    if evidence.method and evidence.method.instrument.max_opd_cm:
        return evidence.method.instrument.max_opd_cm
    if evidence.max_opd_cm:
        return evidence.max_opd_cm
    # Only an interferogram has a figure for the signal out of band. The path difference of a
    # vendor's spectrum was fitted, and cannot be its own yardstick.
    is_interferogram = evidence.diagnostic(LINE_SHAPE_STEP, "out_of_band") is not None
    scanned_cm = evidence.diagnostic(LINE_SHAPE_STEP, "max_opd_cm")
    if is_interferogram and scanned_cm:
        return scanned_cm
    raise InconclusiveError(
        "the resolution to expect is not known; set quality.spectrometer.resolution_per_cm"
    )


def span(evidence: CheckEvidence) -> Iterator[Figure]:
    """Judge the span tanks, and give the line that corrects each of their gases.

    It is Esler's absolute calibration: a scale from one tank, or a scale and an offset from more.
    """
    rules = evidence.plan.rules.span
    tanks_by_gas = defaultdict(list)
    for cylinder in evidence.plan.cylinders:
        for gas, certified_ppm in evidence.certified(cylinder).items():
            tank = _Tank(evidence.mean_ppm(cylinder.id, gas), certified_ppm)
            noise = evidence.noise_of_mean_ppm(cylinder.id, gas) / certified_ppm
            may_pass = abs(tank.recovery - 1) < rules.tolerance + NOISE_SIGMAS * noise
            if may_pass:
                # The scale corrects every reading, so it must be known far better than it is
                # allowed to drift.
                require_signal(gas, 0.0, noise, rules.drift_tolerance)
            tanks_by_gas[gas].append(tank)
    for gas, tanks in tanks_by_gas.items():
        yield from _spanned_gas(evidence, gas, tanks)


def _spanned_gas(evidence: CheckEvidence, gas: str, tanks: Sequence[_Tank]) -> Iterator[Figure]:
    rules = evidence.plan.rules.span
    worst = max(tanks, key=lambda tank: abs(tank.recovery - 1))
    yield near("recovery", 100 * worst.recovery, 100, 100 * rules.tolerance, "%", gas=gas)

    readings_ppm = [tank.reading_ppm for tank in tanks]
    certified_ppm = [tank.certified_ppm for tank in tanks]
    if min(readings_ppm) <= 0:
        return
    if min(readings_ppm) > (1 - _DISTINCT_TANKS) * max(readings_ppm):
        readings_ppm = [fmean(readings_ppm)]
        certified_ppm = [fmean(certified_ppm)]
    line = span_line(readings_ppm, certified_ppm)
    # A scale is the inverse of a recovery, and so are its limits.
    least_scale = 1 / (1 + rules.tolerance)
    most_scale = 1 / (1 - rules.tolerance)
    yield figure("scale", line.scale, gas=gas, low=least_scale, high=most_scale)
    yield figure("offset", line.offset, "ppm", gas=gas)

    scale_before = evidence.before("scale", gas)
    if scale_before:
        drift = line.scale / scale_before - 1
        yield near("drift", 100 * drift, 0, 100 * rules.drift_tolerance, "%", gas=gas)


def _among(gas: str, names: Iterable[str]) -> bool:
    return any(same_gas(gas, name) for name in names)


def _value_for(gas: str, by_name: Mapping[str, float]) -> float | None:
    return next((value for name, value in by_name.items() if same_gas(name, gas)), None)
