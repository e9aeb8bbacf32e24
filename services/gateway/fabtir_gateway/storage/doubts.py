"""The instruments whose latest readings are all in doubt, whatever their checks say."""

from sqlalchemy import text
from sqlalchemy.ext.asyncio import AsyncConnection

from fabtir_gateway.storage.overlay import PeriodState

# Grafana's `views.instruments` reads the same view, so the two agree.
_DOUBTED = text("SELECT instrument, state, reason FROM gateway.doubted_instruments")


async def doubted_instruments(connection: AsyncConnection) -> dict[str, PeriodState]:
    """By instrument, the state that its latest samples' flags give it, if that is not valid."""
    rows = await connection.execute(_DOUBTED)
    return {instrument: PeriodState(state, reason) for instrument, state, reason in rows}
