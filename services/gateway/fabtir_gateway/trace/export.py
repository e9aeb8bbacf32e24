"""Writes a period's bundle from one snapshot of the database, as fast as the caller takes it."""

import asyncio
import contextlib
import itertools
from collections.abc import AsyncGenerator, AsyncIterator, Mapping, Sequence
from datetime import datetime, timedelta
from typing import Any, NamedTuple

from sqlalchemy import text
from sqlalchemy.ext.asyncio import AsyncConnection

import fabtir
from fabtir.api.closed import ClosedPeriod
from fabtir.bundle.format import (
    CORRECTIONS,
    READINGS,
    BundleEntry,
    BundleManifest,
    Mass,
    Writer,
    compact_member,
    method_member,
    scan_member,
)
from fabtir.bus import ask
from fabtir.errors import ConflictError, InputError, NotFoundError, UnavailableError
from fabtir.messages.methods import GetMethodBundle
from fabtir.messages.scans import MAX_INTERVAL
from fabtir_gateway.context import Gateway
from fabtir_gateway.storage import audit, corrections, feeds, locks, readings, withdrawals
from fabtir_gateway.storage.overlay import Overlay
from fabtir_gateway.storage.terms import (
    OF_PIECES,
    PIECES,
    SPANS,
    PointRange,
    select_list,
    span_parameters,
)
from fabtir_gateway.trace import archive, compact

# They bound how long one bundle holds its snapshot.
MAX_READINGS = 3_000_000
MAX_SCANS = 200_000
_MAX_AT_ONCE = 2  # each holds one of the gateway's few slots for long queries
_PATIENCE_S = 60.0  # with a caller who has stopped reading
_PIECE_PATIENCE_S = 10 * _PATIENCE_S  # with the database, for the next piece
_METHOD_PATIENCE_S = 60  # with the calibrator, for a method and all its references
# Together they bound what an export holds in memory.
_READINGS_IN_PAGE = 200
_PIECES_AHEAD = 4
_MAX_AUDIT_DETAIL = 4000  # characters: the most that an audit entry's `Text` holds

# The points' samples, and the checks of the instruments that watch them. No reading is longer than
# a day, which bounds the search by start.
_FROM_CHOSEN = """
    FROM gateway.readings
    WHERE end_at > :start AND start_at < :end AND purpose <> 'purge'
        AND start_at >= CAST(:start AS timestamptz) - interval '1 day'
        AND (cardinality(CAST(:points AS text[])) = 0 OR CASE purpose
            WHEN 'sample' THEN point = ANY(:points)
            ELSE instrument IN (SELECT instrument FROM gateway.feeds WHERE point = ANY(:points))
        END)
"""
_SURVEY = text(f"""
    SELECT count(*), count(*) FILTER (WHERE archived AND NOT superseded),
        count(*) FILTER (WHERE NOT superseded AND method_version IS NOT NULL),
        array_agg(DISTINCT method_version)
    FROM (SELECT archived, superseded, method_version {_FROM_CHOSEN} LIMIT {MAX_READINGS + 1}) r
""")
_NEXT_PAGE = text(f"""
    SELECT * {_FROM_CHOSEN} AND start_at >= :start_at
        AND (start_at, instrument, scan_id, revision)
            > (:start_at, :instrument, :scan_id, :revision)
    ORDER BY start_at, instrument, scan_id, revision LIMIT {_READINGS_IN_PAGE}
""")
_AT_POINTS = "cardinality(CAST(:points AS text[])) = 0 OR point = ANY(:points)"
_ANY_STALE_HOUR = text(f"SELECT true FROM gateway.stale_hours WHERE {_AT_POINTS} LIMIT 1")
_HORIZON = text(f"SELECT max(condensed_until) FROM gateway.horizons WHERE {_AT_POINTS}")
# The whole minutes from their rollup, and the two edges from the readings. Minutes change in the
# readings' own transaction, whereas days and months may trail the snapshot.
_TERMS = ("measured_s", "detected_mol", "undetected_mol")
_MOLES = text(f"""
    WITH {SPANS}, {PIECES}
    SELECT point, gas, sum(detected_mol + undetected_mol) FROM (
        SELECT point, gas, {select_list(OF_PIECES, _TERMS)} FROM pieces GROUP BY 1, 2
        UNION ALL
        SELECT point, gas, {", ".join(_TERMS)} FROM gateway.minutes
        WHERE point = ANY(:points) AND bucket >= :minutes_start AND bucket < :minutes_end
    ) parts
    GROUP BY 1, 2 HAVING sum(measured_s) > 0 ORDER BY 1, 2
""")

_StoredReading = Mapping[Any, Any]  # a whole row of `gateway.readings`

_running: set[asyncio.Task[None]] = set()


