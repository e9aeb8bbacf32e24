"""How well abatement units worked."""

from pydantic import Field

from fabtir.api.closed import ClosedPeriod
from fabtir.api.emissions import Rules, RulesQuery
from fabtir.bodies import Answer
from fabtir.text.names import Ids


class AbatementQuery(RulesQuery):
    """Which abatement units to judge, over what range, and by which rules."""

    abatement: Ids = Field(default=[])


class GasRemoval(Answer):
    """How much of one gas a unit removed."""

    gas: str = Field(examples=["CF4"])
    inlet_kg: float
    outlet_kg: float
    dre: float | None = Field(examples=[0.953])
    """1 − outlet mass / inlet mass. Null if too little came in to tell it from noise; negative if
    the unit makes it.
    """
    sigma_dre: float | None = Field(examples=[0.003])
    dilution: float | None = Field(examples=[8.0])
    """Outlet flow over inlet flow."""
    inlet_coverage: float
    outlet_coverage: float
    marks: list[str]


class UnitPerformance(Answer):
    """How well one abatement unit worked, and for how much of the time it was up."""

    abatement: str
    inlet_points: list[str]
    outlet_points: list[str]
    gases: list[GasRemoval]
    co2e_dre: float | None
    """Of the fluorinated gases, in CO2e, so that those made in the unit count against it."""
    uptime: float | None
    """`up_s` over `up_s` plus `down_s`. Null if no scan said whether the unit was up."""
    up_s: float
    down_s: float


class AbatementPerformance(Rules):
    """How well the abatement units worked over a range."""

    units: list[UnitPerformance]
    closed_periods: list[ClosedPeriod] = Field(default=[])
    """Those that the range touches, each with its filed and present figures."""
