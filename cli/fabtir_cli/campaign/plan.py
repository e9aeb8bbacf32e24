"""The campaign file. docs/campaign.md explains each key."""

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

    gas: Name
    sccm: float = Field(gt=0, le=1e8)  # of the pure gas, at 0 °C and 1 atm
    relative_uncertainty: float = Field(default=0.01, ge=0, le=1)
    # While it was steady. With neither, it was fed throughout.
    start: datetime | None = None
    end: datetime | None = None
    native_ppm: float | None = Field(default=None, ge=0, le=1e6)  # what the duct holds without it

    @model_validator(mode="after")
    def _both_or_neither(self) -> Self:
        if (self.start is None) != (self.end is None):
            raise ValueError("give both `start` and `end`, or neither if it was fed throughout")
        return self


class FlowTable(FlowConditions):
    """A file of flows against time, with what it does not say. A plain path stands for `file`."""

    file: Path
    hints: Hints = Hints()

    @model_validator(mode="before")
    @classmethod
    def _from_path(cls, given: object) -> object:
        return {"file": given} if isinstance(given, str) else given

    def conditions(self) -> FlowConditions:
        return FlowConditions(**self.model_dump(exclude={"file", "hints"}))


class Source(Cadence, TableKeys):
    """What was measured at one place, and the flow there."""

    path: Path  # a folder of spectra, one file of them, or a results table
    pattern: str = "*"
    subfolders: bool = False
    background: Path | None = None
    time: Literal["file", "modified"] = "file"
    start: datetime | None = None  # of the first scan, for files that are timed by their order
    hints: Hints = Hints()
    basis: Basis = "wet"  # of a results table that does not say
    method: Path | None = None  # in place of the campaign's
    flow: StatedFlow | None = None
    flow_table: FlowTable | None = None
    tracer: Tracer | None = None

    @model_validator(mode="after")
    def _one_flow(self) -> Self:
        if sum(each is not None for each in (self.flow, self.flow_table, self.tracer)) != 1:
            raise ValueError("give exactly one of `flow`, `flow_table` and `tracer`")
        if self.flow and not self.flow.mol_per_s:
            raise ValueError("the flow must be more than 0")
        return self


class Runs(Table):
    """The list of process runs, and how its factors are worked out."""

    file: Path | None = None  # None: they are found from the concentrations
    tool: Name | None = None  # which to take, of a file that has several
    tail_s: float = Field(default=0, ge=0, le=3600)
    min_coverage: float = Field(default=0.9, ge=0.01, le=1)
    feed_relative_uncertainty: float = Field(default=0.01, ge=0, le=1)
    date_order: DateOrder | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None


_STEPS_OF_KIND = {
    "cts": ("files",),
    "zero": ("files",),
    "spike": ("files", "spiked", "unspiked"),
    "leak": ("files", "spiked", "unspiked"),
    "response": ("spiked", "unspiked"),
}


class CheckFiles(Table):
    """The files of one quality check. The last part of each path may hold * and ?."""

    kind: Literal["cts", "zero", "spike", "leak", "response"]
    name: Name = ""
    at: Literal["exhaust", "outlet"] = "exhaust"  # whose analyser it tests
    files: Path | None = None  # of the cylinder's gas, or zero gas, straight into the cell
    spiked: Path | None = None
    unspiked: Path | None = None
    background: Path | None = None
    ppm: dict[Name, Annotated[float, Field(gt=0, le=1e6)]] = Field(default_factory=dict)
    dilution: float | None = Field(default=None, gt=0, le=1)  # the spike's share of the sample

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

    name: Name = "Campaign"
    timezone: Annotated[str, AfterValidator(_known_zone)] = "UTC"  # of times that state none
    method: Path | None = None  # a results table needs none
    simulated: bool = False
    longest_gap_s: float | None = Field(default=None, ge=0, le=1e8)  # None: `stretches` chooses
    deviations: tuple[Text, ...] = ()  # what was done differently from the protocol
    records: dict[Name, Text | int | float] = Field(default_factory=dict)
    exhaust: Source
    outlet: Source | None = None
    runs: Runs = Runs()
    checks: tuple[CheckFiles, ...] = Field(default=(), alias="check")
    accounting: Accounting = Accounting()
    quality: QualityRules = QualityRules()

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
