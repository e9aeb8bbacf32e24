"""The campaign file."""

from datetime import datetime
from pathlib import Path
from typing import Annotated, Literal, Self
from zoneinfo import ZoneInfo

from pydantic import AfterValidator, Field, PrivateAttr, model_validator

from fabtir.config import tomlfile
from fabtir.config.tomlfile import Table
from fabtir.errors import InputError
from fabtir.flow import Basis, FlowConditions, StatedFlow
from fabtir.formats import Hints
from fabtir.formats.hints import DateOrder
from fabtir.formats.results_keys import TableKeys
from fabtir.site import Site
from fabtir.site.accounting import Accounting
from fabtir.site.quality import QualityRules
from fabtir.text.names import Name, Text
from fabtir_acquirer.drivers.cadence import Cadence

EXHAUST = "exhaust"
OUTLET = "outlet"
REPORT_NAME = "campaign-report"  # every file that a campaign writes starts so, and none is read


def _known_zone(name: str) -> str:
    try:
        return Site(timezone=name).timezone
    except ValueError:
        raise ValueError('must be an IANA time zone, such as "UTC" or "Asia/Taipei"') from None


class Tracer(Table):
    """A gas that is fed into the duct at a known rate, and whose dilution gives the flow."""

    gas: Name = Field(
        description="The gas that is fed. While it is there, it is not counted as an emission."
    )
    sccm: float = Field(
        gt=0, le=1e8, description="The feed of pure gas, in cm³ a minute at 0 °C and 1 atm."
    )
    relative_uncertainty: float = Field(
        default=0.01, ge=0, le=1, description="One standard deviation of the feed, as a fraction."
    )
    start: datetime | None = Field(
        default=None,
        description=(
            "From when it was steady. With neither `start` nor `end`, it was fed throughout."
        ),
    )
    end: datetime | None = Field(default=None, description="Until when it was steady.")
    native_ppm: float | None = Field(
        default=None, ge=0, le=1e6, description="What the duct holds of this gas without the feed."
    )

    @model_validator(mode="after")
    def _both_or_neither(self) -> Self:
        if (self.start is None) != (self.end is None):
            raise ValueError("give both `start` and `end`, or neither if it was fed throughout")
        return self


class FlowTable(FlowConditions):
    """A file of flows against time, with what it does not say. A plain path stands for `file`."""

    file: Path = Field(
        description=(
            "A CSV file such as `time,flow (slm)`. Each row holds until the next. A logger's code, "
            "such as 9999, is refused."
        )
    )
    hints: Hints = Field(default=Hints(), description="What the file leaves open.")

    @model_validator(mode="before")
    @classmethod
    def _from_path(cls, given: object) -> object:
        return {"file": given} if isinstance(given, str) else given

    def conditions(self) -> FlowConditions:
        return FlowConditions(**self.model_dump(exclude={"file", "hints"}))


class Source(Cadence, TableKeys):
    """What was measured at one place, and the flow there."""

    path: Path = Field(
        description="A folder of spectra, one file of them, or a vendor's results table."
    )
    pattern: str = Field(default="*", description="Which of a folder's files to take.")
    subfolders: bool = Field(default=False, description="Whether to look in subfolders too.")
    background: Path | None = Field(
        default=None, description="A background file, in place of any other."
    )
    time: Literal["file", "modified"] = Field(
        default="file",
        description=(
            "`file`: the time that a file states, or with none its modification time. `modified`: "
            "always the modification time."
        ),
    )
    start: datetime | None = Field(
        default=None,
        description=(
            "When the first scan began. With this and `interval_s`, files are timed by their order "
            "alone."
        ),
    )
    hints: Hints = Field(default=Hints(), description="What the files leave open.")
    basis: Basis = Field(
        default="wet",
        description=(
            "Whether a results table's values are shares of the wet or the dry gas, where it does "
            "not say."
        ),
    )
    method: Path | None = Field(
        default=None, description="A method in place of the campaign's, as for another cell."
    )
    flow: StatedFlow | None = Field(
        default=None,
        description="A steady flow. Give exactly one of this, `flow_table` and `tracer`.",
    )
    flow_table: FlowTable | None = Field(
        default=None, description="Measured flows against time. A plain path stands for `file`."
    )
    tracer: Tracer | None = Field(
        default=None,
        description=(
            "A gas that is fed into the duct at a known rate, whose dilution gives one flow. It is "
            "refused if it is absent, saturated, more than 5 % off its median in a tenth of the "
            "scans, or fed by a run at that time."
        ),
    )

    @model_validator(mode="after")
    def _one_flow(self) -> Self:
        if sum(each is not None for each in (self.flow, self.flow_table, self.tracer)) != 1:
            raise ValueError("give exactly one of `flow`, `flow_table` and `tracer`")
        if self.flow and not self.flow.mol_per_s:
            raise ValueError("the flow must be more than 0")
        return self


