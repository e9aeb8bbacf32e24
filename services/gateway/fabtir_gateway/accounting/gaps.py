"""Sums for periods, with the gaps between readings estimated.

Each second of a gap takes a rate that depends on that second alone and never on the range asked for, which is why
estimates add up across adjoining ranges. Under `local_mean` it is the mean of the hour, or else the day, that holds
readings on both sides of it; failing that, and under `month_mean`, it is the mean of its month.
"""

import asyncio
from collections.abc import Sequence
from datetime import datetime

import numpy as np
from numpy.typing import NDArray
from sqlalchemy.ext.asyncio import AsyncConnection

from fabtir.site.accounting import GapRule
from fabtir_gateway.accounting import sums
from fabtir_gateway.accounting.sums import (
    ADDITIVE,
    SYSTEMATIC,
    Doubles,
    GasSeries,
    Range,
    RollupRange,
    Sums,
    microseconds,
)
from fabtir_gateway.calendar import Calendar, CalendarUnit
from fabtir_gateway.storage.terms import AMOUNTS, FILLS, ROUNDING_S

TALLY = np.dtype(
    [*((name, "f8") for name in (*ADDITIVE, "gap_s", "estimate_mol2")), ("marks", "i8")]
)

_MANY_RAW_SUMS = 500  # ranges × streams

# The tables whose runs lie within one row of this unit.
_WITHIN: dict[CalendarUnit, tuple[str, ...]] = {
    "hour": ("readings", "minutes"),
    "day": ("readings", "minutes", "hours"),
}


async def tally(
    connection: AsyncConnection,
    calendar: Calendar,
    streams: Sequence[GasSeries],
    periods: Sequence[Range],
    rule: GapRule,
) -> Sums:
    """An array of `TALLY`, periods by streams. The periods must not overlap."""
    result = np.zeros((len(periods), len(streams)), TALLY)
    occupied = min(stream.first for stream in streams), max(stream.last for stream in streams)
    planned = [
        (index, run)
        for index, period in enumerate(periods)
        for run in sums.runs_in(calendar, period, occupied)
    ]
    if not planned:
        return result
    owners = np.array([index for index, _ in planned])
    runs = _Runs(connection, calendar, streams, [run for _, run in planned], owners)
    await runs.read()
    if rule != "local_mean":
        runs.forget_estimates()
    else:
        await runs.fill_from("hour")
        await runs.fill_from("day")
    if rule != "none":
        await runs.fill_from_months()
    for name in ADDITIVE:
        np.add.at(result[name], owners, runs.sums[name])
    np.add.at(result["gap_s"], owners, runs.gap_s)
    np.add.at(result["estimate_mol2"], owners, runs.estimate_mol2)
    np.bitwise_or.at(result["marks"], owners, runs.marks)
    return result


