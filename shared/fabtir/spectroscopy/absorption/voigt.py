"""The sum of many Voigt profiles on an even grid, at a cost that does not grow with their wings.

At a distance x from its centre, a line of Lorentzian half width γ has the wing L = γ / π (x² + γ²).
L minus its fifth-order Taylor polynomial in x² about x = w is L q⁶, with q = (w² − x²) / (w² + γ²).
So core(w) = q⁶ within ±w, and 0 beyond, cuts out the line's centre, and L (1 − core(w)) is smooth
enough for a coarser grid.

Splitting again and again puts a few dozen points of each line on each of a few nested grids. With
wₙ as eight steps of grid n, and V as the Voigt profile, the grids hold:

    grid 0, the finest      V − L (1 − core(w₁))            out to w₁
    grid n                  L (core(wₙ₊₁) − core(wₙ))       out to wₙ₊₁
    grid N, the coarsest    L (1 − core(w_N))               out to 25 cm⁻¹

Each is interpolated to the next finer one and added. The cores cancel, which leaves V within w₁
and L beyond. A grid that is too coarse to be split holds V out to 25 cm⁻¹.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import voigt_profile

from fabtir.spectroscopy.data import Floats, Grid

WING_PER_CM = 25.0  # the customary cut; what lies beyond belongs to a continuum
# w, in steps of the grid that takes what is left. More is interpolated better, and costs points.
_CORE_STEPS = 8
_COARSENING = 4  # from one grid to the next: more means fewer grids, with more points on each
# Standard deviations; the wings beyond are taken as Lorentzian. V / L = 1 + 3 σ² / x² = 1.002.
_DOPPLER_REACH = 40
_EXACT_WITHIN = 8  # standard deviations from the pole, inside which quadrature is not used
_NODES = np.arange(-2, 4)  # of the interpolating polynomial, about the step from 0 to 1
_BLOCK_POINTS = 32_768  # stays in the processor's cache
_ALIASING = 1e-3  # the largest amplitude of a line's Fourier transform at the sampling frequency


@dataclass(frozen=True, eq=False)
class Profiles:
    """Lines at one temperature and pressure, one array element a line, by ascending centre."""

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

    A line too narrow for the grid is widened just enough to keep its area, wherever it falls
    between two points.
    """
    step = grid.step_per_cm
    end_per_cm = grid.start_per_cm + step * grid.size
    lines = lines.between(grid.start_per_cm - WING_PER_CM, end_per_cm + WING_PER_CM)
    if not lines.centre_per_cm.size:
        return np.zeros(grid.size)

    # At the sampling frequency, a line's Fourier transform is exp(−2π γ / step − 2π² σ² / step²).
    # The Gaussian must supply whatever decay the Lorentzian lacks.
    lorentz = lines.lorentz_half_width_per_cm
    lacking_decay = -math.log(_ALIASING) - 2 * math.pi * lorentz / step
    least_variance = lacking_decay * step**2 / (2 * math.pi**2)
    sigma = np.sqrt(np.maximum(lines.doppler_sigma_per_cm**2, least_variance))
    widened = Profiles(lines.centre_per_cm, lines.area_cm_per_molecule, lorentz, sigma)

    # Only the finest grid has the Gaussian, so its core must reach as far as that matters.
    coarsening = max(_COARSENING, math.ceil(_DOPPLER_REACH * sigma.max() / (_CORE_STEPS * step)))
    return _sum_nested(widened, grid, coarsening, finest=True)


