"""What every part of the calibrator works with."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from sqlalchemy import Column, RowMapping, Select, func, select
from sqlalchemy.ext.asyncio import AsyncConnection, AsyncEngine

from fabtir.bus import Bus
from fabtir.errors import NotFoundError, UnavailableError
from fabtir.messages.records import Paging
from fabtir.runtime import retry
from fabtir.runtime.clock import Clock
from fabtir.runtime.workshop import Workshop
from fabtir.site import Site
from fabtir.site.instrument import Instrument
from fabtir.site.quality import QualityRules
from fabtir.text.wording import one_of

SELF = "calibrator"  # the actor of what nobody asked for
# How late a background task may notice the clock, or another calibrator's change. A shorter wait
# costs more queries while nothing happens.
_POLL_S = 1.0
WORK_LIMIT_S = 100.0  # under the gateway's patience, so that the caller is told of the limit
_WORK_PLACES = 2  # so that a plot need not wait for a validation


@dataclass
class Calibrator:
    """The running service: its site, database, bus and clock, and a place for heavy requests."""

    site: Site
    engine: AsyncEngine
    bus: Bus
    clock: Clock
    workshop: Workshop = field(default_factory=lambda: Workshop(WORK_LIMIT_S, _WORK_PLACES))
    _changes: list[asyncio.Event] = field(default_factory=list)
    _rules: dict[str, QualityRules] = field(default_factory=dict)

    def swap_site(self, site: Site) -> None:
        """Work by another site from now on."""
        self.site = site
        self._rules = {}

    def instrument(self, id_: str) -> Instrument:
        """Find one of the site's instruments, or raise `NotFoundError`."""
        known = {instrument.id: instrument for instrument in self.site.instruments}
        if id_ not in known:
            raise NotFoundError(f"the site has no instrument {id_!r}; {one_of(id_, list(known))}")
        return known[id_]

    def instruments(self, id_: str | None) -> Sequence[Instrument]:
        """The instrument that a request names, or all of them if it names none."""
        return [self.instrument(id_)] if id_ else self.site.instruments

    def instruments_using(self, method: str) -> list[Instrument]:
        return [instrument for instrument in self.site.instruments if instrument.method == method]

    def rules(self, instrument: str) -> QualityRules:
        """The site's quality rules, with the instrument's own keys in their place."""
        if instrument not in self._rules:
            self._rules[instrument] = self.site.quality.rules_for(instrument)
        return self._rules[instrument]

    @contextlib.asynccontextmanager
    async def transaction(self) -> AsyncIterator[AsyncConnection]:
        """Open a transaction. A database that is only away for now raises `UnavailableError`."""
        try:
            async with self.engine.begin() as db:
                yield db
        except retry.DATABASE_ERRORS as error:
            if retry.is_passing(error):
                cause = retry.cause_of(error)
                raise UnavailableError(
                    f"the calibrator cannot reach its database: {cause}"
                ) from error
            raise

    @contextlib.asynccontextmanager
    async def change(self, *locks: str) -> AsyncIterator[AsyncConnection]:
        """Open a transaction that is alone with what `locks` names.

        Once it is committed, the background tasks are woken.
        """
        async with self.transaction() as db:
            for name in locks:
                await lock(db, name)
            yield db
        self.wake()

    def wake(self) -> None:
        """Have each task under `repeat` run again without waiting."""
        for event in self._changes:
            event.set()

    async def insist(self, work: Callable[["Calibrator"], Awaitable[None]]) -> None:
        """Run `work` until it has gone through once."""
        await retry.insist(partial(work, self), _POLL_S)

    async def repeat(self, work: Callable[["Calibrator"], Awaitable[None]]) -> None:
        """Until cancelled, run `work` after each change and every second.

        That second is real time: `clock` is read, never slept on.
        """
        changed = asyncio.Event()
        self._changes.append(changed)
        while True:
            changed.clear()
            await self.insist(work)
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_POLL_S):
                    await changed.wait()


async def lock(db: AsyncConnection, name: str) -> None:
    """Wait for the lock of this name, and hold it until the transaction ends."""
    key = func.hashtextextended(f"calibrator/{name}", 0)
    await db.execute(select(func.pg_advisory_xact_lock(key)))


async def rows(db: AsyncConnection, query: Select[*tuple[Any, ...]]) -> Sequence[RowMapping]:
    return (await db.execute(query)).mappings().all()


async def newest_first(
    db: AsyncConnection, query: Select[*tuple[Any, ...]], number: Column[Any], paging: Paging
) -> tuple[Sequence[RowMapping], str | None]:
    """One page of `query`, and the cursor of the next."""
    if paging.cursor:
        query = query.where(number < int(paging.cursor))
    found = await rows(db, query.order_by(number.desc()).limit(paging.limit + 1))
    page = found[: paging.limit]
    next_cursor = str(page[-1]["number"]) if len(found) > paging.limit else None
    return page, next_cursor
