"""The sum of many Voigt profiles on an even grid, at a cost that does not grow with the length of their wings.

A Lorentzian L minus its fifth-order Taylor polynomial in x² about x = w is L q⁶, with q = (w² − x²) / (w² + γ²).
So L q⁶ holds the core of a line within ±w, and what is left is smooth enough for a coarser grid. Splitting again and
again puts a few dozen points of each line on each of a few grids, which are then interpolated and added.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import voigt_profile

from fabtir.spectroscopy.data import Floats, Grid

WING_PER_CM = 25.0
_CORE_STEPS = 8  # w, in steps of the grid that takes what is left
_COARSENING = 4
_DOPPLER_REACH = 40  # standard deviations; the wings beyond are taken as Lorentzian
_NODES = np.arange(-2, 4)  # of the interpolating polynomial
_BLOCK_POINTS = 32_768  # stays in the processor's cache
_ALIASING = 1e-3  # the largest amplitude of a line's Fourier transform at the sampling frequency


@dataclass(frozen=True, eq=False)
class Profiles:
    """Lines at one temperature and pressure, one array element a line, in ascending order of centre."""

    centre_per_cm: Floats
    area_cm_per_molecule: Floats
    lorentz_half_width_per_cm: Floats
    doppler_sigma_per_cm: Floats

    def between(self, low_per_cm: float, high_per_cm: float) -> "Profiles":
        first, last = np.searchsorted(self.centre_per_cm, [low_per_cm, high_per_cm])
        return self.part(slice(first, last))

    def part(self, chosen: slice) -> "Profiles":
        return Profiles(
            self.centre_per_cm[chosen],
            self.area_cm_per_molecule[chosen],
            self.lorentz_half_width_per_cm[chosen],
            self.doppler_sigma_per_cm[chosen],
        )


def sum_profiles(lines: Profiles, grid: Grid) -> Floats:
    """Cross-section in cm² per molecule, each line cut 25 cm⁻¹ from its centre.

    A line too narrow for the grid is widened just enough to keep its area, wherever it falls between two points.
    """
    step = grid.step_per_cm
    lines = lines.between(
        grid.start_per_cm - WING_PER_CM, grid.start_per_cm + step * grid.size + WING_PER_CM
    )
    if not lines.centre_per_cm.size:
        return np.zeros(grid.size)
    lorentz = lines.lorentz_half_width_per_cm
    least_variance = (
        (-math.log(_ALIASING) - 2 * math.pi * lorentz / step) * step**2 / (2 * math.pi**2)
    )
    sigma = np.sqrt(np.maximum(lines.doppler_sigma_per_cm**2, least_variance))
    coarsening = max(_COARSENING, math.ceil(_DOPPLER_REACH * sigma.max() / (_CORE_STEPS * step)))
    lines = Profiles(lines.centre_per_cm, lines.area_cm_per_molecule, lorentz, sigma)
    return _level(lines, grid, coarsening, finest=True)


def _level(lines: Profiles, grid: Grid, coarsening: int, finest: bool) -> Floats:
    """What this grid and all coarser ones hold, sampled on this one."""
    coarse_step = coarsening * grid.step_per_cm
    if _CORE_STEPS * coarse_step > WING_PER_CM / 2:
        return _deposit(lines, grid, None, finest)
    coarse = Grid(
        grid.start_per_cm + _NODES[0] * coarse_step,
        coarse_step,
        grid.size // coarsening + _NODES.size,
    )
    rest = _refine(_level(lines, coarse, _COARSENING, finest=False), coarsening)
    return _deposit(lines, grid, _CORE_STEPS * coarsening, finest) + rest[: grid.size]


def _refine(values: Floats, factor: int) -> Floats:
    """Lagrange interpolation to `factor` points a step, from the third value on."""
    at = np.arange(factor) / factor
    weights = [np.prod([(at - m) / (n - m) for m in _NODES if m != n], axis=0) for n in _NODES]
    refined: Floats = np.ascontiguousarray(sliding_window_view(values, _NODES.size)) @ np.array(
        weights
    )
    return refined.ravel()


def _deposit(lines: Profiles, grid: Grid, core_steps: int | None, finest: bool) -> Floats:
    """This grid's share of every line: out to `core_steps`, or on the coarsest grid to the end of the wings."""
    step = grid.step_per_cm
    reach = core_steps or math.ceil(WING_PER_CM / step) + 1
    lines = lines.between(
        grid.start_per_cm - reach * step, grid.start_per_cm + (grid.size + reach) * step
    )
    offsets = np.arange(1 - reach, reach + 1)
    margin = 2 * reach + 1
    total = np.zeros(grid.size + 2 * margin)
    count = max(1, _BLOCK_POINTS // offsets.size)
    for first in range(0, lines.centre_per_cm.size, count):
        block = lines.part(slice(first, first + count))
        position = (block.centre_per_cm - grid.start_per_cm) / step
        below = np.floor(position).astype(np.intp)
        x = offsets.astype(np.float32)[:, None] - (position - below).astype(np.float32)
        shape = _share(block, x, step, core_steps, finest)
        weights = shape * (block.area_cm_per_molecule / (math.pi * step))
        summed = np.bincount(
            ((offsets - offsets[0])[:, None] + (below - below[0])).ravel(), weights.ravel()
        )
        start = below[0] + offsets[0] + margin
        total[start : start + summed.size] += summed
    return total[margin:-margin]


def _share(
    lines: Profiles, x: Floats, step_per_cm: float, core_steps: int | None, finest: bool
) -> Floats:
    """π times the share of unit-area profiles at `x` steps from their centres, one column a line."""
    width = (lines.lorentz_half_width_per_cm / step_per_cm).astype(np.float32)
    distance2 = x * x + width * width + np.float32(1e-12)
    lorentz = width / distance2

    def core(steps: int) -> Floats:
        q = np.maximum(1 - distance2 * (1 / (steps**2 + width * width)), 0)
        q3: Floats = q * q * q
        return q3 * q3

    outer = (
        core(core_steps)
        if core_steps
        else np.clip(WING_PER_CM / step_per_cm + 0.5 - np.abs(x), 0, 1)
    )
    if not finest:
        return lorentz * (outer - core(_CORE_STEPS))
    voigt = _voigt(
        x, width, (lines.doppler_sigma_per_cm / step_per_cm).astype(np.float32), distance2
    )
    return voigt - lorentz * (1 - outer) if core_steps else voigt * outer


def _voigt(x: Floats, width: Floats, sigma: Floats, distance2: Floats) -> Floats:
    """π times the Voigt profile: three-point Gauss-Hermite quadrature, and the exact function near the pole."""
    shifted, cross = distance2 + 3 * sigma * sigma, x * (math.sqrt(12) * sigma)
    near = distance2 < 64 * sigma * sigma
    with np.errstate(divide="ignore", invalid="ignore"):  # only at points that are replaced below
        voigt: Floats = (width / 3) * (
            2 / distance2 + shifted / (shifted * shifted - cross * cross)
        )
    if near.any():
        columns = np.nonzero(near)[1]
        voigt[near] = math.pi * voigt_profile(x[near], sigma[columns], width[columns])
    return voigt