class _Runs:
    """Arrays of runs by streams, while their gaps are being filled."""

    def __init__(
        self,
        connection: AsyncConnection,
        calendar: Calendar,
        streams: Sequence[GasSeries],
        runs: Sequence[RollupRange],
        owners: NDArray[np.intp],
    ) -> None:
        self._connection, self._calendar, self._streams = connection, calendar, streams
        self._runs, self._owners = runs, owners
        self._start_us = np.array([[microseconds(run.start)] for run in runs])
        self._end_us = np.array([[microseconds(run.end)] for run in runs])
        self._first_us = np.array([microseconds(stream.first) for stream in streams])
        self._last_us = np.array([microseconds(stream.last) for stream in streams])
        self.sums: Sums = np.zeros((len(runs), len(streams)), sums.SUMS)
        self.estimate_mol2 = np.zeros(self.sums.shape)

    async def read(self) -> None:
        self._month_ranges, self._month_of = self._enclosing("month", self._runs)
        if len(self._streams) * len(self._of_table("readings")) < _MANY_RAW_SUMS:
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
        self.gap_s = self._unmeasured_s(self._first_us, self._last_us, self.sums["measured_s"])

    async def _read_whole_hours(self) -> None:
        self._months = await sums.fetch(
            self._connection, sums.STORED["month"], self._month_ranges, self._streams
        )
        whole = self._of_table("months")
        self.sums[whole] = self._months[self._month_of[whole]]
        await self._read(self._connection, "days", "hours")

    async def _read(self, connection: AsyncConnection, *tables: str) -> None:
        for table in tables:
            if chosen := self._of_table(table):
                ranges = [(self._runs[index].start, self._runs[index].end) for index in chosen]
                self.sums[chosen] = await sums.fetch(
                    connection, sums.SUMMED[table], ranges, self._streams
                )

    def _of_table(self, table: str) -> list[int]:
        return [index for index, run in enumerate(self._runs) if run.table == table]

    def forget_estimates(self) -> None:
        for name in FILLS:
            self.sums[name] = 0

    async def fill_from(self, unit: CalendarUnit) -> None:
        gapped = self._open_s.sum(axis=1)
        chosen = [
            index
            for index, run in enumerate(self._runs)
            if gapped[index] and run.table in _WITHIN[unit]
        ]
        if not chosen:
            return
        ranges, row_of = self._enclosing(unit, [self._runs[index] for index in chosen])
        basis = np.zeros_like(self.sums)
        basis[chosen] = (
            await sums.fetch(self._connection, sums.STORED[unit], ranges, self._streams)
        )[row_of]
        rows = np.full(len(self._runs), -1)
        rows[chosen] = row_of
        self._fill(basis, rows, basis["first_us"], basis["last_us"])

    async def fill_from_months(self) -> None:
        empty = (self._months["measured_s"][self._month_of] == 0) & (self._open_s > 0)
        rows, columns = (
            np.unique(self._month_of[empty.any(axis=1)]),
            np.flatnonzero(empty.any(axis=0)),
        )
        if len(rows):
            ranges, streams = (
                [self._month_ranges[i] for i in rows],
                [self._streams[i] for i in columns.tolist()],
            )
            nearest = await sums.fetch(self._connection, sums.NEIGHBOURS, ranges, streams)
            own = self._months[np.ix_(rows, columns)]
            self._months[np.ix_(rows, columns)] = np.where(own["measured_s"] > 0, own, nearest)
        basis = self._months[self._month_of]
        self._fill(basis, self._month_of, self._first_us, self._last_us)
        self._add_uncertainty(basis)

    @property
    def _open_s(self) -> Doubles:
        return _rounded(self.gap_s - self.sums["filled_s"])

    def _enclosing(
        self, unit: CalendarUnit, runs: Sequence[RollupRange]
    ) -> tuple[list[Range], NDArray[np.intp]]:
        rows: dict[datetime, int] = {}
        row_of = [rows.setdefault(self._calendar.floor(unit, run.start), len(rows)) for run in runs]
        return [(start, self._calendar.next(unit, start)) for start in rows], np.array(row_of)

    def _unmeasured_s(self, first_us: Doubles, last_us: Doubles, accounted_s: Doubles) -> Doubles:
        inside_us = np.minimum(self._end_us, last_us) - np.maximum(self._start_us, first_us)
        return _rounded(inside_us / 1e6 - accounted_s)

    def _fill(
        self, basis: Sums, rows: NDArray[np.intp], first_us: Doubles, last_us: Doubles
    ) -> None:
        """Give what is still open between `first_us` and `last_us` the mean rate of `basis`."""
        seconds = self._unmeasured_s(
            first_us, last_us, self.sums["measured_s"] + self.sums["filled_s"]
        )
        seconds = np.minimum(seconds, self._open_s) * (basis["measured_s"] > 0)
        self.sums["filled_s"] += seconds
        for amount in AMOUNTS:
            self.sums[f"filled_{amount}"] += seconds * _ratio(basis[amount], basis["measured_s"])
        self.marks |= basis["marks"].astype(np.int64) * (seconds > 0)
        # The seconds of a period that rest on one mean err together, so they are summed before squaring.
        _, shared = np.unique(self._owners * (len(rows) + 1) + rows, return_inverse=True)
        together = np.zeros_like(seconds)
        np.add.at(together, shared, seconds)
        self.sums["filled_s2"] += seconds * together[shared]

    def _add_uncertainty(self, month: Sums) -> None:
        """A gap's rate may differ from its estimate by as much as the month's readings differ from their mean."""
        amount = month["detected_mol"] + month["undetected_mol"]
        mean = _ratio(amount, month["measured_s"])
        scatter2 = np.maximum(_ratio(month["rate2"], month["measured_s"]) - mean**2, 0)
        # A few readings show little scatter, yet say little: one minute of them leaves the mean 100 % uncertain.
        minutes = np.maximum(month["measured_s"] / 60, 1)
        self.estimate_mol2 = self.sums["filled_s2"] * (scatter2 + mean**2 / minutes)
        estimated = self.sums["filled_detected_mol"] + self.sums["filled_undetected_mol"]
        self.sums["background_mol"] += self.sums["filled_s"] * _ratio(
            month["background_mol"], month["measured_s"]
        )
        for name in SYSTEMATIC:
            self.sums[name] += estimated * np.minimum(np.abs(_ratio(month[name], amount)), 1)


def _ratio(top: Doubles, bottom: Doubles) -> Doubles:
    return np.divide(top, bottom, out=np.zeros(top.shape), where=bottom != 0)


def _rounded(seconds: Doubles) -> Doubles:
    return np.where(seconds > ROUNDING_S, seconds, 0.0)
