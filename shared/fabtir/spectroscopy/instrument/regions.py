"""The analysis regions on a scan's axis, and convolution with the line shape in each of them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import accumulate
from typing import NamedTuple

import numpy as np
import scipy.fft

from fabtir.spectroscopy.data import Complexes, Floats, Grid
from fabtir.spectroscopy.errors import InputError
from fabtir.spectroscopy.instrument.apodization import smooth_step
from fabtir.spectroscopy.instrument.lineshape import LineShape

Region = tuple[float, float]  # its lowest and highest wavenumber, in cm⁻¹

MIN_POINTS = 6  # of a region
# How far outside a region absorption is still modelled, in units of 1 / max_opd_cm. More follows
# the line shape's side lobes further, and lengthens every transform.
_MARGIN = 48
# The width that a band aims at, in the same unit. Narrower bands leave out more gases and need
# fewer nodes, but each has its own two margins.
_BAND_WIDTH = 1000
_MAX_BAND_PER_CM = 1200
_MIN_BAND_POINTS = 64
_MAX_NODES = 40  # bounds the work when a fit tries a wild stretch or field of view
_LANES = 4  # transforms that run side by side in the vector unit
# Within one step of a padded grid, so many shapes make up all its waves to single precision.
_SHAPES = 8


@dataclass(frozen=True)
class Band:
    """A region, or a part of one, with the grids on which it is modelled.

    Its `points` lie inside `padded`, a periodic grid that resolves the line shape. Level n of the
    fine grid has 2ⁿ points for each one of `padded`.
    """

    first: int  # index of the first point on the scan's axis
    points: Grid
    padded: Grid
    margin: int  # index of the first point on `padded`
    stride: int  # steps of `padded` from one point to the next

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:
        # Bands are keys of caches on every scan's path, so only a few fields are hashed, once.
        return hash((self.first, self.padded.size, self.padded.step_per_cm))

    @cached_property
    def inside(self) -> slice:
        """Where `points` lie on `padded`."""
        return slice(self.margin, self.margin + self.points.size * self.stride, self.stride)

    @cached_property
    def opd_cm(self) -> Floats:
        """The path difference of each Fourier coefficient of `padded`."""
        return np.fft.rfftfreq(self.padded.size, self.padded.step_per_cm)

    @property
    def half_width_per_cm(self) -> float:
        return self.points.step_per_cm * (self.points.size - 1) / 2

    @property
    def centre_per_cm(self) -> float:
        return self.points.start_per_cm + self.half_width_per_cm

    def fine_grid(self, level: int) -> Grid:
        """`padded`, with its step halved `level` times."""
        step_per_cm = self.padded.step_per_cm / 2**level
        return Grid(self.padded.start_per_cm, step_per_cm, self.padded.size << level)

    def taper(self, level: int) -> Floats:
        """Falls to zero over the outer half of each margin, where the periodic grid joins up."""
        index = np.arange(self.padded.size << level) / 2**level
        from_end = np.minimum(index, self.padded.size - index)
        return smooth_step(from_end / (self.margin / 2))

    def analyse(self, fine: Floats) -> Complexes:
        """Fourier coefficients at `opd_cm` of rows on any level of the fine grid."""
        kept = self.opd_cm.size
        in_one_step = fine.shape[-1] // self.padded.size
        if in_one_step > _SHAPES:
            # Only each step's projections on a few shapes need be transformed.
            shapes, twiddles = _projection(self.padded.size, in_one_step)
            steps = fine.reshape(*fine.shape[:-1], -1, in_one_step)
            parts = scipy.fft.rfft(shapes @ steps.mT)
        elif fine.ndim == 1 and in_one_step >= _LANES:
            # Interleaved transforms share the vector unit, and only the kept coefficients are put
            # together.
            twiddles = _twiddles(fine.size, kept)
            parts = scipy.fft.rfft(fine.reshape(-1, _LANES).T)[:, :kept]
        else:
            whole: Complexes = scipy.fft.rfft(fine, norm="forward")
            return whole[..., :kept]
        coefficients: Complexes = np.add.reduce(parts * twiddles, -2)
        return coefficients

    def refine(self, values: Floats, level: int) -> Floats:
        """Rows on one level of the fine grid, carried to a finer one by Fourier interpolation."""
        size = self.padded.size << level
        coefficients = scipy.fft.rfft(values, norm="forward")[..., :-1]
        if values.ndim > 1 or size < _LANES * values.size:
            refined: Floats = scipy.fft.irfft(coefficients, size, norm="forward")
            return refined
        # As in `analyse`: every fourth point is one transform, of a moved copy.
        moved = coefficients[:, None] * _quarter_steps(size, coefficients.size)
        refined = scipy.fft.irfft(moved, size // _LANES, axis=0, norm="forward")
        return refined.ravel()

    def convolve(
        self,
        coefficients: Complexes,
        shape: LineShape,
        stretch: float = 0.0,
        shift_per_cm: float = 0.0,
        tolerance: float = 1e-4,
    ) -> Floats:
        """What the instrument shows at `points`, given the `coefficients` from `analyse`.

        A feature at ν appears at ν (1 + stretch) + shift. The kernel changes along the band with
        the stretch and the field of view. So convolve with it at a few Chebyshev nodes, as many as
        `tolerance` asks for, and interpolate between the results.
        """
        # How far the kernel's edge moves, from the band's centre to its end.
        half_width = self.half_width_per_cm
        spread_per_cm = abs(stretch) * half_width + shape.smear_per_cm(half_width) / 2
        count = _node_count(2 * math.pi * shape.max_opd_cm * spread_per_cm, tolerance)
        if count == 3 and coefficients.ndim == 1:
            count = _LANES  # which take less time
        nodes = _nodes(self, shape, count)

        product = coefficients[..., None, :] * nodes.modulation
        if stretch or shift_per_cm:
            # A move by δ multiplies the coefficient at path difference x by exp(−2πi δ x).
            per_move = -2 * math.pi / (1 + stretch)
            radians_per_cm = [[(at * stretch + shift_per_cm) * per_move] for at in nodes.at_per_cm]
            product *= unit_phasor(np.array(radians_per_cm, np.float32) * nodes.opd_cm)
        padded = scipy.fft.irfft(product, self.padded.size, norm="forward", overwrite_x=True)
        values: Floats = padded[..., self.inside]
        return values[..., 0, :] if count == 1 else np.add.reduce(values * nodes.blend, -2)

    @cached_property
    def slope_kernel(self) -> Complexes:
        """Multiplies coefficients to give those of the derivative by wavenumber."""
        return (2j * np.pi * self.opd_cm).astype(np.complex64)

    @cached_property
    def shift_kernels(self) -> Complexes:
        """Multiply coefficients to give the first four terms of Taylor's series in a shift."""
        return np.array([(-self.slope_kernel) ** n / math.factorial(n) for n in range(4)])


