"""Cross-sections on the fine grids, computed at fixed nodes of the cell's state and kept in a bounded cache.

The nodes are fixed in advance, so no result depends on what the cache holds.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.fft

from fabtir.spectroscopy.data import Absorber, Floats, Grid
from fabtir.spectroscopy.errors import InputError
from fabtir.spectroscopy.instrument.regions import Band
from fabtir.spectroscopy.model.cache import ArrayCache

UNIT_CM2 = 1e-20  # of the tables, which keeps their products within single precision

# Node spacings, as logarithms of temperature, of pressure and of the self-broadened width. A cell's usual
# wandering stays within one node, and a quadratic across it errs by at most 0.3 % of a line's peak.
_TEMPERATURE_STEP = 0.07
_PRESSURE_STEP = 0.2
_WIDTH_STEP = 0.16
_REACH = 0.43  # of a step: where Chebyshev's nodes put the outer samples
_PROBE_FRACTION = 0.002
_EXTRA_LINE_LEVELS = 2  # the narrowest lines hold little area, but go black in a long cell
_PLENTY_POINTS = 2**18
_MAX_POINTS = 2**21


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


class TableCache(ArrayCache):
    """The tables of one method's gases. The nodes are spaced out from `temperature_k` and `pressure_kpa`."""

    def __init__(
        self, absorbers: Sequence[Absorber], temperature_k: float, pressure_kpa: float
    ) -> None:
        super().__init__()
        self.absorbers = tuple(absorbers)
        self._anchor = (temperature_k, pressure_kpa)

    def locate(
        self, temperature_k: float, pressure_kpa: float
    ) -> tuple[tuple[float, float], tuple[float, float]]:
        """The nearest node's temperature and pressure, and the offsets from it as `terms` takes them."""
        temperature, t = _nearest(temperature_k, self._anchor[0], _TEMPERATURE_STEP)
        pressure, p = _nearest(pressure_kpa, self._anchor[1], _PRESSURE_STEP)
        return (temperature, pressure), (t, p)

    def expansion(
        self, node: Node, level: int, *, moved: bool, fraction_step: float = 0.0
    ) -> Floats:
        """The cross-section about `node`, one row for each of `terms`.

        It follows temperature and pressure if the cell has `moved`, and the mole fraction given a `fraction_step`.
        """
        offsets = [(0.0, 0.0, 0.0)]
        if moved:
            offsets += [(1, 0, 0), (-1, 0, 0), (0, 1, 0), (0, -1, 0), (0.7, 0.7, 0)]
        if fraction_step:
            inward = 1 if node.fraction + fraction_step <= 1 else -1
            other = -inward if 0 <= node.fraction - inward * fraction_step <= 1 else inward / 2
            offsets += [
                (0, 0, inward),
                (0, 0, other),
                *([(0.7, 0, 0.7 * inward), (0, 0.7, 0.7 * inward)] * moved),
            ]
        levels = self._levels(node)
        samples = [
            self._sampled(
                node._replace(
                    temperature_k=node.temperature_k * math.exp(t * _REACH * _TEMPERATURE_STEP),
                    pressure_kpa=node.pressure_kpa * math.exp(p * _REACH * _PRESSURE_STEP),
                    fraction=node.fraction + f * fraction_step,
                ),
                level,
                levels,
            )
            for t, p, f in offsets
        ]
        design = [
            terms((t, p) if moved else None, f if fraction_step else None) for t, p, f in offsets
        ]
        rows: Floats = np.linalg.inv(design).astype(np.float32) @ np.array(samples)
        return rows

    def traits(self, node: Node) -> Traits:
        resolving, finest = self._levels(node)
        exact = self._direct(node, finest)
        coefficients = scipy.fft.rfft(exact)
        kept = (coefficients[: (node.band.padded.size << level) // 2] for level in range(finest))
        roughness = np.array(
            [np.abs(exact - scipy.fft.irfft(part, exact.size)).max() for part in kept]
        )
        peak = float(np.abs(exact).max())
        # Lines fall in height as much as they grow in width.
        change = float(
            np.abs(self._direct(node._replace(fraction=_PROBE_FRACTION), finest) - exact).max()
        )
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
        coefficients = scipy.fft.rfft(
            self._direct(node, min(resolving + 1, finest)), norm="forward"
        )[: size // 2]
        filtered: Floats = scipy.fft.irfft(coefficients, size, norm="forward")
        return filtered

    def _direct(self, node: Node, level: int) -> Floats:
        def build() -> Floats:
            grid = node.band.fine_grid(level)
            skip = max(
                math.ceil((1.0 - grid.start_per_cm) / grid.step_per_cm), 0
            )  # a margin may reach below zero
            positive = Grid(
                grid.start_per_cm + skip * grid.step_per_cm, grid.step_per_cm, grid.size - skip
            )
            values = np.zeros(grid.size)
            absorber = self.absorbers[node.gas]
            values[skip:] = absorber.cross_section(
                positive, node.temperature_k, node.pressure_kpa, node.fraction
            )
            return (values * (node.band.taper(level) / UNIT_CM2)).astype(np.float32)

        return self.get((node, level), build, stepping_stone=True)


def terms(offsets: tuple[float, float] | None, fraction: float | None = None) -> list[float]:
    """The terms of a quadratic in the offsets of temperature and pressure, and in that of the mole fraction."""
    values = [1.0]
    if offsets is not None:
        t, p = offsets
        values += [t, p, t * t, t * p, p * p]
    if fraction is not None:
        values += [fraction * value for value in values[:3]] + [fraction * fraction]
    return values


def fraction_node(fraction: float, self_broadening: float) -> tuple[float, float]:
    """The nearest node of mole fraction, and the step in which offsets from it are counted."""
    width, _ = _nearest(1 + fraction * self_broadening, 1.0, _WIDTH_STEP)
    return min((width - 1) / self_broadening, 1.0), min(
        _REACH * _WIDTH_STEP * width / self_broadening, 0.5
    )


def _nearest(value: float, anchor: float, step: float) -> tuple[float, float]:
    steps = math.log(value / anchor) / step
    return anchor * math.exp(step * round(steps)), (steps - round(steps)) / _REACH
