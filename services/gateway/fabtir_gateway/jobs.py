"""The background work of storing what comes over NATS, and of keeping the rollups current.

All but `store_batch` and `seal` run until they are cancelled.
"""

import asyncio
import contextlib
from collections import OrderedDict
from collections.abc import Awaitable, Callable
from datetime import datetime, timedelta
from functools import partial
from typing import TypeVar

from prometheus_client import Gauge
from sqlalchemy import text
from sqlalchemy.ext.asyncio import AsyncConnection

from fabtir.bus import consume
from fabtir.bus.streams import remove_idle_strangers
from fabtir.errors import InputError, UnavailableError
from fabtir.messages.dead import DeadLetter
from fabtir.messages.events import Calibration, Validity
from fabtir.messages.instrument import Heartbeat
from fabtir.messages.results import Result
from fabtir.runtime.retry import every
from fabtir_gateway.calendar import FOREVER
from fabtir_gateway.context import Gateway
from fabtir_gateway.storage import (
    audit,
    chunks,
    dead_letters,
    ingest,
    overlay,
    readings,
    retention,
    rollups,
    site,
)
from fabtir_gateway.storage.rows import ReadingRow, to_row

_OverlayEvent = TypeVar("_OverlayEvent", Validity, Calibration)

_RESULTS_BATCH = 500  # a larger one clears a backlog sooner, and holds its points' locks longer
_RESULTS_PACE_S = 0.25  # a transaction costs much the same for one result as for fifty
_MOST_SHOWN = 10_000  # results that are remembered as sent to the WebSockets
_DEAD_LETTERS_BATCH = 8  # each may hold a whole scan
_LIVE_OVERLAY_REACH = timedelta(days=14)  # an older result is not worth showing live

# The pause between a job's rounds. Each trades the delay of its effect against load on the
# database, so those whose effect someone is waiting to see are short.
_STALE_HOURS_PAUSE_S = 0.25
_HEARTBEATS_PAUSE_S = 0.5
_LIVE_OVERLAY_PAUSE_S = 1.0
_AUDIT_PAUSE_S = 1
_STRANGERS_PAUSE_S = 10
_SEAL_PAUSE_S = 30
_PAYLOADS_PAUSE_S = 300
_RETENTION_PAUSE_S = 600
_CHUNKS_PAUSE_S = 3600
_CHUNKS_DELAY_S = 120  # at a start, the backlog comes first

_HAS_FED = text("""
    SELECT EXISTS (SELECT FROM gateway.feeds WHERE point = :point AND instrument = :instrument)
""")
_UPSERT_HEARTBEAT = text("""
    INSERT INTO gateway.heartbeats AS old VALUES (:instrument, :at, CAST(:heartbeat AS jsonb))
    ON CONFLICT (instrument) DO UPDATE
    SET received_at = excluded.received_at, heartbeat = excluded.heartbeat
    WHERE old.received_at <= excluded.received_at
""")

_LAG = Gauge(
    "fabtir_ingest_lag_seconds",
    "From the end of the newest scan in the last batch to its being stored",
)


async def store_batch(gateway: Gateway, results: list[Result]) -> list[InputError | None]:
    """Store results in one transaction. Gives, for each, the reason if it was refused."""
    now = gateway.clock.now()
    outcomes: list[InputError | None] = [None] * len(results)
    rows: dict[int, ReadingRow] = {}  # by their place among the results
    for index, result in enumerate(results):
        try:
            rows[index] = await _accept(gateway, result, now)
        except InputError as error:
            outcomes[index] = error
    if rows:
        async with gateway.engine.begin() as connection:
            refusals = await ingest.store(connection, gateway.calendar, list(rows.values()))
        for index, refusal in zip(rows, refusals, strict=True):
            outcomes[index] = refusal
        newest_end = max(row["end_at"] for row in rows.values())
        _LAG.set((now - newest_end).total_seconds())
    return outcomes


async def _accept(gateway: Gateway, result: Result, now: datetime) -> ReadingRow:
    """A result's row, or `InputError`. What is stored and what is shown live both pass here."""
    owner = gateway.instrument_of.get(result.point or "", result.instrument)
    if result.purpose == "sample" and owner != result.instrument:
        await _check_stranger(gateway, result, owner)
    return to_row(result, gateway.site.accounting, now)


async def _check_stranger(gateway: Gateway, result: Result, owner: str) -> None:
    """Refuse one instrument's sample of another's point, unless the point was once its own."""
    if all(instrument.id != result.instrument for instrument in gateway.site.instruments):
        return  # one that was replaced; only the services' own credentials can still send for it
    feed = {"point": result.point, "instrument": result.instrument}
    async with gateway.engine.connect() as connection:
        has_fed = await connection.scalar(_HAS_FED, feed)
    if not has_fed:
        raise InputError(
            f"{result.instrument} sent a sample of point {result.point}, which the gateway's site "
            f"file gives to {owner}; give the acquirer and the gateway the same site file"
        )


async def store_results(gateway: Gateway) -> None:
    """Store the results that come, as readings."""
    store = partial(store_batch, gateway)
    await consume(
        gateway.bus,
        Result,
        "gateway",
        store,
        batch=_RESULTS_BATCH,
        pace_s=_RESULTS_PACE_S,
        live_first=True,
    )


async def store_validity(gateway: Gateway) -> None:
    """Store the calibrator's word on when each instrument was suspect or invalid."""
    await _store_overlay_events(gateway, Validity, "gateway-validity", overlay.store_validity)


async def store_calibrations(gateway: Gateway) -> None:
    """Store the calibrator's span calibrations."""
    await _store_overlay_events(
        gateway, Calibration, "gateway-calibration", overlay.store_calibration
    )


