"""A spectrum to fit to, and how a model's cross-section would look in it."""

import math

import numpy as np
from scipy import fft
from scipy.ndimage import maximum_filter1d
from scipy.optimize import minimize_scalar
from scipy.signal import fftconvolve, windows

from fabtir.errors import InputError
from fabtir.library import ReferenceFile, load_absorber
from fabtir.spectroscopy.absorption.degrade import apparent_depth
from fabtir.spectroscopy.absorption.extrapolation import HOT_K
from fabtir.spectroscopy.absorption.lines import ATMOSPHERE_KPA, REFERENCE_K
from fabtir.spectroscopy.data import CrossSection, Floats, Grid
from fabtir.spectroscopy.instrument.lineshape import LineShape
from fitting.recipes import Region

COARSE_BLUR_PER_CM = 2.0  # a misfit counts again as a 4 cm⁻¹ analyser would see it
_SATURATED_DEPTH = 7.0  # at the highest point: an absorbance of 3
_SATURATED_WEIGHT = 2.0  # since blurring takes most of a misfit away
_FINE_STEP_PER_CM = 0.031  # half of the half width of a line at 1 atm
_ENVELOPE_PER_CM = 5.0  # wider than the gaps between most lines
# Of the envelope's peak. Weak parts count for more than their height, down to this level, since a
# fit turns to them when the strong parts go black.
_WEAK_LEVEL = 0.02
_BLACK_DEPTH = 3.0  # a recorded spectrum is not trusted where 5 % of the light is left
_MOST_SHIFT_PER_CM = 0.2
_LEAST_POINTS = 20


class Target:
    """A region of one spectrum, in cm² per molecule as its instrument saw it."""

    def __init__(self, section: CrossSection, region: Region) -> None:
        low, high = region
        inside = (low <= section.wavenumber_per_cm) & (section.wavenumber_per_cm <= high)
        if inside.sum() < _LEAST_POINTS:
            raise InputError(f"a spectrum has too few points in {low:g}-{high:g} cm-1")
        self.section = section
        self.axis = section.wavenumber_per_cm[inside]
        self.values = section.cm2_per_molecule[inside]
        self.step_per_cm = float(self.axis[-1] - self.axis[0]) / (self.axis.size - 1)
        self.pressure_kpa = section.pressure_kpa or ATMOSPHERE_KPA
        self._stride = math.ceil(self.step_per_cm / _FINE_STEP_PER_CM)
        size = fft.next_fast_len(self.axis.size * self._stride, real=True)
        self.grid = Grid(float(self.axis[0]), self.step_per_cm / self._stride, size)
        self._shape = recorded_shape(section)
        self._shift_per_cm = 0.0

        envelope = self.blurred(self.values, _ENVELOPE_PER_CM).clip(0)
        weights = 1 / np.sqrt(envelope / envelope.max() + _WEAK_LEVEL)
        if section.column_per_cm2:
            black = self.values * section.column_per_cm2 > _BLACK_DEPTH
            weights[maximum_filter1d(black, 5)] = 0
        self.weights: Floats = weights / np.linalg.norm(weights * self.values)

    def seen(self, cross_section: Floats) -> Floats:
        """A cross-section on `grid`, as it would stand in this spectrum."""
        column = self.section.column_per_cm2
        if self._shape and column:
            step = self.grid.step_per_cm
            depth = apparent_depth(cross_section * column, step, self._shape, self._shift_per_cm)
            cross_section = depth / column
        return cross_section[:: self._stride][: self.axis.size]

    def align(self, cross_section: Floats) -> None:
        """Find how far an analyser's axis is off, so that the constants do not follow it."""

        def misfit(shift_per_cm: float) -> float:
            self._shift_per_cm = shift_per_cm
            return float(np.linalg.norm(self.weights * (self.seen(cross_section) - self.values)))

        if self._shape:
            bounds = (-_MOST_SHIFT_PER_CM, _MOST_SHIFT_PER_CM)
            self._shift_per_cm = minimize_scalar(misfit, bounds=bounds).x

    def saturated_misfit(self, seen: Floats) -> Floats:
        """The misfit in transmittance, with much gas in the cell. It rests on the widths."""
        if self._shape:
            return np.empty(0)  # a recorded spectrum has its own level
        column = _SATURATED_DEPTH / self.values.max()
        absorbed = -np.expm1(-column * self.values)
        difference = -np.expm1(-column * seen) - absorbed
        stride = max(1, int(COARSE_BLUR_PER_CM / self.step_per_cm))
        blurred = self.blurred(difference, COARSE_BLUR_PER_CM)[::stride] * math.sqrt(stride)
        return np.asarray(_SATURATED_WEIGHT * blurred / np.linalg.norm(absorbed))

    def blurred(self, values: Floats, blur_per_cm: float) -> Floats:
        points = blur_per_cm / self.step_per_cm
        kernel = windows.gaussian(2 * round(3 * points) + 1, points)
        return np.asarray(fftconvolve(values, kernel / kernel.sum(), "same"))


def recorded_shape(section: CrossSection) -> LineShape | None:
    """The line shape of a spectrum that was recorded at one level. None for an absorptivity."""
    if section.column_per_cm2 is None:
        return None
    if not (section.resolution_per_cm and section.apodization):
        raise InputError("state the `resolution_per_cm` and `apodization` of a recorded spectrum")
    return LineShape(1 / section.resolution_per_cm, section.apodization)


def targets_of(gas: str, file: ReferenceFile, region: Region) -> list[Target]:
    """A spectrum's one target, or a line list's two: at room temperature, and then hot."""
    absorber = load_absorber(gas, [file])
    if absorber.levels:
        return [Target(section, region) for section in absorber.levels]
    low, high = region
    grid = Grid(low, _FINE_STEP_PER_CM, int((high - low) / _FINE_STEP_PER_CM))
    targets = []
    for temperature_k in (REFERENCE_K, HOT_K):
        values = absorber.cross_section(grid, temperature_k, ATMOSPHERE_KPA)
        targets.append(Target(CrossSection(grid.wavenumber_per_cm, values, temperature_k), region))
    return targets
