"""A point's concentrations for a chart, from the coarsest table that still resolves its steps."""

import math
from collections.abc import Sequence
from datetime import datetime, timedelta

from sqlalchemy import RowMapping, TextClause, text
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

_UNIT_S: dict[CalendarUnit, int] = {"day": 86400, "hour": 3600, "minute": 60}  # coarsest first
_RAW_TICKS_PER_S = 10  # a step of less than a minute is a whole number of these
# These two bound what one chart costs. A longer range is never read from the raw readings.
_MAX_RAW_RANGE_S = 3 * 3600
_MAX_PERIODS = 2000
_TERMS = (
    "seen_s",
    "ppm_s",
    "noise_ppm2_s2",
    "background_ppm_s",
    "model_ppm_s",
    "ppm_min",
    "ppm_max",
    "measured_s",
    "detected_mol",
    "undetected_mol",
    "marks",
)

_VALIDITY = text(f"""
    SELECT greatest(start_at, :start) AS start, least(end_at, :end) AS end, state AS kind, reason
    FROM gateway.validity
    WHERE instrument IN (SELECT instrument FROM gateway.feeds WHERE point = :point)
        AND start_at < :end AND coalesce(end_at, 'infinity') > :start
    ORDER BY 1 LIMIT {_MAX_PERIODS}
""")
# The point's purges and its instrument's checks. Scans within a second of each other make one
# period.
_OTHER_SCANS = text(f"""
    SELECT lower(period) AS start, upper(period) - interval '1 s' AS end, kind FROM (
        SELECT kind, unnest(range_agg(tstzrange(start_at, end_at + interval '1 s'))) AS period
        FROM (
            SELECT CASE purpose WHEN 'purge' THEN purpose ELSE 'check' END AS kind, start_at, end_at
            FROM gateway.readings
            WHERE instrument = :instrument AND purpose <> 'sample'
                AND (purpose <> 'purge' OR point = :point)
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
    """A chart of these gases, or of all, in at most `max_steps` equal steps.

    The range grows to whole rows of the table that is read.
    """
    least_step_s = _least_step_s((end - start).total_seconds(), max_steps)
    unit = next((unit for unit, unit_s in _UNIT_S.items() if unit_s <= least_step_s), None)
    if unit:
        start = gateway.calendar.floor(unit, start)
        end = gateway.calendar.ceil(unit, end)
        rows_per_step = math.ceil((end - start).total_seconds() / max_steps / _UNIT_S[unit])
        step_s: float = rows_per_step * _UNIT_S[unit]
    else:
        step_s = math.ceil(least_step_s * _RAW_TICKS_PER_S) / _RAW_TICKS_PER_S
    if unit == "day":
        await rollups.seal(gateway.engine, gateway.calendar, [point])

    values = span_parameters([PointRange(point, start, end, key=start)])
    values |= {"step": timedelta(seconds=step_s), "gases": list(gases), "every": not gases}
    with_scans = step_s <= _UNIT_S["minute"]  # they come from the raw readings
    async with gateway.query_slots, gateway.engine.connect() as connection:
        rows = (await connection.execute(_query(unit), values)).mappings().all()
        periods = await _periods(connection, gateway, point, start, end, with_scans=with_scans)
    by_gas = {row["gas"]: _gas_series(gateway, row) for row in rows}
    return Series(point=point, start=start, end=end, step_s=step_s, gases=by_gas, periods=periods)


def _least_step_s(range_s: float, max_steps: int) -> float:
    finest_s = _UNIT_S["minute"] if range_s > _MAX_RAW_RANGE_S else 1 / _RAW_TICKS_PER_S
    return max(range_s / max_steps, finest_s)


def _query(unit: CalendarUnit | None) -> TextClause:
    """A row for each gas, with arrays over the steps: from this unit's rollup, or the readings."""
    if unit:
        rows = terms.rows_in_span(f"{unit}s")
        source = f"{SPANS}, source AS (SELECT r.* FROM spans s, LATERAL (SELECT * {rows}) r)"
        # Daylight saving moves midnight, and the margin keeps each day in its own step.
        margin = "interval '2 hours'" if unit == "day" else "interval '0'"
        time = f"bucket + {margin}"
        aggregates = OF_ROLLUPS
    else:
        source = f"{SPANS}, {PIECES}, source AS (SELECT * FROM pieces)"
        time = "from_at"
        aggregates = OF_PIECES
    return text(f"""
        WITH {source}, steps AS (
            SELECT gas, date_bin(CAST(:step AS interval), {time}, {terms.START}) AS at,
                {select_list(aggregates, _TERMS)}
            FROM source WHERE :every OR gas = ANY(:gases) GROUP BY 1, 2 ORDER BY 1, 2
        )
        SELECT gas,
            array_agg(at) AS time,
            array_agg(ppm_s / seen_s) AS mean_ppm,
            array_agg(ppm_min) AS min_ppm,
            array_agg(ppm_max) AS max_ppm,
            array_agg(nullif(sqrt(noise_ppm2_s2 + background_ppm_s ^ 2), 0) / seen_s) AS sigma_ppm,
            array_agg(model_ppm_s / seen_s) AS model_sigma_ppm,
            array_agg((detected_mol + undetected_mol) / nullif(measured_s, 0)) AS mol_per_s,
            bit_or(marks) AS marks
        FROM steps WHERE seen_s > 0 GROUP BY gas ORDER BY gas
    """)


def _gas_series(gateway: Gateway, row: RowMapping) -> GasSeries:
    factor = gateway.gases.kg_per_h(row["gas"], mol_per_s=1.0)
    kg_per_h = [
        None if mol_per_s is None or factor is None else mol_per_s * factor
        for mol_per_s in row["mol_per_s"]
    ]
    marks = mark_names(row["marks"])
    return GasSeries.model_validate({**row, "kg_per_h": kg_per_h, "marks": marks})


async def _periods(
    connection: AsyncConnection,
    gateway: Gateway,
    point: str,
    start: datetime,
    end: datetime,
    *,
    with_scans: bool,
) -> list[Period]:
    """The suspect and invalid periods in a chart and, `with_scans`, its purges and checks."""
    instrument = gateway.points[point].instrument if point in gateway.points else None
    values = {"point": point, "instrument": instrument, "start": start, "end": end}
    queries = [_VALIDITY, _OTHER_SCANS] if with_scans else [_VALIDITY]
    periods = []
    for query in queries:
        rows = await connection.execute(query, values)
        periods += [Period.model_validate(dict(row)) for row in rows.mappings()]
    return sorted(periods, key=lambda period: period.start)
