"""A point's concentrations for a chart, from the coarsest table that still resolves its steps."""

import math
from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import Any

from sqlalchemy import text
from sqlalchemy.ext.asyncio import AsyncConnection

from fabtir.api.series import GasSeries, Period, Series
from fabtir_gateway.calendar import CalendarUnit
from fabtir_gateway.context import Gateway
from fabtir_gateway.storage import rollups, terms
from fabtir_gateway.storage.marks import mark_names
from fabtir_gateway.storage.terms import (
    OF_PIECES,
    OF_ROLLUPS,
    PIECES,
    SPANS,
    PointRange,
    select_list,
    span_parameters,
)

_UNIT_S: dict[CalendarUnit, int] = {"day": 86400, "hour": 3600, "minute": 60}
_MAX_RAW_RANGE_S = 3 * 3600
_MAX_PERIODS = 2000
_TERMS = (
    *("seen_s", "ppm_s", "noise_ppm2_s2", "background_ppm_s", "ppm_min", "ppm_max"),
    *("measured_s", "detected_mol", "undetected_mol", "marks"),
)

_VALIDITY = text(f"""
    SELECT greatest(start_at, :start) AS start, least(end_at, :end) AS end, state AS kind, reason
    FROM gateway.validity WHERE instrument IN (SELECT instrument FROM gateway.feeds WHERE point = :point)
        AND start_at < :end AND coalesce(end_at, 'infinity') > :start ORDER BY 1 LIMIT {_MAX_PERIODS}
""")
# Scans that follow each other within a second make one period.
_OTHER_SCANS = text(f"""
    SELECT lower(period) AS start, upper(period) - interval '1 s' AS end, kind FROM (
        SELECT kind, unnest(range_agg(tstzrange(start_at, end_at + interval '1 s'))) AS period FROM (
            SELECT CASE purpose WHEN 'purge' THEN purpose ELSE 'check' END AS kind, start_at, end_at
            FROM gateway.readings
            WHERE instrument = :instrument AND purpose <> 'sample' AND (purpose <> 'purge' OR point = :point)
                AND start_at >= :start AND start_at < :end
        ) scans GROUP BY kind
    ) periods ORDER BY 1 LIMIT {_MAX_PERIODS}
""")


async def series(
    gateway: Gateway,
    point: str,
    start: datetime,
    end: datetime,
    gases: Sequence[str],
    max_steps: int,
) -> Series:
    """The range grows to whole rows of the table that is read."""
    range_s = (end - start).total_seconds()
    least_s = max(range_s / max_steps, 60 if range_s > _MAX_RAW_RANGE_S else 0.1)
    unit = next((unit for unit, seconds in _UNIT_S.items() if least_s >= seconds), None)
    if unit:
        start, end = gateway.calendar.floor(unit, start), gateway.calendar.ceil(unit, end)
        step_s: float = (
            math.ceil((end - start).total_seconds() / max_steps / _UNIT_S[unit]) * _UNIT_S[unit]
        )
    else:
        step_s = math.ceil(least_s * 10) / 10
    if unit == "day":
        await rollups.seal(gateway.engine, gateway.calendar, [point])
    values = span_parameters([PointRange(point, start, end, start)])
    values |= {"step": timedelta(seconds=step_s), "gases": list(gases), "every": not gases}
    async with gateway.query_slots, gateway.engine.connect() as connection:
        rows = (await connection.execute(text(_query(unit)), values)).mappings().all()
        periods = await _periods(connection, gateway, point, start, end, scans=step_s <= 60)
    found = {row["gas"]: _gas_series(gateway, row) for row in rows}
    return Series(point=point, start=start, end=end, step_s=step_s, gases=found, periods=periods)


def _query(unit: CalendarUnit | None) -> str:
    if unit:
        # Daylight saving moves midnight, and the margin keeps each day in its own step.
        margin = "interval '2 hours'" if unit == "day" else "interval '0'"
        source = f"{SPANS}, source AS (SELECT r.* FROM spans s, LATERAL (SELECT * {terms.rows_in_span(f'{unit}s')}) r)"
        time, aggregates = f"bucket + {margin}", OF_ROLLUPS
    else:
        source, time, aggregates = (
            f"{SPANS}, {PIECES}, source AS (SELECT * FROM pieces)",
            "from_at",
            OF_PIECES,
        )
    return f"""
        WITH {source}, steps AS (
            SELECT gas, date_bin(CAST(:step AS interval), {time}, {terms.START}) AS at,
                {select_list(aggregates, _TERMS)}
            FROM source WHERE :every OR gas = ANY(:gases) GROUP BY 1, 2 ORDER BY 1, 2
        )
        SELECT gas, array_agg(at) AS time, array_agg(ppm_s / seen_s) AS mean_ppm, array_agg(ppm_min) AS min_ppm,
            array_agg(ppm_max) AS max_ppm,
            array_agg(nullif(sqrt(noise_ppm2_s2 + background_ppm_s ^ 2), 0) / seen_s) AS sigma_ppm,
            array_agg((detected_mol + undetected_mol) / nullif(measured_s, 0)) AS mol_per_s, bit_or(marks) AS marks
        FROM steps WHERE seen_s > 0 GROUP BY gas ORDER BY gas
    """


def _gas_series(gateway: Gateway, row: Any) -> GasSeries:
    factor = gateway.gases.kg_per_h(row["gas"], 1.0)
    rates = [None if rate is None or factor is None else rate * factor for rate in row["mol_per_s"]]
    return GasSeries.model_validate({**row, "kg_per_h": rates, "marks": mark_names(row["marks"])})


async def _periods(
    connection: AsyncConnection,
    gateway: Gateway,
    point: str,
    start: datetime,
    end: datetime,
    *,
    scans: bool,
) -> list[Period]:
    instrument = gateway.points[point].instrument if point in gateway.points else None
    values = {"point": point, "instrument": instrument, "start": start, "end": end}
    periods = []
    for query in (_VALIDITY, _OTHER_SCANS) if scans else (_VALIDITY,):
        periods += [
            Period.model_validate(dict(row))
            for row in (await connection.execute(query, values)).mappings()
        ]
    return sorted(periods, key=lambda period: period.start)
