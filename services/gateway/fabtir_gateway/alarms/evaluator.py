"""The job that raises and clears alarms. One gateway runs it at a time; the next starts from the database."""

import asyncio
import contextlib
import logging
import time
from collections import defaultdict
from dataclasses import asdict, replace
from datetime import datetime, timedelta
from typing import NamedTuple

from prometheus_client import Counter
from sqlalchemy.ext.asyncio import AsyncConnection

from fabtir.api.alarms import Alarm
from fabtir.bus import ask
from fabtir.errors import FabtirError
from fabtir.messages.analysis import Analyze
from fabtir.messages.scans import Scan
from fabtir.runtime.retry import every
from fabtir_gateway.alarms import store
from fabtir_gateway.alarms.dre import Removal
from fabtir_gateway.alarms.health import Health
from fabtir_gateway.alarms.levels import UNEXPLAINED, LevelAlarms
from fabtir_gateway.alarms.samples import Feed
from fabtir_gateway.alarms.watches import AlarmEvidence, ObservedPeriod, Watches, WatchKey
from fabtir_gateway.context import Gateway
from fabtir_gateway.storage.leases import Lease
from fabtir_gateway.trace import archive

log = logging.getLogger(__name__)

_PAUSE_S = 0.5
_FROZEN_S = 20.0  # after such a gap it starts afresh, and does not blame the instruments for its own absence
_HEALTH_EVERY = timedelta(seconds=1)
_SEARCH_S = 30.0  # the longest that a poor fit's alarm waits for the gas's name
_LIKELY = 0.5

_RAISED = Counter("fabtir_alarms_raised", "Alarms raised by this gateway", ["kind"])


class _Round(NamedTuple):
    evaluator: "Evaluator"
    term: int | None
    ended: float


async def evaluate_alarms(gateway: Gateway) -> None:
    kept: _Round | None = None

    async def evaluate() -> None:
        nonlocal kept
        # After a failure, or another gateway's turn, what is in memory no longer matches the database.
        last, kept = kept, None
        async with lease.held() as connection:
            if connection is None:
                return
            if last is None or last.term != lease.term or time.monotonic() - last.ended > _FROZEN_S:
                evaluator = Evaluator(gateway, await store.find(connection, active=True), searches)
            else:
                evaluator = last.evaluator
            await evaluator.step(connection)
        kept = _Round(evaluator, lease.term, time.monotonic())

    async with Lease(gateway.engine, "alarms") as lease, asyncio.TaskGroup() as searches:
        await every(_PAUSE_S, evaluate)


class Evaluator:
    def __init__(self, gateway: Gateway, active: list[Alarm], tasks: asyncio.TaskGroup) -> None:
        site = gateway.site
        self._gateway, self._tasks = gateway, tasks
        self._watches = Watches(active)
        self._feed = Feed(site.alarms.max_age_s)
        self._levels = LevelAlarms(gateway, self._watches)
        self._removals = [
            Removal(gateway, self._watches, unit, rule)
            for rule in site.alarms.dre
            for unit in rule.abatements or [unit.id for unit in site.abatements]
            if rule.enabled
        ]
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
        now = self._gateway.clock.now()
        for sample in await self._feed.read(connection, now):
            self._levels.observe(sample)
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
            elif evidence := self._explained(key, watch.evidence):
                fields = {"severity": watch.severity, "since": watch.since, "raised_at": now}
                alarm = await store.add(
                    self._gateway, connection, key._asdict() | asdict(evidence) | fields
                )
                watch.alarm_id = alarm.id
                _RAISED.labels(key.kind).inc()
                log.warning("alarm %d: %s", alarm.id, alarm.message)
        self._searches = {key: search for key, search in self._searches.items() if key in changes}

    def _explained(self, key: WatchKey, evidence: AlarmEvidence) -> AlarmEvidence | None:
        """`None` while the library is being searched, so that the alarm's first webhook names the gas."""
        if key.kind != "poor_fit" or not evidence.message.endswith(UNEXPLAINED):
            return evidence
        if key not in self._searches:
            self._searches[key] = self._tasks.create_task(_name_the_gas(self._gateway, evidence))
        return self._searches.pop(key).result() if self._searches[key].done() else None

    def _is_watched(self, key: WatchKey) -> bool:
        """An alarm whose rule or subject has left the site file would otherwise stand for ever."""
        site = self._gateway.site
        if key.kind in ("concentration", "mass_rate", "dre"):
            return key in self._levels.keys or any(
                key == each.key and each.points for each in self._removals
            )
        places = {"poor_fit": site.points, "abatement_down": site.abatements}.get(
            key.kind, site.instruments
        )
        anywhere = key.kind in ("lag", "dropped", "discarded", "dead_letters")
        return getattr(site.alarms, key.kind).enabled and (
            anywhere or any(p.id == key.subject for p in places)
        )


async def _name_the_gas(gateway: Gateway, evidence: AlarmEvidence) -> AlarmEvidence:
    try:
        async with asyncio.timeout(_SEARCH_S):
            scan = await _archived(gateway, evidence.instrument or "", evidence.scan_id or "")
            fit = await ask(gateway.bus, Analyze.of(scan, identify=True), _SEARCH_S)
    except Exception as error:  # the alarm must go out whatever went wrong
        log.warning("could not search the library for scan %s: %r", evidence.scan_id, error)
        return replace(evidence, message=f"{evidence.message}; the library could not be searched")
    if not fit.candidates or (best := fit.candidates[0]).probability < _LIKELY:
        return replace(
            evidence, message=f"{evidence.message}, and no gas in the library explains it"
        )
    words = f"likely {best.gas}, at about {best.ppm:.3g} ppm{' by a modelled reference' if best.modelled else ''}"
    return replace(evidence, message=f"{evidence.message}; {words}", gas=best.gas)


async def _archived(gateway: Gateway, instrument: str, scan_id: str) -> Scan:
    """A flagged scan is always archived, but may be stored a moment after its reading."""
    while True:
        with contextlib.suppress(FabtirError):
            async with gateway.engine.connect() as connection:
                return await archive.require(connection, instrument, scan_id)
        await asyncio.sleep(0.5)
