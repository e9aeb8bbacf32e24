"""Finding stored readings, and presenting them with the overlay applied."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from datetime import date, datetime
from typing import Any

from sqlalchemy import RowMapping, text
from sqlalchemy.ext.asyncio import AsyncConnection

from fabtir.adjustments import Adjustment
from fabtir.api.readings import Reading
from fabtir.flow import WATER, flow_of_gas, true_flow_of_gas
from fabtir_gateway.gases import Gases
from fabtir_gateway.storage.flags import analytes, poor_fit_flag
from fabtir_gateway.storage.horizons import DROPPED
from fabtir_gateway.storage.marks import Mark
from fabtir_gateway.storage.overlay import NO_CORRECTION, Overlay
from fabtir_gateway.storage.rows import ReadingRow, from_columns
from fabtir_gateway.storage.withdrawals import WITHDRAWN

# A reading's place in the order of readings, by the columns of `_ORDER`.
ReadingKey = tuple[datetime, str, str, int]

_ORDER = ("start_at", "instrument", "scan_id", "revision")
# A field of `Selection` -> its condition.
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
    "superseded": f"""
        superseded = :superseded AND NOT (purpose IN ('sample', 'purge') AND {WITHDRAWN})
    """,
}
_STATE_MARKS = {"valid": 0, "suspect": Mark.SUSPECT.value, "invalid": Mark.INVALID.value}


@dataclass(frozen=True)
class Selection:
    """Which readings to find. `None` lets any through. One is in the range if it starts there."""

    start: datetime | None = None
    end: datetime | None = None
    point: str | None = None
    instrument: str | None = None
    scan_id: str | None = None
    purpose: str | None = None
    archived: bool | None = None
    flag: str | None = None
    gases: Sequence[str] | None = None
    superseded: bool | None = False  # only `None` lets withdrawn readings through


async def find(
    connection: AsyncConnection,
    gases: Gases,
    selection: Selection,
    limit: int,
    after: ReadingKey | None = None,
    *,
    descending: bool = False,
) -> list[Reading]:
    """A page of readings in order of time. `after` is the `position` that ended the last page."""
    values = {name: value for name, value in asdict(selection).items() if value is not None}
    conditions = [f"NOT {DROPPED}", *(_CONDITIONS[name] for name in values)]
    if after:
        beyond = "<" if descending else ">"
        names = [f"after_{column}" for column in _ORDER]
        values.update(zip(names, after, strict=True))
        placeholders = ", ".join(f":{name}" for name in names)
        # The first follows from the second, but an index can use it without the other columns.
        conditions.append(f"start_at {beyond}= :after_start_at")
        conditions.append(f"({', '.join(_ORDER)}) {beyond} ({placeholders})")
    direction = "DESC" if descending else "ASC"
    order = ", ".join(f"{column} {direction}" for column in _ORDER)
    where = " AND ".join(conditions)
    query = text(f"SELECT * FROM gateway.readings r WHERE {where} ORDER BY {order} LIMIT :limit")
    rows = (await connection.execute(query, values | {"limit": limit})).mappings().all()
    return await _present_all(connection, gases, rows, selection.gases)


def position(reading: Reading) -> ReadingKey:
    """Where a reading stands in the order that `find` gives."""
    return reading.start, reading.instrument, reading.scan_id, reading.revision


async def latest(
    connection: AsyncConnection,
    gases: Gases,
    points: Sequence[str],
    only: Sequence[str] | None = None,
) -> list[Reading]:
    """The newest sample of each point that has one, with `only` these gases if any are given."""
    query = text("SELECT * FROM gateway.latest_samples(CAST(:points AS text[]), 1)")
    # A day at a time, or one retired point would bring in the overlay of all the years since.
    by_day: dict[date, list[RowMapping]] = {}
    for row in (await connection.execute(query, {"points": list(points)})).mappings():
        by_day.setdefault(row["start_at"].date(), []).append(row)
    found = {}
    for rows in by_day.values():
        for reading in await _present_all(connection, gases, rows, only):
            found[reading.point] = reading
    return [found[point] for point in points if point in found]


async def marked_bad(connection: AsyncConnection, samples: Sequence[Reading]) -> set[str]:
    """Those of these latest samples' points whose newest row has a vendor's bad status.

    Such a row is stored as no sample.
    """
    if not samples:
        return set()
    query = text("""
        SELECT p.id FROM unnest(CAST(:points AS text[])) AS p(id) CROSS JOIN LATERAL (
            SELECT flags FROM gateway.readings
            WHERE point = p.id AND NOT superseded AND start_at >= :since
            ORDER BY point DESC, start_at DESC, end_at DESC LIMIT 1
        ) r WHERE 'vendor_status' = ANY(r.flags)
    """)
    points = [sample.point for sample in samples]
    since = min(sample.start for sample in samples)
    return set(await connection.scalars(query, {"points": points, "since": since}))


async def _present_all(
    connection: AsyncConnection,
    gases: Gases,
    rows: Sequence[RowMapping],
    only: Sequence[str] | None,
) -> list[Reading]:
    if not rows:
        return []
    start = min(row["start_at"] for row in rows)
    end = max(row["end_at"] for row in rows)
    overlay = await Overlay.load(connection, start, end, {row["instrument"] for row in rows})
    ranges: dict[str, tuple[datetime, datetime]] = {}
    for row in rows:
        first, last = ranges.get(row["point"], (end, start))
        ranges[row["point"]] = min(first, row["start_at"]), max(last, row["end_at"])
    await overlay.load_corrections(connection, ranges)
    return [present(row, overlay, gases, only) for row in rows]


def present(
    row: Mapping[Any, Any], overlay: Overlay, gases: Gases, only: Sequence[str] | None = None
) -> Reading:
    """`to_reading` for a row as the database gives it, with every column of `gateway.readings`."""
    return to_reading(from_columns(row), overlay, gases, only)


def to_reading(
    row: ReadingRow, overlay: Overlay, gases: Gases, only: Sequence[str] | None = None
) -> Reading:
    """A reading as the API shows it, with `only` these gases if any are given."""
    period_state, reason = overlay.validity(row["instrument"], row["start_at"], row["end_at"])
    period_marks = _STATE_MARKS[period_state]
    validity = _state(_marks_of_reading(row) | period_marks)
    if validity != period_state:  # its flags make it worse than its periods do
        reason = _flagged_reason(row)
    adjustment = overlay.adjustment(row)
    values = {
        gas: _gas_value(row, index, period_marks, overlay, adjustment, gases)
        for index, gas in enumerate(row["gases"])
        if not only or gas in only
    }
    shown = {
        "start": row["start_at"],
        "end": row["end_at"],
        "gases": values,
        "validity": validity,
        "validity_reason": reason,
        "corrections": adjustment.corrections if adjustment else [],
        "corrected_flow": adjustment.flow if adjustment else None,
        "withdrawn_by": overlay.withdrawn_by(row),
    }
    return Reading.model_validate({**row, **row["details"], **shown})


def _marks_of_reading(row: ReadingRow) -> int:
    """The scan's marks, and `SUSPECT` if every analyte is in doubt or any has a poor fit."""
    marks_of = dict(zip(row["gases"], row["marks"], strict=True))
    gases = analytes(row["gases"])
    doubted = [gas for gas in gases if _state(marks_of[gas]) != "valid"]
    gas_flags = row["details"]["gas_flags"]
    is_poor = any(poor_fit_flag(gas_flags.get(gas, ())) for gas in doubted)
    if is_poor or (doubted and doubted == gases):
        return row["details"]["scan_marks"] | Mark.SUSPECT.value
    return row["details"]["scan_marks"]


