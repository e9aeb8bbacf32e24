"""Sums for periods, with the gaps between readings estimated.

Each second of a gap takes a rate that depends on that second alone and never on the range asked
for, which is why estimates add up across adjoining ranges. Under `local_mean` it is the mean of the
hour, or else the day, that holds readings on both sides of it. Failing that, and under
`month_mean`, it is the mean of its month. The caller may name time that takes no mean at all.
"""

import asyncio
from collections.abc import Mapping, Sequence
from datetime import datetime

import numpy as np
from numpy.typing import NDArray
from sqlalchemy.ext.asyncio import AsyncConnection

from fabtir.site.accounting import GapRule
from fabtir_gateway.accounting import stretches, sums
from fabtir_gateway.accounting.idle import idle_s
from fabtir_gateway.accounting.sums import (
    ADDITIVE,
    OFFSETS,
    SYSTEMATIC,
    Doubles,
    GasSeries,
    Range,
    RollupRange,
    Sums,
    microseconds,
)
from fabtir_gateway.calendar import Calendar, CalendarUnit
from fabtir_gateway.storage.restating import Trial
from fabtir_gateway.storage.terms import AMOUNTS, FILLS, ROUNDING_S

# The fields of a period's sums.
TALLY_ADDITIVE = (
    *ADDITIVE,
    "gap_s",  # between a series' first reading and its latest: neither measured nor idle
    "unaccounted_s",  # the part of that which was not to be filled
    "idle_s",  # the idle time that was not measured; `Ledger.tally` fills it in
    "upstream_s",  # the time that `evidence` has estimated from points upstream
    "estimate_mol2",  # the variance of what is estimated, from the readings' scatter
    "extrapolated_mol",  # the part of the estimate that has too few readings behind it
)
TALLY = np.dtype([(name, "f8") for name in TALLY_ADDITIVE] + [("marks", "i8")])

# From this many sums of raw readings (ranges × series), a second connection reads them meanwhile.
# For few, setting it up would cost more than it saves.
_MANY_RAW_SUMS = 500

# A month's readings, however few, may stand for this much time that has none.
_LEAST_REACH_S = 86400

# The tables whose ranges lie within one row of this unit.
_WITHIN: dict[CalendarUnit, tuple[str, ...]] = {
    "hour": ("readings", "minutes"),
    "day": ("readings", "minutes", "hours"),
}


async def tally(
    connection: AsyncConnection,
    calendar: Calendar,
    all_series: Sequence[GasSeries],
    periods: Sequence[Range],
    rule: GapRule,
    unfilled: Mapping[tuple[str, str], Sequence[Range]],
) -> Sums:
    """What was measured and what is estimated: an array of `TALLY`, periods by series.

    The periods must not overlap. Nothing is estimated in the time that `unfilled` gives for a
    point and gas.
    """
    asked = stretches.union(periods)
    alike: dict[tuple[Range, ...], list[int]] = {}
    for column, series in enumerate(all_series):
        cuts = stretches.common(unfilled.get((series.point, series.gas), ()), asked)
        alike.setdefault(tuple(cuts), []).append(column)
    if len(alike) == 1:  # the usual case, which needs no copy
        return await _tally_alike(connection, calendar, all_series, periods, rule, *alike)

    result = np.zeros((len(periods), len(all_series)), TALLY)
    for shared, columns in alike.items():
        members = [all_series[column] for column in columns]
        part = await _tally_alike(connection, calendar, members, periods, rule, shared)
        result[:, columns] = part
    return result