@dataclass(frozen=True)
class RegionLayout:
    """All regions, each in one or more bands. A fit's arrays hold their points end to end."""

    bands: tuple[Band, ...]
    region_sizes: tuple[int, ...]

    def __hash__(self) -> int:
        return self.bands[0]._hash + self.size

    @cached_property
    def size(self) -> int:
        return sum(self.region_sizes)

    @cached_property
    def slices(self) -> tuple[slice, ...]:
        """Where each band lies in a fit's arrays."""
        return _end_to_end([band.points.size for band in self.bands])

    @cached_property
    def region_slices(self) -> tuple[slice, ...]:
        """Where each region lies in a fit's arrays."""
        return _end_to_end(self.region_sizes)

    @cached_property
    def wavenumber_per_cm(self) -> Floats:
        return np.concatenate([band.points.wavenumber_per_cm for band in self.bands])

    @cached_property
    def span_per_cm(self) -> Region:
        return float(self.wavenumber_per_cm[0]), float(self.wavenumber_per_cm[-1])

    @property
    def step_per_cm(self) -> float:
        return self.bands[0].points.step_per_cm

    def take(self, values: np.ndarray) -> np.ndarray:
        """A copy of the regions' points out of `values`, which lie on the scan's axis."""
        return np.concatenate(
            [values[band.first : band.first + band.points.size] for band in self.bands]
        )


class _Nodes(NamedTuple):
    """The places in a band at which its kernel is computed, one a row."""

    at_per_cm: list[float]
    opd_cm: Floats  # the band's, in single precision
    modulation: Complexes  # at those
    blend: Floats  # the node's Lagrange weight at the band's `points`


@lru_cache(maxsize=64)
def lay_out(axis: Grid, regions: Sequence[Region], max_opd_cm: float) -> RegionLayout:
    """Place `regions` (a tuple) on a scan's `axis`.

    A wide region is cut into bands, so that each works only on the gases, and the fine grid, that
    it needs.
    """
    spans = [_span(axis, region) for region in regions]
    band_width_per_cm = min(_BAND_WIDTH / max_opd_cm, _MAX_BAND_PER_CM)
    band_points = max(band_width_per_cm / axis.step_per_cm, _MIN_BAND_POINTS)
    bands = []
    for span in spans:
        band_count = max(round(len(span) / band_points), 1)
        for part in np.array_split(span, band_count):
            bands.append(_band(axis, int(part[0]), part.size, max_opd_cm))
    return RegionLayout(tuple(bands), tuple(map(len, spans)))


@lru_cache(maxsize=8)
def baseline_terms(layout: RegionLayout, orders: tuple[int, ...]) -> Floats:
    """Legendre polynomials up to each region's order, one a row, and zero in the other regions."""
    terms = np.zeros((sum(orders) + len(orders), layout.size))
    region_rows = _end_to_end([order + 1 for order in orders])
    for rows, points, order in zip(region_rows, layout.region_slices, orders, strict=True):
        reduced = np.linspace(-1, 1, points.stop - points.start)
        terms[rows, points] = np.polynomial.legendre.legvander(reduced, order).T
    return terms


