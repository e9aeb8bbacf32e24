"""Positions and relative strengths of rotation-vibration lines (Herzberg 1945; Watson 1977; Hecht 1960)."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fabtir.spectroscopy.absorption.bands.constants import (
    Excitation,
    Rotor,
    RotorBand,
    SphericalBand,
)
from fabtir.spectroscopy.data import Floats

_Integers = NDArray[np.int_]
_DIAGONAL_POWERS = ((2, 0), (1, 1), (0, 2), (3, 0), (2, 1), (1, 2), (0, 3))  # of J(J+1) and K²
_OFF_DIAGONAL_POWERS = ((1, 0), (0, 1), (2, 0), (1, 1), (0, 2))
_HALF = 0.5**0.5
_DIPOLES = {
    "z": {0: 1.0},
    "x": {-1: _HALF, 1: -_HALF},
    "y": {-1: _HALF, 1: _HALF},
}  # spherical components
_METHANE_A_WEIGHT = (
    5  # the nuclear spin weight of a level that is not degenerate; each of the others' states has 1
)


class Transitions(NamedTuple):
    wavenumber_per_cm: Floats
    strength: Floats  # with the lower state's degeneracy; on any scale
    lower_energy_per_cm: Floats
    j: Floats  # the larger of the two


class _Levels(NamedTuple):
    energy_per_cm: Floats
    vectors: Floats  # one column a level, on the basis k = −J…J
    ka: _Integers
    kc: _Integers


def rotor_lines(band: RotorBand, states: Mapping[str, Rotor]) -> Transitions:
    lower = states[band.lower]
    return _joined(
        _symmetric(band, lower, states[band.upper])
        if lower.C is None
        else _asymmetric(band, states)
    )


def spherical_lines(band: SphericalBand, lower: Rotor) -> Transitions:
    return _joined(_spherical(band, lower))


def _joined(parts: Iterator[Transitions]) -> Transitions:
    return Transitions(*map(np.concatenate, zip(*parts, strict=True)))


def _coupling(j: _Integers | int, k: _Integers, dj: int, q: int) -> Floats:
    """The Clebsch-Gordan coefficient ⟨j k 1 q | j+dj k+q⟩, whose square gives the Hönl-London factor."""
    s = q * k
    if q == 0:
        top, bottom, sign = {
            1: ((j - k + 1) * (j + k + 1), (2 * j + 1) * (j + 1), 1),
            0: (k * k, j * (j + 1), np.sign(k)),
            -1: ((j - k) * (j + k), j * (2 * j + 1), -1),
        }[dj]
    else:
        top, bottom, sign = {
            1: ((j + s + 1) * (j + s + 2), (2 * j + 1) * (2 * j + 2), 1),
            0: ((j + s + 1) * (j - s), 2 * j * (j + 1), -q),
            -1: ((j - s - 1) * (j - s), 2 * j * (2 * j + 1), 1),
        }[dj]
    return np.asarray(sign * np.sqrt(np.maximum(top, 0) / np.maximum(bottom, 1)))


def _k_squared(state: Rotor, k: _Integers) -> Floats:
    return np.asarray(2.0 * k * k / (1 + np.sqrt(1 + state.bending * k * k)))


def _diagonal(state: Rotor, j: _Integers | int, k: _Integers) -> Floats:
    x, z = j * (j + 1.0), _k_squared(state, k)
    mean_b = (state.B + (state.C or state.B)) / 2
    energy = state.energy + mean_b * x + (state.A - mean_b if state.A else 0) * z
    return np.asarray(
        energy
        + sum(c * x**m * z**n for c, (m, n) in zip(state.diagonal, _DIAGONAL_POWERS, strict=False))
    )


def _herman_wallis(
    band: Excitation, j: _Integers | int, dj: int, k: _Integers, upper_k: _Integers
) -> Floats:
    """The factor by which rotation changes an element of the dipole."""
    m, n = dj * (2 * j + dj + 1) / 2, upper_k**2 - k**2
    terms = (m, n, m * m, m * n, n * n, j * (j + 1) + m, (upper_k**2 + k**2) / 2)
    return np.asarray(
        1.0 + sum(c * term for c, term in zip(band.herman_wallis, terms, strict=False))
    )


def _asymmetry_operator(j: int) -> Floats:
    """J₊² + J₋², which is 2 (Jx² − Jy²)."""
    raising = _raising(j)
    return np.asarray(raising @ raising + (raising @ raising).T)


def _raising(j: int) -> Floats:
    k = np.arange(-j, j + 0.0)
    return np.diag(np.sqrt(j * (j + 1) - k * (k + 1)), -1)


def _symmetric(band: RotorBand, lower: Rotor, upper: Rotor) -> Iterator[Transitions]:
    """A linear molecule is a symmetric top whose k is its vibrational angular momentum."""
    every_j, linear = np.arange(band.max_j + 1), lower.A is None
    every_k = (
        np.array([lower.vibrational_momentum]) if linear else np.arange(-band.max_j, band.max_j + 1)
    )
    j, k = (axis.ravel() for axis in np.meshgrid(every_j, every_k))
    j, k = j[np.abs(k) <= j], k[np.abs(k) <= j]
    spin = np.take(band.k_weights, k, mode="wrap") * np.where(
        linear | (k == 0), np.take(band.j_weights, j % 2), 1
    )
    # Δk = −1 from k is the same line as Δk = +1 from −k.
    q = int(
        np.sign(upper.vibrational_momentum - lower.vibrational_momentum)
        if linear
        else band.dipole != "z"
    )
    energy = _diagonal(lower, j, k)
    for dj in (-1, 0, 1):
        upper_energy = _diagonal(upper, j + dj, k + q) - 2 * upper.coriolis * (k + q)
        upper_energy += (dj == 0) * (upper.l_doubling - lower.l_doubling) * j * (j + 1)
        strength = (
            spin
            * (2 * j + 1)
            * (_coupling(j, k, dj, q) * _herman_wallis(band, j, dj, k, k + q)) ** 2
        )
        yield Transitions(upper_energy - energy, strength, energy, j + float(dj > 0))


def _hamiltonian(state: Rotor, j: int) -> Floats:
    k, x = np.arange(-j, j + 1), j * (j + 1.0)
    z = _k_squared(state, k)
    terms = zip(state.off_diagonal, _OFF_DIAGONAL_POWERS, strict=False)
    asymmetry = np.full(k.size, (state.B - (state.C or 0)) / 4) + sum(
        c * x**m * z**n for c, (m, n) in terms
    )
    return np.asarray(
        np.diag(_diagonal(state, j, k))
        + _asymmetry_operator(j) * (asymmetry[:, None] + asymmetry) / 2
    )


def _lower_levels(state: Rotor, j: int) -> _Levels:
    """Diagonalises the four Wang blocks, so that levels have labels: within a block, Ka rises with energy."""
    k, hamiltonian, blocks = np.arange(-j, j + 1), _hamiltonian(state, j), []
    for first, sign in ((0, 1), (1, 1), (1, -1), (2, -1)):
        ka = np.arange(first, j + 1, 2)
        basis = (k[:, None] == ka) + sign * 1.0 * (k[:, None] == -ka)
        basis /= np.linalg.norm(basis, axis=0)
        energy, vectors = np.linalg.eigh(basis.T @ hamiltonian @ basis)
        blocks.append((energy, basis @ vectors, ka, j - ka + (sign < 0)))
    return _Levels(*map(np.hstack, zip(*blocks, strict=True)))


def _upper_hamiltonian(band: RotorBand, states: Mapping[str, Rotor], j: int) -> Floats:
    own = _hamiltonian(states[band.upper], j)
    if band.resonance is None:
        return own
    k, raising = np.arange(-j, j + 1), _raising(j)
    plain, with_j, with_k, first_order = band.resonance.coupling
    k_sum = k[:, None] + k
    xz = (raising + raising.T) * k_sum / 2
    mixing = (
        xz * (plain + with_j * j * (j + 1) + with_k * k_sum**2 / 4)
        + first_order * (raising - raising.T) / 2
    )
    return np.block([[own, mixing], [mixing.T, _hamiltonian(states[band.resonance.upper], j)]])


def _dipole(excitation: Excitation, j: int, dj: int) -> Floats:
    """The effective dipole from the basis of `j` to that of `j + dj`."""
    k, upper_k = np.arange(-j, j + 1), np.arange(-j - dj, j + dj + 1)[:, None]
    components = _DIPOLES[excitation.dipole].items()
    rigid = np.sum(
        [weight * (upper_k == k + q) * _coupling(j, k, dj, q) for q, weight in components], axis=0
    )
    commutator = _asymmetry_operator(j + dj) @ rigid - rigid @ _asymmetry_operator(j)
    return np.asarray(
        rigid * _herman_wallis(excitation, j, dj, k, upper_k)
        + excitation.asymmetry_dipole * commutator
    )


def _asymmetric(band: RotorBand, states: Mapping[str, Rotor]) -> Iterator[Transitions]:
    upper = [np.linalg.eigh(_upper_hamiltonian(band, states, j)) for j in range(band.max_j + 2)]
    for j in range(band.max_j + 1):
        below = _lower_levels(states[band.lower], j)
        spin = np.take(band.k_weights, 2 * (below.ka % 2) + below.kc % 2, mode="wrap")
        for dj in (-1, 0, 1) if j else (1,):
            upper_energy, upper_vectors = upper[j + dj]
            dipole = _dipole(band, j, dj)
            if band.resonance:
                dipole = np.vstack(
                    [dipole, band.resonance.relative_dipole * _dipole(band.resonance, j, dj)]
                )
            strength = spin * (2 * j + 1) * (upper_vectors.T @ dipole @ below.vectors) ** 2
            to, start = np.nonzero(strength > 1e-6)
            energy = below.energy_per_cm[start]
            larger_j = np.full(to.size, j + float(dj > 0))
            yield Transitions(upper_energy[to] - energy, strength[to, start], energy, larger_j)


def _tetrahedral_pattern(j: int) -> tuple[Floats, Floats]:
    """Eigenvalues of Jx⁴ + Jy⁴ + Jz⁴, with zero mean and unit rms, and the nuclear spin weight of each."""
    k, raising = np.arange(-j, j + 1.0), _raising(j)
    fourth = (
        np.linalg.matrix_power(m, 4)
        for m in ((raising + raising.T) / 2, (raising - raising.T) / 2, np.diag(k))
    )
    values = np.linalg.eigvalsh(np.sum(list(fourth), axis=0))
    alone = (np.abs(values[:, None] - values) < 1e-11 * (1 + values.max())).sum(axis=1) == 1
    values -= values.mean()
    return values / max(values.std(), 1.0), np.where(alone, float(_METHANE_A_WEIGHT), 1.0)


def _spherical(band: SphericalBand, lower: Rotor) -> Iterator[Transitions]:
    for j in range(band.max_j + 1):
        pattern, spin = _tetrahedral_pattern(j)
        energy = _diagonal(lower, j, np.zeros(pattern.size, dtype=int))
        for dj, branch in zip((-1, 0, 1), band.branches, strict=True):
            if j or dj > 0:
                centre = sum(c * j**n for n, c in enumerate(branch.position))
                spread = branch.splitting[0] * np.float64(max(j, 1)) ** branch.splitting[1]
                strength = (
                    spin
                    * (2 * (j + dj) + 1)
                    * np.square(1 + band.herman_wallis * dj * (2 * j + dj + 1) / 2)
                )
                yield Transitions(
                    centre + spread * pattern,
                    strength,
                    energy,
                    np.full(pattern.size, j + float(dj > 0)),
                )
