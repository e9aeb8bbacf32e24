"""A closed period's present figures, held against those that were filed.

A comparison costs several queries of the whole period, so it is kept until its stamp changes.
"""

import asyncio
import weakref
from collections import defaultdict
from dataclasses import dataclass, field
from datetime import datetime
from typing import NamedTuple

from fabtir.api.closed import ClosedPeriod
from fabtir.api.emissions import RulesQuery
from fabtir.api.filings import Filing, PeriodRecord
from fabtir.errors import NotFoundError
from fabtir.runtime.retry import every
from fabtir.text.times import period_name
from fabtir_gateway.accounting.ledger import Ledger, open_ledger
from fabtir_gateway.calendar import EPOCH, FOREVER
from fabtir_gateway.context import Gateway
from fabtir_gateway.periods import causes, notes, statement, store
from fabtir_gateway.periods.evidence import Evidence, SeriesKey
from fabtir_gateway.periods.stamps import Stamps
from fabtir_gateway.periods.statement import Amounts, Statement
from fabtir_gateway.storage import rollups

_PAUSE_S = 30  # how far Grafana's view may trail, as its sums of days do


class _Kept(NamedTuple):
    closed: ClosedPeriod
    leaning: list[SeriesKey]
    stamp: object


@dataclass
class _Memory:
    """One gateway's comparisons by period. They end with it, so none outlives an upgrade."""

    kept: dict[str, _Kept] = field(default_factory=dict)
    locks: defaultdict[str, asyncio.Lock] = field(default_factory=lambda: defaultdict(asyncio.Lock))


_memories: weakref.WeakKeyDictionary[Gateway, _Memory] = weakref.WeakKeyDictionary()


async def closed_periods(
    gateway: Gateway, start: datetime = EPOCH, end: datetime = FOREVER, *, sealed: bool = False
) -> list[ClosedPeriod]:
    """How each closed period that overlaps the range stands now. Hold no ledger meanwhile.

    `sealed` says that the caller has just brought every point's sums up to date.
    """
    async with gateway.engine.connect() as connection:
        touched = []
        for closed in await store.closed_periods(connection):
            first, last = statement.bounds(gateway, closed.period)
            if first < end and last > start:
                touched.append(closed)
    return await _compared(gateway, touched, sealed)


async def record_of(gateway: Gateway, given: str) -> PeriodRecord:
    """One closed period, with its filings."""
    period = period_name(given)
    async with gateway.engine.connect() as connection:
        all_closed = await store.closed_periods(connection)
        filings = await store.filings(connection, period)
    wanted = [closed for closed in all_closed if closed.period == period]
    if not wanted:
        others = ", ".join(closed.period for closed in all_closed) or "none"
        raise NotFoundError(f"{period} is not closed; the closed periods are: {others}")
    (closed,) = await _compared(gateway, wanted, sealed=False)
    return PeriodRecord(**dict(closed), filings=filings)


async def keep_comparing(gateway: Gateway) -> None:
    """Keep the comparisons current, for Grafana and so that few queries wait for one."""

    async def compare() -> None:
        await closed_periods(gateway, sealed=True)  # by a job of its own

    await every(_PAUSE_S, compare)


async def _compared(
    gateway: Gateway, periods: list[store.Closed], sealed: bool
) -> list[ClosedPeriod]:
    if not periods:
        return []
    if not sealed:
        await rollups.seal(gateway.engine, gateway.calendar)
    memory = _memories.setdefault(gateway, _Memory())
    async with gateway.engine.connect() as connection:
        stamps = await Stamps.read(connection)
    for closed in periods:
        # Whoever waits here mostly finds the work done.
        async with memory.locks[closed.period]:
            if not await _is_current(gateway, stamps, closed, memory.kept.get(closed.period)):
                memory.kept[closed.period] = await _compare(gateway, closed.period)
    return [memory.kept[closed.period].closed for closed in periods]


async def _is_current(
    gateway: Gateway, stamps: Stamps, closed: store.Closed, kept: _Kept | None
) -> bool:
    if kept is None or kept.closed.filing != closed.number:
        return False
    period = statement.bounds(gateway, closed.period)
    async with gateway.engine.connect() as connection:
        return await stamps.of(gateway, connection, period, kept.leaning) == kept.stamp


async def _compare(gateway: Gateway, period: str) -> _Kept:
    start, end = statement.bounds(gateway, period)
    async with gateway.engine.connect() as connection:
        filing, filed = await store.latest_filing(connection, period)
    query = RulesQuery(start=start, end=end, **filed.asked_rules)
    async with open_ledger(gateway, query) as ledger:
        present = await statement.draw_up(ledger, period, filed.asked_rules)
        closed = await _closed_period(ledger, filing, filed, present)
        leaning = [(each.point, each.gas) for each in present.evidence.series if each.leans_outside]
        stamps = await Stamps.read(ledger.connection)
        stamp = await stamps.of(gateway, ledger.connection, (start, end), leaning)
    async with gateway.engine.begin() as connection:
        await store.keep_comparison(connection, closed, gateway.clock.now())
    return _Kept(closed, leaning, stamp)


async def _closed_period(
    ledger: Ledger, filing: Filing, filed: Evidence, present: Statement
) -> ClosedPeriod:
    moved = list(statement.moved_figures(filing, present))
    closed = ClosedPeriod(
        period=filing.period,
        start=present.emissions.start,
        end=present.emissions.end,
        filing=filing.number,
        filed_at=filing.filed_at,
        filed_by=filing.filed_by,
        gwp_set=filing.emissions.gwp_set,
        state="changed" if moved else "matches",
        summary="",
        moved=moved,
        causes=await causes.find(ledger, filing, filed, present) if moved else [],
        **Amounts.of(filing.emissions.total).named("filed"),
        **Amounts.of(present.emissions.total).named("present"),
    )
    if await statement.is_recomputing(ledger.connection, ledger.time_range):
        closed.state = "recomputing"
    closed.summary = notes.summary(closed, ledger.history.zone)
    return closed
