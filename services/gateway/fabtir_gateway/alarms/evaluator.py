"""The job that raises and clears alarms.

One gateway runs it at a time; the next starts from the database.
"""

import asyncio
import contextlib
import logging
import time
from collections import defaultdict
from dataclasses import replace
from datetime import datetime, timedelta
from typing import NamedTuple

from prometheus_client import Counter
from sqlalchemy.ext.asyncio import AsyncConnection

from fabtir.api.alarms import Alarm, AlarmKind
from fabtir.bus import ask
from fabtir.errors import FabtirError
from fabtir.messages.analysis import Analyze
from fabtir.messages.scans import Scan
from fabtir.runtime.retry import every
from fabtir_gateway.alarms import store
from fabtir_gateway.alarms.backgrounds import BackgroundAlarms
from fabtir_gateway.alarms.dre import Removal
from fabtir_gateway.alarms.health import Health
from fabtir_gateway.alarms.levels import LevelAlarms
from fabtir_gateway.alarms.samples import Feed
from fabtir_gateway.alarms.watches import AlarmEvidence, ObservedPeriod, Watches, WatchKey
from fabtir_gateway.context import Gateway
from fabtir_gateway.storage.flags import UNEXPLAINED
from fabtir_gateway.storage.leases import Lease
from fabtir_gateway.trace import archive

log = logging.getLogger(__name__)

_PAUSE_S = 0.5  # between rounds; it adds to the time to every alarm
# After such a gap it starts afresh, and does not blame the instruments for its own absence.
_FROZEN_S = 20.0
_HEALTH_EVERY = timedelta(seconds=1)  # less often than samples, as it takes several queries
_SEARCH_S = 30.0  # the longest that a poor fit's alarm waits for the gas's name
_ARCHIVE_PAUSE_S = 0.5  # the pace at which the archive stores its batches
_LIKELY = 0.5  # a gas is named if it is at least as likely as not

_RAISED = Counter("fabtir_alarms_raised", "Alarms raised by this gateway", ["kind"])


class _Round(NamedTuple):
    """What a round that went through hands to the next."""

    evaluator: "Evaluator"
    term: int | None  # of the lease
    ended: float  # by `time.monotonic`

    def is_current(self, term: int | None) -> bool:
        return term == self.term and time.monotonic() - self.ended <= _FROZEN_S


async def evaluate_alarms(gateway: Gateway) -> None:
    """Run rounds for ever, each in one transaction, while this gateway holds the lease.

    After a failure, or another gateway's turn, what is in memory no longer matches the database,
    so the next round starts with a new `Evaluator`.
    """
    handed_on: _Round | None = None

    async def evaluate() -> None:
        nonlocal handed_on
        last = handed_on
        handed_on = None  # until this round has been committed
        async with lease.held() as connection:
            if connection is None:
                return
            if last is not None and last.is_current(lease.term):
                evaluator = last.evaluator
            else:
                active = await store.find(connection, active=True)
                evaluator = Evaluator(gateway, active, searches)
            await evaluator.step(connection)
        handed_on = _Round(evaluator, lease.term, time.monotonic())

    async with Lease(gateway.engine, "alarms") as lease, asyncio.TaskGroup() as searches:
        await every(_PAUSE_S, evaluate)