def _gas_value(
    row: ReadingRow,
    index: int,
    period_marks: int,
    overlay: Overlay,
    adjustment: Adjustment | None,
    gases: Gases,
) -> dict[str, object]:
    """The fields of a `GasValue` for the row's gas at `index`, calibrated as `terms` does it."""
    gas = row["gases"][index]
    marks = row["marks"][index]
    raw_ppm = row["ppm"][index]

    correction = NO_CORRECTION
    if not marks & Mark.REPROCESSED.value:
        middle = row["start_at"] + (row["end_at"] - row["start_at"]) / 2
        correction = overlay.calibration(row["instrument"], gas, middle)
    factor = adjustment.factor_of(gas) if adjustment else 1.0
    scale = factor * correction.scale
    ppm = scale * raw_ppm + factor * correction.offset_ppm

    kg_per_h = None
    flow_mol_per_s = _flow_mol_per_s(row, gas, adjustment)
    if row["purpose"] == "sample" and flow_mol_per_s is not None:
        kg_per_h = gases.kg_per_h(gas, ppm * 1e-6 * flow_mol_per_s)
    return {
        "ppm": ppm,
        "raw_ppm": raw_ppm,
        "sigma_ppm": _scaled(scale, row["sigma_ppm"][index]),
        "background_sigma_ppm": _scaled(scale, row["background_sigma_ppm"][index]),
        "detection_limit_ppm": _scaled(scale, row["detection_limit_ppm"][index]),
        "reference_sigma_ppm": _scaled(scale, row["reference_sigma_ppm"][index]),
        "path_sigma_ppm": _scaled(scale, row["path_sigma_ppm"][index]),
        "model_sigma_ppm": _scaled(scale, row["model_sigma_ppm"][index]),
        "kg_per_h": kg_per_h,
        "validity": _state(marks | period_marks),
        "calibration": correction.calibration_id,
        "modelled": bool(marks & Mark.MODELLED.value),
        "flags": row["details"]["gas_flags"].get(gas, ()),
    }


def _flow_mol_per_s(row: ReadingRow, gas: str, adjustment: Adjustment | None) -> float | None:
    if adjustment is None or adjustment.flow is None:
        return flow_of_gas(gas, row["flow_mol_per_s"], row["water_flow_mol_per_s"])
    water_fraction = adjustment.water_fraction
    if WATER in row["gases"]:
        index = row["gases"].index(WATER)
        if not row["marks"][index] & Mark.INVALID.value:
            water_fraction = max(row["ppm"][index], 0) * 1e-6
    return true_flow_of_gas(gas, row["details"]["basis"], adjustment.flow, water_fraction)


def _scaled(scale: float, ppm: float | None) -> float | None:
    return None if ppm is None else scale * ppm


def _flagged_reason(row: ReadingRow) -> str:
    causes = list(row["flags"])
    if row["details"]["scan_marks"] & Mark.BASIS_MISMATCH:
        causes.append("wet and dry basis differ")
    return f"flagged: {', '.join(causes)}"


def _state(marks: int) -> str:
    if marks & Mark.INVALID.value:
        return "invalid"
    if marks & Mark.SUSPECT.value:
        return "suspect"
    return "valid"
