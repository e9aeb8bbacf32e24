"""Writes a period's bundle from one snapshot of the database, as fast as the caller takes it."""

import asyncio
import contextlib
import itertools
from collections.abc import AsyncGenerator, AsyncIterator, Mapping, Sequence
from datetime import datetime
from importlib.metadata import version as version_of
from typing import Any

from sqlalchemy import text
from sqlalchemy.ext.asyncio import AsyncConnection

from fabtir.bundle.format import (
    READINGS,
    BundleEntry,
    BundleManifest,
    Mass,
    Writer,
    method_member,
    scan_member,
)
from fabtir.bus import ask
from fabtir.errors import ConflictError, InputError, NotFoundError, UnavailableError
from fabtir.messages.methods import GetMethodBundle
from fabtir.messages.scans import MAX_INTERVAL
from fabtir_gateway.context import Gateway
from fabtir_gateway.storage import audit, readings
from fabtir_gateway.storage.overlay import Overlay
from fabtir_gateway.storage.terms import (
    OF_PIECES,
    PIECES,
    SPANS,
    PointRange,
    select_list,
    span_parameters,
)
from fabtir_gateway.trace import archive

MAX_READINGS = 3_000_000
MAX_SCANS = 200_000
_MAX_AT_ONCE = 2  # each holds one of the gateway's few slots for long queries
_PATIENCE_S = 60.0  # with a caller who has stopped reading
_PAGE = 200

# The points' samples, and the checks of the instruments that watch them.
_CHOSEN = """
    FROM gateway.readings WHERE end_at > :start AND start_at < :end AND purpose <> 'purge'
        AND start_at >= CAST(:start AS timestamptz) - interval '1 day'
        AND (cardinality(CAST(:points AS text[])) = 0 OR CASE purpose WHEN 'sample' THEN point = ANY(:points)
            ELSE instrument IN (SELECT instrument FROM gateway.feeds WHERE point = ANY(:points)) END)
"""
_SURVEY = text(f"""
    SELECT count(*), count(*) FILTER (WHERE archived AND NOT superseded), array_agg(DISTINCT method_version)
    FROM (SELECT archived, superseded, method_version {_CHOSEN} LIMIT {MAX_READINGS + 1}) r
""")
_NEXT = text(f"""
    SELECT * {_CHOSEN} AND start_at >= :start_at
        AND (start_at, instrument, scan_id, revision) > (:start_at, :instrument, :scan_id, :revision)
    ORDER BY start_at, instrument, scan_id, revision LIMIT {_PAGE}
""")
_AT_POINTS = "cardinality(CAST(:points AS text[])) = 0 OR point = ANY(:points)"
_HORIZON = text(f"SELECT max(condensed_until) FROM gateway.horizons WHERE {_AT_POINTS}")
# From the minutes, which change in the readings' own transaction. Days and months may trail the snapshot.
_TERMS = ("measured_s", "detected_mol", "undetected_mol")
_MOLES = text(f"""
    WITH {SPANS}, {PIECES} SELECT point, gas, sum(detected_mol + undetected_mol) FROM (
        SELECT point, gas, {select_list(OF_PIECES, _TERMS)} FROM pieces GROUP BY 1, 2 UNION ALL
        SELECT point, gas, {", ".join(_TERMS)} FROM gateway.minutes
        WHERE point = ANY(:points) AND bucket >= :low AND bucket < :high
    ) parts GROUP BY 1, 2 HAVING sum(measured_s) > 0 ORDER BY 1, 2
""")

_running: set[asyncio.Task[None]] = set()


async def start_export(
    gateway: Gateway, start: datetime, end: datetime, points: list[str], actor: str
) -> AsyncIterator[bytes]:
    """Whatever can be refused is refused here, before the first byte."""
    if len(_running) >= _MAX_AT_ONCE:
        raise UnavailableError(
            f"{_MAX_AT_ONCE} exports are running, which is the limit; try again when one has ended"
        )
    pieces: asyncio.Queue[bytes | Exception | None] = asyncio.Queue(4)

    # In a task of its own, so that the snapshot is given back whether or not the caller ever reads on.
    async def produce() -> None:
        last: Exception | None = None
        try:
            async with contextlib.aclosing(_bundle(gateway, start, end, points, actor)) as bundle:
                async for piece in bundle:
                    await asyncio.wait_for(pieces.put(piece), _PATIENCE_S)
        except Exception as error:
            last = error
            while not pieces.empty():
                pieces.get_nowait()
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(pieces.put(last), _PATIENCE_S)

    async def take() -> bytes | None:
        if isinstance(piece := await asyncio.wait_for(pieces.get(), 10 * _PATIENCE_S), Exception):
            raise piece
        return piece

    async def rest(piece: bytes | None) -> AsyncIterator[bytes]:
        try:
            while piece is not None:
                yield piece
                piece = await take()
        finally:
            producer.cancel()

    _running.add(producer := asyncio.create_task(produce()))
    producer.add_done_callback(_running.discard)
    return rest(await take())