class _Chosen(NamedTuple):
    """What a bundle is of. With no points named, it is of every point."""

    start: datetime
    end: datetime
    points: list[str]


async def start_export(
    gateway: Gateway,
    start: datetime,
    end: datetime,
    points: list[str],
    actor: str,
    closed: Sequence[ClosedPeriod] = (),
) -> AsyncIterator[bytes]:
    """Begin a bundle, and give its bytes piece by piece.

    Whatever can be refused is refused here, before the first byte.
    """
    if len(_running) >= _MAX_AT_ONCE:
        raise UnavailableError(
            f"{_MAX_AT_ONCE} exports are running, which is the limit; try again when one has ended"
        )
    # The last item is `None` if the bundle is whole, or else what went wrong.
    pieces: asyncio.Queue[bytes | Exception | None] = asyncio.Queue(_PIECES_AHEAD)

    async def produce() -> None:
        failure: Exception | None = None
        try:
            bundle = _bundle(gateway, _Chosen(start, end, points), actor, closed)
            async with contextlib.aclosing(bundle):
                async for piece in bundle:
                    await asyncio.wait_for(pieces.put(piece), _PATIENCE_S)
        except Exception as error:
            failure = error
            while not pieces.empty():
                pieces.get_nowait()
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(pieces.put(failure), _PATIENCE_S)

    async def take() -> bytes | None:
        piece = await asyncio.wait_for(pieces.get(), _PIECE_PATIENCE_S)
        if isinstance(piece, Exception):
            raise piece
        return piece

    async def pieces_from(piece: bytes | None) -> AsyncIterator[bytes]:
        try:
            while piece is not None:
                yield piece
                piece = await take()
        finally:
            producer.cancel()

    # In a task of its own, so that the snapshot is given back whether or not the caller reads on.
    producer = asyncio.create_task(produce())
    _running.add(producer)
    producer.add_done_callback(_running.discard)
    first_piece = await take()
    return pieces_from(first_piece)


async def _bundle(
    gateway: Gateway, chosen: _Chosen, actor: str, closed: Sequence[ClosedPeriod]
) -> AsyncGenerator[bytes, None]:
    """The methods, then the readings with their scans, and last the manifest."""
    writer = Writer()
    async with gateway.query_slots, gateway.engine.connect() as connection:
        await locks.begin_snapshot(connection)
        versions, with_compact = await _survey(connection, chosen)
        methods = await _methods(gateway, writer, versions)
        then = gateway.as_of(chosen.end - timedelta.resolution)
        masses = await _masses(then, connection, chosen)
        yield methods

        # A reading that reaches into the period may lie almost wholly outside it.
        earliest = chosen.start - MAX_INTERVAL
        overlay = await Overlay.load(connection, earliest, chosen.end + MAX_INTERVAL)
        points = chosen.points or await feeds.points_with_readings(connection)
        overlay.withdrawn = await withdrawals.load(connection, points)
        if lines := await _corrections(connection, chosen):
            yield await asyncio.to_thread(writer.add, CORRECTIONS, lines)
        last: _StoredReading = {
            "start_at": earliest,
            "instrument": "",
            "scan_id": "",
            "revision": 0,
        }
        for number in itertools.count(1):
            found = await connection.execute(_NEXT_PAGE, {**last, **chosen._asdict()})
            rows = found.mappings().all()
            if not rows:
                break
            name = f"{READINGS}{number:06}.jsonl"
            yield await asyncio.to_thread(_page, then, writer, name, rows, overlay)
            async for piece in _scans(connection, writer, rows, with_compact=with_compact):
                yield piece
            last = rows[-1]

    manifest = BundleManifest(
        site=gateway.site.name,
        created_at=gateway.clock.now(),
        software_version=fabtir.__version__,
        start=chosen.start,
        end=chosen.end,
        points=chosen.points,
        masses=masses,
        closed_periods=list(closed),
        compact_left_out=not with_compact,
    )
    last_piece, digest = await asyncio.to_thread(writer.finish, manifest)
    # Logged before the last piece goes, so that no whole bundle is missing from the audit log.
    await _log_export(gateway, chosen, actor, digest)
    yield last_piece


async def _survey(connection: AsyncConnection, chosen: _Chosen) -> tuple[list[str], bool]:
    """Refuse a period that cannot be exported.

    Of one that can, give the method versions, and whether there is room for every sample's scan.
    """
    values = chosen._asdict()
    if await connection.scalar(_ANY_STALE_HOUR, values):
        raise UnavailableError(
            "a correction, or a change of validity or calibration, is still being applied; "
            "try again shortly"
        )
    horizon = await connection.scalar(_HORIZON, values)
    if horizon and horizon > chosen.start:
        raise ConflictError(
            f"readings before {horizon.isoformat()} have been dropped "
            "(accounting.keep_readings_days); start from then"
        )
    survey = await connection.execute(_SURVEY, values)
    reading_count, scan_count, analysed_count, versions = survey.one()
    if reading_count > MAX_READINGS or scan_count > MAX_SCANS:
        raise InputError(
            f"the period is past a bundle's limit of {MAX_READINGS:,} readings or "
            f"{MAX_SCANS:,} scans; export it in parts, or one point at a time"
        )
    if not reading_count:
        raise NotFoundError("there are no readings in that period")
    return [version for version in versions if version], analysed_count <= MAX_SCANS


