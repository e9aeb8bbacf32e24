"""Chooses among an instrument's cells, so that the strongest band stays measurable."""

from collections.abc import Sequence

import numpy as np

from fabtir.errors import InputError
from fabtir.site.instrument import GasCell, Switching
from fabtir.spectroscopy.data import Floats, Interferogram, Measurement, Spectrum
from fabtir.spectroscopy.signal.transform import single_beam, to_absorbance

CALM_SCANS = 10  # in a row, before a longer path is tried: each change costs a purge
_DIM = 0.2  # of the background's peak
_FAINT = 0.05  # absorbance
_NOISE_PEAK = 4.0  # standard deviations that noise alone reaches over a region


class CellChooser:
    def __init__(self, cells: Sequence[GasCell], switching: Switching) -> None:
        self._cells = sorted(cells, key=lambda cell: cell.path_m)
        self._switching = switching
        self._calm: dict[str, int] = {}

    def choose(
        self, point: str, cell_id: str, sample: Measurement, background: Measurement | None
    ) -> str:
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
        try:
            wavenumber_per_cm, values = _lit_absorbance(sample, background)
        except InputError:  # the analyzer reports what is wrong with the scan
            return None
        low, high = self._switching.region_per_cm
        inside = (low <= wavenumber_per_cm) & (wavenumber_per_cm <= high) & np.isfinite(values)
        if inside.sum() < 16:
            return None
        values, position = values[inside], (wavenumber_per_cm[inside] - low) / (high - low)
        if values.max() > _FAINT:
            return float(values.max())
        # Drift and noise would pass for gas once scaled up to a longer path.
        flat = values - np.polyval(np.polyfit(position, values, 1), position)
        noise = (
            1.4826 * np.median(np.abs(np.diff(flat[::4]))) / np.sqrt(2)
        )  # points this far apart are independent
        return float(flat.max() - _NOISE_PEAK * noise)


def _lit_absorbance(sample: Measurement, background: Measurement | None) -> tuple[Floats, Floats]:
    """NaN where the background has little light, since noise there would look like a black band."""
    if isinstance(sample, Spectrum) and sample.quantity == "absorbance":
        return sample.wavenumber_per_cm, sample.values
    if isinstance(sample, Spectrum) and sample.quantity == "transmittance":
        return sample.wavenumber_per_cm, to_absorbance(sample.values)
    if background is None:
        raise InputError("a raw scan has no absorbance without a background")
    beam, empty = (
        single_beam(scan) if isinstance(scan, Interferogram) else scan
        for scan in (sample, background)
    )
    light = np.interp(beam.wavenumber_per_cm, empty.wavenumber_per_cm, empty.values)
    lit = np.where(light > _DIM * light.max(), light, np.nan)
    return beam.wavenumber_per_cm, to_absorbance(beam.values / lit)