async def _tally_alike(
    connection: AsyncConnection,
    calendar: Calendar,
    all_series: Sequence[GasSeries],
    periods: Sequence[Range],
    rule: GapRule,
    unfilled: Sequence[Range],
) -> Sums:
    """The tally of series that all have the same time `unfilled`."""
    result = np.zeros((len(periods), len(all_series)), TALLY)
    first = min(series.first for series in all_series)
    last = max(series.last for series in all_series)
    ranges: list[RollupRange] = []
    period_numbers: list[int] = []
    fillable: list[bool] = []
    for number, period in enumerate(periods):
        parts = dict.fromkeys(stretches.without([period], unfilled), True)
        parts |= dict.fromkeys(stretches.common([period], unfilled), False)
        for part, is_fillable in parts.items():
            for rollup_range in sums.rollup_ranges(calendar, part, occupied=(first, last)):
                ranges.append(rollup_range)
                period_numbers.append(number)
                fillable.append(is_fillable)
    if not ranges:
        return result

    period_of = np.array(period_numbers)
    filler = _GapFiller(connection, calendar, all_series, ranges, period_of, np.array(fillable))
    await filler.read()
    if rule == "local_mean":
        await filler.fill_from("hour")
        await filler.fill_from("day")
    else:
        filler.forget_local_means()
    if rule != "none":
        await filler.fill_from_months()

    for name in ADDITIVE:
        np.add.at(result[name], period_of, filler.sums[name])
    np.add.at(result["gap_s"], period_of, filler.gap_s)
    np.add.at(result["unaccounted_s"], period_of, filler.unaccounted_s)
    np.add.at(result["estimate_mol2"], period_of, filler.estimate_mol2)
    np.add.at(result["extrapolated_mol"], period_of, filler.extrapolated_mol)
    np.bitwise_or.at(result["marks"], period_of, filler.marks)
    return result


