"""Brings stored axes and values to the one convention that the numerics use."""

import numpy as np

from fabtir.errors import InputError
from fabtir.formats.hints import AxisUnit, ValueUnit
from fabtir.spectroscopy.data import Floats, Optics, Quantity, Spectrum

_PER_CM = {"um": 1e4, "nm": 1e7}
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
    if axis_unit in _PER_CM:
        if x.min() <= 1e-9:
            raise InputError(f"a wavelength must be positive, not {x.min():g} {axis_unit}")
        x = _PER_CM[axis_unit] / x
    if x[0] > x[-1]:
        x, y = x[::-1], y[::-1]
    if (wrong := np.flatnonzero(x[1:] <= x[:-1])).size:
        raise InputError(f"the axis repeats or turns back at {x[wrong[0]]:.8g} cm-1; it must run one way")
    if unit == "percent-transmittance":
        y = y / 100
    return Spectrum(
        np.ascontiguousarray(x), np.ascontiguousarray(y), _QUANTITIES.get(unit, "other"), optics or Optics()
    )
