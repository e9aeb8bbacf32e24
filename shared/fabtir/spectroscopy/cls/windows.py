"""Windows within the analysis regions: a gas's own, and Esler's search for the best one."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from fabtir.spectroscopy.cls.synthetic import with_intercept
from fabtir.spectroscopy.data import Floats, Grid
from fabtir.spectroscopy.errors import InputError
from fabtir.spectroscopy.instrument.regions import MIN_POINTS, Region, lay_out
from fabtir.spectroscopy.observation import Observation

# Steps across a region at which a window may start or end. The work grows as their square.
_SEGMENTS = 24
_AS_GOOD = 1.1  # 40 spectra give an SEP to about a tenth
_RIDGE = 1e-10  # on a unit diagonal, so that a window in which a gas has no band can be solved
_MISSING_POINTS = 3  # that a region may lose to the rounding of its ends


@dataclass(frozen=True, eq=False)
class Surface:
    """The standard error of prediction (SEP) of every window between two edges.

    `sep_ppm[i, j, gas]` is that of the window from edge i to edge j, or infinite if it is unusable.
    """

    edges_per_cm: Floats
    sep_ppm: Floats

    def best(self, gas: int) -> tuple[Region, float]:
        """The widest window whose SEP a training set cannot tell from the lowest, and its SEP."""
        sep_ppm = self.sep_ppm[..., gas]
        widths = self.edges_per_cm - self.edges_per_cm[:, None]
        is_as_good = sep_ppm <= _AS_GOOD * sep_ppm.min()
        widest = np.where(is_as_good, widths, -np.inf).argmax()
        low, high = np.unravel_index(widest, sep_ppm.shape)
        window = (float(self.edges_per_cm[low]), float(self.edges_per_cm[high]))
        return window, float(sep_ppm[low, high])


def narrow(
    observation: Observation, regions: Sequence[Region]
) -> tuple[Observation, NDArray[np.intp]]:
    """The part of `observation` in `regions`, and where its points lie in the whole."""
    wavenumber = observation.layout.wavenumber_per_cm
    step = observation.layout.step_per_cm
    spans = []
    snapped = []
    for low, high in regions:
        span = np.flatnonzero((wavenumber >= low) & (wavenumber <= high))
        if span.size < max((high - low) / step - _MISSING_POINTS, 1):
            raise InputError(
                f"region {low:g}-{high:g} cm-1 is not within the analysed part of the scan"
            )
        spans.append(span)
        # A quarter step outside its points, so that rounding neither adds nor drops one.
        first_per_cm = float(wavenumber[span[0]])
        last_per_cm = float(wavenumber[span[-1]])
        snapped.append((first_per_cm - step / 4, last_per_cm + step / 4))

    first_band = observation.layout.bands[0]
    start = first_band.points.start_per_cm - first_band.first * step
    scan_axis = Grid(start, step, round((wavenumber[-1] - start) / step) + 1)
    part = lay_out(scan_axis, tuple(snapped), observation.shape.max_opd_cm)
    index = np.concatenate(spans)
    signal = observation.signal[index]
    reference = observation.reference[index]
    return replace(observation, layout=part, signal=signal, reference=reference), index


def sep_surface(wavenumber_per_cm: Floats, ppm: Floats, spectra: Floats, usable: Floats) -> Surface:
    """The SEP of every window in one region, as in Esler et al. (2000), Fig. 7.

    Each training spectrum is predicted by a CLS calibrated on the others. `ppm` and `spectra` have
    one mixture a row, and the spectra hold noise. Only `usable` points are fitted.
    """
    mixture_count, gas_count = ppm.shape
    size = wavenumber_per_cm.size
    cuts = np.linspace(0, size, min(_SEGMENTS, size // MIN_POINTS) + 1).round().astype(int)
    lows, highs = np.triu_indices(cuts.size, 1)  # every window, as two places in `cuts`
    known = with_intercept(ppm)
    baseline = np.array([np.ones(size), np.linspace(-1, 1, size)])

    squares = np.zeros((lows.size, gas_count))
    for left_out in range(mixture_count):
        others = np.arange(mixture_count) != left_out
        calibration = np.linalg.pinv(known[others]) @ spectra[others]
        target = spectra[left_out] - calibration[-1]
        rows = np.vstack([calibration[:-1], baseline, target]) * usable
        # A window's normal equations are the difference of two running sums, the first one empty.
        segments = [rows[:, start:end] for start, end in pairwise([0, *cuts])]
        running = np.cumsum([segment @ segment.T for segment in segments], axis=0)
        predicted = _solve(running[highs] - running[lows])[:, :gas_count]
        squares += np.square(predicted - ppm[left_out])

    least_points = 2 * (gas_count + 3)  # twice the gases, the baseline's two terms and the axis
    usable_before = np.r_[0, np.cumsum(usable)][cuts]
    enough = usable_before[highs] - usable_before[lows] >= least_points
    sep_ppm = np.full((cuts.size, cuts.size, gas_count), np.inf)
    sep_ppm[lows[enough], highs[enough]] = np.sqrt(squares[enough] / mixture_count)
    return Surface(wavenumber_per_cm[np.minimum(cuts, size - 1)], sep_ppm)


def _solve(moments: Floats) -> Floats:
    """Solve each of a stack of normal equations, whose last column is the right-hand side."""
    normal = moments[:, :-1, :-1]
    target = moments[:, :-1, -1]
    scale = 1 / np.sqrt(np.abs(np.einsum("wii->wi", normal)) + 1e-100)
    scaled = normal * scale[:, :, None] * scale[:, None, :] + _RIDGE * np.eye(scale.shape[1])
    solved: Floats = np.linalg.solve(scaled, (target * scale)[..., None])[..., 0] * scale
    return solved
