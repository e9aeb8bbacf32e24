"""Lines of a tetrahedral hydride, such as CH4 or SiH4, from an effective Hamiltonian.

The operators are those of Hecht 1960, J. Mol. Spectrosc. 5, 355, in Cartesian form. The upper state
vibrates along x, y or z, and its partner has two components. Each term is a matrix on those
vibrations times |J k⟩, in cm⁻¹ once it has its coefficient.

Only the states that a half turn about z leaves alone are kept. That halves each matrix, and loses
no level: it keeps an A level's one state, an E level's two, and one of an F level's three.
"""

from collections.abc import Iterator, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fabtir.spectroscopy.absorption.bands.constants import Rotor, TetrahedralBand
from fabtir.spectroscopy.absorption.bands.operators import (
    clebsch_gordan,
    raising_operator,
    tetrahedral_operator,
)
from fabtir.spectroscopy.absorption.bands.rotors import Transitions, joined
from fabtir.spectroscopy.data import Complexes, Floats

_AXES = np.eye(3)
# The vibration's own angular momentum about each axis: (lₖ)ᵢⱼ = −i εₖᵢⱼ.
_VIBRATIONAL_MOMENTUM = -1j * np.cross(_AXES[:, None], _AXES)
# For each axis, the partner's component that goes as 2z² − x² − y² does for z, and as x² − y².
_ANGLES = 2 * np.pi / 3 * np.arange(3)
_ALONG = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)])
_ACROSS = np.column_stack([-np.sin(_ANGLES), np.cos(_ANGLES)])
_OWN = (1, 1, 0)  # a half turn about z changes the sign of x and y
_PARTNER = (0, 0)
# A, E and F levels have nuclear spin weights of 5, 2 and 3, which their kept states share.
_SPIN_WEIGHTS = (5.0, 1.0, 3.0)
_SAME_PER_CM = 1e-7  # states this close are one level
_LEAST_STRENGTH = 1e-2  # where the line from J = 0 has 15; weaker ones only cost time


class _States(NamedTuple):
    """The states of one J, by rising energy."""

    energy_per_cm: Floats
    vectors: Complexes  # one column a state

    @property
    def levels(self) -> NDArray[np.intp]:
        """The index of the first state of each degenerate level."""
        return np.flatnonzero(np.diff(self.energy_per_cm, prepend=-np.inf) > _SAME_PER_CM)


def tetrahedral_lines(band: TetrahedralBand, lower: Rotor) -> Transitions:
    """The band's lines, and those that its partner borrows from it."""
    return joined(_branches(band, lower))


def _branches(band: TetrahedralBand, ground: Rotor) -> Iterator[Transitions]:
    """Each J's branches, of strength spin · (2J + 1) · |⟨upper|μ|lower⟩|² · (1 + α m)²."""
    uppers = [_States(*np.linalg.eigh(_upper(band, ground, j))) for j in range(band.max_j + 2)]
    for j in range(band.max_j + 1):
        lower = _ground_states(j)
        lower_energy = _scalar_energy(ground, j) + ground.tetrahedral * lower.energy_per_cm
        degeneracy = np.diff(lower.levels, append=2 * j + 1)
        spin = np.take(_SPIN_WEIGHTS, degeneracy - 1, mode="clip")
        for dj in (-1, 0, 1) if j else (1,):
            upper = uppers[j + dj]
            dipole = _dipole(j, dj)
            # The partner has no dipole of its own.
            amplitude = upper.vectors[: len(dipole)].conj().T @ dipole
            by_upper_level = np.add.reduceat(np.abs(amplitude) ** 2, upper.levels, axis=0)
            by_level = np.add.reduceat(by_upper_level, lower.levels, axis=1)
            rotation = 1 + band.herman_wallis * dj * (2 * j + dj + 1) / 2
            strength = spin * (2 * j + 1) * np.square(rotation) * by_level
            row, column = np.nonzero(strength > _LEAST_STRENGTH)
            from_energy = lower_energy[lower.levels[column]]
            yield Transitions(
                wavenumber_per_cm=upper.energy_per_cm[upper.levels[row]] - from_energy,
                strength=strength[row, column],
                lower_energy_per_cm=from_energy,
                j=np.full(row.size, float(j + max(dj, 0))),
                k=np.zeros(row.size),
            )


@cache
def _ground_states(j: int) -> _States:
    """The ground state's splitting for a coefficient of 1. No constant changes its vectors."""
    return _States(*np.linalg.eigh(_splitting(j)))


def _scalar_energy(state: Rotor, j: int) -> float:
    """The mean energy of a J: E + B J² + distortion J⁴."""
    j_squared = j * (j + 1.0)
    distortion = state.diagonal[0] if state.diagonal else 0.0
    return state.energy + state.B * j_squared + distortion * j_squared**2


def _splitting(j: int) -> Complexes:
    """Jx⁴ + Jy⁴ + Jz⁴, less its mean."""
    operator = tetrahedral_operator(j).astype(complex)
    return np.asarray(operator - np.eye(2 * j + 1) * operator.diagonal().mean())


