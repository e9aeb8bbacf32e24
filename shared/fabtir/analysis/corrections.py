"""What is done to a result after the fit: a second beam's purge reading, and dry mole fractions."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace

from fabtir.analysis.doubts import PURGE_GAS
from fabtir.errors import InputError
from fabtir.spectroscopy.outcome import Analysis, Concentration

_MOST_WATER = 0.99  # beyond which drying would multiply every reading by more than a hundred


def merge_flags(first: Iterable[str], second: Iterable[str]) -> tuple[str, ...]:
    """The flags of both, each once, in the order in which they first appear."""
    return tuple(dict.fromkeys([*first, *second]))


def subtract_purge(analysis: Analysis, purge: Analysis, scales: Mapping[str, float]) -> Analysis:
    """Take the scaled reading of a beam that passes the cell by from the one through it.

    It is Sandia's Fig. 7. `scales` holds the factor of each gas that is to be corrected.
    """
    gases = dict(analysis.gases)
    diagnostics = dict(analysis.diagnostics)
    for name, scale in scales.items():
        outside = purge.gases[name]
        gases[name] = _less_outside(gases[name], outside, scale)
        diagnostics[f"purge_{name}_ppm"] = scale * outside.ppm
    flags = merge_flags(analysis.flags, purge.flags)
    scan_flags = merge_flags(analysis.scan_flags, purge.scan_flags)
    return replace(
        analysis, gases=gases, flags=flags, scan_flags=scan_flags, diagnostics=diagnostics
    )


def to_dry(analysis: Analysis, water: str) -> Analysis:
    """Every gas as a share of the dry gas. Water itself stays a share of the wet gas."""
    moisture = analysis.gases[water]
    if moisture.ppm * 1e-6 > _MOST_WATER:
        raise InputError(
            f"the scan reads {moisture.ppm / 1e4:.0f} % water, so it has no dry basis; "
            'set basis = "wet"'
        )
    gases = dict(analysis.gases)
    for name, gas in analysis.gases.items():
        if name != water:
            gases[name] = _dried(gas, moisture)
    return replace(analysis, gases=gases, basis="dry")


def _less_outside(both: Concentration, outside: Concentration, scale: float) -> Concentration:
    ppm = both.ppm - scale * outside.ppm
    # The reference and the path scale both readings alike, so their errors shrink with the result.
    share_left = abs(ppm / both.ppm) if both.ppm else 0.0

    def in_quadrature(of_both: float, of_outside: float) -> float:
        return math.hypot(of_both, scale * of_outside)

    return Concentration(
        ppm=ppm,
        sigma_ppm=in_quadrature(both.sigma_ppm, outside.sigma_ppm),
        detection_limit_ppm=in_quadrature(both.detection_limit_ppm, outside.detection_limit_ppm),
        background_sigma_ppm=in_quadrature(both.background_sigma_ppm, outside.background_sigma_ppm),
        reference_sigma_ppm=both.reference_sigma_ppm * share_left,
        path_sigma_ppm=both.path_sigma_ppm * share_left,
        model_sigma_ppm=in_quadrature(both.model_sigma_ppm, outside.model_sigma_ppm),
        flags=merge_flags(both.flags, outside.flags),
    )


def _dried(gas: Concentration, water: Concentration) -> Concentration:
    factor = 1 / (1 - water.ppm * 1e-6)
    # How far the wet value would have to move to match one ppm of water.
    by_water = abs(gas.ppm) * factor * 1e-6

    def in_quadrature(of_gas: float, of_water: float) -> float:
        return factor * math.hypot(of_gas, by_water * of_water)

    return Concentration(
        ppm=gas.ppm * factor,
        sigma_ppm=in_quadrature(gas.sigma_ppm, water.sigma_ppm),
        detection_limit_ppm=factor * gas.detection_limit_ppm,
        background_sigma_ppm=in_quadrature(gas.background_sigma_ppm, water.background_sigma_ppm),
        reference_sigma_ppm=in_quadrature(gas.reference_sigma_ppm, water.reference_sigma_ppm),
        model_sigma_ppm=in_quadrature(gas.model_sigma_ppm, water.model_sigma_ppm),
        # One path serves both, so these errors add outright.
        path_sigma_ppm=factor * (gas.path_sigma_ppm + by_water * water.path_sigma_ppm),
        # What the purge may have done to the water is in the model's uncertainty.
        flags=merge_flags(gas.flags, (flag for flag in water.flags if flag != PURGE_GAS)),
    )
