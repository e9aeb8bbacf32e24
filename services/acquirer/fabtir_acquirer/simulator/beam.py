"""What becomes of the light on its way to the detector, at full resolution.

The flaws' shapes are plausible, and no real instrument's.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fabtir.site.faults import FaultKind
from fabtir.spectroscopy.data import Floats, Grid
from fabtir_acquirer.simulator.absorption import log_transmittance
from fabtir_acquirer.simulator.recipes import AIR_PPM
from fabtir_acquirer.simulator.scene import SimulatedScene

SECOND_RADIATION_CM_K = 1.438777
SOURCE_K = 1200.0  # a glowing rod
_HOT_CELL_K = 464.15  # 191 °C, the usual for wet exhaust
_PARTICLES_PER_CM = 1000.0  # where their absorbance is the fault's size
_FRINGE_PERIOD_PER_CM = 4.0  # of a window half a millimetre thick, with an index of 2.5


class _Deposit(NamedTuple):
    """A Gaussian band, and its full width at half height."""

    middle_per_cm: float
    width_per_cm: float


_DEPOSITS: dict[FaultKind, _Deposit] = {
    "ice": _Deposit(820.0, 220.0),
    "silica": _Deposit(1075.0, 75.0),
}


def change_of_light(scene: SimulatedScene, grid: Grid) -> Floats:
    """The light that arrives, as a share of that through an empty and flawless cell, less 1.

    That keeps its precision in float32, where the share itself would not.
    """
    change = _change_by_gas(scene, grid)
    if stray := scene.size("stray-light"):
        change *= 1 - stray
    if glow_k := scene.size("glow"):  # Kirchhoff's law: a gas radiates where it absorbs
        change *= 1 - _radiance_over_source(grid, glow_k)
    if emissivity := scene.size("emission"):
        change += emissivity * _radiance_over_source(grid, _HOT_CELL_K)
    for passed in _filters(scene, grid):
        change = (1 + change) * passed - 1
    if half_angle_mrad := scene.size("field-of-view"):
        change = _over_field_of_view(change, grid, half_angle_mrad)
    return change.astype(np.float32, copy=False)


def _change_by_gas(scene: SimulatedScene, grid: Grid) -> Floats:
    """Apply Beer's law. Under a plasma that switches, the scan is the mean of two."""
    swing = scene.size("plasma")
    if not swing:
        exponent = log_transmittance(scene, grid)
        np.minimum(exponent, 1, out=exponent)  # so that a negative cross-section cannot overflow
        return np.expm1(exponent)
    steady = replace(scene, faults={**scene.faults, "plasma": 0.0})
    high = _change_by_gas(_with_process_gases_times(1 + swing, steady), grid)
    low = _change_by_gas(_with_process_gases_times(1 - swing, steady), grid)
    return (high + low) / 2


def _with_process_gases_times(factor: float, scene: SimulatedScene) -> SimulatedScene:
    fractions = {
        gas: fraction if gas in AIR_PPM else factor * fraction
        for gas, fraction in scene.fractions.items()
    }
    return replace(scene, fractions=fractions)


def _radiance_over_source(grid: Grid, temperature_k: float) -> Floats:
    """Planck's law at this temperature, over the same at the source's."""
    energy_k = SECOND_RADIATION_CM_K * grid.wavenumber_per_cm
    ratio: Floats = np.expm1(energy_k / SOURCE_K) / np.expm1(energy_k / temperature_k)
    return ratio


def _filters(scene: SimulatedScene, grid: Grid) -> list[Floats]:
    """The transmittance of each thing in the beam that is not a gas."""
    filters = []
    for kind, deposit in _DEPOSITS.items():
        if peak := scene.size(kind):
            half_widths = (
                (grid.wavenumber_per_cm - deposit.middle_per_cm) / deposit.width_per_cm * 2
            )
            filters.append(10 ** (-peak * scene.tide * 0.5 ** np.square(half_widths)))
    if absorbance := scene.size("particles"):
        filters.append(10 ** (-absorbance * grid.wavenumber_per_cm / _PARTICLES_PER_CM))
    if amplitude := scene.size("fringes"):
        # The window warms and cools, which moves the fringes by half a period and back.
        periods = grid.wavenumber_per_cm / _FRINGE_PERIOD_PER_CM + scene.tide / 2
        filters.append(1 + amplitude * np.cos(2 * math.pi * periods))
    return filters


def _over_field_of_view(change: Floats, grid: Grid, half_angle_mrad: float) -> Floats:
    """Average over a cone of rays. One at an angle θ shows a line at cos θ of its wavenumber."""
    edges_per_cm = grid.start_per_cm + grid.step_per_cm * (np.arange(grid.size + 1) - 0.5)
    integral = np.concatenate(([0.0], np.cumsum(change, dtype=float) * grid.step_per_cm))
    low_per_cm = grid.wavenumber_per_cm
    # 1 / cos θ − 1 to its first order, with a floor that keeps the division below exact enough.
    widths_per_cm = low_per_cm * max((1e-3 * half_angle_mrad) ** 2 / 2, 1e-9)
    upper = np.interp(low_per_cm + widths_per_cm, edges_per_cm, integral)
    lower = np.interp(low_per_cm, edges_per_cm, integral)
    mean: Floats = (upper - lower) / widths_per_cm
    return mean