class Runs(Table):
    """The list of process runs, and how its factors are worked out."""

    file: Path | None = Field(
        default=None,
        description=(
            "A CSV file of runs and the gas that each was fed, which factors need. It needs no "
            "`tool` column. If left out, a run is each time in which a fluorinated gas or N2O "
            "rises and falls."
        ),
    )
    tool: Name | None = Field(
        default=None, description="Whose runs to take, if the file has several tools'."
    )
    tail_s: float = Field(
        default=0,
        ge=0,
        le=3600,
        description=(
            "How long a run's gas takes to clear the cell. A note says if more than 2 % of a gas "
            "comes outside the runs."
        ),
    )
    min_coverage: float = Field(
        default=0.9,
        ge=0.01,
        le=1,
        description="A run that was watched for less than this share of its time gives no factors.",
    )
    feed_relative_uncertainty: float = Field(
        default=0.01,
        ge=0,
        le=1,
        description="One standard deviation of the tool's flow controllers, as a fraction.",
    )
    date_order: DateOrder | None = Field(
        default=None, description="The order of day, month and year, where the file leaves it open."
    )
    decimal: Literal[".", ","] | None = Field(
        default=None, description="The decimal mark, where the file leaves it open."
    )
    encoding: str | None = Field(
        default=None, description="The code page of a file that is not Unicode, such as `cp932`."
    )


_STEPS_OF_KIND = {
    "cts": ("files",),
    "zero": ("files",),
    "spike": ("files", "spiked", "unspiked"),
    "leak": ("files", "spiked", "unspiked"),
    "response": ("spiked", "unspiked"),
}


class CheckFiles(Table):
    """The files of one quality check. The last part of each path may hold * and ?."""

    kind: Literal["cts", "zero", "spike", "leak", "response"] = Field(
        description=(
            "Which check. `zero` needs `files`, with at least three scans. `cts` needs `files` and "
            "`ppm`. `leak` and `spike` need those, `spiked`, `unspiked` and `dilution`. `response` "
            "needs `unspiked`, `ppm`, and at least eight `spiked` scans from the moment of the "
            "step."
        )
    )
    name: Name = Field(default="", description="What the report calls it.")
    at: Literal["exhaust", "outlet"] = Field(
        default="exhaust", description="Whose analyser it tests."
    )
    files: Path | None = Field(
        default=None,
        description=(
            "The scans of the cylinder's gas, or of zero gas, straight into the cell. This and the "
            "next two may have `*` and `?` in the file's name."
        ),
    )
    spiked: Path | None = Field(
        default=None, description="The scans with the cylinder's gas added at the probe."
    )
    unspiked: Path | None = Field(default=None, description="The scans without it.")
    background: Path | None = Field(default=None, description="The check's own background.")
    ppm: dict[Name, Annotated[float, Field(gt=0, le=1e6)]] = Field(
        default_factory=dict,
        description="The cylinder's certified values by gas, such as `{ C2H4 = 5000 }`.",
    )
    dilution: float | None = Field(
        default=None, gt=0, le=1, description="The cylinder's share of the sample flow."
    )

    @model_validator(mode="after")
    def _complete(self) -> Self:
        needed = list(_STEPS_OF_KIND[self.kind])
        needed += ["ppm"] if self.kind != "zero" else []
        needed += ["dilution"] if self.kind in ("spike", "leak") else []
        for key in ("files", "spiked", "unspiked", "ppm", "dilution"):
            if bool(getattr(self, key)) != (key in needed):
                verb = "needs" if key in needed else "takes no"
                raise ValueError(f"a {self.kind} check {verb} `{key}`")
        return self


