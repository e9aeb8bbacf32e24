"""What PostgreSQL and NATS show, reached as the services reach them."""

import asyncio
import contextlib
from collections.abc import AsyncIterator

import nats.js.errors
from nats.js.api import ConsumerInfo
from sqlalchemy import text
from sqlalchemy.ext.asyncio import AsyncConnection

from fabtir.bus import Bus
from fabtir.bus.client import unavailable
from fabtir.bus.streams import QUEUES, filled_share
from fabtir.errors import FabtirError
from fabtir.runtime import database
from fabtir.runtime.settings import Settings
from fabtir_cli.doctor import Diagnosis
from fabtir_cli.operations import target

_CONNECT_S = 5.0  # the client itself would keep trying for ever
_BACKLOG_SHARE = 0.5  # of a stream; beyond it, the spools will soon have to take over
_FULL_SHARE = 0.9  # a stream refuses a message that does not fit, so it never quite fills
# A reader is watched for six seconds, so that one which is busy with a batch is not called dead.
_LOOKS = 30
_LOOK_EVERY_S = 0.2
# Service -> the stream that it reads, and as which consumer.
_READERS = {
    "analyzer": ("SCANS", "analyzer"),
    "gateway": ("RESULTS", "gateway"),
    "calibrator": ("EVENTS", "calibrator-audit"),
}
_IS_HIDDEN = text("SELECT NOT has_schema_privilege(to_regnamespace(:schema), 'USAGE')")


async def postgres(settings: Settings) -> list[Diagnosis]:
    """Check that the database answers, keeps what it is given, and has this release's schemas."""
    try:
        async with target.transaction(settings) as connection:
            found = [finding async for finding in _server_settings(connection)]
            found += [finding async for finding in _schemas(connection)]
    except FabtirError as error:
        fix = "start it, or correct its URL or password"
        return [Diagnosis("problem", "database", str(error), fix)]
    return found


async def _server_settings(connection: AsyncConnection) -> AsyncIterator[Diagnosis]:
    rows = await connection.execute(text("SELECT name, setting FROM pg_settings"))
    values = {row.name: row.setting for row in rows}
    timescale_version = await connection.scalar(
        text("SELECT extversion FROM pg_extension WHERE extname = 'timescaledb'")
    )
    server = f"PostgreSQL {values['server_version'].split()[0]}"
    if timescale_version:
        server += f" with TimescaleDB {timescale_version}"
        if values.get("timescaledb.license") != "timescale":
            server += ", Apache edition (no compression)"
    yield Diagnosis("ok", "database", server)
    for name in ("fsync", "synchronous_commit", "full_page_writes"):
        if values[name] == "off":
            state = f"{name} is off, so a power cut can lose data"
            yield Diagnosis("warning", "database", state, f"set {name} = on")


async def _schemas(connection: AsyncConnection) -> AsyncIterator[Diagnosis]:
    for schema, scripts in target.SCHEMAS.items():
        if await connection.scalar(_IS_HIDDEN, {"schema": schema}):
            continue  # the calibrator's role cannot see the gateway's
        revision = await database.revision_of(connection, schema)
        newest = database.revisions(scripts)[0]
        try:
            database.require_known(scripts, schema, revision)
        except FabtirError as error:
            yield Diagnosis("problem", "database", str(error))
            continue
        if revision != newest:
            state = (
                f"schema {schema!r} is at revision {revision or 'none'}, "
                f"and this release has {newest}"
            )
            fix = f"start this release's {schema}, which upgrades it"
            yield Diagnosis("warning", "database", state, fix)


async def nats_server(settings: Settings, *, with_streams: bool) -> list[Diagnosis]:
    """Check that NATS answers, and `with_streams`, that each service reads its stream.

    An instrument's credentials may not look at the streams.
    """
    try:
        async with Bus(settings, "doctor") as bus:
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(bus.wait_connected(), _CONNECT_S)
            server = bus.client.connected_server_version
            version = f"{server.major}.{server.minor}.{server.patch}"
            over_tls = " over TLS" if settings.nats_ca_file else ""
            found = [Diagnosis("ok", "NATS", f"server {version}{over_tls}")]
            if with_streams:
                with unavailable("reading the streams"):
                    readers = [
                        _reader(bus, service, stream, consumer)
                        for service, (stream, consumer) in _READERS.items()
                    ]
                    found += await asyncio.gather(*readers)
                    found += await _full_buffers(bus)
    except FabtirError as error:
        fix = "start it, or correct FABTIR_NATS_URL, the user, the password or FABTIR_NATS_CA_FILE"
        found = [Diagnosis("problem", "NATS", str(error), fix)]
    return found


async def _full_buffers(bus: Bus) -> list[Diagnosis]:
    """Name each stream that holds up the stage before it, and whom it waits for."""
    found = []
    for plan in QUEUES:
        with contextlib.suppress(nats.js.errors.NotFoundError):
            share = filled_share(await bus.jetstream.stream_info(plan.name))
            if share <= _BACKLOG_SHARE:
                continue
            readers = await bus.jetstream.consumers_info(plan.name)
            slowest = max(readers, key=_waiting, default=None)
            waits_for = slowest.name if slowest else "a reader"
            state = f"stream {plan.name} is {share:.0%} full, and waits for {waits_for}"
            if share > _FULL_SHARE:
                state += "; new data waits in the spools, and is lost once they are full"
            fix = "start that service, or another one of it, and read its log"
            found.append(Diagnosis("problem", "buffer", state, fix))
    return found


def _waiting(reader: ConsumerInfo) -> int:
    return (reader.num_pending or 0) + (reader.num_ack_pending or 0)


async def _reader(bus: Bus, service: str, stream: str, consumer: str) -> Diagnosis:
    """Check that a service takes messages from its stream."""
    fix = "start it, or read its log"
    try:
        first = info = await bus.jetstream.consumer_info(stream, consumer)
        # One that is alive is waiting for a message, or has just been given some.
        for _ in range(_LOOKS):
            alive = bool(info.num_waiting) or info.delivered != first.delivered
            if alive:
                break
            await asyncio.sleep(_LOOK_EVERY_S)
            info = await bus.jetstream.consumer_info(stream, consumer)
    except nats.js.errors.NotFoundError:
        return Diagnosis("problem", service, "has never connected to this NATS server", fix)
    waiting = _waiting(info)
    if not alive:
        return Diagnosis("problem", service, f"is not taking messages; {waiting} wait", fix)
    return Diagnosis("ok", service, f"is taking messages; {waiting} wait")
