"""Positions and relative strengths of rotation-vibration lines.

Linear molecules and symmetric tops follow Herzberg 1945, asymmetric tops Watson 1977, and spherical
tops Hecht 1960. In a transition, `j` and `k` belong to the lower state. The upper one has j + dj,
where dj is −1, 0 or 1 for the P, Q or R branch, and k + q. Energies are in cm⁻¹.
"""

from collections.abc import Iterator, Mapping
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from fabtir.spectroscopy.absorption.bands.constants import (
    Excitation,
    Rotor,
    RotorBand,
    SphericalBand,
)
from fabtir.spectroscopy.absorption.bands.operators import (
    Integers,
    asymmetry_operator,
    clebsch_gordan,
    raising_operator,
    tetrahedral_operator,
)
from fabtir.spectroscopy.data import Floats

# The powers of J(J+1) and K² that `Rotor.diagonal` and `Rotor.off_diagonal` multiply.
_DIAGONAL_POWERS = ((2, 0), (1, 1), (0, 2), (3, 0), (2, 1), (1, 2), (0, 3))
_OFF_DIAGONAL_POWERS = ((1, 0), (0, 1), (2, 0), (1, 1), (0, 2))
# The weight of each spherical component q in a dipole along each axis, up to a phase.
_ROOT_HALF = 0.5**0.5
_DIPOLES = {
    "z": {0: 1.0},
    "x": {-1: _ROOT_HALF, 1: -_ROOT_HALF},
    "y": {-1: _ROOT_HALF, 1: _ROOT_HALF},
}
# The lowest Ka of each block, and the sign in its basis |K⟩ ± |−K⟩: E⁺, O⁺, O⁻ and E⁻.
_WANG_BLOCKS = ((0, 1), (1, 1), (1, -1), (2, -1))
_LEAST_STRENGTH = 1e-6  # where the line from J = 0 has 1; forbidden lines are zero but for rounding
# Methane's A, E and F levels have nuclear spin weights of 5, 2 and 3, and 1, 2 and 3 states. So
# the state of an A level has this weight, and each other state has 1.
_METHANE_A_WEIGHT = 5.0
_DEGENERATE = 1e-11  # of the largest eigenvalue: a difference that is only rounding


class Transitions(NamedTuple):
    """A band's lines, one array element a line."""

    wavenumber_per_cm: Floats
    strength: Floats  # with the lower state's degeneracy; on any scale
    lower_energy_per_cm: Floats
    j: Floats  # the larger of the two
    k: Floats  # a symmetric top's lower |K|, and else zero


class _Levels(NamedTuple):
    """An asymmetric top's levels of one J."""

    energy_per_cm: Floats
    vectors: Floats  # one column a level, on the basis k = −J…J
    ka: Integers
    kc: Integers


def rotor_lines(band: RotorBand, states: Mapping[str, Rotor]) -> Transitions:
    """The lines of a linear molecule, a symmetric top or an asymmetric top."""
    lower = states[band.lower]
    if lower.C is None:
        return joined(_symmetric_branches(band, lower, states[band.upper]))
    return joined(_asymmetric_branches(band, states))


def spherical_lines(band: SphericalBand, lower: Rotor) -> Transitions:
    """The lines of a tetrahedral hydride."""
    return joined(_spherical_branches(band, lower))


def joined(parts: Iterator[Transitions]) -> Transitions:
    """All of the branches' lines as one list."""
    columns = zip(*parts, strict=True)
    return Transitions(*map(np.concatenate, columns))


def _k_squared(state: Rotor, k: Integers) -> Floats:
    """2 (√(1 + bending K²) − 1) / bending, in a form that gives K² where `bending` is zero."""
    return np.asarray(2.0 * k * k / (1 + np.sqrt(1 + state.bending * k * k)))


def _distortion(
    coefficients: tuple[float, ...],
    powers: tuple[tuple[int, int], ...],
    j_squared: Floats | float,
    k_squared: Floats,
) -> Floats | float:
    """Σ c (J(J+1))ᵐ (K²)ⁿ, over as many coefficients as are given."""
    terms = zip(coefficients, powers, strict=False)
    return sum(c * j_squared**m * k_squared**n for c, (m, n) in terms)


def _diagonal_energy(state: Rotor, j: Integers | int, k: Integers) -> Floats:
    """E + B̄ J(J+1) + (A − B̄) K² + distortion, with B̄ = (B + C) / 2: a symmetric top's energy."""
    j_squared = j * (j + 1.0)
    k_squared = _k_squared(state, k)
    mean_b = (state.B + (state.C or state.B)) / 2
    k_constant = state.A - mean_b if state.A else 0
    rigid = state.energy + mean_b * j_squared + k_constant * k_squared
    return np.asarray(rigid + _distortion(state.diagonal, _DIAGONAL_POWERS, j_squared, k_squared))


