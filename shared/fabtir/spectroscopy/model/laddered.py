"""The model of a mixture in which some gases are read from their recorded levels."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from fabtir.spectroscopy.data import Floats
from fabtir.spectroscopy.instrument.lineshape import LineShape
from fabtir.spectroscopy.model.ladder import Ladder
from fabtir.spectroscopy.model.transmittance import Draft, FitState, Model

# The bounds of the absorbance, for the same reasons as those of the optical depth.
_LEAST_ABSORBANCE = -3.0
_MOST_ABSORBANCE = 40.0
_WIDTH_SHARE = 0.2  # of the modulation at the largest path difference
_ALL_DETAIL = 1.5  # of the scan's path difference: beyond all that a level holds


@dataclass(frozen=True, eq=False)
class LadderedModel(Model):
    """The computed gases' transmittance, times that of the gases in `ladders`, by their numbers.

    The levels have been through the instrument already, so they follow the scan's axis but not
    `shape`. The product is exact unless two gases' unresolved lines overlap.
    """

    ladders: Mapping[int, Ladder] = field(default_factory=dict)

    def transmittance(self, state: FitState) -> Floats:
        recorded = 1 + self._shown(self._recorded(state)[None] - 1, state)[0, 0]
        values: Floats = super().transmittance(self._computed(state)) * recorded
        return values

    def series(self, state: FitState) -> Floats:
        computed = super().series(self._computed(state))
        recorded = self._shown(self._recorded(state)[None] - 1, state, len(computed))[:, 0]
        recorded[0] += 1
        rows = np.zeros(computed.shape)
        for power, term in enumerate(recorded):
            rows[power:] += term * computed[: len(rows) - power]
        return rows

    def linearise(self, state: FitState) -> Draft:
        computed, derivatives = super().linearise(self._computed(state))
        padded = self._recorded(state)
        rows = [padded - 1]
        rows += [-padded * own.by_ppm(float(state.ppm[gas])) for gas, own in self.ladders.items()]
        shown, by_shift = self._shown(np.array(rows), state, powers=2)
        recorded = 1 + shown[0]
        derivatives = derivatives * recorded
        derivatives[list(self.ladders)] = shown[1:] * computed
        derivatives[-1] -= by_shift[0] * computed
        return Draft(computed * recorded, derivatives)

    def slack(self, state: FitState) -> Floats:
        """How a sound scan's transmittance may differ, one standard deviation a row.

        The last row is the lines' width, since a vendor records on several instruments.
        """
        padded = self._recorded(state)
        rows = [-padded * own.slack(float(state.ppm[gas])) for gas, own in self.ladders.items()]
        shown = self._shown(np.concatenate([*rows, padded[None] - 1]), state, powers=3)
        one_radian_per_cm = 1 / (2 * np.pi * self.shape.max_opd_cm)
        wider = _WIDTH_SHARE * 2 * shown[2, -1] * one_radian_per_cm**2
        slack: Floats = np.vstack([shown[0, :-1], wider])
        slack *= super().transmittance(self._computed(state))
        return slack

    def _computed(self, state: FitState) -> FitState:
        ppm = state.ppm.copy()
        ppm[list(self.ladders)] = 0
        return replace(state, ppm=ppm)

    def _recorded(self, state: FitState) -> Floats:
        """The laddered gases' transmittance on the bands' padded grids, end to end."""
        each = [own.absorbance(float(state.ppm[gas])) for gas, own in self.ladders.items()]
        values: Floats = np.exp(-np.sum(each, axis=0).clip(_LEAST_ABSORBANCE, _MOST_ABSORBANCE))
        return values

    def _shown(self, rows: Floats, state: FitState, powers: int = 1) -> Floats:
        """Padded `rows` on the scan's axis, by power of a further shift, row and point."""
        # A scan that we transformed has a roll-off, which a vendor's software does not apply.
        reach_cm = self.shape.max_opd_cm * (1 if self.shape.roll_off else _ALL_DETAIL)
        window = LineShape(reach_cm, "boxcar", roll_off=self.shape.roll_off)
        shown = np.empty((powers, len(rows), self.layout.size))
        start = 0
        for band, where in zip(self.layout.bands, self.layout.slices, strict=True):
            coefficients = band.analyse(rows[:, start : start + band.padded.size])
            terms = band.shift_kernels[:powers, None] * coefficients
            shown[..., where] = band.convolve(terms, window, state.stretch, state.shift_per_cm)
            start += band.padded.size
        return shown


def ladders_of(model: Model) -> Mapping[int, Ladder]:
    """By number, the gases that `model` reads from recorded levels."""
    return model.ladders if isinstance(model, LadderedModel) else {}


def as_cross_sections(model: Model) -> Model:
    """`model`, with every reference taken as a cross-section."""
    if not ladders_of(model):
        return model
    return Model(model.layout, model.shape, model.depths, model.path_gas)
