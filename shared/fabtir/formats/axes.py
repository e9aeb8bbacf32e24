"""Brings stored axes and values to the one convention that the numerics use."""

from collections.abc import Mapping

import numpy as np

from fabtir.errors import InputError
from fabtir.formats.hints import AxisUnit, Hints, ValueUnit, specify
from fabtir.spectroscopy.data import Floats, Interferogram, Measurement, Optics, Quantity, Spectrum

_PER_CM = {"um": 1e4, "nm": 1e7}
_VISIBLE_PER_CM = 10_000  # a spectrum that lies wholly above this is not an infrared one
_LASER_PER_CM = 16_000  # an FTIR's axis ends at about its reference laser
_QUANTITIES: dict[ValueUnit | None, Quantity] = {
    "absorbance": "absorbance",
    "transmittance": "transmittance",
    "percent-transmittance": "transmittance",
    "single-beam": "single_beam",
}


def to_spectrum(
    x: Floats, y: Floats, axis_unit: AxisUnit, unit: ValueUnit | None, optics: Optics | None = None
) -> Spectrum:
    """A spectrum on an ascending wavenumber axis. A `unit` of None stands for any other quantity."""
    if len(x) < 2:
        raise InputError(f"a spectrum needs at least 2 points, and this has {len(x)}")
    if not np.isfinite(x).all():
        raise InputError("the axis has values that are not finite numbers")
    if axis_unit == "points":
        raise InputError(
            f"the axis counts points; {specify('quantity', 'interferogram')}, if it is one"
        )
    if axis_unit in _PER_CM:
        if x.min() <= 1e-9:
            raise InputError(f"a wavelength must be positive, not {x.min():g} {axis_unit}")
        x = _PER_CM[axis_unit] / x
    if x.min() > _VISIBLE_PER_CM:
        span = f"{1e7 / x.max():.0f}-{1e7 / x.min():.0f} nm"
        raise InputError(f"holds an ultraviolet-visible spectrum ({span}), not an infrared one")
    if x[0] > x[-1]:
        x, y = x[::-1], y[::-1]
    if (wrong := np.flatnonzero(x[1:] <= x[:-1])).size:
        raise InputError(
            f"the axis repeats or turns back at {x[wrong[0]]:.8g} cm-1; it must run one way"
        )
    values = y / 100 if unit == "percent-transmittance" else np.ascontiguousarray(y)
    return Spectrum(
        np.ascontiguousarray(x), values, _QUANTITIES.get(unit, "other"), optics or Optics()
    )


def settle_axis(x: Floats, labelled: AxisUnit | None, hints: Hints) -> AxisUnit:
    """The axis unit: the user's, else the file's, else the only one that puts the values in the infrared."""
    if unit := hints.axis_unit or labelled:
        return unit
    low, high = x.min(), x.max()
    if low >= 0.7 and high <= 50:
        return "um"
    if low > 700 and not is_even(x, 0.3) and is_even(1 / x, 0.1):
        return "nm"  # an FTIR's points are evenly spaced in wavenumber
    if low >= 0 and 100 < high <= _LASER_PER_CM:
        return "cm-1"
    raise InputError(
        f"the axis runs from {low:g} to {high:g} with no unit; {specify('axis_unit', 'cm-1, um or nm')}"
    )


def settle_values(
    y: Floats, labelled: ValueUnit | None, hints: Hints, guess: bool
) -> ValueUnit | None:
    """The quantity: the user's, else the file's, else (with `guess`) what the baseline shows beyond doubt."""
    finite = y[np.isfinite(y)]
    if hints.quantity or not finite.size:
        return hints.quantity or labelled
    if labelled == "transmittance":
        return _fraction_or_percent(finite)
    return labelled or (_by_baseline(finite) if guess else None)


def is_even(x: Floats, tolerance_in_steps: float = 1e-4) -> bool:
    even, step = np.linspace(x[0], x[-1], max(len(x), 2), retstep=True)
    return bool(np.abs(x - even).max() <= tolerance_in_steps * abs(step))


def axis_and_values(measurement: Measurement) -> tuple[Floats, Floats]:
    """An interferogram's axis counts its points."""
    if isinstance(measurement, Interferogram):
        return np.arange(len(measurement.samples), dtype=np.float64), measurement.samples
    return measurement.wavenumber_per_cm, measurement.values


def common_axis(measurements: Mapping[str, Measurement]) -> tuple[Floats, list[Floats]]:
    """The one axis, and each measurement's values, for formats that have room for one axis."""
    axes, rows = zip(*map(axis_and_values, measurements.values()), strict=True)
    if not all(np.array_equal(axis, axes[0]) for axis in axes):
        raise InputError(
            "the spectra have different axes, and this format holds one; choose one with --index, or write JCAMP-DX"
        )
    return axes[0], list(rows)


def _fraction_or_percent(y: Floats) -> ValueUnit:
    # Files say "transmittance" for both. A fraction also passes 1, but only where there is no light to ratio.
    median, upper = np.percentile(y, [50, 90])
    if upper <= 1.5:
        return "transmittance"
    if median > 2:
        return "percent-transmittance"
    choices = specify("quantity", "transmittance or percent-transmittance")
    raise InputError(
        f"transmittance with a median of {median:.3g} could be a fraction or a percentage; {choices}"
    )


def _by_baseline(y: Floats) -> ValueUnit | None:
    """A gas's bands rise from an absorbance of 0, or hang from a transmittance of 1 or 100."""
    median, top = float(np.median(y)), float(y.max())
    # A single beam also rises from 0, but in one broad hump.
    is_peaked = np.percentile(y, 70) <= 0.25 * top or (
        median < 0.005 and top < 0.01 and y.min() < 0
    )
    if abs(median) <= 0.1 and top <= 10 and is_peaked:
        return "absorbance"
    full_scales: dict[ValueUnit, float] = {"transmittance": 1, "percent-transmittance": 100}
    for unit, full in full_scales.items():
        if (
            0.8 <= median / full <= 1.1
            and np.percentile(y, 95) <= 1.2 * full
            and y.mean() <= median + 0.002 * full
        ):
            return unit
    return None
