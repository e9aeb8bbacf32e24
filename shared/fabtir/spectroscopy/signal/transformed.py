"""Observations from spectra that a vendor's software has already transformed."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.ndimage import gaussian_filter1d

from fabtir.spectroscopy.data import Floats, Grid, Spectrum
from fabtir.spectroscopy.errors import InputError
from fabtir.spectroscopy.instrument.lineshape import LineShape
from fabtir.spectroscopy.instrument.regions import Region, RegionLayout, lay_out
from fabtir.spectroscopy.observation import Observation

_MAX_PERCENT = 5.0  # a transmittance above this is in per cent


def observe(
    sample: Spectrum,
    background: Spectrum | None,
    regions: Callable[[Grid], Sequence[Region]],
    sigma_cm: float | None,
) -> Observation:
    """A single beam needs `background`, or `sigma_cm` to make one by smoothing. Ratios need neither."""
    if sample.quantity == "other":
        raise InputError(
            "the file does not say what its values are, or they are not a measurement; "
            "specify --quantity absorbance|transmittance|percent-transmittance|single-beam"
        )
    optics = sample.optics
    if optics.max_opd_cm is None or optics.apodization is None:
        missing = (
            "max_opd_cm (1 / resolution in cm-1)" if optics.max_opd_cm is None else "apodization"
        )
        raise InputError(
            f"the spectrum does not give its line shape; set instrument.{missing} in the method"
        )
    axis, values = _even(sample, "spectrum")
    if optics.max_opd_cm * axis.step_per_cm > 16:
        raise InputError(
            f"the spectrum's points are {axis.step_per_cm:.3g} cm-1 apart, far too few for "
            f"max_opd_cm = {optics.max_opd_cm:g}; set instrument.max_opd_cm to 1 / resolution"
        )
    layout, shape = (
        lay_out(axis, tuple(regions(axis)), optics.max_opd_cm),
        LineShape(optics.max_opd_cm, optics.apodization),
    )
    signal = _finite(layout, values, "spectrum")
    if not signal.any() and sample.quantity != "absorbance":
        raise InputError("the spectrum is empty: it is zero throughout the analysis regions")
    if sample.quantity == "absorbance":
        return Observation(
            layout, shape, 10 ** -np.clip(signal, -10, 10), np.ones(signal.size), 0.5
        )
    if sample.quantity == "transmittance":
        if np.median(signal) > _MAX_PERCENT:
            raise InputError(
                f"the transmittance is about {np.median(signal):.3g}; give it as a fraction, not in per cent"
            )
        return Observation(layout, shape, signal, np.ones(signal.size), 0.5)
    if sigma_cm is not None:
        smooth = gaussian_filter1d(
            np.nan_to_num(values), 1 / (2 * np.pi * sigma_cm * axis.step_per_cm), mode="nearest"
        )
        return Observation(layout, shape, signal, layout.take(smooth), 0.0)
    if background is None:
        raise InputError(
            'a single-beam spectrum needs a single-beam background, or analysis.background = "self"'
        )
    return Observation(layout, shape, signal, _reference(background, axis, layout), 0.5)


def _reference(background: Spectrum, axis: Grid, layout: RegionLayout) -> Floats:
    theirs, values = _even(background, "background")
    offset = (theirs.start_per_cm - axis.start_per_cm) / axis.step_per_cm
    index = layout.take(np.arange(axis.size)) - round(offset)
    aligned = (
        abs(offset - round(offset)) + axis.size * abs(theirs.step_per_cm / axis.step_per_cm - 1)
        < 0.1
    )
    if not aligned or index[0] < 0 or index[-1] >= theirs.size:
        raise InputError(
            f"the scan does not fit its background: it has {axis.size} points {axis.step_per_cm:.6g} cm-1 apart from "
            f"{axis.start_per_cm:.6g}, and the background {theirs.size} points {theirs.step_per_cm:.6g} apart from "
            f"{theirs.start_per_cm:.6g}; take a new background with the same settings"
        )
    reference: Floats = values[index]
    if not np.isfinite(reference).all() or reference.max() <= 0:
        raise InputError(
            "the background is empty, or has NaN or infinite values in the analysis regions"
        )
    return reference


def _even(spectrum: Spectrum, what: str) -> tuple[Grid, Floats]:
    """The spectrum on an even axis. An axis that is even but for rounding is taken as even."""
    wavenumber, values = (
        np.asarray(spectrum.wavenumber_per_cm, float),
        np.asarray(spectrum.values, float),
    )
    if wavenumber.ndim != 1 or wavenumber.size < 2 or wavenumber.shape != values.shape:
        raise InputError(
            f"the {what} is empty or malformed: {wavenumber.size} wavenumbers and {values.size} values"
        )
    steps = np.diff(wavenumber)
    if not np.isfinite(steps).all() or steps.min() <= 0:
        raise InputError(f"the {what}'s wavenumbers must be finite and ascending")
    axis = Grid(
        float(wavenumber[0]), float(wavenumber[-1] - wavenumber[0]) / steps.size, wavenumber.size
    )
    if np.abs(wavenumber - axis.wavenumber_per_cm).max() < 0.1 * axis.step_per_cm:
        return axis, values
    if not np.isfinite(values).all():
        raise InputError(f"the {what} has NaN or infinite values on an uneven axis")
    from scipy.interpolate import CubicSpline  # slow to import, and seldom needed

    return axis, CubicSpline(wavenumber, values)(axis.wavenumber_per_cm)


def _finite(layout: RegionLayout, values: Floats, what: str) -> Floats:
    taken: Floats = layout.take(values)
    bad = np.flatnonzero(~np.isfinite(taken))
    if bad.size:
        where = layout.wavenumber_per_cm[bad[0]]
        raise InputError(
            f"the {what} has {bad.size} NaN or infinite values in the regions, the first at {where:g} cm-1"
        )
    return taken
