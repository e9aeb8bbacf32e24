"""One consistent view of the stored sums, with a query's rules applied to them."""

import contextlib
from collections.abc import AsyncIterator, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from typing import Self

import numpy as np
from sqlalchemy.ext.asyncio import AsyncConnection

from fabtir.api.corrections import Correction
from fabtir.api.emissions import Rules, RulesQuery
from fabtir.errors import InputError
from fabtir.site.accounting import Accounting
from fabtir_gateway.accounting import gaps, idle, long_gaps, stretches
from fabtir_gateway.accounting.boundary import Ducting, Windows
from fabtir_gateway.accounting.settled import Settled
from fabtir_gateway.accounting.sums import (
    Doubles,
    GasSeries,
    Range,
    Sums,
    load_series,
    microseconds,
)
from fabtir_gateway.accounting.tally import Tally, counted_mol
from fabtir_gateway.calendar import EPOCH, FOREVER
from fabtir_gateway.context import Gateway
from fabtir_gateway.gases import Gases, gas_name
from fabtir_gateway.history.model import History
from fabtir_gateway.storage import corrections, locks, overlaps, rollups, site_versions

_MAX_CELLS_AT_ONCE = 40_000  # periods × series; more takes fewer statements, and more memory
_REACH = timedelta(days=2)  # past its end, of the readings that a range's estimates rest on
_RULES_OF_A_QUERY = {"gwp_set", "gaps", "max_gap_days", "non_detects"}


