"""What a reading from recorded levels may be off by, between them and beyond them."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fabtir.analysis.doubts import Doubt
from fabtir.analysis.scene import Scene
from fabtir.spectroscopy.model.laddered import LadderedModel, ladders_of
from fabtir.spectroscopy.model.transmittance import Model
from fabtir.spectroscopy.outcome import Analysis
from fabtir.spectroscopy.rough import linear
from fabtir.spectroscopy.rough.refit import Refit

_FLAG = "reference_range"
_MOST_SHARE = 0.1  # a reading that the curve leaves less sure than this is flagged


def with_slack(fitted: Refit, scene: Scene) -> Refit:
    """`fitted`, less the misfit that recorded levels leave in a sound scan, which is no fault."""
    if not isinstance(scene.model, LadderedModel):
        return fitted
    old = fitted.solution
    rows = scene.model.slack(fitted.state) * scene.observation.reference * fitted.fit.baseline
    solution = linear.solve(
        np.concatenate([old.design, rows]),
        old.parameters @ old.design + old.residual,
        old.weight,
        np.concatenate([old.prior_precision, np.ones(len(rows))]),
    )
    return replace(fitted, solution=solution)


def doubts(model: Model, analysis: Analysis) -> Iterator[Doubt]:
    """The doubts about each laddered gas. One that is not detected is not beyond its levels."""
    readings = list(analysis.gases.values())
    for gas, ladder in ladders_of(model).items():
        reading = readings[gas]
        share, is_beyond = ladder.trust(reading.ppm)
        is_detected = reading.ppm > reading.detection_limit_ppm
        is_out = not ladder.reaches_cell or (is_detected and (is_beyond or share > _MOST_SHARE))
        yield Doubt(gas, share * reading.ppm, _FLAG if is_out else None, certain=is_out)
