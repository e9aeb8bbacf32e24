"""How a model's or a line list's uncertainty grows away from room temperature.

The figures come from an analyser's spectra at 191 °C. See docs/builtin.md, "Hot cells".
"""

import math
from functools import lru_cache

from fabtir.spectroscopy.absorption.bands.absorbers import ContourAbsorber, RotorAbsorber
from fabtir.spectroscopy.absorption.lines import REFERENCE_K, VoigtAbsorber
from fabtir.spectroscopy.data import Absorber

HOT_K = 464.15  # 191 °C
_ROOM_K = 298.0
_ROOM_MARGIN_K = 5.0  # references are recorded at 293 to 303 K
# What is added at `HOT_K`, where nothing has been measured for the gas itself.
_HOT_LINES = 0.06  # the worst reading by HITRAN's lines of CO, N2O, CH4 and NO
_HOT_CONTOURS = 0.25  # about what C2H4 is off by, when its hot bands are not known
_LEAST_VIBRATION_PER_CM = 500.0  # the area of a rotational band is not constant


def uncertainty_at(absorber: Absorber, temperature_k: float) -> float:
    """One standard deviation of a reference's scale, in a cell at this temperature.

    Measured spectra keep their own: they are never extrapolated, and a result says so by a flag.
    """
    base = absorber.relative_uncertainty
    distance_k = abs(temperature_k - _ROOM_K) - _ROOM_MARGIN_K
    if distance_k <= 0:
        return base
    reach = distance_k / (HOT_K - _ROOM_K - _ROOM_MARGIN_K)
    return math.hypot(base, reach * _added_when_hot(absorber))


def _added_when_hot(absorber: Absorber) -> float:
    """What adds to the uncertainty in quadrature at `HOT_K`."""
    if isinstance(absorber, RotorAbsorber | ContourAbsorber) and absorber.hot_uncertainty:
        return math.sqrt(max(absorber.hot_uncertainty**2 - absorber.relative_uncertainty**2, 0))
    if isinstance(absorber, ContourAbsorber):
        return _HOT_CONTOURS
    if isinstance(absorber, VoigtAbsorber):
        return math.hypot(_HOT_LINES, _lost_share(absorber))
    return 0.0


@lru_cache(maxsize=64)  # every scan asks
def _lost_share(absorber: VoigtAbsorber) -> float:
    """The share of the lines' area that is gone at `HOT_K`.

    A fundamental with all its hot bands keeps its area, so this is what the list lacks of them.
    """
    vibrational = absorber.lines.wavenumber_per_cm > _LEAST_VIBRATION_PER_CM
    cool = float(absorber.intensities(REFERENCE_K)[vibrational].sum())
    hot = float(absorber.intensities(HOT_K)[vibrational].sum())
    return max(1 - hot / cool, 0.0) if cool else 0.0
