"""Remembering the sums of past months, for as long as nothing in them has changed.

An edit of the site cuts a total in the middle of some minute, and summing up to such a cut takes
days, hours, minutes and readings. But the cut never moves, so it is read once.

Nothing here is ever invalidated. Each key holds a stamp of its series' month rows, which every
change of the past writes anew, at any gateway. A stale entry is thus never found, and drops out.
"""

import itertools
from collections import OrderedDict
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
from fabtir_gateway.calendar import EPOCH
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


_UNSETTLED = _Stamp(state=0, until=EPOCH, condensed_until=None)

# All that a part's sums depend on. The first item is the series' state, or `None` if the part may
# still change, and so is known for this snapshot alone.
_Key = tuple[Hashable, ...]


class Settled:
    """Tallies from one snapshot, with what the gateway remembers of earlier ones."""

    def __init__(
        self,
        gateway: Gateway,
        connection: AsyncConnection,
        all_series: Sequence[GasSeries],
        stamps: dict[tuple[str, str], _Stamp],
    ) -> None:
        self._calendar = gateway.calendar
        self._kept = gateway.settled_sums
        self._passing: OrderedDict[Hashable, bytes] = OrderedDict()
        self._connection = connection
        self._stamps = stamps
        self._until = max((stamp.until for stamp in stamps.values()), default=EPOCH)
        self._series_at: dict[str, list[GasSeries]] = {}  # by point
        for series in all_series:
            self._series_at.setdefault(series.point, []).append(series)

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
            return cls(gateway, connection, all_series, {})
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
                state = hash((written, series.first, min(series.last, until), series.idle))
                stamps[name] = _Stamp(state, until, condensed_until)
        return cls(gateway, connection, all_series, stamps)

    async def tally(
        self,
        all_series: Sequence[GasSeries],
        periods: Sequence[Range],
        rule: GapRule,
        unfilled: ByName,
    ) -> Sums:
        """As `gaps.tally`."""
        rows = self._worth_keeping(periods)
        if not rows:
            return await self._read(all_series, periods, rule, unfilled)
        result = np.zeros((len(periods), len(all_series)), gaps.TALLY)
        for row in rows:
            result[row] = await self._recall(all_series, periods[row], rule, unfilled)
        if others := [row for row in range(len(periods)) if row not in rows]:
            rest = [periods[row] for row in others]
            result[others] = await self._read(all_series, rest, rule, unfilled)
        return result

    def _worth_keeping(self, periods: Sequence[Range]) -> list[int]:
        """A lone period, or of several the two outer ones if they end within an hour.

        Those are what an edit cuts. All the others would crowd the memory out.
        """
        rows = [row for row, (start, end) in enumerate(periods) if start < end]
        if not self._stamps:
            return []
        if len(rows) <= 1:
            return rows
        return [
            row
            for row in (rows[0], rows[-1])
            if any(edge != self._calendar.floor("hour", edge) for edge in periods[row])
        ]

    async def _recall(
        self, all_series: Sequence[GasSeries], period: Range, rule: GapRule, unfilled: ByName
    ) -> Sums:
        """The series' sums for one period, of which only the unknown parts are read."""
        parts = self._parts(period)
        keys = [self._keys(series, parts, rule, unfilled) for series in all_series]
        packed = {key: self._take(key) for own in keys for key in own}

        lacking: dict[str, set[Range]] = {}  # by point
        for series, own in zip(all_series, keys, strict=True):
            for part, key in zip(parts, own, strict=True):
                if not packed[key]:
                    lacking.setdefault(series.point, set()).add(part)
        # The database sums all of a point's gases at once, and an edit may have put them in
        # different tallies. So all are kept.
        alike: dict[tuple[Range, ...], list[GasSeries]] = {}
        for point, own_parts in lacking.items():
            alike.setdefault(tuple(sorted(own_parts)), []).extend(self._series_at[point])
        for asked, members in alike.items():
            read = await self._read(members, asked, rule, unfilled)
            for series, column in zip(members, read.T, strict=True):
                for key, sums in zip(
                    self._keys(series, asked, rule, unfilled), column, strict=True
                ):
                    packed[key] = sums.tobytes()
                    self._keep(key, packed[key])

        joined = b"".join([packed[key] for own in keys for key in own])
        by_part = np.frombuffer(joined, gaps.TALLY).reshape(len(all_series), len(parts))
        result = np.zeros(len(all_series), gaps.TALLY)
        for name in gaps.TALLY_ADDITIVE:
            result[name] = by_part[name].sum(axis=1)
        result["marks"] = np.bitwise_or.reduce(by_part["marks"], axis=1)
        return result

    async def _read(
        self,
        all_series: Sequence[GasSeries],
        periods: Sequence[Range],
        rule: GapRule,
        unfilled: ByName,
    ) -> Sums:
        return await gaps.tally(
            self._connection, self._calendar, all_series, periods, rule, unfilled
        )

    def _parts(self, period: Range) -> list[Range]:
        """A period's whole months, and its two ends apart, since other periods share those."""
        start, end = period
        whole_end = min(self._calendar.floor("month", end), self._until)
        cuts = {start, end, self._calendar.ceil("month", start), whole_end}
        return list(itertools.pairwise(sorted(cut for cut in cuts if start <= cut <= end)))

    def _keys(
        self, series: GasSeries, parts: Sequence[Range], rule: GapRule, unfilled: ByName
    ) -> list[_Key]:
        name = (series.point, series.gas)
        state, until, horizon = self._stamps.get(name, _UNSETTLED)
        cuts = unfilled.get(name)
        return [
            (
                state if part[1] <= until else None,
                name,
                part,
                rule,
                tuple(stretches.common(cuts, [part])) if cuts else (),
                horizon and (part[0] < horizon, part[1] <= horizon),
            )
            for part in parts
        ]

    def _take(self, key: _Key) -> bytes:
        """What is remembered, or else nothing."""
        kept = self._passing if key[0] is None else self._kept
        found = kept.get(key, b"")
        if found:
            kept.move_to_end(key)
        return found

    def _keep(self, key: _Key, packed: bytes) -> None:
        kept = self._passing if key[0] is None else self._kept
        kept[key] = packed
        if len(kept) > _MOST_KEPT:
            kept.popitem(last=False)
