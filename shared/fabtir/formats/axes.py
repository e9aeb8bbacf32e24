"""Brings stored axes and values to the one convention that the numerics use."""

from collections.abc import Mapping

import numpy as np

from fabtir.errors import InputError
from fabtir.formats.hints import SPECIFY_AXIS_UNIT, AxisUnit, Hints, ValueUnit, specify
from fabtir.spectroscopy.data import Floats, Interferogram, Measurement, Optics, Quantity, Spectrum

_WAVELENGTH_UNITS_PER_CM = {"um": 1e4, "nm": 1e7}
_LEAST_WAVELENGTH = 1e-9  # as good as zero in either unit, and keeps the reciprocal finite
_VISIBLE_PER_CM = 10_000  # a spectrum that lies wholly above this is not an infrared one
_LASER_PER_CM = 16_000  # an FTIR's axis ends at about its reference laser
# An axis with no unit is told by its range. The infrared starts where red light ends, and 50 µm
# is 200 cm-1. A wavenumber axis must reach well past that number, to be no wavelength.
_RED_END_UM = 0.7
_RED_END_NM = 700
_LONGEST_UM = 50
_LEAST_END_PER_CM = 100
_QUANTITIES: dict[ValueUnit | None, Quantity] = {
    "absorbance": "absorbance",
    "transmittance": "transmittance",
    "percent-transmittance": "transmittance",
    "single-beam": "single_beam",
}


def to_spectrum(
    x: Floats, y: Floats, axis_unit: AxisUnit, unit: ValueUnit | None, optics: Optics | None = None
) -> Spectrum:
    """A spectrum on an ascending wavenumber axis. A `unit` of None is any other quantity."""
    if len(x) < 2:
        raise InputError(f"a spectrum needs at least 2 points, and this has {len(x)}")
    wavenumber_per_cm = _wavenumbers(x, axis_unit)
    if wavenumber_per_cm[0] > wavenumber_per_cm[-1]:
        wavenumber_per_cm = wavenumber_per_cm[::-1]
        y = y[::-1]
    turns = np.flatnonzero(wavenumber_per_cm[1:] <= wavenumber_per_cm[:-1])
    if turns.size:
        raise InputError(
            f"the axis repeats or turns back at {wavenumber_per_cm[turns[0]]:.8g} cm-1; "
            "it must run one way"
        )
    values = y / 100 if unit == "percent-transmittance" else np.ascontiguousarray(y)
    quantity = _QUANTITIES.get(unit, "other")
    return Spectrum(np.ascontiguousarray(wavenumber_per_cm), values, quantity, optics or Optics())


def settle_axis(x: Floats, labelled: AxisUnit | None, hints: Hints) -> AxisUnit:
    """The axis's unit: the user's, the file's, or else the one that puts it in the infrared."""
    if unit := hints.axis_unit or labelled:
        return unit
    low, high = x.min(), x.max()
    if low >= _RED_END_UM and high <= _LONGEST_UM:
        return "um"
    # An FTIR's points are evenly spaced in wavenumber. The tolerances allow for rounded text.
    if low > _RED_END_NM and not is_even(x, 0.3) and is_even(1 / x, 0.1):
        return "nm"
    if low >= 0 and _LEAST_END_PER_CM < high <= _LASER_PER_CM:
        return "cm-1"
    raise InputError(f"the axis runs from {low:g} to {high:g} with no unit; {SPECIFY_AXIS_UNIT}")


def settle_values(
    y: Floats, labelled: ValueUnit | None, hints: Hints, guess: bool
) -> ValueUnit | None:
    """The quantity: the user's, the file's, or else, with `guess`, what the baseline shows."""
    finite = y[np.isfinite(y)]
    if hints.quantity or not finite.size:
        return hints.quantity or labelled
    if labelled == "transmittance":
        return _fraction_or_percent(finite)
    if not labelled and guess:
        return _by_baseline(finite)
    return labelled


def is_even(x: Floats, tolerance_in_steps: float = 1e-4) -> bool:
    """Whether each point is where even steps between the axis's ends would put it."""
    even, step = np.linspace(x[0], x[-1], max(len(x), 2), retstep=True)
    return bool(np.abs(x - even).max() <= tolerance_in_steps * abs(step))


