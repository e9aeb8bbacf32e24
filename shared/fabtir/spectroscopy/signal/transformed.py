"""Observations from spectra that a vendor's software has already transformed."""

from collections.abc import Callable, Sequence

import numpy as np
import scipy  # which loads `ndimage` on first use; a clean scan needs none

from fabtir.spectroscopy.data import Floats, Grid, Optics, Spectrum
from fabtir.spectroscopy.errors import InputError
from fabtir.spectroscopy.instrument.lineshape import LineShape
from fabtir.spectroscopy.instrument.regions import Region, RegionLayout, lay_out
from fabtir.spectroscopy.instrument.resample import grid_of
from fabtir.spectroscopy.observation import Observation

_MAX_TRANSMITTANCE = 5.0  # a median above this is in per cent
_ABSORBANCE_LIMIT = 10  # either way; far beyond any measurement, and keeps 10 ** -A finite
_MAX_RESOLUTIONS_PER_STEP = 16  # bounds the grid on which the line shape must be resolved
_SAME_POINT = 0.1  # of a step: an axis that is off by less is taken to be only rounded
# The background's noise variance over the sample's. A spectrum has no dark part to measure it in.
_BACKGROUND_VARIANCE = 0.5


def observe(
    sample: Spectrum,
    background: Spectrum | None,
    regions: Callable[[Grid], Sequence[Region]],
    sigma_cm: float | None,
) -> Observation:
    """Take a spectrum's light in the analysis regions, with the reference that it is divided by.

    - Absorbance or transmittance: the reference is 1.
    - A single beam with `sigma_cm`: the reference is the beam itself, smoothed as a Gaussian with
      that σ in path difference would smooth it.
    - Any other single beam: the reference is `background`, which must lie on the same points.
    """
    if sample.quantity == "other":
        raise InputError(
            "the file does not say what its values are, or they are not a measurement; "
            "specify --quantity absorbance|transmittance|percent-transmittance|single-beam"
        )
    shape = _line_shape(sample.optics)
    axis, values = _on_even_axis(sample, "spectrum")
    if shape.max_opd_cm * axis.step_per_cm > _MAX_RESOLUTIONS_PER_STEP:
        raise InputError(
            f"the spectrum's points are {axis.step_per_cm:.3g} cm-1 apart, far too few for "
            f"max_opd_cm = {shape.max_opd_cm:g}; set instrument.max_opd_cm to 1 / resolution"
        )
    layout = lay_out(axis, tuple(regions(axis)), shape.max_opd_cm)
    signal = _take_finite(layout, values)

    if sample.quantity == "absorbance":
        transmittance = 10 ** -np.clip(signal, -_ABSORBANCE_LIMIT, _ABSORBANCE_LIMIT)
        return Observation(layout, shape, transmittance, np.ones(signal.size), _BACKGROUND_VARIANCE)
    if not signal.any():
        raise InputError("the spectrum is empty: it is zero throughout the analysis regions")
    if sample.quantity == "transmittance":
        median = np.median(signal)
        if median > _MAX_TRANSMITTANCE:
            raise InputError(
                f"the transmittance is about {median:.3g}; give it as a fraction, not in per cent"
            )
        return Observation(layout, shape, signal, np.ones(signal.size), _BACKGROUND_VARIANCE)
    if sigma_cm is not None:
        sigma_points = 1 / (2 * np.pi * sigma_cm * axis.step_per_cm)
        smooth = scipy.ndimage.gaussian_filter1d(
            np.nan_to_num(values), sigma_points, mode="nearest"
        )
        return Observation(layout, shape, signal, layout.take(smooth), background_variance=0.0)
    if background is None:
        raise InputError(
            'a single-beam spectrum needs a single-beam background, or analysis.background = "self"'
        )
    reference = _reference(background, axis, layout)
    return Observation(layout, shape, signal, reference, _BACKGROUND_VARIANCE)


def _line_shape(optics: Optics) -> LineShape:
    if optics.max_opd_cm is None:
        missing = "max_opd_cm (1 / resolution in cm-1)"
    elif optics.apodization is None:
        missing = "apodization"
    else:
        return LineShape(optics.max_opd_cm, optics.apodization)
    raise InputError(
        f"the spectrum does not give its line shape; set instrument.{missing} in the method"
    )


def _reference(background: Spectrum, axis: Grid, layout: RegionLayout) -> Floats:
    """The background at the layout's points. Its axis may start and end elsewhere than `axis`."""
    own_axis, values = _on_even_axis(background, "background")
    offset = (own_axis.start_per_cm - axis.start_per_cm) / axis.step_per_cm
    index = layout.take(np.arange(axis.size)) - round(offset)
    # Both errors are in steps.
    start_error = abs(offset - round(offset))
    end_error = axis.size * abs(own_axis.step_per_cm / axis.step_per_cm - 1)
    aligned = start_error + end_error < _SAME_POINT
    if not aligned or index[0] < 0 or index[-1] >= own_axis.size:
        raise InputError(
            "the scan does not fit its background: "
            f"it has {axis.size} points {axis.step_per_cm:.6g} cm-1 apart "
            f"from {axis.start_per_cm:.6g}, "
            f"and the background {own_axis.size} points {own_axis.step_per_cm:.6g} apart "
            f"from {own_axis.start_per_cm:.6g}; take a new background with the same settings"
        )
    reference: Floats = values[index]
    if not np.isfinite(reference).all() or reference.max() <= 0:
        raise InputError(
            "the background is empty, or has NaN or infinite values in the analysis regions"
        )
    return reference


def _on_even_axis(spectrum: Spectrum, what: str) -> tuple[Grid, Floats]:
    """The spectrum on an even axis. An axis that is even but for rounding is taken as even."""
    wavenumber = np.asarray(spectrum.wavenumber_per_cm, float)
    values = np.asarray(spectrum.values, float)
    if wavenumber.ndim != 1 or wavenumber.size < 2 or wavenumber.shape != values.shape:
        raise InputError(
            f"the {what} is empty or malformed: "
            f"{wavenumber.size} wavenumbers and {values.size} values"
        )
    steps = np.diff(wavenumber)
    if not np.isfinite(steps).all() or steps.min() <= 0:
        raise InputError(f"the {what}'s wavenumbers must be finite and ascending")
    axis = grid_of(wavenumber)
    if np.abs(wavenumber - axis.wavenumber_per_cm).max() < _SAME_POINT * axis.step_per_cm:
        return axis, values
    if not np.isfinite(values).all():
        raise InputError(f"the {what} has NaN or infinite values on an uneven axis")
    from scipy.interpolate import CubicSpline  # slow to import, and seldom needed

    return axis, CubicSpline(wavenumber, values)(axis.wavenumber_per_cm)


def _take_finite(layout: RegionLayout, values: Floats) -> Floats:
    taken: Floats = layout.take(values)
    bad = np.flatnonzero(~np.isfinite(taken))
    if bad.size:
        first_per_cm = layout.wavenumber_per_cm[bad[0]]
        raise InputError(
            f"the spectrum has {bad.size} NaN or infinite values in the regions, "
            f"the first at {first_per_cm:g} cm-1"
        )
    return taken
