"""Waiting on the alarm job of a running gateway."""

from sqlalchemy import text

from tests.support import eventually


async def active(api, **filters):
    return (await api.get("alarms", active=True, **filters))["items"]


async def raised(api, kind, timeout_s=60):
    """Wait for an active alarm of this kind, and give the newest."""
    alarms = await eventually(lambda: active(api, kind=kind), timeout_s)
    return alarms[0]


async def cleared(api, kind):
    async def none():
        return not await active(api, kind=kind)

    await eventually(none)


async def judged(api, *results):
    """Store the results, and give the active alarms once a whole round has seen them."""
    await api.store(*results)
    async with api.gateway.engine.connect() as connection:
        stored_at = await connection.scalar(text("SELECT now()"))

    async def round_ended():
        # Each round renews the lease for 5 s from its start, and that shows once it is committed.
        query = text(
            "SELECT until_at - interval '5 s' > :at FROM gateway.leases WHERE name = 'alarms'"
        )
        async with api.gateway.engine.connect() as connection:
            return await connection.scalar(query, {"at": stored_at})

    await eventually(round_ended)
    return await active(api)
