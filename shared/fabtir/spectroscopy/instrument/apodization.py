"""Apodization functions of the reduced path difference u = x / L."""

import numpy as np

from fabtir.spectroscopy.data import Apodization, Floats

# Coefficients of cos(n π u), from n = 0.
_COSINE = {
    "boxcar": (1.0,),
    "happ-genzel": (0.54, 0.46),
    "blackman-harris": (0.42323, 0.49755, 0.07922),
    "blackman-harris-4": (0.35875, 0.48829, 0.14128, 0.01168),
}
# Coefficients of (1 − u²)ⁿ, from n = 0: Norton and Beer, J. Opt. Soc. Am. 66, 259 (1976), with the
# erratum of 1977.
_NORTON_BEER = {
    "norton-beer-weak": (0.384093, -0.087577, 0.703484),
    "norton-beer-medium": (0.152442, -0.136176, 0.983734),
    "norton-beer-strong": (0.045335, 0.0, 0.554883, 0.0, 0.399782),
}


def apodize(name: Apodization, u: Floats) -> Floats:
    """The weight at `u`: 1 at the centre burst, and 0 beyond |u| = 1."""
    u = np.abs(u)
    if name == "triangular":
        weight = 1 - u
    elif name in _NORTON_BEER:
        weight = np.polynomial.polynomial.polyval(1 - u**2, _NORTON_BEER[name])
    else:
        # Chebyshev's polynomial Tₙ(cos θ) is cos nθ.
        weight = np.polynomial.chebyshev.chebval(np.cos(np.pi * u), _COSINE[name])
    return np.where(u <= 1, weight, 0.0)


def smooth_step(u: Floats) -> Floats:
    """Rises from 0 at u ≤ 0 to 1 at u ≥ 1, level at both ends."""
    step: Floats = np.sin(np.pi / 2 * np.clip(u, 0, 1)) ** 2
    return step
