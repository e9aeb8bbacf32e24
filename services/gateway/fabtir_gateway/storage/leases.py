"""Leases give a job to one gateway at a time, and pass it on when that gateway dies or hangs."""

import asyncio
import contextlib
import uuid
from collections.abc import AsyncIterator
from typing import Self

from sqlalchemy import text
from sqlalchemy.ext.asyncio import AsyncConnection, AsyncEngine

# A shorter life passes a dead gateway's job on sooner, and takes a slow one's away sooner.
_LIFE = "5 s"
# A holder that is frozen in mid-transaction keeps the row locked, until the database hangs up.
_HANG_UP_AFTER = "15s"
_RELEASE_TIMEOUT_S = 1  # a gateway that is stopping should not wait long for its database

# Takes or renews the lease, and gives no row if another has it. A new holder starts a new term.
_HOLD = text(f"""
    INSERT INTO gateway.leases AS l VALUES (:name, :holder, 1, now() + interval '{_LIFE}')
    ON CONFLICT (name) DO UPDATE SET
        holder = excluded.holder,
        until_at = excluded.until_at,
        term = l.term + (l.holder <> excluded.holder)::integer
    WHERE l.holder = excluded.holder OR l.until_at < now()
    RETURNING term, set_config('idle_in_transaction_session_timeout', '{_HANG_UP_AFTER}', true)
""")
_TAKEN = text(
    "SELECT true FROM gateway.leases WHERE name = :name AND holder <> :holder AND until_at >= now()"
)
_RELEASE = text(
    "UPDATE gateway.leases SET until_at = now() WHERE name = :name AND holder = :holder"
)


class Lease:
    """One gateway's claim on a named job. Leaving `async with Lease(...)` hands it on at once."""

    def __init__(self, engine: AsyncEngine, name: str) -> None:
        self._engine = engine
        self._key = {"name": name, "holder": uuid.uuid4().hex}
        self.term: int | None = None  # changes whenever another gateway has had it in between

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        with contextlib.suppress(Exception):  # it runs out by itself
            async with asyncio.timeout(_RELEASE_TIMEOUT_S), self._engine.begin() as connection:
                await connection.execute(_RELEASE, self._key)

    @contextlib.asynccontextmanager
    async def held(self) -> AsyncIterator[AsyncConnection | None]:
        """A transaction during which no other gateway can take the lease. `None` if one has it."""
        async with self._engine.begin() as connection:
            # Looking first spares the holder from sharing the row's lock with those who wait.
            taken = await connection.scalar(_TAKEN, self._key)
            self.term = None if taken else await connection.scalar(_HOLD, self._key)
            yield connection if self.term else None

    async def renew(self) -> bool:
        """Take the lease or extend it. False if another gateway has it."""
        async with self.held() as connection:
            return connection is not None