class _GapFiller:
    """Arrays of rollup ranges by series, while their gaps are being filled. Call `read` first.

    A gap is *open* until it has been given a rate. `period_of` has each range's period, and
    `fillable` whether its gaps may be given one.
    """

    def __init__(
        self,
        connection: AsyncConnection,
        calendar: Calendar,
        all_series: Sequence[GasSeries],
        ranges: Sequence[RollupRange],
        period_of: NDArray[np.intp],
        fillable: NDArray[np.bool_],
    ) -> None:
        self._connection = connection
        self._calendar = calendar
        self._all_series = all_series
        self._ranges = ranges
        self._period_of = period_of
        self._fillable = fillable
        self._month_ranges, self._month_of = self._enclosing("month", ranges)
        # Two columns and two rows, which broadcast to ranges by series.
        self._start_us = np.array([[microseconds(each.start)] for each in ranges])
        self._end_us = np.array([[microseconds(each.end)] for each in ranges])
        self._first_us = np.array([microseconds(series.first) for series in all_series])
        self._last_us = np.array([microseconds(series.last) for series in all_series])
        self.sums: Sums = np.zeros((len(ranges), len(all_series)), sums.SUMS)
        self.estimate_mol2 = np.zeros(self.sums.shape)
        self.extrapolated_mol = np.zeros(self.sums.shape)

    async def read(self) -> None:
        """Fetch the sums. Whole hours, days and months come with their inner gaps filled."""
        raw_sums = len(self._all_series) * len(self._of_table("readings"))
        trial = Trial.of(self._connection)
        if trial:
            starts = [self._ranges[index].start for index in self._of_table("minutes")]
            await trial.need_minutes({series.point for series in self._all_series}, starts)
        if raw_sums < _MANY_RAW_SUMS or trial:  # a second connection would not see a trial
            await self._read_whole_hours()
            await self._read(self._connection, "minutes", "readings")
        else:  # the parts of an hour at a range's ragged ends cost as much as all the rest
            async with sums.beside(self._connection) as second:
                ends = asyncio.create_task(self._read(second, "readings", "minutes"))
                try:
                    await self._read_whole_hours()
                finally:
                    await ends
        self.marks = self.sums["marks"].astype(np.int64)
        self.gap_s = self._seconds_left(self._first_us, self._last_us, self.sums["measured_s"])
        self.unaccounted_s = np.where(self._fillable[:, np.newaxis], 0.0, self.gap_s)
        for name in FILLS:
            self.sums[name][~self._fillable] = 0

    def forget_local_means(self) -> None:
        """Open again the gaps that came filled, which was by the rule `local_mean`."""
        for name in FILLS:
            self.sums[name] = 0

    async def fill_from(self, unit: CalendarUnit) -> None:
        """Fill the ranges that are part of an hour, or of a day, at the mean rate of its whole."""
        open_s = self._open_s.sum(axis=1)
        chosen = [
            index
            for index, each in enumerate(self._ranges)
            if open_s[index] and each.table in _WITHIN[unit]
        ]
        if not chosen:
            return
        enclosing, row_of = self._enclosing(unit, [self._ranges[index] for index in chosen])
        stored = await sums.fetch(self._connection, sums.STORED[unit], enclosing, self._all_series)
        basis = np.zeros_like(self.sums)
        basis[chosen] = stored[row_of]
        basis_of = np.full(len(self._ranges), -1)
        basis_of[chosen] = row_of
        self._fill(basis, basis_of, basis["first_us"], basis["last_us"])

    async def fill_from_months(self) -> None:
        """Fill what is still open at its month's mean rate, and give every estimate its error."""
        share = self._share_out_of_reach()[self._month_of]
        await self._replace_empty_months()
        basis = self._months[self._month_of]
        mol_per_s = ratio(basis["detected_mol"], basis["measured_s"])
        self.extrapolated_mol = share * self._open_s * mol_per_s
        self._fill(basis, self._month_of, self._first_us, self._last_us)
        self.estimate_mol2 = add_uncertainty(self.sums, basis)

    def _share_out_of_reach(self) -> Doubles:
        """By month and series: the share of its unwatched time that its watched days cannot answer
        for, as there is more of it than of them. A stray reading leaves nearly all of it.
        """
        start_us = np.array([[microseconds(start)] for start, _ in self._month_ranges])
        end_us = np.array([[microseconds(end)] for _, end in self._month_ranges])
        start_us = np.maximum(start_us, self._first_us)
        end_us = np.minimum(end_us, self._last_us)
        watched_s = self._months["measured_s"] + self._months["filled_s"]
        unwatched_s = self._running_s(start_us, end_us, self._months) - watched_s
        beyond_s = np.maximum(unwatched_s - np.maximum(watched_s, _LEAST_REACH_S), 0)
        return ratio(beyond_s, unwatched_s)

    async def _read_whole_hours(self) -> None:
        # Every month is read, whole or not, since any gap may need its mean.
        self._months = await sums.fetch(
            self._connection, sums.STORED["month"], self._month_ranges, self._all_series
        )
        whole = self._of_table("months")
        self.sums[whole] = self._months[self._month_of[whole]]
        await self._read(self._connection, "days", "hours")

    async def _read(self, connection: AsyncConnection, *tables: str) -> None:
        for table in tables:
            chosen = self._of_table(table)
            if not chosen:
                continue
            times = [(self._ranges[index].start, self._ranges[index].end) for index in chosen]
            query = sums.SUMMED[table]
            self.sums[chosen] = await sums.fetch(connection, query, times, self._all_series)

    async def _replace_empty_months(self) -> None:
        """Where a gap needs the mean of a month that has none, put in the neighbouring months."""
        unmeasured = self._months["measured_s"][self._month_of] == 0
        lacking = unmeasured & (self._open_s > 0)
        if not lacking.any():
            return
        rows = np.unique(self._month_of[lacking.any(axis=1)])
        columns = np.flatnonzero(lacking.any(axis=0))
        months = [self._month_ranges[row] for row in rows]
        chosen_series = [self._all_series[column] for column in columns.tolist()]
        neighbours = await sums.fetch(self._connection, sums.NEIGHBOURS, months, chosen_series)
        block = np.ix_(rows, columns)
        own = self._months[block]
        self._months[block] = np.where(own["measured_s"] > 0, own, neighbours)

    def _of_table(self, table: str) -> list[int]:
        return [index for index, each in enumerate(self._ranges) if each.table == table]

    def _enclosing(
        self, unit: CalendarUnit, ranges: Sequence[RollupRange]
    ) -> tuple[list[Range], NDArray[np.intp]]:
        """The hours, days or months that hold these ranges, and which of them holds each."""
        numbers: dict[datetime, int] = {}
        row_of = []
        for each in ranges:
            start = self._calendar.floor(unit, each.start)
            row_of.append(numbers.setdefault(start, len(numbers)))
        enclosing = [(start, self._calendar.next(unit, start)) for start in numbers]
        return enclosing, np.array(row_of)

    @property
    def _open_s(self) -> Doubles:
        return _rounded(self.gap_s - self.unaccounted_s - self.sums["filled_s"])

    def _seconds_left(self, first_us: Doubles, last_us: Doubles, accounted_s: Doubles) -> Doubles:
        """The time of each range between `first_us` and `last_us`, less `accounted_s`."""
        start_us = np.maximum(self._start_us, first_us)
        end_us = np.minimum(self._end_us, last_us)
        return _rounded(self._running_s(start_us, end_us, self.sums) - accounted_s)

    def _running_s(self, start_us: Doubles, end_us: Doubles, within: Sums) -> Doubles:
        """The time between two others, less that which is idle and was not measured."""
        unmeasured_s = idle_s(self._all_series, start_us, end_us) - within["measured_idle_s"]
        running_s: Doubles = (end_us - start_us) / 1e6 - unmeasured_s
        return running_s

    def _fill(
        self, basis: Sums, basis_of: NDArray[np.intp], first_us: Doubles, last_us: Doubles
    ) -> None:
        """Give what is still open between `first_us` and `last_us` the mean rate of `basis`.

        `basis` has, for each range and series, the sums of the hour, day or month around the
        range. Ranges within the same one have the same number in `basis_of`. A second is:

        - Measured, or filled from a shorter basis: it is left as it is.
        - Outside those bounds: it stays open. For an hour or a day they are its own first and last
          readings, so its mean serves only between them. For a month they are the whole series'.
        - Under a basis with nothing measured: it stays open, as there is no mean.
        - Otherwise filled. It takes the basis's rate of each amount, so that the rule for
          non-detects applies to it too, and the basis's marks.
        """
        accounted_s = self.sums["measured_s"] + self.sums["filled_s"]
        fillable_s = np.minimum(self._seconds_left(first_us, last_us, accounted_s), self._open_s)
        seconds = np.where(basis["measured_s"] > 0, fillable_s, 0.0)

        self.sums["filled_s"] += seconds
        for amount in AMOUNTS:
            mol_per_s = ratio(basis[amount], basis["measured_s"])
            self.sums[f"filled_{amount}"] += seconds * mol_per_s
        self.marks |= np.where(seconds > 0, basis["marks"].astype(np.int64), 0)

        # The seconds of a period that rest on one mean err together, so they are summed before
        # squaring. Each range takes its share of that square: its seconds times its group's.
        period_and_basis = self._period_of * (len(basis_of) + 1) + basis_of
        _, group_of = np.unique(period_and_basis, return_inverse=True)
        group_s = np.zeros_like(seconds)
        np.add.at(group_s, group_of, seconds)
        self.sums["filled_s2"] += seconds * group_s[group_of]


