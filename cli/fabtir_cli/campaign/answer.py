"""What a campaign found: the object that `--format json` prints. Each sigma is one deviation."""

from datetime import datetime

from fabtir.api.abatement import UnitPerformance
from fabtir.api.emissions import EmissionRow, Total
from fabtir.api.runs import RunFactors
from fabtir.bodies import Answer
from fabtir.messages.checks import Figure
from fabtir.site.accounting import GapRule, GwpSet, NonDetectRule


class RunResult(RunFactors):
    """One run or one recipe, with the CO2e of all its gases."""

    co2e_kg: float | None
    sigma_co2e_kg: float | None


class CheckResult(Answer):
    """One quality check."""

    name: str
    kind: str
    place: str
    time: datetime | None
    files: list[str]
    verdict: str
    summary: str
    figures: list[Figure]


class FileUse(Answer):
    """One file, and what was made of it."""

    name: str
    use: str
    scans: int
    cause: str | None
    sha256: str | None


class Concentrations(Answer):
    """Readings against time, as parallel lists. A reading that is missing or invalid is null."""

    start: list[datetime]
    end: list[datetime]
    ppm: dict[str, list[float | None]]
    sigma_ppm: dict[str, list[float | None]]
    """Of the fit: its noise and its model."""


class Place(Answer):
    """What was measured at the tool's exhaust, or at the abatement's outlet."""

    totals: list[EmissionRow]
    total: Total
    stretches: list[tuple[datetime, datetime]]
    """In which the analyser ran. Nothing is counted between them."""
    flow_slm: float
    """The mean, at 0 °C and 1 atm."""
    sigma_flow_slm: float
    conditions: dict[str, str]
    files: list[FileUse]
    concentrations: Concentrations


class CampaignResult(Place):
    """A whole campaign. The fields of `Place` are those of the tool's exhaust."""

    name: str
    start: datetime
    end: datetime
    timezone: str
    gwp_set: GwpSet
    gaps: GapRule
    non_detects: NonDetectRule
    runs_found: bool
    """Whether the runs were found from the concentrations, for want of a list."""
    runs: list[RunResult]
    recipes: list[RunResult]
    outlet: Place | None
    abatement: UnitPerformance | None
    checks: list[CheckResult]
    records: dict[str, str]
    deviations: list[str]
    notes: list[str]
    """What a reader must know before quoting these figures."""
