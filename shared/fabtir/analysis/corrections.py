"""What is done to a result after the fit: a second beam's purge reading, and dry mole fractions."""

import math
from collections.abc import Mapping
from dataclasses import replace

from fabtir.errors import InputError
from fabtir.spectroscopy.outcome import Analysis, Concentration

_MOST_WATER = 0.99


def subtract_purge(analysis: Analysis, purge: Analysis, scales: Mapping[str, float]) -> Analysis:
    """Sandia's Fig. 7: the reading through the cell, less the scaled reading of a beam that passes it by."""
    gases = dict(analysis.gases)
    for name, scale in scales.items():
        both, outside = gases[name], purge.gases[name]
        ppm, sigma = (
            both.ppm - scale * outside.ppm,
            math.hypot(both.sigma_ppm, scale * outside.sigma_ppm),
        )
        share = (
            abs(ppm / both.ppm) if both.ppm else 0.0
        )  # the reference and the path scale both readings alike
        gases[name] = replace(
            both,
            ppm=ppm,
            sigma_ppm=sigma,
            detection_limit_ppm=math.hypot(
                both.detection_limit_ppm, scale * outside.detection_limit_ppm
            ),
            background_sigma_ppm=math.hypot(
                both.background_sigma_ppm, scale * outside.background_sigma_ppm
            ),
            reference_sigma_ppm=both.reference_sigma_ppm * share,
            path_sigma_ppm=both.path_sigma_ppm * share,
            flags=tuple(dict.fromkeys(both.flags + outside.flags)),
        )
    subtracted = {
        f"purge_{name}_ppm": scale * purge.gases[name].ppm for name, scale in scales.items()
    }
    flags = tuple(dict.fromkeys(analysis.flags + purge.flags))
    return replace(
        analysis, gases=gases, flags=flags, diagnostics=analysis.diagnostics | subtracted
    )


def to_dry(analysis: Analysis, water: str) -> Analysis:
    """Every gas as a share of the dry gas. Water itself stays a share of the wet gas."""
    wet = analysis.gases[water]
    if wet.ppm * 1e-6 > _MOST_WATER:
        raise InputError(
            f'the scan reads {wet.ppm / 1e4:.0f} % water, so it has no dry basis; set basis = "wet"'
        )
    gases = {
        name: gas if name == water else _dried(gas, wet) for name, gas in analysis.gases.items()
    }
    return replace(analysis, gases=gases, basis="dry")


def _dried(gas: Concentration, water: Concentration) -> Concentration:
    factor = 1 / (1 - water.ppm * 1e-6)
    by_water = (
        abs(gas.ppm) * factor * 1e-6
    )  # how far the wet value would have to move to match one ppm of water
    return replace(
        gas,
        ppm=gas.ppm * factor,
        sigma_ppm=factor * math.hypot(gas.sigma_ppm, by_water * water.sigma_ppm),
        detection_limit_ppm=factor * gas.detection_limit_ppm,
        background_sigma_ppm=factor
        * math.hypot(gas.background_sigma_ppm, by_water * water.background_sigma_ppm),
        reference_sigma_ppm=factor
        * math.hypot(gas.reference_sigma_ppm, by_water * water.reference_sigma_ppm),
        path_sigma_ppm=factor * (gas.path_sigma_ppm + by_water * water.path_sigma_ppm),
        flags=tuple(dict.fromkeys(gas.flags + water.flags)),
    )
