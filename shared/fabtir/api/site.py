"""The site, its points and its instruments."""

from datetime import datetime
from typing import Literal

from fabtir.api.readings import Reading
from fabtir.bodies import Answer
from fabtir.site.accounting import Accounting
from fabtir.site.ducting import Abatement, Stack, Tool

PointKind = Literal["tool", "inlet", "outlet", "stack"]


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