def _upper(band: TetrahedralBand, ground: Rotor, j: int) -> Complexes:
    """The upper Hamiltonian: the ground state's rotation, and what each vibration adds to it."""
    rotation = _scalar_energy(ground, j)
    own = _sum((rotation + band.energy, ground.tetrahedral, *band.terms), _own_terms(j))
    if band.partner is None:
        return own
    coefficients = (rotation + band.partner.energy, ground.tetrahedral, *band.partner.terms)
    partner = _sum(coefficients, _partner_terms(j))
    mixing = _sum(band.partner.coupling, _coupling_terms(j))
    return np.block([[own, mixing], [mixing.conj().T, partner]])


def _even(j: int, vibrations: tuple[int, ...]) -> NDArray[np.bool_]:
    """Which states a half turn about z leaves alone, given each vibration's parity under it."""
    return np.concatenate([(np.arange(-j, j + 1) + odd) % 2 == 0 for odd in vibrations])


def _even_parts(
    terms: list[Complexes], j: int, rows: tuple[int, ...], columns: tuple[int, ...]
) -> list[Complexes]:
    return [term[np.ix_(_even(j, rows), _even(j, columns))] for term in terms]


def _sum(coefficients: Sequence[float], terms: Sequence[Complexes]) -> Complexes:
    """Σ coefficient · term, over as many coefficients as are given."""
    products = (c * term for c, term in zip(coefficients, terms, strict=False))
    return sum(products, np.zeros_like(terms[0]))


def _over_axes(vibration: Sequence[Floats] | Complexes, rotation: Complexes) -> Complexes:
    """Σ over x, y and z of a matrix on the vibrations times one on |J k⟩."""
    products = np.tensordot(vibration, rotation, axes=(0, 0)).transpose(0, 2, 1, 3)
    return products.reshape(products.shape[0] * products.shape[1], -1)


def _momentum(j: int) -> Complexes:
    """Jx, Jy and Jz."""
    raising = raising_operator(j)
    jz = np.diag(np.arange(-j, j + 1.0))
    return np.array([(raising + raising.T) / 2, (raising - raising.T) / 2j, jz])


@cache
def _own_terms(j: int) -> list[Complexes]:
    """The triply degenerate state's operators: the ground state's two, then a band's `terms`."""
    momentum = _momentum(j)
    squares = momentum @ momentum
    j_squared = j * (j + 1.0)
    unit = np.eye(3 * (2 * j + 1), dtype=complex)
    on_axis = [np.outer(axis, axis) - _AXES / 3 for axis in _AXES]
    coriolis = _over_axes(_VIBRATIONAL_MOMENTUM, momentum)
    alignment = coriolis @ coriolis - 2 / 3 * j_squared * unit
    anisotropy = _over_axes(on_axis, squares)
    splitting = np.kron(_AXES, _splitting(j))
    terms = [
        unit,
        splitting,
        coriolis,
        j_squared * unit,
        alignment,
        anisotropy,
        j_squared * coriolis,
        _over_axes(_VIBRATIONAL_MOMENTUM, squares @ momentum) - 0.6 * j_squared * coriolis,
        j_squared**2 * unit,
        j_squared * alignment,
        j_squared * anisotropy,
        splitting,
        _over_axes(on_axis, squares @ squares),
    ]
    return _even_parts(terms, j, _OWN, _OWN)


@cache
def _partner_terms(j: int) -> list[Complexes]:
    """The partner's operators: the ground state's two, J², its anisotropy, and J⁴."""
    momentum = _momentum(j)
    j_squared = j * (j + 1.0)
    unit = np.eye(2 * (2 * j + 1), dtype=complex)
    on_axis = [np.outer(along, along) - np.eye(2) / 2 for along in _ALONG]
    splitting = np.kron(np.eye(2), _splitting(j))
    anisotropy = _over_axes(on_axis, momentum @ momentum)
    terms = [unit, splitting, j_squared * unit, anisotropy, j_squared**2 * unit]
    return _even_parts(terms, j, _PARTNER, _PARTNER)


@cache
def _coupling_terms(j: int) -> list[Complexes]:
    """The operators between the two states: Coriolis's, JxJy + JyJx, and Coriolis's times J²."""
    momentum = _momentum(j)
    second, third = np.roll(momentum, -1, axis=0), np.roll(momentum, -2, axis=0)
    across = [np.outer(axis, component) for axis, component in zip(_AXES, _ACROSS, strict=True)]
    along = [np.outer(axis, component) for axis, component in zip(_AXES, _ALONG, strict=True)]
    coriolis = 1j * _over_axes(across, momentum)
    terms = [coriolis, _over_axes(along, second @ third + third @ second), j * (j + 1) * coriolis]
    return _even_parts(terms, j, _OWN, _PARTNER)


@cache
def _dipole(j: int, dj: int) -> Complexes:
    """From the ground states of `j`, in columns, to the upper basis of `j + dj`, in rows."""
    k = np.arange(-j, j + 1)
    upper_k = np.arange(-j - dj, j + dj + 1)[:, None]
    down, level, up = ((upper_k == k + q) * clebsch_gordan(j, k, dj, q) for q in (-1, 0, 1))
    along_axes = np.vstack([(down - up) / 2**0.5, 1j * (down + up) / 2**0.5, level])
    return np.asarray(along_axes[_even(j + dj, _OWN)] @ _ground_states(j).vectors)
