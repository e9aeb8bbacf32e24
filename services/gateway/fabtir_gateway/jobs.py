"""The background work of storing what comes over NATS, and of keeping the rollups current."""

import asyncio
import logging
from datetime import timedelta
from functools import partial

from prometheus_client import Gauge
from sqlalchemy import text

from fabtir.bus import consume
from fabtir.errors import InputError
from fabtir.messages.dead import DeadLetter
from fabtir.messages.events import Calibration, Validity
from fabtir.messages.instrument import Heartbeat
from fabtir.messages.results import Result
from fabtir.runtime.retry import every
from fabtir_gateway.context import Gateway
from fabtir_gateway.storage import (
    audit,
    dead_letters,
    ingest,
    overlay,
    readings,
    retention,
    rollups,
    site,
)
from fabtir_gateway.storage.rows import ReadingRow, to_row

log = logging.getLogger(__name__)

_BATCH = 500
_PACE_S = 0.25  # a transaction costs much the same for one result as for fifty
_OVERLAY_AGE_S = 1.0

_LAG = Gauge(
    "fabtir_ingest_lag_seconds",
    "From the end of the newest scan in the last batch to its being stored",
)


async def store_batch(gateway: Gateway, results: list[Result]) -> list[InputError | None]:
    """Store results in one transaction. Gives, for each, the reason if it was refused."""
    now = gateway.clock.now()
    outcomes: list[InputError | None] = [None] * len(results)
    rows: dict[int, ReadingRow] = {}
    for index, result in enumerate(results):
        try:
            owner = gateway.instrument_of.get(result.point or "", result.instrument)
            if result.purpose == "sample" and owner != result.instrument:
                await _check_stranger(gateway, result, owner)
            rows[index] = to_row(result, gateway.site.accounting, now)
        except InputError as error:
            outcomes[index] = error
    if rows:
        async with gateway.engine.begin() as connection:
            refusals = await ingest.store(connection, gateway.calendar, list(rows.values()))
        for index, refusal in zip(rows, refusals, strict=True):
            outcomes[index] = refusal
        _LAG.set((now - max(row["end_at"] for row in rows.values())).total_seconds())
    return outcomes


async def _check_stranger(gateway: Gateway, result: Result, owner: str) -> None:
    """One instrument of the site must not feed another's point, unless it did before the site file moved the point."""
    if all(instrument.id != result.instrument for instrument in gateway.site.instruments):
        return  # one that was replaced; only the services' own credentials can still send for it
    fed = text(
        "SELECT EXISTS (SELECT FROM gateway.feeds WHERE point = :point AND instrument = :instrument)"
    )
    async with gateway.engine.connect() as connection:
        if not await connection.scalar(
            fed, {"point": result.point, "instrument": result.instrument}
        ):
            raise InputError(
                f"{result.instrument} sent a sample of point {result.point}, which the gateway's site file gives to "
                f"{owner}; give the acquirer and the gateway the same site file"
            )


async def store_results(gateway: Gateway) -> None:
    await consume(
        gateway.bus, Result, "gateway", partial(store_batch, gateway), batch=_BATCH, pace_s=_PACE_S
    )


async def store_validity(gateway: Gateway) -> None:
    async def handle(events: list[Validity]) -> None:
        async with gateway.engine.begin() as connection:
            for event in events:
                await overlay.store_validity(connection, event)

    await consume(gateway.bus, Validity, "gateway-validity", handle)


async def store_calibrations(gateway: Gateway) -> None:
    async def handle(events: list[Calibration]) -> None:
        async with gateway.engine.begin() as connection:
            for event in events:
                await overlay.store_calibration(connection, event)

    await consume(gateway.bus, Calibration, "gateway-calibration", handle)


async def store_dead_letters(gateway: Gateway) -> None:
    async def handle(letters: list[DeadLetter]) -> None:
        async with gateway.engine.begin() as connection:
            await dead_letters.store(connection, letters)

    async def trim() -> None:
        async with gateway.engine.begin() as connection:
            await dead_letters.drop_old_payloads(connection)

    await asyncio.gather(
        consume(gateway.bus, DeadLetter, "gateway-dead", handle, batch=8), every(300, trim)
    )


async def store_heartbeats(gateway: Gateway) -> None:
    upsert = text("""
        INSERT INTO gateway.heartbeats AS old VALUES (:instrument, :at, CAST(:heartbeat AS jsonb))
        ON CONFLICT (instrument) DO UPDATE SET received_at = excluded.received_at, heartbeat = excluded.heartbeat
        WHERE old.received_at <= excluded.received_at
    """)
    heard: dict[str, dict[str, object]] = {}

    async def note(beat: Heartbeat) -> None:
        values = {
            "instrument": beat.instrument,
            "at": gateway.clock.now(),
            "heartbeat": beat.model_dump_json(),
        }
        heard[beat.instrument] = values

    async def write() -> None:
        if rows := [heard.pop(instrument) for instrument in sorted(heard)]:
            async with gateway.engine.begin() as connection:
                await connection.execute(upsert, rows)

    await asyncio.gather(gateway.bus.watch(Heartbeat, note), every(0.5, write))


async def feed_subscribers(gateway: Gateway) -> None:
    """Straight from NATS, so that every gateway's subscribers see every result, whichever gateway stores it."""
    current = overlay.Overlay()

    async def refresh() -> None:
        nonlocal current
        async with gateway.engine.connect() as connection:
            current = await overlay.Overlay.load(
                connection, gateway.clock.now() - timedelta(days=14)
            )

    async def forward(result: Result) -> None:
        if gateway.hub.wants(result.point):
            row = to_row(result, gateway.site.accounting, gateway.clock.now())
            gateway.hub.publish(readings.present(row, current, gateway.gases))
            await asyncio.sleep(0)  # in a burst, subscribers that keep up must get their turn

    await asyncio.gather(every(_OVERLAY_AGE_S, refresh), gateway.bus.watch(Result, forward))


async def rebuild_stale_hours(gateway: Gateway) -> None:
    async def drain() -> None:
        while await rollups.rebuild_stale_hour(gateway.engine, gateway.calendar):
            pass

    await every(0.25, drain)


async def seal_days(gateway: Gateway) -> None:
    """A query for totals seals what it needs; this keeps that work small, and the tables current for Grafana."""
    await every(30, lambda: seal(gateway))


async def seal(gateway: Gateway) -> None:
    await rollups.seal(gateway.engine, gateway.calendar)
    async with gateway.engine.begin() as connection:
        await site.add_new_gases(connection, gateway.site, gateway.gases)


async def drop_old_readings(gateway: Gateway) -> None:
    if days := gateway.site.accounting.keep_readings_days:
        age = timedelta(days=days)
        await every(
            600,
            lambda: retention.drop_readings(
                gateway.engine, gateway.calendar, gateway.clock.now() - age
            ),
        )


async def publish_audit_entries(gateway: Gateway) -> None:
    await every(1, lambda: audit.publish(gateway.engine, gateway.bus))