async def _store_overlay_events(
    gateway: Gateway,
    kind: type[_OverlayEvent],
    durable: str,
    store: Callable[[AsyncConnection, _OverlayEvent], Awaitable[None]],
) -> None:
    async def handle(events: list[_OverlayEvent]) -> None:
        async with gateway.engine.begin() as connection:
            for event in events:
                await store(connection, event)

    await consume(gateway.bus, kind, durable, handle)


async def store_dead_letters(gateway: Gateway) -> None:
    """Store every service's dead letters, and drop the oldest payloads."""

    async def handle(letters: list[DeadLetter]) -> None:
        async with gateway.engine.begin() as connection:
            await dead_letters.store(connection, letters)

    async def trim() -> None:
        async with gateway.engine.begin() as connection:
            await dead_letters.drop_old_payloads(connection)

    await asyncio.gather(
        consume(gateway.bus, DeadLetter, "gateway-dead", handle, batch=_DEAD_LETTERS_BATCH),
        every(_PAYLOADS_PAUSE_S, trim),
    )


async def store_heartbeats(gateway: Gateway) -> None:
    """Keep each instrument's latest heartbeat. Those of one round are written together."""
    unwritten: dict[str, dict[str, object]] = {}  # by instrument

    async def note(heartbeat: Heartbeat) -> None:
        unwritten[heartbeat.instrument] = {
            "instrument": heartbeat.instrument,
            "at": gateway.clock.now(),
            "heartbeat": heartbeat.model_dump_json(),
        }

    async def write() -> None:
        # In one order, so that two gateways cannot deadlock.
        rows = [unwritten.pop(instrument) for instrument in sorted(unwritten)]
        if rows:
            async with gateway.engine.begin() as connection:
                await connection.execute(_UPSERT_HEARTBEAT, rows)

    await asyncio.gather(gateway.bus.watch(Heartbeat, note), every(_HEARTBEATS_PAUSE_S, write))


async def feed_subscribers(gateway: Gateway) -> None:
    """Pass results on to the WebSockets.

    They come straight from NATS, so that every gateway's subscribers see every result, whichever
    gateway stores it. One that would be refused there is passed over here.
    """
    current = overlay.Overlay()
    horizons: dict[str, datetime] = {}
    # A result that a full stream refuses is heard here at each of its sender's tries.
    shown: OrderedDict[tuple[str, str], None] = OrderedDict()

    async def refresh() -> None:
        nonlocal current, horizons
        async with gateway.engine.connect() as connection:
            since = gateway.clock.now() - _LIVE_OVERLAY_REACH
            loaded = await overlay.Overlay.load(connection, since)
            ranges = dict.fromkeys(gateway.points, (since, FOREVER))
            await loaded.load_corrections(connection, ranges)
            current = loaded
            horizons = await ingest.load_horizons(connection, list(gateway.points))

    async def forward(result: Result) -> None:
        key = (result.instrument, result.scan_id)
        if gateway.hub.wants(result.point) and key not in shown:
            row = await _accept(gateway, result, gateway.clock.now())
            if refusal := ingest.too_old(row, horizons):
                raise refusal
            shown[key] = None
            if len(shown) > _MOST_SHOWN:
                shown.popitem(last=False)
            gateway.hub.publish(readings.to_reading(row, current, gateway.gases))
            await asyncio.sleep(0)  # in a burst, subscribers that keep up must get their turn

    watching = gateway.bus.watch(Result, forward, lambda: bool(gateway.hub.subscriptions))
    await asyncio.gather(every(_LIVE_OVERLAY_PAUSE_S, refresh), watching)


async def rebuild_stale_hours(gateway: Gateway) -> None:
    """Apply changes of validity, calibration and corrections to the rollups."""

    async def drain() -> None:
        while await rollups.rebuild_stale_hour(gateway.engine, gateway.calendar):
            pass

    await every(_STALE_HOURS_PAUSE_S, drain)


async def seal_days(gateway: Gateway) -> None:
    """Keep the sums of days and months current for Grafana.

    A query for totals seals what it needs by itself, and this keeps that work small.
    """
    await every(_SEAL_PAUSE_S, lambda: seal(gateway))


async def seal(gateway: Gateway) -> None:
    """One round of `seal_days`."""
    await rollups.seal(gateway.engine, gateway.calendar)
    async with gateway.engine.begin() as connection:
        await site.add_new_gases(connection)


async def drop_old_readings(gateway: Gateway) -> None:
    """Apply `accounting.keep_readings_days`. It ends at once if the site keeps them for ever."""
    days = gateway.site.accounting.keep_readings_days
    if not days:
        return

    async def drop() -> None:
        before = gateway.clock.now() - timedelta(days=days)
        await retention.drop_readings(gateway.engine, gateway.calendar, before)

    await every(_RETENTION_PAUSE_S, drop)


async def keep_streams_moving(gateway: Gateway) -> None:
    """Keep a consumer that another program left behind from filling a stream."""
    while True:
        await asyncio.sleep(_STRANGERS_PAUSE_S)
        with contextlib.suppress(UnavailableError):  # the consumers report that NATS is away
            await remove_idle_strangers(gateway.bus)


async def tend_chunks(gateway: Gateway) -> None:
    """On TimescaleDB, compress old chunks, and drop those that retention has condensed."""
    await asyncio.sleep(_CHUNKS_DELAY_S)
    await every(_CHUNKS_PAUSE_S, lambda: chunks.tend(gateway.engine, gateway.clock.now()))


async def publish_audit_entries(gateway: Gateway) -> None:
    """Send the audit entries that are waiting in the database on to NATS."""
    await every(_AUDIT_PAUSE_S, lambda: audit.publish(gateway.engine, gateway.bus))