class Campaign(Table):
    """A campaign file's content."""

    name: Name = Field(default="Campaign", description="The report's title.")
    timezone: Annotated[str, AfterValidator(_known_zone)] = Field(
        default="UTC", description="The IANA time zone of every time that states none."
    )
    method: Path | None = Field(
        default=None, description="The method file. A results table needs none."
    )
    simulated: bool = Field(default=False, description="Marks the report as one of simulated data.")
    longest_gap_s: float | None = Field(
        default=None,
        ge=0,
        le=1e8,
        description=(
            "The longest gap that is estimated. A longer one is a pause, in which nothing is "
            "counted. Set it to 0 if the tool was idle in every gap. If left out, 15 minutes, or "
            "three scans if that is more, but no more than all the measured time."
        ),
    )
    deviations: tuple[Text, ...] = Field(
        default=(),
        description="What was done differently from the protocol. The report prints them.",
    )
    records: dict[Name, Text | int | float] = Field(
        default_factory=dict,
        description=(
            'Who, what and how, such as `{ "Sample flow" = "5 slm" }`. The report prints them.'
        ),
    )
    exhaust: Source = Field(
        description="What was measured in the tool's exhaust, and the flow there."
    )
    outlet: Source | None = Field(
        default=None,
        description=(
            "The same after the abatement unit, which gives its destruction or removal efficiency "
            "(DRE)."
        ),
    )
    runs: Runs = Field(
        default=Runs(),
        description="The process runs, and how their emission factors are worked out.",
    )
    checks: tuple[CheckFiles, ...] = Field(
        default=(),
        alias="check",
        description=(
            "The quality checks, in the order in which they were made. They are judged as on a "
            "site, and a failed one marks that analyser's readings suspect. Files that a check "
            "names are no samples."
        ),
    )
    accounting: Accounting = Field(
        default=Accounting(),
        description="The GWPs, and the rules for gaps and non-detects, as in a site file.",
    )
    quality: QualityRules = Field(
        default=QualityRules(), description="The limits of the checks, as in a site file."
    )

    _folder: Path = PrivateAttr(default=Path())

    @model_validator(mode="after")
    def _checks_have_their_place(self) -> Self:
        if not self.outlet and any(check.at == OUTLET for check in self.checks):
            raise ValueError('a check has at = "outlet", and there is no [outlet]')
        return self

    @property
    def zone(self) -> ZoneInfo:
        return ZoneInfo(self.timezone)

    @property
    def sources(self) -> dict[str, Source]:
        """By the name of their place."""
        return {EXHAUST: self.exhaust} | ({OUTLET: self.outlet} if self.outlet else {})

    def resolve(self, path: Path | str) -> Path:
        """Where a path leads: a relative one starts from the campaign file's folder."""
        return (self._folder / Path(path).expanduser()).resolve()

    def local(self, time: datetime) -> str:
        """A time as a message gives it."""
        return f"{time.astimezone(self.zone):%Y-%m-%d %H:%M:%S}"


def load_campaign(path: Path) -> Campaign:
    """Read and check a campaign file. Raises InputError, with a line for each mistake."""
    content = tomlfile.read(path)
    if "gas" in content:
        raise InputError(f"{path}: is a method; give a folder and --flow-slm after it")
    campaign = tomlfile.validate(Campaign, content, str(path))
    campaign._folder = path.parent
    return campaign
