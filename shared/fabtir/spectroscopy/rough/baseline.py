"""A supple baseline, whose stiffness each scan chooses.

Ice, dust, films, water's continuum and 1/f noise bend a baseline more than a polynomial can follow.
So cosines are added to it, under a prior that falls with their frequency. The prior's size and its
knee are those that make the scan most probable (the marginal likelihood). A scan that needs no bend
gets none, and what a bend could hide of a gas goes into that gas's uncertainty.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from fabtir.spectroscopy.data import Floats
from fabtir.spectroscopy.instrument.regions import RegionLayout
from fabtir.spectroscopy.rough.linear import Extension

# The shortest period. Solids' bands are wider than half of it, and gases' branches are narrower.
_SHORTEST_PERIOD_PER_CM = 20.0
# Deposits and continua have next to nothing at shorter periods, where gases' bands have most.
FINE_PERIOD_PER_CM = 70.0
_SHORTEST_PERIOD_RESOLUTIONS = 8  # so that a coarse instrument keeps its detail for the gases
_MAX_COSINES = 128  # the time goes as the square of it; very wide regions get a stiffer baseline
# The lengths over which the baseline may be smooth. Between neighbours the result hardly differs.
_LENGTHS_PER_CM = (6.0, 15.0, 40.0, 100.0)
# How fast the power falls past the knee: slowly, as 1/f noise and narrow bands have it, or fast.
_SLOPES = (1.5, 4.0)
# Prior variances to try, in units of the least that the scan could detect.
_SIZES = np.geomspace(1e-1, 1e10, 45)
# In the logarithm of the likelihood. Noise alone gains this much in about one scan of a hundred.
_LEAST_EVIDENCE = 3.0


class Cosines(NamedTuple):
    """The baseline's further terms, one a row, and zero outside their own region."""

    rows: Floats
    frequency_cm: Floats
    unit_rows: Floats  # the same with a length of 1, the slowest first, in single precision
    prior_shapes: Floats  # of their variances, one a row


class _Tridiagonal(NamedTuple):
    """The cosines' problem under a prior of this `shape`."""

    shape: Floats
    greatest: float  # of the matrix's eigenvalues
    gradient_squared: float
    diagonal: Floats
    beside: Floats


@lru_cache(maxsize=8)
def cosines(layout: RegionLayout, max_opd_cm: float) -> Cosines:
    """Every cosine that fits a whole number of half periods into a region, down to the shortest."""
    shortest_per_cm = max(
        _SHORTEST_PERIOD_PER_CM,
        _SHORTEST_PERIOD_RESOLUTIONS / max_opd_cm,
        2 * layout.size * layout.step_per_cm / _MAX_COSINES,
    )
    rows = []
    frequencies_cm = []
    widths_per_cm = []
    for where in layout.region_slices:
        points = where.stop - where.start
        width_per_cm = points * layout.step_per_cm
        place = (np.arange(points) + 0.5) / points
        for half_periods in range(1, int(2 * width_per_cm / shortest_per_cm) + 1):
            row = np.zeros(layout.size)
            row[where] = np.cos(np.pi * half_periods * place)
            rows.append(row)
            frequencies_cm.append(half_periods / (2 * width_per_cm))
            widths_per_cm.append(width_per_cm)
    shaped = np.reshape(rows, (len(rows), layout.size))
    frequency_cm = np.array(frequencies_cm)
    unit_rows = shaped / np.linalg.norm(shaped, axis=1, keepdims=True)
    return Cosines(
        rows=shaped,
        frequency_cm=frequency_cm,
        unit_rows=unit_rows[np.argsort(frequency_cm)].astype(np.float32),
        prior_shapes=_prior_shapes(frequency_cm, np.array(widths_per_cm)),
    )


def likeliest_prior(terms: Cosines, added: Extension) -> Floats | None:
    """Each cosine's prior variance, or `None` if the scan is best explained with no bend.

    `added` is the cosines' problem once the free parameters have taken what they can. With its
    normal matrix A and its gradient g scaled by a prior's shape, a prior of size s has the evidence
    ½ (s gᵀ (1 + s A)⁻¹ g − ln det(1 + s A)). In a basis that starts with g and makes A tridiagonal,
    both follow from the pivots of 1 + s A, taken from its last row up.
    """
    reduced = [_tridiagonal(shape, added) for shape in terms.prior_shapes]
    usable = [each for each in reduced if each.greatest > 0]
    if not usable:
        return None
    shapes, greatest, gradient_squared, diagonal, beside = map(np.array, zip(*usable, strict=True))
    sizes = _SIZES / greatest[:, None]  # by shape and size
    pivots = 1 + diagonal.T[..., None] * sizes  # by row, shape and size
    couplings = np.square(beside.T[..., None] * sizes)
    for row in reversed(range(len(couplings))):
        pivots[row] -= couplings[row] / pivots[row + 1]
    pivots = np.maximum(pivots, 1.0)  # but for rounding
    evidence = (sizes * gradient_squared[:, None] / pivots[0] - np.log(pivots).sum(axis=0)) / 2
    shape, size = np.unravel_index(evidence.argmax(), evidence.shape)
    return shapes[shape] * sizes[shape, size] if evidence[shape, size] > _LEAST_EVIDENCE else None


def _tridiagonal(shape: Floats, added: Extension) -> _Tridiagonal:
    """Householder's reduction, of the normal matrix with the gradient as a border."""
    root = np.sqrt(shape)
    bordered = np.zeros((root.size + 1, root.size + 1), order="F")
    bordered[1:, 0] = root * added.gradient
    bordered[1:, 1:] = added.normal * root * root[:, None]
    _, diagonal, beside, _, _ = lapack.dsytrd(bordered, lower=True, overwrite_a=True)
    gradient_squared = float(beside[0]) ** 2
    beside[0] = 0
    # The border adds an eigenvalue of 0. Any below it is rounding, and is lifted to it.
    values, _ = lapack.dsterf(diagonal, beside)
    return _Tridiagonal(shape, values[-1], gradient_squared, diagonal[1:] - values[0], beside[1:])


def _prior_shapes(frequency_cm: Floats, width_per_cm: Floats) -> Floats:
    """Matérn's power spectra at the cosines' frequencies, each with a peak of 1."""
    if not frequency_cm.size:
        return np.zeros((0, 0))
    shapes = []
    for length_per_cm in _LENGTHS_PER_CM:
        for slope in _SLOPES:
            power = (1 + (2 * np.pi * frequency_cm * length_per_cm) ** 2) ** -slope
            shape = power / width_per_cm
            shapes.append(shape / shape.max())
    return np.array(shapes)