def unit_phasor(angle: Floats) -> Complexes:
    """exp(i angle) in single precision, several times faster than the complex exponential."""
    phasor = np.empty(angle.shape, np.complex64)
    phasor.real = np.cos(angle)
    phasor.imag = np.sin(angle)
    return phasor


def _end_to_end(sizes: Sequence[int]) -> tuple[slice, ...]:
    return tuple(slice(end - size, end) for size, end in zip(sizes, accumulate(sizes), strict=True))


def _span(axis: Grid, region: Region) -> range:
    """The indices of the points of `axis` that lie in `region`."""
    low, high = region
    start = axis.start_per_cm
    step = axis.step_per_cm
    end = start + step * (axis.size - 1)
    if low < start - step or high > end + step:
        raise InputError(
            f"region {low:g}-{high:g} cm-1 is outside the scan, which covers {start:g}-{end:g} cm-1"
        )
    first = max(math.ceil((low - start) / step), 0)
    last = min(math.floor((high - start) / step), axis.size - 1)
    count = last - first + 1
    if count < MIN_POINTS:
        raise InputError(
            f"region {low:g}-{high:g} cm-1 holds {count} points at this scan's spacing of "
            f"{step:.3g} cm-1; widen it to at least {MIN_POINTS}"
        )
    return range(first, last + 1)


def _band(axis: Grid, first: int, count: int, max_opd_cm: float) -> Band:
    step = axis.step_per_cm
    points = Grid(axis.start_per_cm + first * step, step, count)
    # The line shape is resolved by any step under 1 / (2 max_opd_cm).
    stride = math.floor(2 * max_opd_cm * step) + 1
    padded_step = step / stride
    inner_size = count * stride
    # The margins grow until the whole has an even length that transforms fast.
    least_margin = math.ceil(_MARGIN / max_opd_cm / padded_step)
    size = 2 * scipy.fft.next_fast_len((inner_size + 1) // 2 + least_margin, real=True)
    margin = (size - inner_size) // 2
    padded = Grid(points.start_per_cm - margin * padded_step, padded_step, size)
    return Band(first, points, padded, margin, stride)


def _node_count(phase_spread: float, tolerance: float) -> int:
    """The fewest nodes that interpolate exp(iθu) from u = −1 to 1, where θ is `phase_spread`.

    On n Chebyshev nodes the error is at most 2 (θ/2)ⁿ / n!.
    """
    count = 1
    error = phase_spread
    while error > tolerance and count < _MAX_NODES:
        count += 1
        error *= phase_spread / (2 * count)
    return count


@lru_cache(maxsize=64)
def _twiddles(size: int, count: int) -> Complexes:
    """The factors that join four interleaved transforms, for the first `count` coefficients."""
    return (_waves(size, _LANES, np.arange(count)) / size).astype(np.complex64)


@lru_cache(maxsize=16)
def _quarter_steps(size: int, count: int) -> Complexes:
    """The factors that part a transform of `count` coefficients into four, one a column."""
    return np.ascontiguousarray(_waves(size, _LANES, np.arange(count)).conj().T, np.complex64)


@lru_cache(maxsize=64)
def _projection(steps: int, in_one_step: int) -> tuple[Floats, Complexes]:
    """The shapes for a fine grid of `steps` steps, and the factors that join their transforms.

    The shapes are the leading singular vectors of the kept coefficients' waves within one step.
    """
    size = steps * in_one_step
    some = _waves(size, in_one_step, np.linspace(0, steps / 2, 4 * _SHAPES))
    vectors, _, _ = np.linalg.svd(np.hstack([some.real, some.imag]), full_matrices=False)
    shapes = vectors.T[:_SHAPES]
    twiddles = shapes @ _waves(size, in_one_step, np.arange(steps // 2 + 1)) / size
    return np.ascontiguousarray(shapes, np.float32), twiddles.astype(np.complex64)


def _waves(size: int, points: int, bins: np.ndarray) -> Complexes:
    """The waves of a `size`-point transform at its first `points`, one of `bins` a column."""
    waves: Complexes = np.exp(-2j * np.pi / size * np.outer(np.arange(points), bins))
    return waves


@lru_cache(maxsize=64)
def _nodes(band: Band, shape: LineShape, count: int) -> _Nodes:
    chebyshev = np.polynomial.chebyshev
    reduced = chebyshev.chebpts1(count)
    wavenumbers = band.centre_per_cm + band.half_width_per_cm * reduced
    modulation = [shape.modulation(band.opd_cm, wavenumber) for wavenumber in wavenumbers]
    at_nodes = chebyshev.chebvander(reduced, count - 1).T
    at_points = chebyshev.chebvander(np.linspace(-1, 1, band.points.size), count - 1).T
    blend = np.linalg.solve(at_nodes, at_points)
    return _Nodes(
        at_per_cm=wavenumbers.tolist(),
        opd_cm=band.opd_cm.astype(np.float32),
        modulation=np.array(modulation, np.complex64),
        blend=blend.astype(np.float32),
    )
