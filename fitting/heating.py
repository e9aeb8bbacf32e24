"""Turns branches fitted at one temperature into bands that follow the temperature."""

import math
from typing import Any

import numpy as np

from fabtir.spectroscopy.absorption.lines import REFERENCE_K
from fitting.contours import Hump

# Of its wavenumber: hot bands draw a band down. PNNL's strongest bands of SF6, C2F6 and NF3
# move by 1.8e-5 to 2.1e-5 of it between 278 and 323 K.
_SHIFT_PER_K = -1.9e-5
_BAND_REACH_PER_CM = 15.0  # about the distance from a heavy molecule's Q branch to its P or R
_SHARP_PER_CM = 0.5  # a narrower branch is one Q branch, which stays where it is
_SHARP_EXPONENT = -1.0  # it loses its share to hot bands
_HOT_EXPONENT = 3.5  # a level near 1,000 cm⁻¹ fills as this power of T, between 296 and 464 K
_BAND_GAP_PER_CM = 45.0
_MOST_BRANCHES = 16  # that the format allows a band


def contour_bands(humps: list[Hump], temperature_k: float, hot: bool) -> list[dict[str, Any]]:
    """The bands that give these branches at `temperature_k`, as an entry holds them."""
    ratio = temperature_k / REFERENCE_K
    bands = []
    for group in _groups(humps):
        # Hot bands' Q branches gain with heat as the rest of them do.
        exponents = [0 if hot else _share_exponent(hump) for hump in group]
        shares = np.array([hump.area for hump in group]) / ratio ** np.array(exponents)
        branches = []
        for hump, share, exponent in zip(group, shares / shares.sum(), exponents, strict=True):
            drift_per_k = _drift_per_k(hump, humps, temperature_k)
            branch = {
                "centre": hump.centre - drift_per_k * (temperature_k - REFERENCE_K),
                "width": hump.width / math.sqrt(ratio),
                "tail": hump.tail / ratio,
                "share": float(share),
                "drift_per_k": drift_per_k,
            }
            branches.append(branch | ({"share_exponent": exponent} if exponent else {}))
        strongest = max(group, key=lambda hump: hump.area)
        area_exponent = _HOT_EXPONENT if hot else 0
        band = {
            "kind": "contour",
            "name": f"{'hot ' if hot else ''}{strongest.centre + strongest.tail:.0f}",
            "area": sum(hump.area for hump in group) / ratio**area_exponent,
            "basis": "fitted",
        }
        bands.append(
            band | ({"area_exponent": area_exponent} if hot else {}) | {"branches": branches}
        )
    return bands


def _share_exponent(hump: Hump) -> float:
    """A Q branch with a long tail holds its own hot bands, and so keeps its share."""
    return _SHARP_EXPONENT if _is_sharp(hump) and abs(hump.tail) < _SHARP_PER_CM else 0


def _is_sharp(hump: Hump) -> bool:
    return hump.width < _SHARP_PER_CM


def _drift_per_k(hump: Hump, humps: list[Hump], temperature_k: float) -> float:
    """P and R branches move out from their band's middle as √T, and the whole band moves down."""
    if _is_sharp(hump):
        return 0.0
    mean = hump.centre + hump.tail
    offsets = np.array([other.centre + other.tail - mean for other in humps])
    nearness = np.exp(-0.5 * (offsets / (2 * _BAND_REACH_PER_CM)) ** 2)
    to_middle = np.average(offsets, weights=nearness * [other.area for other in humps])
    outward = -float(to_middle) / (2 * temperature_k)
    by_its_tail = hump.tail / temperature_k  # which grows as T, and so moves the branch by itself
    return outward + _SHIFT_PER_K * mean - by_its_tail


def _groups(humps: list[Hump]) -> list[list[Hump]]:
    """Branches in order of wavenumber, cut at the widest gaps into bands."""
    if len(humps) < 2:
        return [humps] if humps else []
    gaps = np.diff([hump.centre for hump in humps])
    if gaps.max() < _BAND_GAP_PER_CM and len(humps) <= _MOST_BRANCHES:
        return [humps]
    cut = int(np.argmax(gaps)) + 1
    return _groups(humps[:cut]) + _groups(humps[cut:])
