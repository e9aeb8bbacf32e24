"""What a period's figures rest on. A filing keeps it, so that a later change can be traced."""

from collections.abc import Sequence
from datetime import datetime
from typing import Any, NamedTuple

from pydantic import BaseModel
from sqlalchemy import text
from sqlalchemy.ext.asyncio import AsyncConnection

from fabtir_gateway.accounting.evidence import tally as tally_with_outages
from fabtir_gateway.accounting.ledger import Ledger
from fabtir_gateway.accounting.sums import Range
from fabtir_gateway.calendar import Calendar
from fabtir_gateway.history.model import History

_INVALID = text("""
    SELECT instrument, start_at, least(end_at, CAST(:end AS timestamptz) + interval '1 day'), reason
    FROM gateway.validity
    WHERE state = 'invalid' AND start_at < CAST(:end AS timestamptz) + interval '1 day'
        AND coalesce(end_at, 'infinity') > CAST(:start AS timestamptz) - interval '1 day'
    ORDER BY 1, 2
""")
_SPANS = text("""
    SELECT instrument, gas, id, from_at, to_at,
        scale + scale_per_s * from_s, scale + scale_per_s * to_s,
        offset_ppm + offset_ppm_per_s * from_s, offset_ppm + offset_ppm_per_s * to_s
    FROM gateway.calibrations,
        greatest(start_at, :start) AS from_at, date_part('epoch', from_at - start_at) AS from_s,
        least(until_at, :end) AS to_at, date_part('epoch', to_at - start_at) AS to_s
    WHERE from_at < to_at ORDER BY 1, 2, 4
""")
_LAST_CORRECTION = text("SELECT coalesce(max(id), 0) FROM gateway.corrections")
# For each series, the nearest measured months that are not wholly inside the period.
_AROUND = text("""
    SELECT s.point, s.gas, earlier.last_at, later.first_at,
        earlier.measured_s, earlier.detected_mol + earlier.undetected_mol,
        later.measured_s, later.detected_mol + later.undetected_mol
    FROM unnest(CAST(:points AS text[]), CAST(:gases AS text[])) AS s(point, gas)
    LEFT JOIN LATERAL (
        SELECT * FROM gateway.months m WHERE (m.point, m.gas) = (s.point, s.gas)
            AND bucket < :whole_from AND measured_s > 0 ORDER BY bucket DESC LIMIT 1
    ) earlier ON true
    LEFT JOIN LATERAL (
        SELECT * FROM gateway.months m WHERE (m.point, m.gas) = (s.point, s.gas)
            AND bucket >= :whole_to AND measured_s > 0 ORDER BY bucket LIMIT 1
    ) later ON true
""")

SeriesKey = tuple[str, str]  # a point and a gas
Constants = tuple[float | None, float | None]  # a GWP, and a molar mass in g/mol


class Around(NamedTuple):
    """A series' readings on the two sides of a period, on which its estimates may rest."""

    last_before: datetime | None
    first_after: datetime | None
    before_s: float | None  # these four are of the nearest month that has any
    before_mol: float | None
    after_s: float | None
    after_mol: float | None


class SeriesEvidence(BaseModel):
    """One gas at one point, as measured there. Each list has a value for each month."""

    point: str
    gas: str
    measured_mol: list[float]
    estimated_mol: list[float]
    measured_s: list[float]
    leans_outside: bool  # whether an estimate takes the mean of readings outside the period
    from_upstream: bool  # whether an outage is estimated from the points upstream
    goes_on: bool  # whether it has readings after the period
    around: Around


class InvalidTime(NamedTuple):
    instrument: str
    start: datetime
    end: datetime
    reason: str


class Span(NamedTuple):
    """The part of a span calibration that lies in the period."""

    instrument: str
    gas: str
    id: str
    start: datetime
    end: datetime
    start_scale: float
    end_scale: float
    start_offset_ppm: float
    end_offset_ppm: float


class Evidence(BaseModel):
    """It is stored, so a field that is added later needs a default."""

    asked_rules: dict[str, Any]  # those that the filing chose; the others are the site's
    months: list[Range]
    series: list[SeriesEvidence]
    site_version: int
    last_correction: int = 0
    constants: dict[str, Constants]  # by gas
    invalid: list[InvalidTime]
    spans: list[Span]


async def gather(ledger: Ledger, months: list[Range], asked_rules: dict[str, Any]) -> Evidence:
    """The evidence for the ledger's range, which these months make up."""
    start, end = ledger.time_range
    bounds = {"start": start, "end": end}
    series = await _series(ledger, months)
    history = ledger.history
    gases = sorted({each.gas for each in series})
    return Evidence(
        asked_rules=asked_rules,
        months=months,
        series=series,
        site_version=history.number,
        last_correction=await ledger.connection.scalar(_LAST_CORRECTION),
        constants={gas: constants_of(history, start, gas, asked_rules) for gas in gases},
        invalid=[InvalidTime(*row) for row in await ledger.connection.execute(_INVALID, bounds)],
        spans=[Span(*row) for row in await ledger.connection.execute(_SPANS, bounds)],
    )


def constants_of(
    history: History, time: datetime, gas: str, asked_rules: dict[str, Any]
) -> Constants:
    """What weighs a gas at some time."""
    gases = history.gases.at(time)
    gwp_set = asked_rules.get("gwp_set", history.rules.at(time).gwp_set)
    return gases.gwp(gas, gwp_set), gases.molar_mass_g_per_mol(gas)


async def around(
    connection: AsyncConnection, calendar: Calendar, period: Range, keys: Sequence[SeriesKey]
) -> dict[SeriesKey, Around]:
    """What lies around a period for these series. `calendar` is the rollups'."""
    if not keys:
        return {}
    values = {
        "points": [point for point, _ in keys],
        "gases": [gas for _, gas in keys],
        "whole_from": calendar.ceil("month", period[0]),
        "whole_to": calendar.floor("month", period[1]),
    }
    found = await connection.execute(_AROUND, values)
    return {(point, gas): Around(*sides) for point, gas, *sides in found}


async def _series(ledger: Ledger, months: Sequence[Range]) -> list[SeriesEvidence]:
    period = ledger.time_range
    if not ledger.all_series:
        return []
    tally = await tally_with_outages(ledger, {each: [period] for each in ledger.all_series}, months)
    calendar = ledger.gateway.calendar
    keys = [(each.point, each.gas) for each in ledger.all_series]
    sides = await around(ledger.connection, calendar, period, keys)

    # A gap takes the mean of its month, or of the months around one with nothing measured.
    is_whole = all(calendar.floor("month", time) == time for time in period)
    without_own_mean = (tally.sums["measured_s"] == 0) | (not is_whole)
    leans = (tally.sums["filled_s"] > 0) & without_own_mean
    has_time = (tally.sums["measured_s"] + tally.sums["gap_s"] + tally.sums["upstream_s"]).any(0)
    return [
        SeriesEvidence(
            point=point,
            gas=gas,
            measured_mol=tally.measured_mol[:, column].tolist(),
            estimated_mol=tally.estimated_mol[:, column].tolist(),
            measured_s=tally.sums["measured_s"][:, column].tolist(),
            leans_outside=bool(leans[0, column] or leans[-1, column]),
            from_upstream=bool(tally.sums["upstream_s"][:, column].any()),
            goes_on=ledger.all_series[column].last > period[1],
            around=sides[point, gas],
        )
        for column, (point, gas) in enumerate(keys)
        if has_time[column]
    ]
