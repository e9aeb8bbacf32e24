"""How a closed period stands against what was filed. Each answer that touches one says so."""

from datetime import datetime
from typing import Literal

from pydantic import Field

from fabtir.bodies import Answer

Breakdown = Literal[
    "gas", "month", "stack", "tool_after_abatement", "tool_before_abatement", "point"
]


class FiledAndPresent(Answer):
    """CO2e as it was filed, and as the same query gives it now."""

    filed_fluorinated_co2e_kg: float
    present_fluorinated_co2e_kg: float
    filed_co2e_kg: float
    present_co2e_kg: float


class MovedFigure(FiledAndPresent):
    """One row of a filing that is no longer as filed. A row that is not there counts as zero."""

    by: Breakdown
    name: str | None = Field(examples=["CF4"])
    """Null for gas that can be put down to no stack or tool."""
    filed_mass_kg: float
    present_mass_kg: float
    filed_measured_kg: float
    present_measured_kg: float

    def masses_kg(self) -> list[float]:
        """The mass as filed and now, and then the same for its measured part."""
        measured_kg = [self.filed_measured_kg, self.present_measured_kg]
        return [self.filed_mass_kg, self.present_mass_kg, *measured_kg]


class Cause(Answer):
    """Something that came after a filing, and bears on a figure that has moved."""

    kind: str = Field(examples=["late_readings"])
    """One of `late_readings`, `rewritten_readings`, `reprocessing`, `validity`, `calibration`,
    `correction`, `site`, `estimate`, `upgrade` and `unknown`.
    """
    text: str = Field(examples=["360 late readings at roof, from 2025-03-02 08:00 to 09:00."])


class ClosedPeriod(FiledAndPresent):
    """A closed period's latest filing, beside its present figures.

    These are of the whole fab and period, after abatement and by the filing's rules, whatever the
    query that they come with has asked for.
    """

    period: str = Field(examples=["2025"])
    start: datetime
    end: datetime
    filing: int
    """1 for the first, and one more for each amendment."""
    filed_at: datetime
    filed_by: str
    gwp_set: str
    state: Literal["matches", "changed", "recomputing"]
    summary: str
    """The state and the two figures, in a sentence."""
    moved: list[MovedFigure]
    """Of each breakdown, the 50 that moved most."""
    causes: list[Cause]
