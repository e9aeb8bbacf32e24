"""The curve of growth: how a gas's recorded absorptivity changes with its amount in the beam."""

import math

import numpy as np

from fabtir.spectroscopy.data import Floats

_MOST_GAIN_AT_ZERO = 2  # over the lowest level's strength; bounds the extrapolation below it


class Growth:
    """Absorptivity against the amount in the beam, from its values at a few levels.

    It is exact at each level, and monotone between them. Its shape is that of the nearest levels.
    Its strength is linearised through the "weakness" 1 / strength², which on the curve of growth
    of saturating lines is close to a straight line in the amount.

    Attributes:
        gain_at_zero: The strength in an empty cell, over the lowest level's.
    """

    def __init__(self, columns: list[float], rows: Floats, strength: Floats) -> None:
        """`rows` and `strength` have one entry for each of the ascending `columns`."""
        from scipy.interpolate import PchipInterpolator  # slow to import

        weakness = strength**-2
        shapes = [row / one for row, one in zip(rows, strength, strict=True)]

        # Extend the weakness to an empty cell, by no more than it changes between two levels.
        fall = 0.0
        if len(rows) > 1:
            fall = (weakness[1] - weakness[0]) * min(columns[0] / (columns[1] - columns[0]), 1)
        at_zero = max(weakness[0] - fall, weakness[0] / _MOST_GAIN_AT_ZERO**2)
        self.gain_at_zero = math.sqrt(weakness[0] / at_zero)

        self._lowest = columns[0]
        self._highest = columns[-1]
        places = np.array([0.0, *columns]) / self._lowest
        self._weakness = PchipInterpolator(places, [at_zero, *weakness])
        self._shape = PchipInterpolator(np.log1p(places), [shapes[0], *shapes])

    def __call__(self, column: float) -> Floats:
        place = min(max(column, 0.0), self._highest) / self._lowest
        rows: Floats = self._shape(math.log1p(place)) / np.sqrt(self._weakness(place))
        return rows
