"""An instrument's noise from 100 % lines (Sandia, section 2.4).

A 100 % line is the ratio of two scans that were repeated on a steady sample.
"""

import math
from dataclasses import dataclass

import numpy as np

from fabtir.spectroscopy.data import Floats


@dataclass(frozen=True)
class HundredPercentLines:
    """The 100 % lines between means of `coadded` scans."""

    coadded: int
    rms: float  # of the ratio

    @property
    def noise_to_signal(self) -> float:
        """The noise of one single beam: both sides of the ratio bring noise."""
        return self.rms / math.sqrt(2)

    @property
    def absorbance_rms(self) -> float:
        """The noise of a sample against a background that is averaged as long."""
        return self.rms / math.log(10)


def hundred_percent_lines(beams: Floats) -> list[HundredPercentLines]:
    """The lines of 1, 2, 4... co-added scans, odd ones against even ones as in Sandia's Fig. 10.

    `beams` has one single beam a row. White noise falls as the root of the number co-added. What
    does not is drift, or a band that fails to cancel.
    """
    scans = len(beams)
    lines = []
    coadded = 1
    while 2 * coadded <= scans:
        used = scans - scans % (2 * coadded)
        pairs = beams[:used].reshape(-1, coadded, 2, beams.shape[1]).mean(axis=1)
        variance = np.mean([_ratio_variance(odd, even) for odd, even in pairs])
        lines.append(HundredPercentLines(coadded, math.sqrt(variance)))
        coadded *= 2
    return lines


def _ratio_variance(first: Floats, second: Floats) -> float:
    """The variance of two beams' ratio about a straight line, which a fit would remove.

    It is weighted by the light, so that dark points do not rule.
    """
    trend = np.array([second, second * np.linspace(-1, 1, second.size)]).T
    residual = first - trend @ np.linalg.lstsq(trend, first, rcond=None)[0]
    power = float(first @ first) + 1e-200  # never zero
    return float(residual @ residual) / power
