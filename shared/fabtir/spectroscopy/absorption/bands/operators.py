"""Angular momentum in a molecule's own frame, as matrices on the basis |J k⟩, for k = −J…J."""

import numpy as np
from numpy.typing import NDArray

from fabtir.spectroscopy.data import Floats

Integers = NDArray[np.int_]


def raising_operator(j: int) -> Floats:
    """J₊, with ⟨k+1|J₊|k⟩ = √(J(J+1) − k(k+1)). Its transpose is J₋."""
    k = np.arange(-j, j, dtype=float)
    return np.diag(np.sqrt(j * (j + 1) - k * (k + 1)), -1)


def asymmetry_operator(j: int) -> Floats:
    """J₊² + J₋², which is 2 (Jx² − Jy²)."""
    raising = raising_operator(j)
    squared = raising @ raising
    return np.asarray(squared + squared.T)


def tetrahedral_operator(j: int) -> Floats:
    """Jx⁴ + Jy⁴ + Jz⁴, which splits the levels of a spherical top."""
    raising = raising_operator(j)
    jx = (raising + raising.T) / 2
    i_jy = (raising - raising.T) / 2  # real, and with the same fourth power as Jy
    jz = np.diag(np.arange(-j, j + 1.0))
    fourth_powers = [np.linalg.matrix_power(component, 4) for component in (jx, i_jy, jz)]
    return np.asarray(np.sum(fourth_powers, axis=0))


def clebsch_gordan(j: Integers | int, k: Integers, dj: int, q: int) -> Floats:
    """⟨j k 1 q | j+dj k+q⟩, whose square gives the Hönl-London factor.

    It is sign √(top / bottom), and zero where the upper state does not exist.
    """
    if q == 0:
        top, bottom, sign = {
            1: ((j - k + 1) * (j + k + 1), (2 * j + 1) * (j + 1), 1),
            0: (k * k, j * (j + 1), np.sign(k)),
            -1: ((j - k) * (j + k), j * (2 * j + 1), -1),
        }[dj]
    else:
        qk = q * k
        top, bottom, sign = {
            1: ((j + qk + 1) * (j + qk + 2), (2 * j + 1) * (2 * j + 2), 1),
            0: ((j + qk + 1) * (j - qk), 2 * j * (j + 1), -q),
            -1: ((j - qk - 1) * (j - qk), 2 * j * (2 * j + 1), 1),
        }[dj]
    return np.asarray(sign * np.sqrt(np.maximum(top, 0) / np.maximum(bottom, 1)))
