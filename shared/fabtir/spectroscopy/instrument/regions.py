"""The analysis regions on a scan's axis, and convolution with the line shape in each of them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import accumulate

import numpy as np
import scipy.fft

from fabtir.spectroscopy.data import Complexes, Floats, Grid
from fabtir.spectroscopy.errors import InputError
from fabtir.spectroscopy.instrument.apodization import smooth_step
from fabtir.spectroscopy.instrument.lineshape import LineShape

Region = tuple[float, float]

MIN_POINTS = 6
_MARGIN = 48  # in units of 1 / max_opd_cm: how far outside a region absorption is still modelled
_BAND_WIDTH = 1000  # in the same unit
_MAX_BAND_PER_CM = 1200
_MAX_NODES = 40


@dataclass(frozen=True)
class Band:
    """A region, or part of one. Its `points` lie inside `padded`, a periodic grid that resolves the line shape.

    Level n of the fine grid has 2ⁿ points for each one of `padded`.
    """

    first: int  # index of the first point on the scan's axis
    points: Grid
    padded: Grid
    margin: int
    stride: int

    def __hash__(self) -> int:
        return hash(
            (self.first, self.padded.size, self.padded.step_per_cm)
        )  # bands are keys on the per-scan path

    @cached_property
    def inside(self) -> slice:
        return slice(self.margin, self.margin + self.points.size * self.stride, self.stride)

    @cached_property
    def opd_cm(self) -> Floats:
        return np.fft.rfftfreq(self.padded.size, self.padded.step_per_cm)

    @property
    def half_width_per_cm(self) -> float:
        return self.points.step_per_cm * (self.points.size - 1) / 2

    @property
    def centre_per_cm(self) -> float:
        return self.points.start_per_cm + self.half_width_per_cm

    def fine_grid(self, level: int) -> Grid:
        return Grid(
            self.padded.start_per_cm, self.padded.step_per_cm / 2**level, self.padded.size << level
        )

    def taper(self, level: int) -> Floats:
        """Falls to zero over the outer half of each margin, where the periodic grid joins up."""
        index = np.arange(self.padded.size << level) / 2**level
        return smooth_step(np.minimum(index, self.padded.size - index) / (self.margin / 2))

    def analyse(self, fine: Floats) -> Complexes:
        """Fourier coefficients at `opd_cm` of rows on any level of the fine grid."""
        if fine.ndim == 1 and fine.size >= 4 * self.padded.size:
            # Four interleaved transforms share the vector unit, and only the kept coefficients are put together.
            parts = scipy.fft.rfft(fine.reshape(-1, 4).T)[:, : self.opd_cm.size]
            coefficients: Complexes = np.add.reduce(parts * _twiddles(fine.size, self.opd_cm.size))
        else:
            coefficients = scipy.fft.rfft(fine, norm="forward")[..., : self.opd_cm.size]
        return coefficients

    def convolve(
        self,
        coefficients: Complexes,
        shape: LineShape,
        stretch: float = 0.0,
        shift_per_cm: float = 0.0,
        tolerance: float = 1e-4,
    ) -> Floats:
        """What the instrument shows at `points` when a feature at ν appears at ν (1 + stretch) + shift.

        The kernel changes along the band with the stretch and the field of view. So convolve with it at a few
        Chebyshev nodes, as many as `tolerance` asks for, and interpolate between the results.
        """
        spread = (
            abs(stretch) * self.half_width_per_cm + shape.smear_per_cm(self.half_width_per_cm) / 2
        )
        count = _node_count(2 * math.pi * shape.max_opd_cm * spread, tolerance)
        if count == 3 and coefficients.ndim == 1:
            count = 4  # which fill the vector unit, and so take less time
        nodes, kernels, blend = _kernels(self, shape, count)
        product = coefficients[..., None, :] * kernels
        if stretch or shift_per_cm:
            moves = (nodes * stretch + shift_per_cm) * (-2 * math.pi / (1 + stretch))
            product *= unit_phasor((moves[:, None] * self.opd_cm).astype(np.float32))
        values: Floats = scipy.fft.irfft(
            product, self.padded.size, norm="forward", overwrite_x=True
        )[..., self.inside]
        return values[..., 0, :] if count == 1 else (values * blend).sum(axis=-2)

    @cached_property
    def slope_kernel(self) -> Complexes:
        """Multiplies coefficients to give those of the derivative by wavenumber."""
        return (2j * np.pi * self.opd_cm).astype(np.complex64)

    @cached_property
    def shift_kernels(self) -> Complexes:
        """The same for the first four terms of Taylor's series in a shift."""
        return np.array([(-self.slope_kernel) ** n / math.factorial(n) for n in range(4)])


