"""Cross-sections on the fine grids, computed at fixed nodes of the cell's state.

They are kept in a bounded cache. The nodes are fixed in advance, so no result depends on what the
cache holds. Level n of a band's fine grid has 2ⁿ points for each one of its padded grid.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.fft

from fabtir.spectroscopy.data import Absorber, Floats, Grid
from fabtir.spectroscopy.errors import InputError
from fabtir.spectroscopy.instrument.regions import Band
from fabtir.spectroscopy.model.cache import ArrayCache

UNIT_CM2 = 1e-20  # of the tables, which keeps their products within single precision

# Node spacings, as logarithms of temperature, of pressure and of the self-broadened width. A cell's
# usual wandering stays within one node, and a quadratic across it errs by at most 0.3 % of a
# line's peak.
_TEMPERATURE_STEP = 0.07
_PRESSURE_STEP = 0.2
_WIDTH_STEP = 0.16
_REACH = 0.43  # of a step: Chebyshev's outer nodes are at √3 / 2 of the half step
_DIAGONAL = 0.7  # about 1 / √2, so that a sample off both axes is as far out as the others
_MAX_FRACTION_STEP = 0.5  # so that one step up or down stays between none and the pure gas
# The mole fraction at which self-broadening is measured: small, so that its effect is linear.
_PROBE_FRACTION = 0.002
_EXTRA_LINE_LEVELS = 2  # the narrowest lines hold little area, but go black in a long cell
_LEAST_FINEST_LEVEL = 2  # since exp(−τ) has sharper edges than τ
_LEVEL_SLACK = 0.01  # a step that is under 1 % too wide is not worth twice the points
# Points in one row. Finer levels than resolve a gas stop at the first (1 MiB), and a gas that
# needs more than the second (8 MiB) is refused.
_PLENTY_POINTS = 2**18
_MAX_POINTS = 2**21

Offsets = tuple[float, float]  # of temperature and of pressure from a node, in units of `_REACH`
# Given a gas's number, all else that an array follows from, and how to build it: that array. It
# may come from an earlier process.
Keeper = Callable[[int, str, Callable[[], Floats]], Floats]


class Node(NamedTuple):
    """One gas in one band, at a state for which its cross-section is computed."""

    gas: int
    band: Band
    temperature_k: float
    pressure_kpa: float
    fraction: float = 0.0


class Location(NamedTuple):
    """The node nearest to a cell's state, and the cell's offsets from it."""

    temperature_k: float
    pressure_kpa: float
    offsets: Offsets


class Traits(NamedTuple):
    """What decides how finely a gas must be treated."""

    peak: float
    self_broadening: float  # relative growth of the lines' width per unit of mole fraction
    resolving_level: int
    # For each level below the finest, the largest part of the cross-section that it cannot hold.
    roughness: Floats


class _GridLevels(NamedTuple):
    """The coarsest level that resolves a gas, and the finest that it can need."""

    resolving: int
    finest: int


class TableCache(ArrayCache):
    """The tables of one method's gases.

    The nodes are spaced out from `temperature_k` and `pressure_kpa`.
    """

    def __init__(
        self,
        absorbers: Sequence[Absorber],
        temperature_k: float,
        pressure_kpa: float,
        keeper: Keeper | None = None,
    ) -> None:
        super().__init__()
        self._keeper = keeper
        self.absorbers = tuple(absorbers)
        self._anchor_k = temperature_k
        self._anchor_kpa = pressure_kpa

    def locate(self, temperature_k: float, pressure_kpa: float) -> Location:
        """The nearest node, and the offsets from it as `terms` takes them."""
        node_k, warmer = nearest_node(temperature_k, self._anchor_k, _TEMPERATURE_STEP)
        node_kpa, denser = nearest_node(pressure_kpa, self._anchor_kpa, _PRESSURE_STEP)
        return Location(node_k, node_kpa, (warmer, denser))

    def expansion(
        self, node: Node, level: int, *, moved: bool, fraction_step: float = 0.0
    ) -> Floats:
        """The cross-section about `node` as a quadratic, one row for each of `terms`.

        It follows temperature and pressure if the cell has `moved` off the node, and the mole
        fraction if there is a `fraction_step`.
        """
        build = partial(self._expansion, node, level, moved, fraction_step)
        return self._kept(node, f"expansion {level} {moved} {fraction_step!r}", build)

    def traits(self, node: Node) -> Traits:
        """Measure a gas's traits on the finest grid that it can need."""
        row = self._kept(node, "traits", partial(self._traits, node))
        peak, self_broadening, resolving = row[:3].tolist()
        return Traits(peak, self_broadening, int(resolving), roughness=row[3:])

    def _kept(self, node: Node, what: str, build: Callable[[], Floats]) -> Floats:
        if self._keeper is None:
            return build()
        gas, *place = node
        return self._keeper(gas, f"{what} {place!r}", build)

    def _expansion(self, node: Node, level: int, moved: bool, fraction_step: float) -> Floats:
        levels = self._levels(node)
        samples = []
        design = []
        for warmer, denser, richer in _sample_offsets(node.fraction, fraction_step, moved=moved):
            nearby = node._replace(
                temperature_k=node.temperature_k * math.exp(warmer * _REACH * _TEMPERATURE_STEP),
                pressure_kpa=node.pressure_kpa * math.exp(denser * _REACH * _PRESSURE_STEP),
                fraction=node.fraction + richer * fraction_step,
            )
            samples.append(self._sampled(nearby, level, levels))
            offsets = (warmer, denser) if moved else None
            design.append(terms(offsets, richer if fraction_step else None))
        rows: Floats = np.linalg.inv(design).astype(np.float32) @ np.array(samples)
        return rows

    def _traits(self, node: Node) -> Floats:
        resolving, finest = self._levels(node)
        exact = self._direct(node, finest)
        coefficients = scipy.fft.rfft(exact)
        roughness = []
        for level in range(finest):
            held = coefficients[: (node.band.padded.size << level) // 2]
            roughness.append(np.abs(exact - scipy.fft.irfft(held, exact.size)).max())
        peak = float(np.abs(exact).max())
        # Lines fall in height as much as they grow in width.
        broadened = self._direct(node._replace(fraction=_PROBE_FRACTION), finest)
        fall = float(np.abs(broadened - exact).max())
        self_broadening = fall / (peak + 1e-30) / _PROBE_FRACTION
        return np.array([peak, self_broadening, resolving, *roughness], np.float64)

    def _levels(self, node: Node) -> _GridLevels:
        absorber = self.absorbers[node.gas]
        padded = node.band.padded
        width = absorber.feature_width_per_cm(node.temperature_k, node.pressure_kpa)
        resolving = max(math.ceil(math.log2(padded.step_per_cm / width) - _LEVEL_SLACK), 1)
        if padded.size << resolving > _MAX_POINTS:
            raise InputError(
                f"lines {width:.2g} cm-1 wide at {node.pressure_kpa:.3g} kPa need more than "
                f"{_MAX_POINTS} points at this resolution near {node.band.centre_per_cm:.0f} cm-1; "
                "raise the cell's pressure"
            )
        is_line_list = not absorber.levels
        if is_line_list:
            wanted = resolving + _EXTRA_LINE_LEVELS
        else:
            wanted = max(resolving, _LEAST_FINEST_LEVEL)
        affordable = (_PLENTY_POINTS // padded.size).bit_length() - 1
        return _GridLevels(resolving, max(resolving, min(wanted, affordable)))

    def _sampled(self, node: Node, level: int, levels: _GridLevels) -> Floats:
        """The cross-section on any level.

        On one that does not resolve the gas it is filtered, never aliased, so weak absorption
        stays exact.
        """
        if level >= levels.resolving:
            return self._direct(node, level)
        size = node.band.padded.size << level
        resolved = self._direct(node, min(levels.resolving + 1, levels.finest))
        coefficients = scipy.fft.rfft(resolved, norm="forward")[: size // 2]
        filtered: Floats = scipy.fft.irfft(coefficients, size, norm="forward")
        return filtered

    def _direct(self, node: Node, level: int) -> Floats:
        """The absorber's own cross-section at this level's points, tapered in the margins."""

        def build() -> Floats:
            grid = node.band.fine_grid(level)
            # A margin may reach below zero, so leave out the points under 1 cm⁻¹.
            skip = max(math.ceil((1.0 - grid.start_per_cm) / grid.step_per_cm), 0)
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


def terms(offsets: Offsets | None, fraction: float | None = None) -> list[float]:
    """The terms of a quadratic in the offsets of temperature, pressure and mole fraction.

    What is `None` is not followed, and has no terms.
    """
    values = [1.0]
    if offsets is not None:
        t, p = offsets
        values += [t, p, t * t, t * p, p * p]
    if fraction is not None:
        up_to_linear = values[:3]
        values += [fraction * value for value in up_to_linear]
        values.append(fraction * fraction)
    return values


def fraction_node(fraction: float, self_broadening: float) -> tuple[float, float]:
    """The nearest node of mole fraction, and the step in which offsets from it are counted."""
    width, _ = nearest_node(1 + fraction * self_broadening, 1.0, _WIDTH_STEP)
    node = min((width - 1) / self_broadening, 1.0)
    step = min(_REACH * _WIDTH_STEP * width / self_broadening, _MAX_FRACTION_STEP)
    return node, step


def nearest_node(value: float, anchor: float, step: float) -> tuple[float, float]:
    """The nearest of the nodes `anchor` × exp(n `step`), and the offset of `value` from it."""
    steps = math.log(value / anchor) / step
    node = anchor * math.exp(step * round(steps))
    return node, (steps - round(steps)) / _REACH


def _sample_offsets(
    fraction: float, fraction_step: float, *, moved: bool
) -> list[tuple[float, float, float]]:
    """Offsets of temperature, pressure and mole fraction: one sample for each of `terms`."""
    offsets = [(0.0, 0.0, 0.0)]
    if moved:
        offsets += [(1, 0, 0), (-1, 0, 0), (0, 1, 0), (0, -1, 0), (_DIAGONAL, _DIAGONAL, 0)]
    if fraction_step:
        # A mole fraction must stay from 0 to 1, so at either end both samples lie on one side.
        inward = 1 if fraction + fraction_step <= 1 else -1
        room_on_both_sides = 0 <= fraction - inward * fraction_step <= 1
        other = -inward if room_on_both_sides else inward / 2
        offsets += [(0, 0, inward), (0, 0, other)]
        if moved:
            offsets += [(_DIAGONAL, 0, _DIAGONAL * inward), (0, _DIAGONAL, _DIAGONAL * inward)]
    return offsets