def add_uncertainty(filled: Sums, month: Sums) -> Doubles:
    """Add the estimates' shared errors to `filled`, and give their own variance.

    A gap's rate may differ from its estimate by as much as the month's readings differ from
    their mean. An estimate also shares the errors of the readings that it rests on. See
    docs/totals.md, "Uncertainty".
    """
    measured_s = month["measured_s"]
    measured_mol = month["detected_mol"] + month["undetected_mol"]
    estimate_mol2: Doubles = filled["filled_s2"] * rate_variance(month)

    # An offset goes with the time.
    for name in OFFSETS:
        filled[name] += filled["filled_s"] * ratio(month[name], measured_s)
    # The others go with the amount. Their ratio to it runs wild where the month's readings
    # nearly cancel, hence the cap.
    estimated_mol = filled["filled_detected_mol"] + filled["filled_undetected_mol"]
    for name in SYSTEMATIC:
        relative_error = np.minimum(np.abs(ratio(month[name], measured_mol)), 1)
        filled[name] += estimated_mol * relative_error
    return estimate_mol2


def rate_variance(basis: Sums | Mapping[str, Doubles]) -> Doubles:
    """How far an unwatched rate may be from the mean of these readings, in (mol/s)²."""
    measured_s = basis["measured_s"]
    mean_rate = ratio(basis["detected_mol"] + basis["undetected_mol"], measured_s)
    scatter = np.maximum(ratio(basis["rate2"], measured_s) - mean_rate**2, 0)
    # A few readings show little scatter, yet say little: a minute of them leaves the mean
    # 100 % uncertain.
    minutes = np.maximum(measured_s / 60, 1)
    variance: Doubles = scatter + mean_rate**2 / minutes
    return variance


def ratio(top: Doubles, bottom: Doubles) -> Doubles:
    """Zero where `bottom` is."""
    return np.divide(top, bottom, out=np.zeros(top.shape), where=bottom != 0)


def _rounded(seconds: Doubles) -> Doubles:
    """Zero for a time that is negative, or only an error of rounding."""
    return np.where(seconds > ROUNDING_S, seconds, 0.0)