async def _methods(gateway: Gateway, writer: Writer, versions: Sequence[str]) -> bytes:
    pieces = []
    for version in versions:
        with contextlib.suppress(NotFoundError):  # `fabtir verify` says that it is missing
            method = await ask(gateway.bus, GetMethodBundle(version=version), _METHOD_PATIENCE_S)
            piece = await asyncio.to_thread(writer.add, method_member(version), method.payload)
            pieces.append(piece)
    return b"".join(pieces)


async def _masses(gateway: Gateway, connection: AsyncConnection, chosen: _Chosen) -> list[Mass]:
    """The measured mass of each gas at each point, which `fabtir verify` holds the readings to."""
    points = chosen.points or await feeds.points_with_readings(connection)
    if not points:
        return []
    minutes_start = min(gateway.calendar.ceil("minute", chosen.start), chosen.end)
    minutes_end = max(gateway.calendar.floor("minute", chosen.end), minutes_start)
    edges = []
    for point in points:
        edges.append(PointRange(point, chosen.start, minutes_start, chosen.start))
        edges.append(PointRange(point, minutes_end, chosen.end, minutes_end))
    values = span_parameters(edges) | {"minutes_start": minutes_start, "minutes_end": minutes_end}

    masses = []
    for point, gas, mol in await connection.execute(_MOLES, values):
        molar_mass = gateway.gases.molar_mass_g_per_mol(gas)
        if molar_mass:
            mass_kg = mol * molar_mass / 1000
            masses.append(
                Mass(point=point, gas=gas, molar_mass_g_per_mol=molar_mass, measured_kg=mass_kg)
            )
    return masses


async def _corrections(connection: AsyncConnection, chosen: _Chosen) -> bytes:
    """A line for each correction that may bear on a reading which reaches into the period."""
    start = chosen.start - MAX_INTERVAL
    end = chosen.end + MAX_INTERVAL
    found = await corrections.find_in_full(connection, start, end, chosen.points)
    return "".join(f"{each.model_dump_json()}\n" for each in found).encode()


def _page(
    gateway: Gateway, writer: Writer, name: str, rows: Sequence[_StoredReading], overlay: Overlay
) -> bytes:
    """One member of readings, a line each, with the span corrections that were applied."""
    lines = []
    for row in rows:
        reading = readings.present(row, overlay, gateway.gases)
        middle = reading.start + (reading.end - reading.start) / 2
        spans = {}
        for gas, value in reading.gases.items():
            if value.calibration:
                _, scale, offset_ppm = overlay.calibration(reading.instrument, gas, middle)
                spans[gas] = (scale, offset_ppm)
        entry = BundleEntry(
            reading=reading,
            flow_mol_per_s=row["flow_mol_per_s"],
            water_flow_mol_per_s=row["water_flow_mol_per_s"],
            spans=spans,
        )
        lines.append(entry.model_dump_json())
    return writer.add(name, "\n".join(lines).encode() + b"\n")


async def _scans(
    connection: AsyncConnection,
    writer: Writer,
    rows: Sequence[_StoredReading],
    *,
    with_compact: bool,
) -> AsyncIterator[bytes]:
    """The scans of these readings, full or else compact, and their backgrounds; each once."""
    for row in rows:
        instrument = row["instrument"]
        wanted = [(scan_member, archive.load, row["scan_id"])]
        if not row["archived"]:
            if not (with_compact and row["method_version"]):
                continue
            wanted = [(compact_member, compact.load, row["scan_id"])]
        if background_id := row["details"]["background_id"]:
            wanted.append((scan_member, archive.load, background_id))
        for member, load, scan_id in wanted:
            name = member(instrument, scan_id)
            if name in writer:
                continue
            encoded = await load(connection, instrument, scan_id)
            if encoded is None:
                break  # a background is of no use without its scan
            yield writer.add(name, encoded)


async def _log_export(gateway: Gateway, chosen: _Chosen, actor: str, digest: str) -> None:
    period = f"{chosen.start.isoformat()} to {chosen.end.isoformat()}"
    points = ", ".join(chosen.points) or "every point"
    detail = f"digest {digest}: {period}, {points}"
    async with gateway.engine.begin() as connection:
        await audit.record(connection, actor, "bundle.export", "site", detail[:_MAX_AUDIT_DETAIL])
