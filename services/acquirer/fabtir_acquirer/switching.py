"""Chooses among an instrument's cells, so that the strongest band stays measurable."""

from collections.abc import Sequence

import numpy as np

from fabtir.errors import InputError
from fabtir.site.instrument import GasCell, Switching
from fabtir.spectroscopy.data import Floats, Interferogram, Measurement, Spectrum
from fabtir.spectroscopy.signal.transform import single_beam, to_absorbance

CALM_SCANS = 10  # in a row, before a longer path is tried: each change costs a purge
_DIM = 0.2  # of the background's peak; with less light, noise could look like a black band
_FAINT = 0.05  # absorbance; below it, drift and noise are taken off the peak
_LEAST_POINTS = 16  # in the region; fewer cannot give both a baseline and the noise
_NOISE_PEAK = 4.0  # standard deviations that noise alone reaches over a region
_INDEPENDENT_POINTS = 4  # points this far apart have independent noise
_SIGMA_PER_MEDIAN = 1.4826  # normal noise's standard deviation, over the median of its magnitude


class CellChooser:
    """Chooses the cell for each point's next scan, from the peak absorbance of its last."""

    def __init__(self, cells: Sequence[GasCell], switching: Switching) -> None:
        self._cells = sorted(cells, key=lambda cell: cell.path_m)
        self._switching = switching
        self._calm: dict[str, int] = {}  # by point: scans in a row that a longer cell could take

    def choose(
        self, point: str, cell_id: str, sample: Measurement, background: Measurement | None
    ) -> str:
        """Give the id of the cell to use after this sample, which was taken in `cell_id`.

        - The next shorter one, at once, if the peak is over the limit.
        - The next longer one, if `CALM_SCANS` in a row would have stayed under half of it there.
        - Otherwise the same one.
        """
        peak = self._peak(sample, background)
        if peak is None:
            return cell_id
        index = [cell.id for cell in self._cells].index(cell_id)
        cell = self._cells[index]
        shorter = self._cells[max(index - 1, 0)]
        longer = self._cells[min(index + 1, len(self._cells) - 1)]
        limit = self._switching.max_absorbance
        calm = self._calm.pop(point, 0) + 1
        if peak > limit:
            return shorter.id
        if peak * longer.path_m / cell.path_m < limit / 2:
            if calm >= CALM_SCANS:
                return longer.id
            self._calm[point] = calm
        return cell_id

    def _peak(self, sample: Measurement, background: Measurement | None) -> float | None:
        """The greatest absorbance in the region, or `None` if the scan does not tell."""
        try:
            wavenumber_per_cm, values = _lit_absorbance(sample, background)
        except InputError:  # the analyzer reports what is wrong with the scan
            return None
        low, high = self._switching.region_per_cm
        inside = (low <= wavenumber_per_cm) & (wavenumber_per_cm <= high) & np.isfinite(values)
        if inside.sum() < _LEAST_POINTS:
            return None
        values = values[inside]
        if values.max() > _FAINT:
            return float(values.max())

        # Drift and noise would pass for gas once scaled up to a longer path.
        position = (wavenumber_per_cm[inside] - low) / (high - low)
        baseline = np.polyval(np.polyfit(position, values, 1), position)
        flat = values - baseline
        differences = np.diff(flat[::_INDEPENDENT_POINTS])  # each has √2 times a point's noise
        noise = _SIGMA_PER_MEDIAN * np.median(np.abs(differences)) / np.sqrt(2)
        return float(flat.max() - _NOISE_PEAK * noise)


def _lit_absorbance(sample: Measurement, background: Measurement | None) -> tuple[Floats, Floats]:
    """Give wavenumbers and absorbance, with NaN where the background has little light."""
    if isinstance(sample, Spectrum) and sample.quantity == "absorbance":
        return sample.wavenumber_per_cm, sample.values
    if isinstance(sample, Spectrum) and sample.quantity == "transmittance":
        return sample.wavenumber_per_cm, to_absorbance(sample.values)
    if background is None:
        raise InputError("a raw scan has no absorbance without a background")
    beam = _as_beam(sample)
    empty = _as_beam(background)
    light = np.interp(beam.wavenumber_per_cm, empty.wavenumber_per_cm, empty.values)
    lit = np.where(light > _DIM * light.max(), light, np.nan)
    return beam.wavenumber_per_cm, to_absorbance(beam.values / lit)


def _as_beam(raw: Measurement) -> Spectrum:
    return single_beam(raw) if isinstance(raw, Interferogram) else raw
