"""The site, its points and its instruments."""

from datetime import datetime
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from fabtir.api.readings import Reading
from fabtir.api.zones import EarlierZone, zone_after
from fabtir.bodies import Answer, Question, Time
from fabtir.messages.records import Reason
from fabtir.messages.site import MethodEdit, ServiceState
from fabtir.site.accounting import Accounting
from fabtir.site.ducting import Abatement, Stack, Tool
from fabtir.text.zones import Zone

PointKind = Literal["tool", "inlet", "outlet", "stack"]
EffectOn = Literal["fab", "stack", "tool", "tool_after_abatement"]


class SiteInfo(Answer):
    """The site's name, clock, ducting and accounting rules."""

    name: str
    timezone: str
    version: str
    now: datetime
    tools: list[Tool]
    abatements: list[Abatement]
    stacks: list[Stack]
    methods: list[str]
    accounting: Accounting
    earlier_timezones: list[EarlierZone] = Field(default=[])
    """Oldest first. Days, months and years before an `until` are those of its zone."""

    @property
    def zone(self) -> Zone:
        """A `tzinfo` that gives each time in the zone that the site had then."""
        return zone_after(self.timezone, self.earlier_timezones)


class PointInfo(Answer):
    """A sampling point, its place in the ducting, and its latest reading."""

    id: str
    name: str
    kind: PointKind
    tool: str | None
    """The tool whose exhaust passes here, if there is just one."""
    abatement: str | None
    """The unit that the point belongs to, or that its gas goes on to."""
    stack: str | None
    instrument: str | None
    active: bool
    """False once it has left the site file. Its readings still count."""
    latest: Reading | None = None


class SiteEdit(Question):
    """A site file that is to take the place of the one in force."""

    toml: Annotated[str | None, Field(examples=['name = "fab"'])] = None
    """The file's whole text. If left out: the gateway's own site file, as it is now."""
    dry_run: bool = False
    """Only say what would change."""
    start: Time | None = None
    """An earlier time from which the edit acts, in place of now. If the file is already in force,
    its latest version is given this start.
    """
    reason: Reason | None = None
    """Required with `start`."""
    force: bool = False
    """Take an edited method even if it fails validation."""
    token: str | None = None
    """A dry run's. The edit is then refused if the files are no longer what that one showed."""

    @model_validator(mode="after")
    def _reasoned(self) -> Self:
        if self.start and not self.reason:
            raise ValueError("an edit that acts from an earlier time needs a reason")
        return self


class SiteVersion(Answer):
    """One edit of the site file."""

    number: int
    start: datetime | None
    """From when it acts. Null for the first version, which holds for all earlier time."""
    stored_at: datetime
    author: str
    reason: str | None
    differences: list[str] = Field(examples=[['tool etch-1: stack was "a", and is "b"']])
    """From the version before, in plain words. A secret's value is never shown."""
    changes_totals: bool
    """Whether it changes ducting, points, the zone, GWPs or the rules for totals."""
    replaces: int | None
    """The version to whose edit this one gives another start."""


class SiteEffect(Answer):
    """A total that an edit changes, from the edit's start until now."""

    of: EffectOn
    """What leaves the fab, or one stack, or one tool before or after abatement."""
    id: str | None
    """Of the stack or tool. Null for the fab, and for gas that has none."""
    gas: str
    before_kg: float
    after_kg: float
    before_co2e_kg: float | None
    after_co2e_kg: float | None


class SiteChange(Answer):
    """What an edit of the site file did, or would do."""

    stored: bool
    """False for a dry run, and if nothing differs."""
    version: SiteVersion | None
    """Null if nothing differs."""
    differences: list[str]
    effects: list[SiteEffect]
    """Empty unless the edit has a `start`."""
    notes: list[str]
    methods: list[MethodEdit] = Field(default_factory=list)
    """The method files that were edited. Each acts from now."""
    needs_restart: list[str] = Field(default_factory=list)
    """The keys that act only when `fabtir up` is started again."""
    token: str = ""
    """Stands for the files as they were read."""


class SiteStanding(Answer):
    """Whether the files, and each service, agree with the site's latest version."""

    version: int
    file: Literal["applied", "edited", "unusable"]
    """The gateway's own site file. An `unusable` one has a mistake, or cannot be read."""
    edited_methods: list[str]
    """Those whose file, or a reference that it names, is not as it was last taken."""
    needs_restart: list[str]
    """The keys that act only when `fabtir up` is started again."""
    services: list[ServiceState]
