"""Judges the checks whose gas goes straight into the cell."""

from collections import defaultdict
from collections.abc import Iterator
from statistics import fmean, stdev

from fabtir.gases import same_gas
from fabtir.messages.checks import Figure
from fabtir.messages.scans import LINE_SHAPE_STEP
from fabtir_calibrator.checks.evidence import (
    CheckEvidence,
    InconclusiveError,
    ratio,
    require_signal,
)
from fabtir_calibrator.figures import figure, near
from fabtir_calibrator.statistics import Summary, mean_error, span_line, unpaired_t
from fabtir_calibrator.validity.plans import DIRECT, INTERFERENTS, ZERO

_DISTINCT_TANKS = 0.05  # two tanks that differ by less give no usable slope


def cts(seen: CheckEvidence) -> Iterator[Figure]:
    """SEMATECH 2.2.2 and 2.2.6. The fit assumes the declared path, so the true one is in proportion to the reading."""
    rules = seen.plan.rules.cts
    gas, certified = next(iter(seen.certified().items()))
    error = mean_error(seen.ppm(DIRECT, gas), certified) / certified
    require_signal(gas, error, seen.noise_of_mean(DIRECT, gas) / certified, rules.path_tolerance)
    declared_m = seen.results[0].cell.path_m or (seen.method and seen.method.cell.path_m)
    if not declared_m:
        raise InconclusiveError("neither the scans nor the method give the cell's path")
    path_m = declared_m * (1 + error)
    yield near("path", path_m, declared_m, declared_m * rules.path_tolerance, "m")
    if before_m := seen.before("path"):
        # Method 320: the checks before and after a run must each be near their mean.
        yield near(
            "agreement",
            100 * ratio(path_m - before_m, path_m + before_m),
            0,
            100 * rules.agreement_tolerance,
            "%",
        )


def zero(seen: CheckEvidence) -> Iterator[Figure]:
    """A detection limit is three standard deviations of readings with interferents and no analyte (D6348's MDC#2)."""
    rules = seen.plan.rules.zero
    if (noise := seen.diagnostic(ZERO, "noise_rms")) is not None:
        yield figure("noise", noise, "absorbance", high=rules.max_noise_absorbance)
    interferents = [name for cylinder in seen.plan.cylinders for name in cylinder.ppm]
    least_ppm = {
        gas.name: gas.range_ppm[0]
        for gas in (seen.method.gas if seen.method else ())
        if gas.range_ppm
    }
    for gas in seen.gases:
        step = INTERFERENTS if interferents and not _among(gas, interferents) else ZERO
        wanted = next(
            (ppm for name, ppm in rules.max_detection_limit_ppm.items() if same_gas(name, gas)),
            None,
        )
        yield figure("detection limit", 3 * stdev(seen.ppm(step, gas)), "ppm", gas=gas, high=wanted)
        if step == INTERFERENTS:
            with_and_without = (Summary.of(seen.ppm(label, gas)) for label in (INTERFERENTS, ZERO))
            yield figure("interference t", unpaired_t(*with_and_without).t, gas=gas)
        fitted_limit = fmean(
            reading.detection_limit_ppm or 0.0 for reading in seen.readings(step, gas)
        )
        margin = max(rules.max_offset_limits * fitted_limit, least_ppm.get(gas, 0.0))
        if margin and not _among(gas, list(rules.ambient_gases)):
            yield near("zero", seen.mean(step, gas), 0, margin, "ppm", gas=gas)


def spectrometer(seen: CheckEvidence) -> Iterator[Figure]:
    """Line position, resolution and detector linearity, as in Annex A6 of D6348."""
    rules = seen.plan.rules.spectrometer
    seen.certified()  # with no line to fit, a position and a width would be noise
    names = ("stretch_ppm", "shift_per_cm", "resolution_per_cm", "max_opd_cm", "out_of_band")
    stretch_ppm, shift_per_cm, resolution, scanned_cm, out_of_band = (
        seen.diagnostic(LINE_SHAPE_STEP, n) for n in names
    )
    if stretch_ppm is None or resolution is None:
        raise InconclusiveError(
            "the analysis gave no line position or no resolution for these scans"
        )
    if out_of_band is None:
        scanned_cm = None  # a vendor's spectrum: its path difference was fitted, and cannot be its own yardstick
    else:
        yield figure("non-linearity", 100 * out_of_band, "%", high=100 * rules.max_out_of_band)
    max_opd_cm = (
        (seen.method and seen.method.instrument.max_opd_cm) or seen.max_opd_cm or scanned_cm
    )
    nominal = rules.resolution_per_cm or (max_opd_cm and 1 / max_opd_cm)
    if not nominal:
        raise InconclusiveError(
            "the resolution to expect is not known; set quality.spectrometer.resolution_per_cm"
        )
    stretch_ppm -= seen.method.instrument.stretch_ppm if seen.method else 0.0
    shift = stretch_ppm * 1e-6 * rules.line_per_cm + (shift_per_cm or 0.0)
    yield near("line position", shift, 0, rules.shift_tolerance * nominal, "cm-1")
    yield near("resolution", resolution, nominal, rules.resolution_tolerance * nominal, "cm-1")


def span(seen: CheckEvidence) -> Iterator[Figure]:
    """Esler's absolute calibration: a scale from one tank, or a scale and an offset from two or more."""
    rules = seen.plan.rules.span
    tanks = defaultdict(list)
    for cylinder in seen.plan.cylinders:
        for gas, certified in seen.certified(cylinder).items():
            reading = seen.mean(cylinder.id, gas)
            # The scale corrects every reading, so it must be known far better than it is allowed to drift.
            noise = seen.noise_of_mean(cylinder.id, gas) / certified
            if abs(reading / certified - 1) < rules.tolerance + 3 * noise:
                require_signal(gas, 0.0, noise, rules.drift_tolerance)
            tanks[gas].append((reading, certified))
    for gas, pairs in tanks.items():
        readings, certified_ppm = [pair[0] for pair in pairs], [pair[1] for pair in pairs]
        worst = max(
            (reading / ppm for reading, ppm in pairs), key=lambda recovery: abs(recovery - 1)
        )
        yield near("recovery", 100 * worst, 100, 100 * rules.tolerance, "%", gas=gas)
        if min(readings) <= 0:
            continue
        if min(readings) > (1 - _DISTINCT_TANKS) * max(readings):
            readings, certified_ppm = [fmean(readings)], [fmean(certified_ppm)]
        line = span_line(readings, certified_ppm)
        yield figure(
            "scale",
            line.scale,
            gas=gas,
            low=1 / (1 + rules.tolerance),
            high=1 / (1 - rules.tolerance),
        )
        yield figure("offset", line.offset, "ppm", gas=gas)
        if before := seen.before("scale", gas):
            yield near(
                "drift",
                100 * (line.scale / before - 1),
                0,
                100 * rules.drift_tolerance,
                "%",
                gas=gas,
            )


def _among(gas: str, names: list[str]) -> bool:
    return any(same_gas(gas, name) for name in names)
