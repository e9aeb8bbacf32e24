"""The terms that all of an instrument's scans share: what each does to a scan, and to the method.

Each is a change from what the method states, in units of its prior's standard deviation. The line
shape's come first, then the zero offset's, and last the rivals: steady errors of the references and
of the cell's state, which are never applied but must not pass for the instrument's.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fabtir.analysis.scene import Scene, SceneBuilder
from fabtir.methods import Method
from fabtir.methods.definition import MAX_KNOTS, MAX_ZERO_OFFSET
from fabtir.spectroscopy.cls import least_squares
from fabtir.spectroscopy.data import Floats
from fabtir.spectroscopy.instrument.lineshape import LineShape
from fabtir.spectroscopy.rough import steady, suspects
from fabtir.spectroscopy.rough.refit import Refit

FIELD, LOSS, OPD = range(3)
OFFSET = slice(3, 8)

_MAX_FIELD_OF_VIEW_MRAD = 150.0
_LOSS_RANGE = (-0.5, 0.9)
_LOSS_PRIOR = 0.3
_OPD_PRIOR = 0.2  # in the logarithm
_SHAPE_STEP = 0.02  # of a prior, for the differences
# Stray light is level or slopes gently. A glow is a warm body's radiance over the source's, and
# three temperatures span those from a heated line to a cell at 350 °C.
_STRAY_PRIORS = (0.03, 0.003)  # of the light, and of the light for each 1,000 cm⁻¹
_GLOW_PRIOR = 0.1  # of the light at `_GLOW_PER_CM`
_GLOW_PER_CM = 1000.0
_GLOWS_K = (350.0, 460.0, 620.0)
_SOURCE_K = 1300.0
_SECOND_RADIATION_CM_K = 1.438777
_KNOT_STEP_PER_CM = 50.0  # over which a straight line follows a glow to 0.5 % of it
# A band measured at another temperature or resolution is this much sharper or flatter.
_CONTRAST_PRIOR = 0.05


class Testimonies(NamedTuple):
    """A plasma that switches looks like a zero offset, but differs from one scan to the next."""

    wary: steady.Testimony  # the gas may have changed: this decides whether there is an offset
    plain: steady.Testimony  # it changed only if the scan shows that: this gives the offset's shape


class Terms:
    """The shared terms of one method, whose scans look like `scene`."""

    def __init__(self, method: Method, scene: Scene) -> None:
        self._instrument = method.definition.instrument
        observation = scene.observation
        self._opd_cm = observation.shape.max_opd_cm
        # The square of an angle that smears the middle of the regions over one resolution element.
        middle_per_cm = float(observation.layout.wavenumber_per_cm.mean())
        self._field_prior_mrad2 = 2e6 / (self._opd_cm * middle_per_cm)
        self.knots_per_cm = _knots(scene, [low for low, _ in self._instrument.zero_offset])
        self.count = OFFSET.stop + 2 * len(method.gases) + 2

    def field_mrad2(self, value: float) -> float:
        """The square of the field of view, which unlike the angle has a slope at zero."""
        return self._instrument.field_of_view_mrad**2 + value * self._field_prior_mrad2

    def loss(self, value: float) -> float:
        return self._instrument.modulation_loss + value * _LOSS_PRIOR

    def opd_cm(self, value: float) -> float:
        return self._opd_cm * math.exp(value * _OPD_PRIOR)

    def stated_offset(self) -> Floats:
        """The method's own zero offset at the knots."""
        return self._instrument.zero_offset_at(self.knots_per_cm)

    def values_of(self, shape: LineShape) -> Floats:
        """The terms that give `shape`."""
        values = np.zeros(self.count)
        values[FIELD] = (
            shape.field_of_view_mrad**2 - self.field_mrad2(0)
        ) / self._field_prior_mrad2
        values[OPD] = math.log(shape.max_opd_cm / self._opd_cm) / _OPD_PRIOR
        return values

    def applicable(self, values: Floats) -> Floats:
        """`values` within what a method can state, and with no rivals."""
        kept = np.zeros(self.count)
        kept[: OFFSET.stop] = values[: OFFSET.stop]
        field_mrad2 = np.clip(self.field_mrad2(values[FIELD]), 0, _MAX_FIELD_OF_VIEW_MRAD**2)
        kept[FIELD] = (field_mrad2 - self.field_mrad2(0)) / self._field_prior_mrad2
        kept[LOSS] = (np.clip(self.loss(values[LOSS]), *_LOSS_RANGE) - self.loss(0)) / _LOSS_PRIOR
        return kept

    def keys(self, values: Floats) -> dict[str, Any]:
        """The keys of `[instrument]` that `values` change."""
        keys: dict[str, Any] = {}
        if values[FIELD]:
            keys["field_of_view_mrad"] = round(math.sqrt(abs(self.field_mrad2(values[FIELD]))), 2)
        if values[LOSS]:
            keys["modulation_loss"] = round(float(self.loss(values[LOSS])), 4)
        if values[OPD]:
            keys["max_opd_cm"] = float(f"{self.opd_cm(values[OPD]):.4g}")
        if values[OFFSET].any():
            shares = self.stated_offset() + values[OFFSET] @ offset_shapes(self.knots_per_cm)
            shares = shares.clip(-MAX_ZERO_OFFSET, MAX_ZERO_OFFSET).round(5)
            keys["zero_offset"] = np.transpose([self.knots_per_cm, shares]).tolist()
        return keys

    def testimony(
        self, scenes: SceneBuilder, scene: Scene, fitted: Refit, applied: Floats
    ) -> Testimonies:
        """What one scan says of every term. Its fit already had those in `applied`."""
        observation = scene.observation
        exact = scene.model.transmittance(fitted.state)
        light = observation.reference * fitted.fit.baseline
        line_up = scenes.line_up(scene, fitted)

        own_axis = observation.layout.wavenumber_per_cm / observation.axis_scale
        shapes = offset_shapes(own_axis)
        taken = np.interp(own_axis, self.knots_per_cm, self.stated_offset())
        taken += applied[OFFSET] @ shapes
        # The reference has lost what was taken as offset, and an offset is a share of the whole.
        whole = observation.reference / (1 - taken.clip(max=MAX_ZERO_OFFSET))
        by_offset = shapes * whole * (1 - fitted.fit.baseline * exact)

        nothing = suspects.Suspect(np.zeros((1, exact.size)))
        rows = [
            self._by_shape(scene, fitted, exact) * light,
            by_offset,
            _by_contrast(scene, fitted),
            line_up.get("temperature", nothing).rows,
            line_up.get("pressure", nothing).rows,
        ]
        shared = np.concatenate(rows)
        wary = steady.testify(fitted, shared, line_up["changing"].rows)
        if "changing" in suspects.convict(fitted, line_up):
            return Testimonies(wary, wary)
        return Testimonies(wary, steady.testify(fitted, shared, shared[:0]))

    def _by_shape(self, scene: Scene, fitted: Refit, exact: Floats) -> Floats:
        shape = scene.model.shape
        field_mrad2 = shape.field_of_view_mrad**2 + _SHAPE_STEP * self._field_prior_mrad2
        others = [
            replace(shape, field_of_view_mrad=math.sqrt(field_mrad2)),
            replace(shape, modulation_loss=shape.modulation_loss + _SHAPE_STEP * _LOSS_PRIOR),
            replace(shape, max_opd_cm=shape.max_opd_cm * math.exp(-_SHAPE_STEP * _OPD_PRIOR)),
        ]
        changed = [replace(scene.model, shape=one).transmittance(fitted.state) for one in others]
        steps = np.array([_SHAPE_STEP, _SHAPE_STEP, -_SHAPE_STEP])
        rows: Floats = (np.array(changed) - exact) / steps[:, None]
        return rows