def _herman_wallis(
    band: Excitation, j: Integers | int, dj: int, k: Integers, upper_k: Integers
) -> Floats:
    """The factor by which rotation changes an element of the dipole."""
    m = dj * (2 * j + dj + 1) / 2  # −J, 0 or J + 1
    n = upper_k**2 - k**2
    mean_j_squared = j * (j + 1) + m
    mean_k_squared = (upper_k**2 + k**2) / 2
    terms = (m, n, m * m, m * n, n * n, mean_j_squared, mean_k_squared)
    change = sum(c * term for c, term in zip(band.herman_wallis, terms, strict=False))
    return np.asarray(1.0 + change)


def _larger_j(j: int, dj: int, count: int) -> Floats:
    return np.full(count, float(j + max(dj, 0)))


def _symmetric_branches(band: RotorBand, lower: Rotor, upper: Rotor) -> Iterator[Transitions]:
    """The P, Q and R branches of a symmetric top, of strength spin · (2J + 1) · dipole².

    A linear molecule is a symmetric top whose k is its vibrational angular momentum.
    """
    linear = lower.A is None
    if linear:
        every_k = np.array([lower.vibrational_momentum])
        q = int(np.sign(upper.vibrational_momentum - lower.vibrational_momentum))
    else:
        every_k = np.arange(-band.max_j, band.max_j + 1)
        # Δk = −1 from k is the same line as Δk = +1 from −k.
        q = 0 if band.dipole == "z" else 1
    j_table, k_table = np.meshgrid(np.arange(band.max_j + 1), every_k)
    exists = np.abs(k_table) <= j_table
    j = j_table[exists]
    k = k_table[exists]

    spin_by_j = np.where(linear | (k == 0), np.take(band.j_weights, j % 2), 1)
    spin = np.take(band.k_weights, k, mode="wrap") * spin_by_j
    if linear and lower.electron_spin:
        j = j + 0.5
        k = k + 0.5
    top_k = np.zeros(k.size) if linear else np.abs(k).astype(float)
    lower_energy = _diagonal_energy(lower, j, k)
    for dj in (-1, 0, 1):
        upper_energy = _diagonal_energy(upper, j + dj, k + q) - 2 * upper.coriolis * (k + q)
        if dj == 0:
            upper_energy += (upper.l_doubling - lower.l_doubling) * j * (j + 1)
        dipole = clebsch_gordan(j, k, dj, q) * _herman_wallis(band, j, dj, k, k + q)
        strength = spin * (2 * j + 1) * dipole**2
        larger_j = j + float(max(dj, 0))
        yield Transitions(upper_energy - lower_energy, strength, lower_energy, larger_j, top_k)


def _hamiltonian(state: Rotor, j: int) -> Floats:
    """Watson's A reduction: the diagonal energy + ½ [(B − C) / 4 + distortion, J₊² + J₋²]₊."""
    k = np.arange(-j, j + 1)
    j_squared = j * (j + 1.0)
    rigid = np.full(k.size, (state.B - (state.C or 0)) / 4)
    k_squared = _k_squared(state, k)
    asymmetry = rigid + _distortion(state.off_diagonal, _OFF_DIAGONAL_POWERS, j_squared, k_squared)
    off_diagonal = asymmetry_operator(j) * (asymmetry[:, None] + asymmetry) / 2
    return np.asarray(np.diag(_diagonal_energy(state, j, k)) + off_diagonal)


@lru_cache(maxsize=64)  # a gas's bands share their lower state
def _lower_levels(state: Rotor, j: int) -> _Levels:
    """Diagonalise each Wang block, which labels the levels: in a block, Ka rises with energy."""
    k = np.arange(-j, j + 1)[:, None]
    hamiltonian = _hamiltonian(state, j)
    blocks = []
    for lowest_ka, sign in _WANG_BLOCKS:
        ka = np.arange(lowest_ka, j + 1, 2)
        kc = j - ka if sign > 0 else j - ka + 1
        basis = (k == ka).astype(float) + sign * (k == -ka).astype(float)
        basis /= np.linalg.norm(basis, axis=0)
        energy, vectors = np.linalg.eigh(basis.T @ hamiltonian @ basis)
        blocks.append(_Levels(energy, basis @ vectors, ka, kc))
    columns = zip(*blocks, strict=True)
    return _Levels(*map(np.hstack, columns))