class Evaluator:
    """Judges every condition, from the `active` alarms on. Library searches run in `tasks`."""

    def __init__(self, gateway: Gateway, active: list[Alarm], tasks: asyncio.TaskGroup) -> None:
        self._gateway = gateway
        self._tasks = tasks
        self._watches = Watches(active)
        self._feed = Feed(gateway.site.alarms.max_age_s)
        self._levels = LevelAlarms(gateway, self._watches)
        self._backgrounds = BackgroundAlarms(gateway.site.alarms.background, self._watches)
        self._removals = _removals(gateway, self._watches)
        self._removals_at: dict[str, list[Removal]] = defaultdict(list)
        for removal in self._removals:
            for point in removal.points:
                self._removals_at[point].append(removal)
        self._health_at = gateway.clock.now()
        self._health = Health(gateway, self._watches, self._feed, self._health_at)
        self._searches: dict[WatchKey, asyncio.Task[AlarmEvidence]] = {}
        for key, watch in self._watches.by_key.items():
            watch.standing = self._is_watched(key)

    async def step(self, connection: AsyncConnection) -> None:
        """Judge the new samples, and health if it is due; then raise and clear alarms."""
        now = self._gateway.clock.now()
        for sample in await self._feed.read(connection, now):
            self._levels.observe(sample)
            self._backgrounds.observe(sample)
            for removal in self._removals_at[sample.row.point]:
                removal.observe(sample)
        for removal in self._removals:
            removal.evaluate()
        if abs(now - self._health_at) >= _HEALTH_EVERY:
            await self._health.observe(connection, ObservedPeriod(min(self._health_at, now), now))
            self._health_at = now
        await self._record(connection, now)

    async def _record(self, connection: AsyncConnection, now: datetime) -> None:
        changes = dict(self._watches.changes())
        for key, watch in changes.items():
            if watch.alarm_id is not None:
                await store.clear(self._gateway, connection, watch.alarm_id, now)
                watch.alarm_id = None
                continue
            evidence = self._explained(key, watch.evidence)
            if evidence is None:
                continue
            alarm = await store.add(self._gateway, connection, key, watch, evidence, now)
            watch.alarm_id = alarm.id
            _RAISED.labels(key.kind).inc()
            log.warning("alarm %d: %s", alarm.id, alarm.message)
        # A search is of no use once its condition has gone.
        self._searches = {key: search for key, search in self._searches.items() if key in changes}

    def _explained(self, key: WatchKey, evidence: AlarmEvidence) -> AlarmEvidence | None:
        """The evidence to raise an alarm with, or `None` while the library is being searched.

        A poor fit's alarm waits for that search, so that its first webhook names the gas.
        """
        if key.kind != "poor_fit" or not evidence.message.endswith(UNEXPLAINED):
            return evidence
        if key not in self._searches:
            self._searches[key] = self._tasks.create_task(_name_the_gas(self._gateway, evidence))
        if not self._searches[key].done():
            return None
        return self._searches.pop(key).result()

    def _is_watched(self, key: WatchKey) -> bool:
        """Whether the site file still has an alarm's rule and subject.

        Without them nothing would ever clear it.
        """
        site = self._gateway.site
        if key.kind in ("concentration", "mass_rate"):
            return key in self._levels.keys
        if key.kind == "dre":
            return any(removal.key == key for removal in self._removals if removal.points)
        if not getattr(site.alarms, key.kind).enabled:
            return False
        if key.kind == "unjudged":
            judged: tuple[AlarmKind, ...] = ("concentration", "mass_rate", "dre")
            return any(self._is_watched(WatchKey(kind, key.subject, key.rule)) for kind in judged)
        if key.kind == "undelivered":
            return any(channel.id == key.subject for channel in site.alarms.channels)
        if key.kind in ("lag", "dropped", "discarded", "dead_letters", "disk"):
            return True  # their subjects come from the database, not the site file
        if key.kind == "poor_fit":
            return any(point.id == key.subject for point in site.points)
        if key.kind == "abatement_down":
            return any(unit.id == key.subject for unit in site.abatements)
        return any(instrument.id == key.subject for instrument in site.instruments)


def _removals(gateway: Gateway, watches: Watches) -> list[Removal]:
    """Each enabled DRE rule, at each of its units."""
    every_unit = [unit.id for unit in gateway.site.abatements]
    removals = []
    for rule in gateway.site.alarms.dre:
        if rule.enabled:
            units = rule.abatements or every_unit
            removals += [Removal(gateway, watches, unit, rule) for unit in units]
    return removals


async def _name_the_gas(gateway: Gateway, evidence: AlarmEvidence) -> AlarmEvidence:
    """Search the library for what explains a scan's residual, and add that to the evidence."""
    try:
        async with asyncio.timeout(_SEARCH_S):
            scan = await _archived(gateway, evidence.instrument or "", evidence.scan_id or "")
            fit = await ask(gateway.bus, Analyze.of(scan, identify=True), _SEARCH_S)
    except Exception as error:  # the alarm must go out whatever went wrong
        log.warning("could not search the library for scan %s: %r", evidence.scan_id, error)
        return replace(evidence, message=f"{evidence.message}; the library could not be searched")
    if not fit.candidates or fit.candidates[0].probability < _LIKELY:
        message = f"{evidence.message}, and no gas in the library explains it"
        return replace(evidence, message=message)
    best = fit.candidates[0]
    message = f"{evidence.message}; likely {best.gas}, at about {best.ppm:.3g} ppm"
    if best.modelled:
        message += " by a modelled reference"
    return replace(evidence, message=message, gas=best.gas)


async def _archived(gateway: Gateway, instrument: str, scan_id: str) -> Scan:
    """Wait for a flagged scan, which is always archived, but perhaps after its reading."""
    while True:
        with contextlib.suppress(FabtirError):
            async with gateway.engine.connect() as connection:
                return (await archive.require(connection, instrument, scan_id)).scan
        await asyncio.sleep(_ARCHIVE_PAUSE_S)
