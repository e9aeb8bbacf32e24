"""Chooses among an instrument's cells, so that the strongest band stays measurable."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fabtir.errors import InputError
from fabtir.site.instrument import GasCell, Switching
from fabtir.spectroscopy.data import Interferogram, Measurement
from fabtir.spectroscopy.transform import absorbance

CALM_SCANS = 10  # in a row, before a longer path is tried: each change costs a purge
_NOISE_PEAK = 4.0  # standard deviations that noise alone reaches over a region


class CellChooser:
    def __init__(self, cells: Sequence[GasCell], switching: Switching) -> None:
        self._cells = sorted(cells, key=lambda cell: cell.path_m)
        self._switching = switching
        self._calm: dict[str, int] = {}

    def choose(self, point: str, cell_id: str, sample: Measurement, background: Measurement | None) -> str:
        """The next shorter cell at once if the peak is over the limit; a longer one if it would stay under half."""
        peak = self._peak(sample, background)
        if peak is None:
            return cell_id
        index = [cell.id for cell in self._cells].index(cell_id)
        cell, longer = self._cells[index], self._cells[min(index + 1, len(self._cells) - 1)]
        limit = self._switching.max_absorbance
        calm = self._calm.pop(point, 0) + 1
        if peak > limit:
            return self._cells[max(index - 1, 0)].id
        if peak * longer.path_m / cell.path_m < limit / 2:
            if calm >= CALM_SCANS:
                return longer.id
            self._calm[point] = calm
        return cell_id

    def _peak(self, sample: Measurement, background: Measurement | None) -> float | None:
        if isinstance(sample, Interferogram):
            if not isinstance(background, Interferogram):
                return None
            try:
                sample = absorbance(replace(sample, optics=replace(sample.optics, zero_fill=2)), background)
            except InputError:  # the analyzer reports what is wrong with the scan
                return None
        low, high = self._switching.region_per_cm
        inside = (low <= sample.wavenumber_per_cm) & (sample.wavenumber_per_cm <= high)
        if sample.quantity != "absorbance" or inside.sum() < 8:
            return None
        values, position = sample.values[inside], np.linspace(-1, 1, inside.sum())
        # Drift and noise would pass for gas once scaled up to a longer path.
        line = np.polyval(np.polyfit(position, values, 1), position)
        flat = values - line if values.max() < 0.05 else values
        noise = 1.4826 * np.median(np.abs(flat - np.median(flat))) if values.max() < 0.05 else 0.0
        return float(flat.max() - _NOISE_PEAK * noise)