def _upper_hamiltonian(band: RotorBand, states: Mapping[str, Rotor], j: int) -> Floats:
    """The upper state's Hamiltonian. With a resonance, the second state's basis follows its own."""
    own = _hamiltonian(states[band.upper], j)
    if band.resonance is None:
        return own
    partner = _hamiltonian(states[band.resonance.upper], j)
    plain, with_j, with_k, first_order = band.resonance.coupling
    k = np.arange(-j, j + 1)
    k_sum = k[:, None] + k
    raising = raising_operator(j)
    jx_jz = (raising + raising.T) * k_sum / 2  # JxJz + JzJx
    i_jy = (raising - raising.T) / 2
    mixing = jx_jz * (plain + with_j * j * (j + 1) + with_k * k_sum**2 / 4) + first_order * i_jy
    return np.block([[own, mixing], [mixing.T, partner]])


def _dipole(excitation: Excitation, j: int, dj: int) -> Floats:
    """The effective dipole from the basis of `j`, in columns, to that of `j + dj`, in rows."""
    k = np.arange(-j, j + 1)
    upper_k = np.arange(-j - dj, j + dj + 1)[:, None]
    components = [
        weight * (upper_k == k + q) * clebsch_gordan(j, k, dj, q)
        for q, weight in _DIPOLES[excitation.dipole].items()
    ]
    rigid = np.sum(components, axis=0)
    rotating = rigid * _herman_wallis(excitation, j, dj, k, upper_k)
    if not excitation.asymmetry_dipole:
        return np.asarray(rotating)
    commutator = asymmetry_operator(j + dj) @ rigid - rigid @ asymmetry_operator(j)
    return np.asarray(rotating + excitation.asymmetry_dipole * commutator)


def _asymmetric_branches(band: RotorBand, states: Mapping[str, Rotor]) -> Iterator[Transitions]:
    """Each J's branches of an asymmetric top, of strength spin · (2J + 1) · ⟨upper|μ|lower⟩²."""
    upper = [np.linalg.eigh(_upper_hamiltonian(band, states, j)) for j in range(band.max_j + 2)]
    for j in range(band.max_j + 1):
        lower = _lower_levels(states[band.lower], j)
        parity = 2 * (lower.ka % 2) + lower.kc % 2  # KaKc = ee, eo, oe, oo
        spin = np.take(band.k_weights, parity, mode="wrap")
        allowed_dj = (-1, 0, 1) if j else (1,)
        for dj in allowed_dj:
            upper_energy, upper_vectors = upper[j + dj]
            dipole = _dipole(band, j, dj)
            if band.resonance:
                to_partner = band.resonance.relative_dipole * _dipole(band.resonance, j, dj)
                dipole = np.vstack([dipole, to_partner])
            strength = spin * (2 * j + 1) * (upper_vectors.T @ dipole @ lower.vectors) ** 2
            upper_level, lower_level = np.nonzero(strength > _LEAST_STRENGTH)
            lower_energy = lower.energy_per_cm[lower_level]
            yield Transitions(
                wavenumber_per_cm=upper_energy[upper_level] - lower_energy,
                strength=strength[upper_level, lower_level],
                lower_energy_per_cm=lower_energy,
                j=_larger_j(j, dj, lower_energy.size),
                k=np.zeros(lower_energy.size),
            )


def _tetrahedral_pattern(j: int) -> tuple[Floats, Floats]:
    """How the 2J + 1 states split, with zero mean and unit rms, and the spin weight of each."""
    values = np.linalg.eigvalsh(tetrahedral_operator(j))
    equal = np.abs(values[:, None] - values) < _DEGENERATE * (1 + values.max())
    is_a_level = equal.sum(axis=1) == 1
    spin = np.where(is_a_level, _METHANE_A_WEIGHT, 1.0)
    values -= values.mean()
    rms = max(values.std(), 1.0)  # J = 0 and 1 do not split
    return values / rms, spin


def _spherical_branches(band: SphericalBand, lower: Rotor) -> Iterator[Transitions]:
    """Each J's branches of a spherical top, of strength spin · (2J′ + 1) · (1 + α m)².

    J′ is the upper state's, α is the band's `herman_wallis`, and m is −J, 0 or J + 1.
    """
    for j in range(band.max_j + 1):
        pattern, spin = _tetrahedral_pattern(j)
        lower_energy = _diagonal_energy(lower, j, np.zeros(pattern.size, dtype=int))
        for dj, branch in zip((-1, 0, 1), band.branches, strict=True):
            if j == 0 and dj <= 0:
                continue
            centre = sum(c * j**n for n, c in enumerate(branch.position))
            splitting, power = branch.splitting
            # NumPy's power overflows to infinity, where Python's would raise.
            spread = splitting * np.float64(max(j, 1)) ** power
            dipole = 1 + band.herman_wallis * dj * (2 * j + dj + 1) / 2
            yield Transitions(
                wavenumber_per_cm=centre + spread * pattern,
                strength=spin * (2 * (j + dj) + 1) * np.square(dipole),
                lower_energy_per_cm=lower_energy,
                j=_larger_j(j, dj, pattern.size),
                k=np.zeros(pattern.size),
            )
