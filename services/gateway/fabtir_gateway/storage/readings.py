"""Finding stored readings, and presenting them with the overlay applied."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from datetime import datetime
from typing import Any

from sqlalchemy import text
from sqlalchemy.ext.asyncio import AsyncConnection

from fabtir.api.readings import Reading
from fabtir_gateway.gases import Gases
from fabtir_gateway.storage.marks import Mark
from fabtir_gateway.storage.overlay import Overlay

ReadingKey = tuple[
    datetime, str, str, int
]  # start, instrument, scan id and revision: the order of readings

_ORDER = ("start_at", "instrument", "scan_id", "revision")
_CONDITIONS = {
    "start": "start_at >= :start",
    "end": "start_at < :end",
    "point": "point = :point",
    "instrument": "instrument = :instrument",
    "scan_id": "scan_id = :scan_id",
    "purpose": "purpose = :purpose",
    "archived": "archived = :archived",
    "flag": ":flag = ANY(flags)",
    "gases": "gases && CAST(:gases AS text[])",
    "superseded": "superseded = :superseded",
}
_PER_GAS = (
    "gases",
    "ppm",
    "sigma_ppm",
    "background_ppm",
    "limit_ppm",
    "reference_ppm",
    "path_ppm",
    "marks",
)
_STATE_MARKS = {"valid": 0, "suspect": Mark.SUSPECT.value, "invalid": Mark.INVALID.value}


@dataclass(frozen=True)
class Selection:
    """`None` lets anything through. A reading is in the range if it starts there."""

    start: datetime | None = None
    end: datetime | None = None
    point: str | None = None
    instrument: str | None = None
    scan_id: str | None = None
    purpose: str | None = None
    archived: bool | None = None
    flag: str | None = None
    gases: Sequence[str] | None = None
    superseded: bool | None = False


async def find(
    connection: AsyncConnection,
    gases: Gases,
    selection: Selection,
    limit: int,
    after: ReadingKey | None = None,
    *,
    descending: bool = False,
) -> list[Reading]:
    values = {name: value for name, value in asdict(selection).items() if value is not None}
    conditions = ["true", *(_CONDITIONS[name] for name in values)]
    beyond, direction = ("<", "DESC") if descending else (">", "ASC")
    if after:
        values |= dict(zip("abcd", after, strict=True))
        conditions.append(
            f"start_at {beyond}= :a AND ({', '.join(_ORDER)}) {beyond} (:a, :b, :c, :d)"
        )
    order = ", ".join(f"{column} {direction}" for column in _ORDER)
    query = text(
        f"SELECT * FROM gateway.readings WHERE {' AND '.join(conditions)} ORDER BY {order} LIMIT :limit"
    )
    rows = (await connection.execute(query, values | {"limit": limit})).mappings().all()
    return await _present_all(connection, gases, rows, selection.gases)


def position(reading: Reading) -> ReadingKey:
    return reading.start, reading.instrument, reading.scan_id, reading.revision


async def latest(
    connection: AsyncConnection,
    gases: Gases,
    points: Sequence[str],
    only: Sequence[str] | None = None,
) -> list[Reading]:
    """The newest sample of each point that has one."""
    query = text("""
        SELECT r.* FROM unnest(CAST(:points AS text[])) AS p(id) CROSS JOIN LATERAL (
            SELECT * FROM gateway.readings WHERE point = p.id AND purpose = 'sample' AND NOT superseded
            ORDER BY point DESC, start_at DESC, end_at DESC LIMIT 1
        ) r WHERE EXISTS (SELECT FROM gateway.feeds WHERE point = p.id)
    """)
    rows = (await connection.execute(query, {"points": list(points)})).mappings().all()
    return await _present_all(connection, gases, rows, only)


async def _present_all(
    connection: AsyncConnection,
    gases: Gases,
    rows: Sequence[Mapping[Any, Any]],
    only: Sequence[str] | None,
) -> list[Reading]:
    if not rows:
        return []
    overlay = await Overlay.load(
        connection, min(row["start_at"] for row in rows), max(row["end_at"] for row in rows)
    )
    return [present(row, overlay, gases, only) for row in rows]


def present(
    row: Mapping[Any, Any], overlay: Overlay, gases: Gases, only: Sequence[str] | None = None
) -> Reading:
    """A row of `gateway.readings` as the API shows it, with `only` these gases if any are given."""
    instrument, start, end, details = (
        row["instrument"],
        row["start_at"],
        row["end_at"],
        row["details"],
    )
    state, reason = overlay.validity(instrument, start, end)
    flow_mol_per_s = row["flow_mol_per_s"] if row["purpose"] == "sample" else None
    values = {}
    for gas, raw_ppm, *errors, marks in zip(*(row[column] for column in _PER_GAS), strict=True):
        if only and gas not in only:
            continue
        span = overlay.calibration(instrument, gas, start + (end - start) / 2)
        calibration, scale, offset_ppm = (
            (None, 1.0, 0.0) if marks & Mark.REPROCESSED.value else span
        )
        ppm = scale * raw_ppm + offset_ppm
        sigma, background, limit, reference, path = (
            None if error is None else scale * error for error in errors
        )
        values[gas] = {
            "ppm": ppm,
            "raw_ppm": raw_ppm,
            "sigma_ppm": sigma,
            "background_sigma_ppm": background,
            "detection_limit_ppm": limit,
            "reference_sigma_ppm": reference,
            "path_sigma_ppm": path,
            "kg_per_h": None
            if flow_mol_per_s is None
            else gases.kg_per_h(gas, ppm * 1e-6 * flow_mol_per_s),
            "validity": _state(marks | _STATE_MARKS[state]),
            "calibration": calibration,
            "modelled": bool(marks & Mark.MODELLED.value),
            "flags": details["gas_flags"].get(gas, ()),
        }
    validity = _state(details["scan_marks"] | _STATE_MARKS[state])
    if validity != state:
        mismatch = (
            ["wet and dry basis differ"] if details["scan_marks"] & Mark.BASIS_MISMATCH else []
        )
        reason = f"flagged: {', '.join([*row['flags'], *mismatch])}"
    shown = {
        "start": start,
        "end": end,
        "gases": values,
        "validity": validity,
        "validity_reason": reason,
    }
    return Reading.model_validate({**row, **details, **shown})


def _state(marks: int) -> str:
    return (
        "invalid"
        if marks & Mark.INVALID.value
        else "suspect"
        if marks & Mark.SUSPECT.value
        else "valid"
    )
