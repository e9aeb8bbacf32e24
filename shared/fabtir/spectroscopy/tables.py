"""Cross-sections on the fine grids, computed at fixed nodes of the cell's state and kept in a bounded cache.

The nodes are fixed in advance, so no result depends on what the cache holds.
"""

import math
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.fft

from fabtir.spectroscopy.data import Absorber, Floats, Grid
from fabtir.spectroscopy.errors import InputError
from fabtir.spectroscopy.regions import Band

UNIT_CM2 = 1e-20  # of the tables, which keeps their products within single precision

# Node spacings as logarithms; each keeps the error of a first-order step near 0.1 % of a line's peak.
_TEMPERATURE_STEP = 0.02
_PRESSURE_STEP = 0.06
_PROBE_FRACTION = 0.002
_EXTRA_LINE_LEVELS = 2  # the narrowest lines hold little area, but go black in a long cell
_PLENTY_POINTS = 2**18
_MAX_POINTS = 2**21
_CACHE_BYTES = 120 * 2**20


class Node(NamedTuple):
    gas: int
    band: Band
    temperature_k: float
    pressure_kpa: float
    fraction: float = 0.0


class Traits(NamedTuple):
    """What decides how finely a gas must be treated."""

    peak: float
    self_broadening: float  # relative growth of the lines' width per unit of mole fraction
    resolving_level: int
    roughness: Floats  # for each level below the finest, the largest part of the cross-section that it cannot hold


class TableCache:
    """The tables of one method's gases, least recently used first out. Safe to share between threads.

    The nodes are spaced out from `temperature_k` and `pressure_kpa`.
    """

    def __init__(self, absorbers: Sequence[Absorber], temperature_k: float, pressure_kpa: float) -> None:
        self.absorbers = tuple(absorbers)
        self._anchor = (temperature_k, pressure_kpa)
        self._entries: OrderedDict[Hashable, Floats] = OrderedDict()
        self._bytes = 0
        self._lock = threading.RLock()

    def get(self, key: Hashable, build: Callable[[], Floats], *, stepping_stone: bool = False) -> Floats:
        """A `stepping_stone` only serves to build other tables, and is the first to go."""
        with self._lock:
            found = self._entries.get(key)
            if found is None:
                found = build()
                self._bytes += found.nbytes
                while self._bytes > _CACHE_BYTES and self._entries:
                    self._bytes -= self._entries.popitem(last=False)[1].nbytes
                self._entries[key] = found
            self._entries.move_to_end(key, last=not stepping_stone)
            return found

    def nearest(self, temperature_k: float, pressure_kpa: float) -> tuple[float, float]:
        return (
            _nearest(temperature_k, self._anchor[0], _TEMPERATURE_STEP),
            _nearest(pressure_kpa, self._anchor[1], _PRESSURE_STEP),
        )

    def expansion(self, node: Node, level: int, *, with_slopes: bool) -> Floats:
        """Rows: the cross-section and, `with_slopes`, its derivatives by relative temperature and pressure."""
        levels = self._levels(node)
        centre = self._sampled(node, level, levels)
        if not with_slopes:
            return centre[None]
        warmer, denser = _TEMPERATURE_STEP / 8, _PRESSURE_STEP / 8
        warm = self._sampled(node._replace(temperature_k=node.temperature_k * (1 + warmer)), level, levels)
        dense = self._sampled(node._replace(pressure_kpa=node.pressure_kpa * (1 + denser)), level, levels)
        return np.array([centre, (warm - centre) / warmer, (dense - centre) / denser])

    def traits(self, node: Node) -> Traits:
        resolving, finest = self._levels(node)
        exact = self._direct(node, finest)
        coefficients = scipy.fft.rfft(exact)
        kept = (coefficients[: (node.band.padded.size << level) // 2] for level in range(finest))
        roughness = np.array([np.abs(exact - scipy.fft.irfft(part, exact.size)).max() for part in kept])
        peak = float(np.abs(exact).max())
        # Lines fall in height as much as they grow in width.
        change = float(np.abs(self._direct(node._replace(fraction=_PROBE_FRACTION), finest) - exact).max())
        return Traits(peak, change / (peak + 1e-30) / _PROBE_FRACTION, resolving, roughness)

    def _levels(self, node: Node) -> tuple[int, int]:
        """The coarsest level that resolves the gas, and the finest that it can need."""
        absorber, padded = self.absorbers[node.gas], node.band.padded
        width = absorber.feature_width_per_cm(node.temperature_k, node.pressure_kpa)
        level = max(math.ceil(math.log2(padded.step_per_cm / width) - 0.01), 1)
        if padded.size << level > _MAX_POINTS:
            raise InputError(
                f"lines {width:.2g} cm-1 wide at {node.pressure_kpa:.3g} kPa need more than {_MAX_POINTS} points at "
                f"this resolution near {node.band.centre_per_cm:.0f} cm-1; raise the cell's pressure"
            )
        # Two levels at least, since exp(−τ) has sharper edges than τ.
        wanted = max(level, 2) if absorber.levels else level + _EXTRA_LINE_LEVELS
        return level, max(level, min(wanted, (_PLENTY_POINTS // padded.size).bit_length() - 1))

    def _sampled(self, node: Node, level: int, levels: tuple[int, int]) -> Floats:
        """On a level that does not resolve the gas it is filtered, never aliased, so weak absorption stays exact."""
        resolving, finest = levels
        if level >= resolving:
            return self._direct(node, level)
        size = node.band.padded.size << level
        coefficients = scipy.fft.rfft(self._direct(node, finest), norm="forward")[: size // 2]
        filtered: Floats = scipy.fft.irfft(coefficients, size, norm="forward")
        return filtered

    def _direct(self, node: Node, level: int) -> Floats:
        def build() -> Floats:
            grid = node.band.fine_grid(level)
            skip = max(math.ceil((1.0 - grid.start_per_cm) / grid.step_per_cm), 0)  # a margin may reach below zero
            positive = Grid(grid.start_per_cm + skip * grid.step_per_cm, grid.step_per_cm, grid.size - skip)
            values = np.zeros(grid.size)
            absorber = self.absorbers[node.gas]
            values[skip:] = absorber.cross_section(positive, node.temperature_k, node.pressure_kpa, node.fraction)
            return (values * (node.band.taper(level) / UNIT_CM2)).astype(np.float32)

        return self.get((node, level), build, stepping_stone=True)


def _nearest(value: float, anchor: float, step: float) -> float:
    return anchor * math.exp(step * round(math.log(value / anchor) / step))