def offset_shapes(wavenumber_per_cm: Floats) -> Floats:
    """The zero offset's terms, one a row, as shares of the background's light."""
    level, slope = _STRAY_PRIORS
    rows = [np.full(wavenumber_per_cm.size, level), slope * (wavenumber_per_cm / 1000 - 1)]
    for kelvin in _GLOWS_K:
        rows.append(_GLOW_PRIOR * _glow(wavenumber_per_cm, kelvin) / _glow(_GLOW_PER_CM, kelvin))
    return np.array(rows)


def _glow(wavenumber_per_cm: Floats | float, kelvin: float) -> Floats:
    """Planck's radiance at `kelvin`, over the source's."""
    energy_k = _SECOND_RADIATION_CM_K * np.asarray(wavenumber_per_cm)
    ratio: Floats = np.expm1(energy_k / _SOURCE_K) / np.expm1(energy_k / kelvin)
    return ratio


def _by_contrast(scene: Scene, fitted: Refit) -> Floats:
    """Each gas's bands with their peaks too high or too low for their wings, in two ways."""
    count = fitted.state.ppm.size
    dilute = np.abs(least_squares.references(scene.model, count, scene.settings.stretch).values)
    heights = dilute / (dilute.max(axis=1, keepdims=True) + 1e-300)
    rows = np.concatenate([fitted.responses * heights, fitted.responses * np.sqrt(heights)])
    scaled: Floats = _CONTRAST_PRIOR * rows
    return scaled


def _knots(scene: Scene, stated_per_cm: list[float]) -> Floats:
    """Round wavenumbers that span the regions, and whatever the method's own knots do."""
    low, high = scene.observation.layout.span_per_cm
    first = math.floor(min([low, *stated_per_cm]) / _KNOT_STEP_PER_CM)
    last = math.ceil(max([high, *stated_per_cm]) / _KNOT_STEP_PER_CM)
    stride = math.ceil((last - first + 1) / (MAX_KNOTS - 1))
    return _KNOT_STEP_PER_CM * np.arange(max(first, 1), last + stride, stride)