@dataclass(frozen=True)
class RegionLayout:
    """All regions, each in one or more bands. A fit's arrays hold their points end to end."""

    bands: tuple[Band, ...]
    region_sizes: tuple[int, ...]

    def __hash__(self) -> int:
        return hash(self.bands[0]) + self.size

    @cached_property
    def size(self) -> int:
        return sum(self.region_sizes)

    @cached_property
    def slices(self) -> tuple[slice, ...]:
        return _end_to_end([band.points.size for band in self.bands])

    @cached_property
    def region_slices(self) -> tuple[slice, ...]:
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


@lru_cache(maxsize=64)
def lay_out(axis: Grid, regions: Sequence[Region], max_opd_cm: float) -> RegionLayout:
    """Place `regions` (a tuple) on a scan's `axis`.

    A wide region is cut into bands, so that each works only on the gases, and the fine grid, that it needs.
    """
    spans = [_span(axis, region) for region in regions]
    most = max(min(_BAND_WIDTH / max_opd_cm, _MAX_BAND_PER_CM) / axis.step_per_cm, 64)
    parts = [
        part for span in spans for part in np.array_split(span, max(round(len(span) / most), 1))
    ]
    bands = tuple(_band(axis, int(part[0]), part.size, max_opd_cm) for part in parts)
    return RegionLayout(bands, tuple(map(len, spans)))


@lru_cache(maxsize=8)
def baseline_terms(layout: RegionLayout, orders: tuple[int, ...]) -> Floats:
    """Legendre polynomials up to each region's order, one a row, and zero in the other regions."""
    terms = np.zeros((sum(orders) + len(orders), layout.size))
    rows = _end_to_end([order + 1 for order in orders])
    for own, where, size, order in zip(
        rows, layout.region_slices, layout.region_sizes, orders, strict=True
    ):
        terms[own, where] = np.polynomial.legendre.legvander(np.linspace(-1, 1, size), order).T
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
    (low, high), step = region, axis.step_per_cm
    end = axis.start_per_cm + step * (axis.size - 1)
    if low < axis.start_per_cm - step or high > end + step:
        raise InputError(
            f"region {low:g}-{high:g} cm-1 is outside the scan, which covers {axis.start_per_cm:g}-{end:g} cm-1"
        )
    first = max(math.ceil((low - axis.start_per_cm) / step), 0)
    count = min(math.floor((high - axis.start_per_cm) / step), axis.size - 1) - first + 1
    if count < MIN_POINTS:
        raise InputError(
            f"region {low:g}-{high:g} cm-1 holds {count} points at this scan's spacing of {step:.3g} cm-1; "
            f"widen it to at least {MIN_POINTS}"
        )
    return range(first, first + count)


def _band(axis: Grid, first: int, count: int, max_opd_cm: float) -> Band:
    step = axis.step_per_cm
    points = Grid(axis.start_per_cm + first * step, step, count)
    stride = math.floor(2 * max_opd_cm * step) + 1
    fine_step = step / stride
    margin = math.ceil(_MARGIN / max_opd_cm / fine_step)
    size = 2 * scipy.fft.next_fast_len((count * stride + 1) // 2 + margin, real=True)
    margin = (size - count * stride) // 2
    return Band(
        first,
        points,
        Grid(points.start_per_cm - margin * fine_step, fine_step, size),
        margin,
        stride,
    )


def _node_count(phase_spread: float, tolerance: float) -> int:
    """Chebyshev interpolation of exp(iθu) on n nodes errs by at most 2 (θ/2)ⁿ / n!."""
    count, error = 1, phase_spread
    while error > tolerance and count < _MAX_NODES:
        count += 1
        error *= phase_spread / (2 * count)
    return count


@lru_cache(maxsize=64)
def _twiddles(size: int, count: int) -> Complexes:
    turns: Complexes = np.exp(-2j * np.pi / size * np.outer(np.arange(4), np.arange(count))) / size
    return turns.astype(np.complex64)


@lru_cache(maxsize=64)
def _kernels(band: Band, shape: LineShape, count: int) -> tuple[Floats, Complexes, Floats]:
    """The nodes' wavenumbers, the modulation at each, and each one's Lagrange weight along the band."""
    chebyshev = np.polynomial.chebyshev
    reduced = chebyshev.chebpts1(count)
    nodes = band.centre_per_cm + band.half_width_per_cm * reduced
    kernels = np.array([shape.modulation(band.opd_cm, node) for node in nodes], np.complex64)
    blend = np.linalg.solve(
        chebyshev.chebvander(reduced, count - 1).T,
        chebyshev.chebvander(np.linspace(-1, 1, band.points.size), count - 1).T,
    )
    return nodes, kernels, blend.astype(np.float32)
