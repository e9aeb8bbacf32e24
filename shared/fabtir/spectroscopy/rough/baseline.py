"""A supple baseline, whose stiffness each scan chooses.

Ice, dust, films, water's continuum and 1/f noise bend a baseline more than a polynomial can follow.
So cosines are added to it, under a prior that falls with their frequency. The prior's size and its
knee are those that make the scan most probable (the marginal likelihood). A scan that needs no bend
gets none, and what a bend could hide of a gas goes into that gas's uncertainty.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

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
    width_per_cm: Floats  # of each one's region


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
    return Cosines(shaped, np.array(frequencies_cm), np.array(widths_per_cm))


def likeliest_prior(terms: Cosines, added: Extension) -> Floats | None:
    """Each cosine's prior variance, or `None` if the scan is best explained with no bend.

    `added` is the cosines' problem once the free parameters have taken what they can. In the
    eigenvectors of a prior's shape, with eigenvalues λ and gradients g, a prior of size s has the
    evidence ½ Σ (s g² / (1 + s λ) − ln(1 + s λ)).
    """
    best = None
    best_evidence = _LEAST_EVIDENCE
    for shape in _prior_shapes(terms):
        root = np.sqrt(shape)
        values, vectors = np.linalg.eigh(added.normal * np.outer(root, root))
        if values[-1] <= 0:
            continue
        gradient = vectors.T @ (root * added.gradient)
        sizes = _SIZES[:, None] / values[-1]
        gained = sizes * values.clip(0)
        evidence = (sizes * gradient**2 / (1 + gained) - np.log1p(gained)).sum(axis=1) / 2
        index = int(evidence.argmax())
        if evidence[index] > best_evidence:
            best_evidence = float(evidence[index])
            best = shape * sizes[index]
    return best


def _prior_shapes(terms: Cosines) -> list[Floats]:
    """Matérn's power spectra at the cosines' frequencies, each with a peak of 1."""
    if not terms.frequency_cm.size:
        return []
    shapes = []
    for length_per_cm in _LENGTHS_PER_CM:
        for slope in _SLOPES:
            power = (1 + (2 * np.pi * terms.frequency_cm * length_per_cm) ** 2) ** -slope
            shape = power / terms.width_per_cm
            shapes.append(shape / shape.max())
    return shapes
