"""What many scans say together about the terms that they share, such as the line shape.

Each scan's own parameters are taken out first. The uncertainty is the greater of what the noise
allows and what leaving out one scan at a time shows, so a term that wanders is not taken as known.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fabtir.spectroscopy.data import Floats
from fabtir.spectroscopy.model import noise
from fabtir.spectroscopy.rough.refit import Refit


class Testimony(NamedTuple):
    """One scan's normal equations for a step of the shared terms."""

    normal: Floats
    gradient: Floats


class Consensus(NamedTuple):
    """The shared terms, in units of their priors' standard deviations."""

    values: Floats
    covariance: Floats


def testify(fitted: Refit, shared_rows: Floats, own_rows: Floats) -> Testimony:
    """What a scan says of `shared_rows`, if `own_rows` may also be in it with a prior of 1."""
    count = len(shared_rows)
    added = fitted.solution.extend(np.concatenate([shared_rows, own_rows]))
    normal = added.normal[:count, :count]
    gradient = added.gradient[:count]
    if len(own_rows):
        cross = added.normal[:count, count:]
        taken = cross @ noise.inverse(added.normal[count:, count:] + np.eye(len(own_rows)))
        normal = normal - taken @ cross.T
        gradient = gradient - taken @ added.gradient[count:]
    return Testimony(normal, gradient)


def agree(scans: Sequence[Testimony], applied: Floats, free: NDArray[np.bool_]) -> Consensus:
    """The likeliest terms, with a prior of 0 ± 1 for those that are `free` and 0 for the others.

    `applied` is how much of each term the scans' fits already had.
    """
    index = np.flatnonzero(free)
    normals = np.array([scan.normal[np.ix_(index, index)] for scan in scans])
    gradients = np.array([(scan.gradient + scan.normal @ applied)[index] for scan in scans])
    normal = normals.sum(axis=0) + np.eye(index.size)
    gradient = gradients.sum(axis=0)

    values = np.zeros(applied.size)
    covariance = np.zeros((applied.size, applied.size))
    if not index.size:
        return Consensus(values, covariance)
    of_noise = noise.inverse(normal)
    values[index] = of_noise @ gradient
    without_each = np.linalg.solve(normal - normals, (gradient - gradients)[..., None])[..., 0]
    deviations = without_each - without_each.mean(axis=0)
    of_scatter = deviations.T @ deviations * (len(scans) - 1) / len(scans)
    covariance[np.ix_(index, index)] = _greater(of_noise, of_scatter)
    return Consensus(values, covariance)


def _greater(first: Floats, second: Floats) -> Floats:
    """A covariance that is in each direction the greater of two."""
    values, vectors = np.linalg.eigh(first)
    root = vectors * np.sqrt(values.clip(values.max() * 1e-15))
    whitened = np.linalg.solve(root, np.linalg.solve(root, second).T)
    ratios, directions = np.linalg.eigh((whitened + whitened.T) / 2)
    scaled = root @ directions * np.sqrt(ratios.clip(1))
    greater: Floats = scaled @ scaled.T
    return greater