def _sum_nested(lines: Profiles, grid: Grid, coarsening: int, finest: bool) -> Floats:
    """What this grid and all coarser ones hold, sampled on this one."""
    coarse_step = coarsening * grid.step_per_cm
    if _CORE_STEPS * coarse_step > WING_PER_CM / 2:
        # One more core would hold most of the wings, so this grid is the coarsest.
        return _deposit(lines, grid, core_steps=None, finest=finest)
    # The coarse grid overhangs both ends, by the nodes that interpolation needs.
    coarse_start = grid.start_per_cm + _NODES[0] * coarse_step
    coarse = Grid(coarse_start, coarse_step, grid.size // coarsening + _NODES.size)
    coarse_sum = _sum_nested(lines, coarse, _COARSENING, finest=False)
    wings = _refine(coarse_sum, coarsening)[: grid.size]
    return _deposit(lines, grid, core_steps=_CORE_STEPS * coarsening, finest=finest) + wings


def _refine(values: Floats, factor: int) -> Floats:
    """Lagrange interpolation to `factor` points a step, from the third value on."""
    fractions = np.arange(factor) / factor
    weights = []
    for node in _NODES:
        terms = [(fractions - other) / (node - other) for other in _NODES if other != node]
        weights.append(np.prod(terms, axis=0))
    neighbours = np.ascontiguousarray(sliding_window_view(values, _NODES.size))
    refined: Floats = neighbours @ np.array(weights)
    return refined.ravel()


def _deposit(lines: Profiles, grid: Grid, core_steps: int | None, finest: bool) -> Floats:
    """Sum this grid's share of every line: out to `core_steps`, or with None to the wings' end."""
    step = grid.step_per_cm
    reach = core_steps or math.ceil(WING_PER_CM / step) + 1
    low_per_cm = grid.start_per_cm - reach * step
    high_per_cm = grid.start_per_cm + (grid.size + reach) * step
    lines = lines.between(low_per_cm, high_per_cm)

    offsets = np.arange(1 - reach, reach + 1)  # from the point just below a line's centre
    margin = 2 * reach + 1  # holds the far side of a line that lies `reach` outside the grid
    total = np.zeros(grid.size + 2 * margin)
    block_size = max(1, _BLOCK_POINTS // offsets.size)
    for first in range(0, lines.centre_per_cm.size, block_size):
        block = lines.part(slice(first, first + block_size))
        position = (block.centre_per_cm - grid.start_per_cm) / step
        below = np.floor(position).astype(np.intp)
        x = offsets.astype(np.float32)[:, None] - (position - below).astype(np.float32)
        shares = _share(block, x, step, core_steps, finest)
        values = shares * (block.area_cm_per_molecule / (math.pi * step))
        # Points are counted from the first one that the block's first line touches.
        points = (offsets - offsets[0])[:, None] + (below - below[0])
        summed = np.bincount(points.ravel(), values.ravel())
        start = below[0] + offsets[0] + margin
        total[start : start + summed.size] += summed
    return total[margin:-margin]


def _share(
    lines: Profiles, x: Floats, step_per_cm: float, core_steps: int | None, finest: bool
) -> Floats:
    """π times one grid's share of unit-area profiles, as in the table at the top of this module.

    `x` has one column a line. It and all widths are in steps of the grid.
    """
    gamma = (lines.lorentz_half_width_per_cm / step_per_cm).astype(np.float32)
    pole_distance2 = x * x + gamma * gamma + np.float32(1e-12)  # never zero
    lorentz = gamma / pole_distance2

    def core(w: int) -> Floats:
        q = np.maximum(1 - pole_distance2 * (1 / (w**2 + gamma * gamma)), 0)
        q3: Floats = q * q * q
        return q3 * q3

    if core_steps:
        outer = core(core_steps)
    else:
        # The point that straddles the end of the wings counts in part.
        outer = np.clip(WING_PER_CM / step_per_cm + 0.5 - np.abs(x), 0, 1)
    if not finest:
        return lorentz * (outer - core(_CORE_STEPS))
    sigma = (lines.doppler_sigma_per_cm / step_per_cm).astype(np.float32)
    voigt = _voigt(x, gamma, sigma, pole_distance2)
    if core_steps:
        return voigt - lorentz * (1 - outer)
    return voigt * outer


def _voigt(x: Floats, gamma: Floats, sigma: Floats, pole_distance2: Floats) -> Floats:
    """π times the Voigt profile, where `pole_distance2` is x² + γ².

    Away from the pole it is three-point Gauss-Hermite quadrature: Lorentzians at 0 and ±√3 σ, with
    weights of 2/3 and 1/6. The outer two have the denominators `shifted` ∓ `cross`, and are added
    as one fraction. Near the pole it is the exact function.
    """
    shifted = pole_distance2 + 3 * sigma * sigma
    cross = x * (math.sqrt(12) * sigma)
    with np.errstate(divide="ignore", invalid="ignore"):  # only at points that are replaced below
        outer_pair = shifted / (shifted * shifted - cross * cross)
        voigt: Floats = (gamma / 3) * (2 / pole_distance2 + outer_pair)
    near = pole_distance2 < _EXACT_WITHIN**2 * sigma * sigma
    if near.any():
        columns = np.nonzero(near)[1]
        voigt[near] = math.pi * voigt_profile(x[near], sigma[columns], gamma[columns])
    return voigt
