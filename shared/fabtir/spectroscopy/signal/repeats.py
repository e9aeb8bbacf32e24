"""An instrument's noise from 100 % lines: the ratios of scans repeated on a steady sample (Sandia, section 2.4)."""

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
        """Of one single beam: both sides of the ratio bring noise."""
        return self.rms / math.sqrt(2)

    @property
    def absorbance_rms(self) -> float:
        """Of a sample against a background that is averaged as long."""
        return self.rms / math.log(10)


def hundred_percent_lines(beams: Floats) -> list[HundredPercentLines]:
    """For 1, 2, 4... co-added scans, odd ones against even ones as in Fig. 10. `beams` has one single beam a row.

    White noise falls as the root of their number. What does not is drift, or a band that fails to cancel.
    """
    lines = []
    for coadded in (2**power for power in range((len(beams) // 2).bit_length())):
        groups = (
            beams[: len(beams) // (2 * coadded) * 2 * coadded]
            .reshape(-1, coadded, 2, beams.shape[1])
            .mean(axis=1)
        )
        lines.append(
            HundredPercentLines(coadded, math.sqrt(np.mean([_variance(*pair) for pair in groups])))
        )
    return lines


def _variance(first: Floats, second: Floats) -> float:
    """About a straight line, as a fit would remove. Weighted by the light, so that dark points do not rule."""
    trend = np.array([second, second * np.linspace(-1, 1, second.size)]).T
    left = first - trend @ np.linalg.lstsq(trend, first, rcond=None)[0]
    return float(left @ left) / (float(first @ first) + 1e-200)