def axis_and_values(measurement: Measurement) -> tuple[Floats, Floats]:
    """A measurement as two columns. An interferogram's axis counts its points."""
    if isinstance(measurement, Interferogram):
        return np.arange(len(measurement.samples), dtype=np.float64), measurement.samples
    return measurement.wavenumber_per_cm, measurement.values


def kind_of(measurement: Measurement) -> str:
    """A spectrum's quantity, or "interferogram"."""
    return "interferogram" if isinstance(measurement, Interferogram) else measurement.quantity


def common_axis(measurements: Mapping[str, Measurement]) -> tuple[Floats, list[Floats]]:
    """The one axis, and each measurement's values, for formats that have room for one axis."""
    axes, rows = zip(*map(axis_and_values, measurements.values()), strict=True)
    if not all(np.array_equal(axis, axes[0]) for axis in axes):
        raise InputError(
            "the spectra have different axes, and this format holds one; "
            "choose one with --index, or write JCAMP-DX"
        )
    return axes[0], list(rows)


def _wavenumbers(x: Floats, axis_unit: AxisUnit) -> Floats:
    """The axis in cm-1, refused unless it is an infrared spectrum's."""
    if not np.isfinite(x).all():
        raise InputError("the axis has values that are not finite numbers")
    if axis_unit == "points":
        raise InputError(
            f"the axis counts points; {specify('quantity', 'interferogram')}, if it is one"
        )
    if axis_unit in _WAVELENGTH_UNITS_PER_CM:
        if x.min() <= _LEAST_WAVELENGTH:
            raise InputError(f"a wavelength must be positive, not {x.min():g} {axis_unit}")
        x = _WAVELENGTH_UNITS_PER_CM[axis_unit] / x
    if x.min() > _VISIBLE_PER_CM:
        nm_per_cm = _WAVELENGTH_UNITS_PER_CM["nm"]
        span = f"{nm_per_cm / x.max():.0f}-{nm_per_cm / x.min():.0f} nm"
        raise InputError(f"holds an ultraviolet-visible spectrum ({span}), not an infrared one")
    return x


# The thresholds below are choices. Looser ones would ask for fewer hints, and misread more files.


def _fraction_or_percent(y: Floats) -> ValueUnit:
    """Which of the two a file means by "transmittance"."""
    # A fraction also passes 1, but only in the few places where there is no light to ratio.
    median, top_decile = np.percentile(y, [50, 90])
    if top_decile <= 1.5:
        return "transmittance"
    if median > 2:
        return "percent-transmittance"
    choices = specify("quantity", "transmittance or percent-transmittance")
    raise InputError(
        f"transmittance with a median of {median:.3g} could be a fraction or a percentage; "
        f"{choices}"
    )


def _by_baseline(y: Floats) -> ValueUnit | None:
    """The quantity, if the baseline shows it beyond doubt.

    A gas's bands rise from an absorbance of 0, or hang from a transmittance of 1 or 100.
    """
    median = float(np.median(y))
    if _rises_from_zero(y, median):
        return "absorbance"
    if _hangs_from(1, y, median):
        return "transmittance"
    if _hangs_from(100, y, median):
        return "percent-transmittance"
    return None


def _rises_from_zero(y: Floats, median: float) -> bool:
    top = float(y.max())
    # A single beam also rises from 0, but in one broad hump.
    has_narrow_bands = np.percentile(y, 70) <= 0.25 * top
    is_noise_about_zero = median < 0.005 and top < 0.01 and y.min() < 0
    is_in_range = abs(median) <= 0.1 and top <= 10
    return bool(is_in_range and (has_narrow_bands or is_noise_about_zero))


def _hangs_from(full_scale: float, y: Floats, median: float) -> bool:
    is_near_full_scale = 0.8 <= median / full_scale <= 1.1
    stays_below = np.percentile(y, 95) <= 1.2 * full_scale
    bands_point_down = y.mean() <= median + 0.002 * full_scale
    return bool(is_near_full_scale and stays_below and bands_point_down)
