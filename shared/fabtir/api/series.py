"""Concentrations over time, thinned for a chart without losing peaks."""

from datetime import datetime
from typing import Literal

from pydantic import Field

from fabtir.bodies import Answer


class GasSeries(Answer):
    """One gas over time.

    The columns are parallel, with one entry for each step that holds a sample that is not invalid.
    """

    time: list[datetime]
    """The start of the step."""
    mean_ppm: list[float]
    min_ppm: list[float]
    max_ppm: list[float]
    sigma_ppm: list[float | None]
    """The noise of the mean."""
    kg_per_h: list[float | None]
    marks: list[str]
    model_sigma_ppm: list[float] = Field(default_factory=list)
    """The mean of what the fits could not pin down."""


class Period(Answer):
    """A time in which readings are invalid or suspect, or the instrument was not sampling."""

    start: datetime
    end: datetime
    kind: Literal["invalid", "suspect", "purge", "check"]
    reason: str | None = None


class Series(Answer):
    """One point's concentrations over a range, thinned for a chart."""

    point: str
    start: datetime
    end: datetime
    step_s: float
    gases: dict[str, GasSeries]
    periods: list[Period]
    """For shading. Purges and checks are listed only while the step is a minute or less."""