@dataclass(frozen=True)
class Ledger:
    """One snapshot of the database, and the rules to count it by. `open_ledger` gives one.

    `rules`, `accounting` and `gases` are those of one time, at first the end of the range.
    `parts.tally` takes each time by its own.
    """

    gateway: Gateway
    connection: AsyncConnection
    rules: Rules
    all_series: list[GasSeries]  # those of the gases asked for
    now: datetime
    recomputing: bool  # whether a change of validity or calibration is still being applied
    overlapping: dict[str, int]  # by point: readings in the range whose time others stand for
    unfilled: long_gaps.ByName  # the time that no mean may fill
    history: History
    ducting: Ducting  # of all time
    accounting: Accounting  # the site's, with what the query has `asked` for in their place
    gases: Gases
    asked: Mapping[str, object]
    unfilled_by_limit: Mapping[float, long_gaps.ByName]  # for each `max_gap_days` of the site's
    corrections: list[Correction]  # those in force that reach into the range, the newest first
    settled: Settled

    async def under(self, history: History) -> Self:
        """The same readings with another history, to see what an edit would do."""
        unfilled_by_limit = await _long_gaps(self.connection, self.all_series, history, self.asked)
        ducting = Ducting(history, self.all_series, (EPOCH, FOREVER))
        edited = replace(
            self, history=history, ducting=ducting, unfilled_by_limit=unfilled_by_limit
        )
        return edited.as_of(self._last)

    def as_of(self, time: datetime) -> Self:
        """The ledger with the rules that held at this time."""
        accounting = self.history.rules.at(time).model_copy(update=self.asked)
        gases = self.history.gases.at(time)
        return replace(
            self,
            rules=_rules(self.time_range, accounting, gases),
            accounting=accounting,
            gases=gases,
            unfilled=self.unfilled_by_limit[accounting.max_gap_days],
        )

    @property
    def time_range(self) -> Range:
        """The time that was asked for."""
        return self.rules.start, self.rules.end

    async def tally(self, windows: Windows, periods: Sequence[Range]) -> Tally:
        """What each series gave in each period, while within its windows.

        The periods must not overlap.
        """
        all_series = list(windows)
        sums = np.zeros((len(periods), len(all_series)), gaps.TALLY)
        silent_s = np.zeros(sums.shape)
        marking = idle.marking(self.corrections)
        for (opens, closes), columns in _columns_by_window(windows.values()).items():
            members = [all_series[column] for column in columns]
            clipped = [(max(start, opens), min(end, closes)) for start, end in periods]
            silent_s[:, columns] += self._silent_s(members, clipped)
            await self._add_sums(sums, columns, members, clipped)
            idle.add_to(sums, columns, members, clipped, marking, self.now)
        idle.leave_out_the_measured(sums)

        points = {series.point for series in all_series}
        instrument_of = {point: self.history.instrument(point, self._last) for point in points}
        measured_mol, estimated_mol = counted_mol(all_series, sums, self.rules, self.gases)
        return Tally(
            all_series=all_series,
            instruments=[instrument_of[series.point] for series in all_series],
            sums=sums,
            measured_mol=measured_mol,
            estimated_mol=estimated_mol,
            silent_s=silent_s,
            gap_relative_uncertainty=self.accounting.gap_relative_uncertainty,
        )

    def is_silent(self, series: GasSeries) -> bool:
        """Whether readings of it are overdue. None are due once its gas is retired.

        Nor are any while its point is not in the site file, which `due` tells.
        """
        quiet_s = (self.now - series.last).total_seconds()
        return series.current and quiet_s > self.accounting.silent_after_s

    def too_long(self, series: GasSeries) -> list[Range]:
        """The time that no mean may fill, each part of it by the limit of its own time."""
        name = (series.point, series.gas)
        found: list[Range] = []
        for start, end, rules in self.history.rules.spans():
            limit = rules.model_copy(update=self.asked).max_gap_days
            found += stretches.common(self.unfilled_by_limit[limit].get(name, ()), [(start, end)])
        return stretches.union(found)

    def due(self, series: GasSeries) -> list[Range]:
        """The time since a silent series' latest reading for which its point has been in use."""
        if not self.is_silent(series) or series.point not in self.history.points:
            return []
        spans = self.history.points[series.point].spans(series.last, self.now)
        return [(start, end) for start, end, point in spans if point and point.active]

    @property
    def _last(self) -> datetime:
        return last_instant(self.time_range)

    async def _add_sums(
        self,
        sums: Sums,
        columns: list[int],
        members: Sequence[GasSeries],
        periods: Sequence[Range],
    ) -> None:
        """Add what `members` gave in each period to their columns of `sums`."""
        step = max(_MAX_CELLS_AT_ONCE // len(members), 1)
        for first_row in range(0, len(periods), step):
            rows = slice(first_row, first_row + step)
            part = await self.settled.tally(members, periods[rows], self.rules.gaps, self.unfilled)
            block = sums[rows, columns]
            for name in gaps.TALLY_ADDITIVE:
                block[name] += part[name]
            block["marks"] |= part["marks"]
            sums[rows, columns] = block

    def _silent_s(self, all_series: Sequence[GasSeries], periods: Sequence[Range]) -> Doubles:
        """The time of each period that lies between a silent series' latest reading and now."""
        starts_us = np.array([[microseconds(start)] for start, _ in periods]).reshape(-1, 1)
        ends_us = np.array([[microseconds(end)] for _, end in periods]).reshape(-1, 1)
        silent_s = np.zeros((len(periods), len(all_series)))
        until = max((end for _, end in periods), default=EPOCH)
        due = (self.due(series) if series.last < until else [] for series in all_series)
        for (start, end), columns in _columns_by_window(due).items():
            from_us = np.maximum(starts_us, microseconds(start))
            to_us = np.minimum(ends_us, microseconds(end))
            idle_s = idle.idle_s([all_series[column] for column in columns], from_us, to_us)
            silent_s[:, columns] += np.maximum(to_us - from_us, 0) / 1e6 - idle_s
        return silent_s


def last_instant(time_range: Range) -> datetime:
    """The last time within a range, or its start if it is empty."""
    start, end = time_range
    return max(start, end - timedelta.resolution)


def _columns_by_window(windows: Iterable[list[Range]]) -> dict[Range, list[int]]:
    """The places of the series that have each window. Those can be read together."""
    columns: dict[Range, list[int]] = {}
    for column, own_windows in enumerate(windows):
        for window in own_windows:
            columns.setdefault(window, []).append(column)
    return columns


@contextlib.asynccontextmanager
async def open_ledger(
    gateway: Gateway, query: RulesQuery, points: Sequence[str] = ()
) -> AsyncIterator[Ledger]:
    """Bring the sums up to date, and hold one snapshot of them for a query.

    The site's rules apply where the query gives none. If `points` are given, the ledger holds
    those alone.
    """
    if query.end < query.start:
        raise InputError(
            f"end = {query.end.isoformat()} is before start = {query.start.isoformat()}"
        )
    await gateway.check_gases(query.gas)
    async with gateway.query_slots:
        recomputing = await rollups.seal(
            gateway.engine, gateway.calendar, list(points) or None, needed_until=query.end + _REACH
        )
        async with gateway.engine.connect() as connection:
            await locks.begin_snapshot(connection)
            yield await ledger_on(gateway, connection, query, points, recomputing=recomputing)


async def ledger_on(
    gateway: Gateway,
    connection: AsyncConnection,
    query: RulesQuery,
    points: Sequence[str] = (),
    *,
    recomputing: bool = False,
) -> Ledger:
    """As `open_ledger`, but of the sums as the caller's transaction has them."""
    wanted = (query.start, query.end)
    asked = query.model_dump(include=_RULES_OF_A_QUERY, exclude_none=True)
    gases = set(map(gas_name, query.gas))
    all_series = await load_series(connection, points)
    if gases:
        all_series = [series for series in all_series if gas_name(series.gas) in gases]
    overlapping = await overlaps.by_point(connection, *wanted)
    recorded = await corrections.find(connection, *wanted, points)
    history = await site_versions.load_history(connection, gateway.history)
    gateway.history = max(gateway.history, history, key=lambda each: each.number)
    unfilled_by_limit = await _long_gaps(connection, all_series, history, asked)
    accounting = history.rules.at(last_instant(wanted)).model_copy(update=asked)
    site_gases = history.gases.at(last_instant(wanted))
    return Ledger(
        gateway=gateway,
        connection=connection,
        rules=_rules(wanted, accounting, site_gases),
        all_series=all_series,
        now=gateway.clock.now(),
        recomputing=recomputing,
        overlapping=overlapping,
        unfilled=unfilled_by_limit[accounting.max_gap_days],
        history=history,
        ducting=Ducting(history, all_series, (EPOCH, FOREVER)),
        accounting=accounting,
        gases=site_gases,
        asked=asked,
        unfilled_by_limit=unfilled_by_limit,
        corrections=[each for each in recorded if not (each.undoes or each.undone_by)],
        settled=await Settled.load(gateway, connection, all_series, points),
    )


def _rules(wanted: Range, accounting: Accounting, gases: Gases) -> Rules:
    start, end = wanted
    applied = accounting.model_dump(include=_RULES_OF_A_QUERY)
    return Rules(start=start, end=end, gwp_overrides=gases.gwp_overrides, **applied)


async def _long_gaps(
    connection: AsyncConnection,
    all_series: Sequence[GasSeries],
    history: History,
    asked: Mapping[str, object],
) -> dict[float, long_gaps.ByName]:
    """The gaps that are longer than each limit that has ever applied."""
    limits_days = {rules.model_copy(update=asked).max_gap_days for rules in history.rules.values}
    found = await long_gaps.find(connection, all_series, timedelta(days=min(limits_days)))
    return {
        days: long_gaps.longer_than(timedelta(days=days), found, all_series) for days in limits_days
    }
