"""What the calibrator knows of a report's period: its checks, method versions and references."""

import contextlib
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from datetime import datetime

from fabtir.bus import Bus, ask
from fabtir.errors import NotFoundError, UnavailableError
from fabtir.messages.checks import Check, CheckQuery, ListChecks
from fabtir.messages.library import GetReference, Reference
from fabtir.messages.versions import ListMethods, MethodState, MethodVersion
from fabtir_gateway.calendar import EPOCH, FOREVER

MAX_LISTED = 20_000  # checks, or alarms; it bounds a report's size, which says when it is reached
VERDICTS = ("pass", "fail", "inconclusive", "overdue")

_PATIENCE_S = 5.0  # for each answer; past it, the report is made without the calibrator
_CHECKS_IN_PAGE = 500


@dataclass
class Records:
    """The calibrator's answers. If any one was not `answered`, all are left empty."""

    answered: bool = False
    checks: list[Check] = field(default_factory=list)  # the newest first
    versions: list[MethodVersion] = field(default_factory=list)
    references: dict[str, Reference] = field(default_factory=dict)


async def ask_calibrator(
    bus: Bus, start: datetime, end: datetime, used: Collection[str | None]
) -> Records:
    """Gather a period's records. `used` are the method versions that its readings name."""
    try:
        checks = await _checks(bus, start, end)
        versions = await _versions(bus, start, end, used)
        references = await _references(bus, versions)
    except UnavailableError:
        return Records()
    return Records(answered=True, checks=checks, versions=versions, references=references)


async def _checks(bus: Bus, start: datetime, end: datetime) -> list[Check]:
    """Those that have a verdict. Recording a reference is run as a check, but judges nothing."""
    checks: list[Check] = []
    cursor = None
    while len(checks) < MAX_LISTED:
        query = CheckQuery(start=start, end=end, limit=_CHECKS_IN_PAGE, cursor=cursor)
        page = (await ask(bus, ListChecks(query=query), _PATIENCE_S)).value
        checks += [
            check for check in page.items if check.verdict in VERDICTS and check.kind != "reference"
        ]
        cursor = page.next_cursor
        if cursor is None:
            break
    return checks


async def _versions(
    bus: Bus, start: datetime, end: datetime, used: Collection[str | None]
) -> list[MethodVersion]:
    """Those that were used, or were active at some time in the period."""
    methods = (await ask(bus, ListMethods(), _PATIENCE_S)).value.items
    versions = []
    for method in methods:
        wanted = {*used, *_active_versions(method, start, end)}
        versions += [version for version in method.versions if version.version in wanted]
    return versions


def _active_versions(method: MethodState, start: datetime, end: datetime) -> Iterator[str]:
    """The versions in force in the period. An activation overrules earlier ones from its start."""
    for instrument in {activation.instrument for activation in method.activations}:
        until = FOREVER
        for activation in reversed(method.activations):
            if activation.instrument not in (None, instrument):
                continue
            since = activation.start or EPOCH
            if max(since, start) < min(until, end):
                yield activation.version
            until = min(until, since)


async def _references(bus: Bus, versions: Sequence[MethodVersion]) -> dict[str, Reference]:
    ids: set[str] = set()
    for version in versions:
        for gas in version.gases:
            ids.update(gas.references)
    references = {}
    for reference_id in ids:
        with contextlib.suppress(NotFoundError):  # its id is still shown
            answer = await ask(bus, GetReference(id=reference_id), _PATIENCE_S)
            references[reference_id] = answer.value
    return references
