"""Remembering the sums of past months, for as long as nothing in them has changed.

An edit of the site cuts a total in the middle of some minute, and summing up to such a cut takes
days, hours, minutes and readings. But the cut never moves, so it is read once.

Nothing here is ever invalidated. Each key holds a stamp of its series' month rows, which every
change of the past writes anew, at any gateway. A stale entry is thus never found, and drops out.
"""

import itertools
from collections.abc import Hashable, Sequence
from datetime import datetime
from typing import NamedTuple, Self

import numpy as np
from sqlalchemy import text
from sqlalchemy.ext.asyncio import AsyncConnection

from fabtir.site.accounting import GapRule
from fabtir_gateway.accounting import gaps, stretches
from fabtir_gateway.accounting.long_gaps import ByName
from fabtir_gateway.accounting.sums import GasSeries, Range, Sums
from fabtir_gateway.context import Gateway
from fabtir_gateway.storage.restating import Trial

_MOST_KEPT = 60_000  # of about 600 bytes each: ten or so ranges of a site with 2,000 series

# The latest month is left out, as live readings change it all the time. So are the points whose
# month rows have yet to follow a change. `xmin` is the transaction that wrote a row.
_STAMPS = text("""
    WITH latest AS (SELECT max(bucket) AS month FROM gateway.months), unsettled AS (
        SELECT point FROM gateway.stale_days WHERE day < (SELECT month FROM latest)
        UNION SELECT point FROM gateway.stale_hours WHERE hour < (SELECT month FROM latest)
    )
    SELECT point, gas, stamp, last_measured, condensed_until FROM (
        SELECT point, gas, sum(hashtext(CAST(xmin AS text))) AS stamp,
            max(bucket) FILTER (WHERE measured_s > 0) AS last_measured
        FROM gateway.months
        WHERE bucket < (SELECT month FROM latest) AND (:every OR point = ANY(:points))
        GROUP BY 1, 2
    ) series LEFT JOIN gateway.horizons USING (point)
    WHERE last_measured IS NOT NULL AND point NOT IN (SELECT point FROM unsettled)
""")


class _Stamp(NamedTuple):
    """What a series' sums before `until` depend on."""

    state: int
    until: datetime  # a later gap may take its rate from the latest month
    condensed_until: datetime | None  # retention moves this without writing any month


class Settled:
    """Tallies from one snapshot, with what the gateway remembers of earlier ones."""

    def __init__(
        self, gateway: Gateway, connection: AsyncConnection, stamps: dict[tuple[str, str], _Stamp]
    ) -> None:
        self._calendar = gateway.calendar
        self._kept = gateway.settled_sums
        self._connection = connection
        self._stamps = stamps
        self._until = max((stamp.until for stamp in stamps.values()), default=None)

    @classmethod
    async def load(
        cls,
        gateway: Gateway,
        connection: AsyncConnection,
        all_series: Sequence[GasSeries],
        points: Sequence[str],
    ) -> Self:
        """Stamp these series, which are of these points or of all."""
        if Trial.of(connection):  # its sums are not all in its month rows, and will be rolled back
            return cls(gateway, connection, {})
        rows = await connection.execute(_STAMPS, {"every": not points, "points": list(points)})
        found = {(point, gas): rest for point, gas, *rest in rows.all()}
        months = {month for _, month, _ in found.values()}
        end_of = {month: gateway.calendar.next("month", month) for month in months}
        stamps = {}
        for series in all_series:
            name = (series.point, series.gas)
            if name in found:
                written, last_measured, condensed_until = found[name]
                until = end_of[last_measured]
                state = hash((name, written, series.first, min(series.last, until), series.idle))
                stamps[name] = _Stamp(state, until, condensed_until)
        return cls(gateway, connection, stamps)

    async def tally(
        self,
        all_series: Sequence[GasSeries],
        periods: Sequence[Range],
        rule: GapRule,
        unfilled: ByName,
    ) -> Sums:
        """As `gaps.tally`. Only a tally of one period is remembered: more would crowd it out."""
        if len(periods) != 1 or self._until is None or periods[0][0] >= self._until:
            return await gaps.tally(
                self._connection, self._calendar, all_series, periods, rule, unfilled
            )
        parts = self._parts(periods[0], self._until)
        keys = [self._keys(series, parts, rule, unfilled) for series in all_series]
        packed = [[self._take(key) for key in own] for own in keys]  # series by parts

        lacking: dict[tuple[int, ...], list[int]] = {}
        for column, own in enumerate(packed):
            if not all(own):
                rows = tuple(row for row, found in enumerate(own) if not found)
                lacking.setdefault(rows, []).append(column)
        for rows, columns in lacking.items():
            members = [all_series[column] for column in columns]
            asked = [parts[row] for row in rows]
            read = await gaps.tally(
                self._connection, self._calendar, members, asked, rule, unfilled
            )
            for (row, column), sums in zip(
                itertools.product(rows, columns), read.flat, strict=True
            ):
                packed[column][row] = sums.tobytes()
                self._keep(keys[column][row], packed[column][row])

        joined = np.frombuffer(b"".join(itertools.chain(*packed)), gaps.TALLY)
        by_part = joined.reshape(len(all_series), len(parts))
        result = np.zeros((1, len(all_series)), gaps.TALLY)
        for name in gaps.TALLY_ADDITIVE:
            result[name] = by_part[name].sum(axis=1)
        result["marks"] = np.bitwise_or.reduce(by_part["marks"], axis=1)
        return result

    def _parts(self, period: Range, until: datetime) -> list[Range]:
        """A period's whole months, and its two ends apart, since other periods share those."""
        start, end = period
        whole_end = min(self._calendar.floor("month", end), until)
        cuts = {start, end, self._calendar.ceil("month", start), whole_end}
        return list(itertools.pairwise(sorted(cut for cut in cuts if start <= cut <= end)))

    def _keys(
        self, series: GasSeries, parts: Sequence[Range], rule: GapRule, unfilled: ByName
    ) -> list[Hashable]:
        """A key for each part, or `None` for one that may still change."""
        name = (series.point, series.gas)
        stamp = self._stamps.get(name)
        if stamp is None:
            return [None] * len(parts)
        state, until, horizon = stamp
        cuts = unfilled.get(name)
        return [
            (
                state,
                part,
                rule,
                tuple(stretches.common(cuts, [part])) if cuts else (),
                horizon and (part[0] < horizon, part[1] <= horizon),
            )
            if part[1] <= until
            else None
            for part in parts
        ]

    def _take(self, key: Hashable) -> bytes:
        """What is remembered, or else nothing."""
        found = self._kept.get(key, b"")
        if found:
            self._kept.move_to_end(key)
        return found

    def _keep(self, key: Hashable, packed: bytes) -> None:
        if key is not None:
            self._kept[key] = packed
            if len(self._kept) > _MOST_KEPT:
                self._kept.popitem(last=False)