async def _bundle(
    gateway: Gateway, start: datetime, end: datetime, points: list[str], actor: str
) -> AsyncGenerator[bytes, None]:
    chosen, writer = {"start": start, "end": end, "points": points}, Writer()
    async with gateway.query_slots, gateway.engine.connect() as connection:
        await connection.execution_options(isolation_level="REPEATABLE READ")
        methods = []
        for version in await _survey(connection, chosen):
            with contextlib.suppress(NotFoundError):  # `fabtir verify` says that it is missing
                method = await ask(gateway.bus, GetMethodBundle(version=version), 60)
                methods.append(
                    await asyncio.to_thread(writer.add, method_member(version), method.payload)
                )
        masses = await _masses(gateway, connection, start, end, points)
        yield b"".join(methods)
        overlay = await Overlay.load(connection, start - MAX_INTERVAL, end + MAX_INTERVAL)
        after: Mapping[Any, Any] = {
            "start_at": start - MAX_INTERVAL,
            "instrument": "",
            "scan_id": "",
            "revision": 0,
        }
        for number in itertools.count(1):
            rows = (await connection.execute(_NEXT, {**after, **chosen})).mappings().all()
            if not rows:
                break
            yield await asyncio.to_thread(
                _page, gateway, writer, f"{READINGS}{number:06}.jsonl", rows, overlay
            )
            async for piece in _scans(connection, writer, rows):
                yield piece
            after = rows[-1]
    about = {
        "site": gateway.site.name,
        "created_at": gateway.clock.now(),
        "software_version": version_of("fabtir"),
    }
    piece, digest = await asyncio.to_thread(
        writer.finish, BundleManifest.model_validate(chosen | about | {"masses": masses})
    )
    async with gateway.engine.begin() as connection:
        detail = f"digest {digest}: {start.isoformat()} to {end.isoformat()}, {', '.join(points) or 'every point'}"
        await audit.record(connection, actor, "bundle.export", "site", detail[:4000])
    yield piece


async def _survey(connection: AsyncConnection, chosen: dict[str, Any]) -> list[str]:
    """Refuses a period that cannot be exported, and gives the method versions of one that can."""
    if await connection.scalar(
        text(f"SELECT true FROM gateway.stale_hours WHERE {_AT_POINTS} LIMIT 1"), chosen
    ):
        raise UnavailableError(
            "a change of validity or calibration is still being applied; try again shortly"
        )
    if (horizon := await connection.scalar(_HORIZON, chosen)) and horizon > chosen["start"]:
        raise ConflictError(
            f"readings before {horizon.isoformat()} have been dropped (accounting.keep_readings_days); start from then"
        )
    count, scans, versions = (await connection.execute(_SURVEY, chosen)).one()
    if count > MAX_READINGS or scans > MAX_SCANS:
        raise InputError(
            f"the period is past a bundle's limit of {MAX_READINGS:,} readings or {MAX_SCANS:,} scans; "
            "export it in parts, or one point at a time"
        )
    if not count:
        raise NotFoundError("there are no readings in that period")
    return [version for version in versions if version]


async def _masses(
    gateway: Gateway, connection: AsyncConnection, start: datetime, end: datetime, points: list[str]
) -> list[Mass]:
    low = min(gateway.calendar.ceil("minute", start), end)
    high = max(gateway.calendar.floor("minute", end), low)
    points = points or list(
        await connection.scalars(text("SELECT DISTINCT point FROM gateway.feeds"))
    )
    if not points:
        return []
    edges = [
        PointRange(point, first, last, first)
        for point in points
        for first, last in ((start, low), (high, end))
    ]
    rows = await connection.execute(_MOLES, span_parameters(edges) | {"low": low, "high": high})
    return [
        Mass(
            point=point,
            gas=gas,
            molar_mass_g_per_mol=molar_mass,
            measured_kg=mol * molar_mass / 1000,
        )
        for point, gas, mol in rows
        if (molar_mass := gateway.gases.molar_mass_g_per_mol(gas))
    ]


def _page(
    gateway: Gateway, writer: Writer, name: str, rows: Sequence[Mapping[Any, Any]], overlay: Overlay
) -> bytes:
    lines = []
    for row in rows:
        reading = readings.present(row, overlay, gateway.gases)
        middle = reading.start + (reading.end - reading.start) / 2
        calibrated = (gas for gas, value in reading.gases.items() if value.calibration)
        spans = {
            gas: overlay.calibration(reading.instrument, gas, middle)[1:] for gas in calibrated
        }
        lines.append(
            BundleEntry(
                reading=reading, flow_mol_per_s=row["flow_mol_per_s"], spans=spans
            ).model_dump_json()
        )
    return writer.add(name, "\n".join(lines).encode() + b"\n")


async def _scans(
    connection: AsyncConnection, writer: Writer, rows: Sequence[Mapping[Any, Any]]
) -> AsyncIterator[bytes]:
    for row in (row for row in rows if row["archived"]):
        for scan_id in filter(None, (row["details"]["background_id"], row["scan_id"])):
            name = scan_member(row["instrument"], scan_id)
            if name not in writer and (
                data := await archive.load(connection, row["instrument"], scan_id)
            ):
                yield writer.add(name, data)
