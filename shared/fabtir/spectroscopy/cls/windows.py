"""Windows within the analysis regions: a gas's own, and Esler's search for the best one."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from fabtir.spectroscopy.cls.synthetic import with_intercept
from fabtir.spectroscopy.data import Floats, Grid
from fabtir.spectroscopy.errors import InputError
from fabtir.spectroscopy.instrument.regions import MIN_POINTS, Region, lay_out
from fabtir.spectroscopy.observation import Observation

_SEGMENTS = 24
_AS_GOOD = 1.1  # 40 spectra give an SEP to about a tenth
_RIDGE = 1e-10


@dataclass(frozen=True, eq=False)
class Surface:
    """Standard error of prediction, `sep_ppm[i, j, gas]`, of the window from edge i to edge j; infinite if unusable."""

    edges_per_cm: Floats
    sep_ppm: Floats

    def best(self, gas: int) -> tuple[Region, float]:
        """The widest window whose SEP is as low as any, given how well a training set can tell; and that SEP."""
        sep, widths = self.sep_ppm[..., gas], self.edges_per_cm - self.edges_per_cm[:, None]
        low, high = np.unravel_index(
            np.where(sep <= _AS_GOOD * sep.min(), widths, -np.inf).argmax(), sep.shape
        )
        return (float(self.edges_per_cm[low]), float(self.edges_per_cm[high])), float(
            sep[low, high]
        )


def narrow(
    observation: Observation, regions: Sequence[Region]
) -> tuple[Observation, NDArray[np.intp]]:
    """The part of `observation` in `regions`, and where its points lie in the whole."""
    layout, step = observation.layout, observation.layout.step_per_cm
    wavenumber, first = layout.wavenumber_per_cm, layout.bands[0]
    spans = [np.flatnonzero((wavenumber >= low) & (wavenumber <= high)) for low, high in regions]
    for span, (low, high) in zip(spans, regions, strict=True):
        if span.size < max((high - low) / step - 3, 1):
            raise InputError(
                f"region {low:g}-{high:g} cm-1 is not within the analysed part of the scan"
            )
    start = first.points.start_per_cm - first.first * step
    whole = Grid(start, step, round((wavenumber[-1] - start) / step) + 1)
    exact = tuple(
        (float(wavenumber[span[0]]) - step / 4, float(wavenumber[span[-1]]) + step / 4)
        for span in spans
    )
    index = np.concatenate(spans)
    part = lay_out(whole, exact, observation.shape.max_opd_cm)
    signal, reference = observation.signal[index], observation.reference[index]
    return replace(observation, layout=part, signal=signal, reference=reference), index


def sep_surface(wavenumber_per_cm: Floats, ppm: Floats, spectra: Floats, usable: Floats) -> Surface:
    """Esler et al. (2000), Fig. 7: each training spectrum is predicted by a CLS calibrated on the others.

    `ppm` and `spectra` have one mixture a row, and the spectra hold noise. Only `usable` points are fitted.
    """
    count, size = ppm.shape[1], wavenumber_per_cm.size
    cuts = np.linspace(0, size, min(_SEGMENTS, size // MIN_POINTS) + 1).round().astype(int)
    lows, highs = np.triu_indices(cuts.size, 1)
    known, line = with_intercept(ppm), np.array([np.ones(size), np.linspace(-1, 1, size)])
    squares = np.zeros((lows.size, count))
    for left_out in range(len(ppm)):
        others = np.arange(len(ppm)) != left_out
        calibration = np.linalg.pinv(known[others]) @ spectra[others]
        rows = np.vstack([calibration[:-1], line, spectra[left_out] - calibration[-1]]) * usable
        products = [
            rows[:, a:b] @ rows[:, a:b].T for a, b in zip(np.r_[0, cuts[:-1]], cuts, strict=True)
        ]
        running = np.cumsum(products, axis=0)
        squares += np.square(_solve(running[highs] - running[lows])[:, :count] - ppm[left_out])
    points = np.r_[0, np.cumsum(usable)][cuts]
    enough = points[highs] - points[lows] >= 2 * (count + 3)
    sep = np.full((cuts.size, cuts.size, count), np.inf)
    sep[lows[enough], highs[enough]] = np.sqrt(squares[enough] / len(ppm))
    return Surface(wavenumber_per_cm[np.minimum(cuts, size - 1)], sep)


def _solve(moments: Floats) -> Floats:
    """Each of a stack of normal equations, whose last column is the right-hand side."""
    normal, target = moments[:, :-1, :-1], moments[:, :-1, -1]
    scale = 1 / np.sqrt(np.abs(np.einsum("wii->wi", normal)) + 1e-100)
    scaled = normal * scale[:, :, None] * scale[:, None, :] + _RIDGE * np.eye(scale.shape[1])
    solved: Floats = np.linalg.solve(scaled, (target * scale)[..., None])[..., 0] * scale
    return solved
