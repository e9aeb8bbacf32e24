"""The optical depth of the gas in the beam, on a grid that resolves its lines."""

import threading
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from fabtir.library import builtin_absorber
from fabtir.spectroscopy.data import Floats, Grid
from fabtir_acquirer.simulator.scene import SimulatedScene

_BOLTZMANN_J_PER_K = 1.380649e-23
_CROSS_SECTION_UNIT_CM2 = 1e-20  # keeps the tables well within float32's range
_UNITS_PER_CM2 = 1e20
_LEAST_TABULATED = 1e-12  # in that unit; less is set to zero, since denormal numbers are slow
_LARGEST_CROSS_SECTION_CM2 = 1e-16
_NEGLIGIBLE_DEPTH = 1e-7  # about float32's resolution
# Above the first mole fraction, a cross-section is linear between its tables at 0 and the second.
_SELF_BROADENED_FROM = 1e-3
_SELF_BROADENED_AT = 0.02

_WATER = "H2O"
_ROOM_K = 298.15
_ATMOSPHERE_KPA = 101.325
_PURGE_SWING = 0.3  # of the water in the purge, which is least on the hour
# A continuum of our own form, in cm² a molecule at 1 atm. It has about the size of the real one.
_WING_CM2 = 1.5e-22  # of pure water at `_WING_PER_CM`: the far wing of the rotational band
_WING_PER_CM = 1000.0
_WING_DECAY_PER_CM = 300.0
_HUMP_CM2 = 1e-21  # in air, under each strong band
_HUMPS_PER_CM = (1595.0, 3750.0)
_HUMP_WIDTH_PER_CM = 170.0  # to 1/e
# Lines' errors follow sines whose periods are longer than a line, and shorter than a band.
_STRENGTH_PERIOD_PER_CM = 17.0
_WIDTH_PERIOD_PER_CM = 29.0
_WIDTH_OVER_STRENGTH = 2.0  # a line list's widths are less well known than its strengths
_WIDER = 0.1  # the share by which the lines of a second table are wider

_TABLE_LOCK = threading.Lock()  # so that instruments that need the same table work it out once


class _Band(NamedTuple):
    """A cross-section in units of 1e-20 cm², over the part of a grid where its gas absorbs."""

    where: slice
    values: Floats


def log_transmittance(scene: SimulatedScene, grid: Grid) -> Floats:
    """Sum the optical depths of the scene's gases, with a minus sign."""
    molecules_per_cm2 = _molecules_per_cm2(scene.path_m, scene.temperature_k, scene.pressure_kpa)
    exponent = np.zeros(grid.size, np.float32)
    for gas, fraction in scene.fractions.items():
        column_per_cm2 = fraction * molecules_per_cm2
        if column_per_cm2 * _LARGEST_CROSS_SECTION_CM2 < _NEGLIGIBLE_DEPTH:
            continue
        broadened = fraction / _SELF_BROADENED_AT if fraction > _SELF_BROADENED_FROM else 0.0
        weights = {0.0: 1 - broadened, _SELF_BROADENED_AT: broadened}
        for table_fraction, weight in weights.items():
            if weight:
                bands = _bands_in_cell(scene, gas, grid, table_fraction)
                _absorb(exponent, bands, weight * column_per_cm2)

    if strength := scene.size("water-continuum"):
        water = scene.fractions.get(_WATER, 0.0)
        atmospheres = scene.pressure_kpa / _ATMOSPHERE_KPA
        column_per_cm2 = water * molecules_per_cm2
        exponent -= strength * atmospheres * column_per_cm2 * _continuum_cm2(grid, water)
    if mean_ppm_m := scene.size("purge-water"):
        ppm_m = mean_ppm_m * (1 + _PURGE_SWING * (2 * scene.tide - 1))
        column_per_cm2 = _molecules_per_cm2(1e-6 * ppm_m, _ROOM_K, _ATMOSPHERE_KPA)
        _absorb(exponent, _bands(_WATER, grid, _ROOM_K, _ATMOSPHERE_KPA, 0.0), column_per_cm2)
    return exponent


def _molecules_per_cm2(path_m: float, temperature_k: float, pressure_kpa: float) -> float:
    molecules_per_m3 = pressure_kpa * 1e3 / (_BOLTZMANN_J_PER_K * temperature_k)
    return molecules_per_m3 * path_m * 1e-4


def _absorb(exponent: Floats, bands: tuple[_Band, ...], column_per_cm2: float) -> None:
    depth_per_unit = np.float32(column_per_cm2 * _CROSS_SECTION_UNIT_CM2)
    for band in bands:
        exponent[band.where] -= depth_per_unit * band.values


def _bands_in_cell(
    scene: SimulatedScene, gas: str, grid: Grid, fraction: float
) -> tuple[_Band, ...]:
    """A gas's table; for water, with its lines off the library's if the scene says so."""
    exact = _bands(gas, grid, scene.temperature_k, scene.pressure_kpa, fraction)
    error = scene.size("water-lines")
    if gas != _WATER or not error:
        return exact
    # A line's width follows the pressure, and its area does not.
    wider = _bands(gas, grid, scene.temperature_k, scene.pressure_kpa * (1 + _WIDER), fraction)
    bands = []
    for band, wide in zip(exact, wider, strict=True):
        radians_per_cm = 2 * np.pi * grid.wavenumber_per_cm[band.where]
        stronger = error * np.sin(radians_per_cm / _STRENGTH_PERIOD_PER_CM)
        widened = error * _WIDTH_OVER_STRENGTH * np.sin(radians_per_cm / _WIDTH_PERIOD_PER_CM)
        values = band.values * (1 + stronger) + (wide.values - band.values) * widened / _WIDER
        bands.append(_Band(band.where, values))
    return tuple(bands)


def _continuum_cm2(grid: Grid, fraction: float) -> Floats:
    wavenumber_per_cm = grid.wavenumber_per_cm
    decays = (wavenumber_per_cm - _WING_PER_CM) / _WING_DECAY_PER_CM
    continuum_cm2: Floats = fraction * _WING_CM2 * np.exp(-decays)
    for middle_per_cm in _HUMPS_PER_CM:
        widths = (wavenumber_per_cm - middle_per_cm) / _HUMP_WIDTH_PER_CM
        continuum_cm2 += _HUMP_CM2 * np.exp(-np.square(widths))
    return continuum_cm2


def _bands(
    gas: str, grid: Grid, temperature_k: float, pressure_kpa: float, fraction: float
) -> tuple[_Band, ...]:
    with _TABLE_LOCK:
        return _tabulate(gas, grid, temperature_k, pressure_kpa, fraction)


@lru_cache(maxsize=256)  # for some tens of gases, each in a few cells
def _tabulate(
    gas: str, grid: Grid, temperature_k: float, pressure_kpa: float, fraction: float
) -> tuple[_Band, ...]:
    absorber = builtin_absorber(gas)
    cross_section_cm2 = absorber.cross_section(grid, temperature_k, pressure_kpa, fraction)
    values = (cross_section_cm2 * _UNITS_PER_CM2).astype(np.float32)
    values[np.abs(values) < _LEAST_TABULATED] = 0
    edges = np.searchsorted(grid.wavenumber_per_cm, absorber.ranges_per_cm).tolist()
    return tuple(
        _Band(slice(first, last), values[first:last].copy())
        for first, last in edges
        if first < last
    )
