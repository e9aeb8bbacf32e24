import numpy as np
import pytest

from fabtir.spectroscopy.data import Grid
from fabtir.spectroscopy.instrument.regions import baseline_terms, lay_out
from fabtir.spectroscopy.rough import baseline, linear


def by_definition(shapes, added):
    """The prior of the greatest evidence, from a determinant and an inverse for each candidate."""
    best, most = None, baseline._LEAST_EVIDENCE
    for shape in shapes:
        root = np.sqrt(shape)
        normal = added.normal * np.outer(root, root)
        gradient = root * added.gradient
        for size in baseline._SIZES / np.linalg.eigvalsh(normal)[-1]:
            matrix = np.eye(shape.size) + size * normal
            gain = size * gradient @ np.linalg.solve(matrix, gradient)
            evidence = (gain - np.linalg.slogdet(matrix).logabsdet) / 2
            if evidence > most:
                best, most = shape * size, evidence
    return best


@pytest.mark.parametrize("bend", [0, 3, 300])
@pytest.mark.parametrize(
    "regions", [((900, 1200),), ((900, 1000), (1300, 1500)), ((900, 915),), ((900, 905),)]
)
def test_the_likeliest_prior_is_that_of_the_definition(regions, bend):
    layout = lay_out(Grid(0.0, 0.48, 9000), regions, 1.0)
    terms = baseline.cosines(layout, 1.0)
    level = baseline_terms(layout, (0,) * len(regions))
    signal = np.random.default_rng(0).normal(size=layout.size)
    signal += bend * np.exp(-(((layout.wavenumber_per_cm - 930) / 25) ** 2))
    stiff = linear.solve(level, signal, np.ones(layout.size), np.zeros(len(level)))
    added = stiff.extend(terms.rows)

    found = baseline.likeliest_prior(terms, added)
    defined = by_definition(terms.prior_shapes, added)
    assert found == (None if defined is None else pytest.approx(defined, rel=1e-6))
    if bend in (0, 300) and len(terms.rows):
        assert (found is None) == (bend == 0)
