"""One consistent view of the stored sums, with a query's rules applied to them."""

import contextlib
import functools
import math
from collections.abc import AsyncIterator, Hashable, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import NamedTuple, Self

import numpy as np
from sqlalchemy.ext.asyncio import AsyncConnection

from fabtir.api.emissions import Rules, RulesQuery
from fabtir.errors import InputError
from fabtir.site.accounting import Accounting
from fabtir_gateway.accounting import gaps, long_gaps
from fabtir_gateway.accounting.boundary import Windows
from fabtir_gateway.accounting.sums import (
    Doubles,
    GasSeries,
    Range,
    Sums,
    load_series,
    microseconds,
)
from fabtir_gateway.context import Gateway
from fabtir_gateway.gases import Gases, gas_name
from fabtir_gateway.storage import overlaps, rollups

_MAX_CELLS_AT_ONCE = 40_000  # periods × series; more takes fewer statements, and more memory


class Grouping:
    """Adds the columns of an array that have the same label.

    `labels` holds each label once, in order of appearance, and `numbers` each column's place in it.
    """

    def __init__(self, labels: Sequence[Hashable]) -> None:
        number_of = {label: number for number, label in enumerate(dict.fromkeys(labels))}
        self.labels = list(number_of)
        self.numbers = np.array([number_of[label] for label in labels], dtype=np.intp)
        # The columns with each group's together, and where each group starts among those.
        self._order = np.argsort(self.numbers, kind="stable")
        self._starts = np.searchsorted(self.numbers[self._order], np.arange(len(self.labels)))

    @classmethod
    def all_in_one(cls, columns: int) -> Self:
        """One group of this many columns."""
        return cls([()] * columns)

    def reduce(self, values: Doubles, function: np.ufunc = np.add) -> Doubles:
        """An array with a column for each group."""
        reduced: Doubles = function.reduceat(values[:, self._order], self._starts, axis=1)
        return reduced

    def in_quadrature(self, errors: Doubles, causes: "Grouping") -> Doubles:
        """The variance of each group's sum.

        Errors with one cause add up as they stand. Different causes are independent, so the
        squares of those sums add up.
        """
        group_and_cause = self.numbers * len(causes.labels) + causes.numbers
        order = np.argsort(group_and_cause, kind="stable")
        _, cause_starts = np.unique(group_and_cause[order], return_index=True)
        by_cause = np.add.reduceat(errors[:, order], cause_starts, axis=1)

        group_of_cause = self.numbers[order[cause_starts]]
        _, group_starts = np.unique(group_of_cause, return_index=True)
        variance: Doubles = np.add.reduceat(by_cause**2, group_starts, axis=1)
        return variance


class _Causes(NamedTuple):
    """The ways in which series share an error."""

    point: Grouping
    gas: Grouping
    instrument: Grouping
    instrument_and_gas: Grouping


@dataclass(frozen=True)
class Tally:
    """What some series gave in some periods. Each array is periods by series."""

    all_series: list[GasSeries]
    instruments: list[str | None]  # of each series
    sums: Sums  # with the fields of `gaps.TALLY`
    measured_mol: Doubles  # these two are by the query's rule for non-detects
    estimated_mol: Doubles
    silent_s: Doubles  # since the latest reading of a series that has fallen silent
    gap_relative_uncertainty: float

    @property
    def mol(self) -> Doubles:
        """Measured plus estimated."""
        return self.measured_mol + self.estimated_mol

    @property
    def expected_s(self) -> Doubles:
        """The time to be accounted for: measured, in a gap, or silent."""
        expected_s: Doubles = self.sums["measured_s"] + self.sums["gap_s"] + self.silent_s
        return expected_s

    def variances(self, weights: Doubles, groups: Grouping) -> dict[str, Doubles]:
        """The variance by cause, periods by groups, of each group's sum of moles times `weights`.

        docs/totals.md, "Uncertainty", says which series share each error.
        """
        sums = self.sums
        by = self._causes
        scatter = weights * np.sqrt(sums["estimate_mol2"])
        bias = weights * self.estimated_mol * self.gap_relative_uncertainty
        estimate = groups.in_quadrature(scatter, by.point) + groups.in_quadrature(bias, by.point)
        estimate += groups.in_quadrature(weights * sums["extrapolated_mol"], by.point)
        # As if one background served throughout. Renewing it can only make the true error smaller.
        background = groups.in_quadrature(weights * sums["background_mol"], by.instrument_and_gas)
        # Its sign may differ from point to point, so it cannot be trusted to cancel in a ratio.
        model = groups.in_quadrature(np.abs(weights) * sums["model_mol"], by.instrument_and_gas)
        return {
            "noise": groups.reduce(weights**2 * sums["noise_mol2"]),
            "background": background,
            "reference": groups.in_quadrature(weights * sums["reference_mol"], by.gas),
            "path": groups.in_quadrature(weights * sums["path_mol"], by.instrument),
            "flow": groups.in_quadrature(weights * sums["flow_error_mol"], by.point),
            "estimate": estimate,
            "model": model,
        }

    def sigma_of_sum(self, weights: Doubles) -> float:
        """The standard deviation of the sum of all moles times `weights`, for one period."""
        variances = self.variances(weights, Grouping.all_in_one(len(self.all_series)))
        return math.sqrt(sum(part.item() for part in variances.values()))

    @functools.cached_property
    def _causes(self) -> _Causes:
        gases = [series.gas for series in self.all_series]
        return _Causes(
            point=Grouping([series.point for series in self.all_series]),
            gas=Grouping(gases),
            instrument=Grouping(self.instruments),
            instrument_and_gas=Grouping(list(zip(self.instruments, gases, strict=True))),
        )


class _NonDetectShares(NamedTuple):
    """What a non-detect counts as."""

    of_value: float
    of_limit: Doubles | float  # one for all series, or one for each


_FIXED_SHARES = {
    "as_measured": _NonDetectShares(of_value=1.0, of_limit=0.0),
    "zero": _NonDetectShares(of_value=0.0, of_limit=0.0),
    "half_limit": _NonDetectShares(of_value=0.0, of_limit=0.5),
}


@dataclass(frozen=True)
class Ledger:
    """One snapshot of the database, and the rules to count it by. `open_ledger` gives one."""

    gateway: Gateway
    connection: AsyncConnection
    rules: Rules
    all_series: list[GasSeries]  # those of the gases asked for
    now: datetime
    recomputing: bool  # whether a change of validity or calibration is still being applied
    overlapping: dict[str, int]  # by point: readings in the range whose time others stand for
    unfilled: long_gaps.ByName  # the time that no mean may fill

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
        for (opens, closes), columns in _columns_by_window(windows).items():
            members = [all_series[column] for column in columns]
            clipped = [(max(start, opens), min(end, closes)) for start, end in periods]
            silent_s[:, columns] += self._silent_s(members, clipped)
            await self._add_sums(sums, columns, members, clipped)

        measured_mol, estimated_mol = counted_mol(all_series, sums, self.rules, self.gateway.gases)
        points = [self.gateway.points.get(series.point) for series in all_series]
        return Tally(
            all_series=all_series,
            instruments=[point.instrument if point else None for point in points],
            sums=sums,
            measured_mol=measured_mol,
            estimated_mol=estimated_mol,
            silent_s=silent_s,
            gap_relative_uncertainty=self.gateway.site.accounting.gap_relative_uncertainty,
        )

    def is_silent(self, series: GasSeries) -> bool:
        """Whether readings of it are overdue. None are due once its point or its gas is retired."""
        point = self.gateway.points.get(series.point)
        if point is None or not point.active or not series.current:
            return False
        quiet_s = (self.now - series.last).total_seconds()
        return quiet_s > self.gateway.site.accounting.silent_after_s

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
            part = await gaps.tally(
                self.connection,
                self.gateway.calendar,
                members,
                periods[rows],
                self.rules.gaps,
                self.unfilled,
            )
            for name in gaps.TALLY_ADDITIVE:
                sums[name][rows, columns] += part[name]
            sums["marks"][rows, columns] |= part["marks"]

    def _silent_s(self, all_series: Sequence[GasSeries], periods: Sequence[Range]) -> Doubles:
        """The time of each period that lies between a silent series' latest reading and now."""
        since = [series.last if self.is_silent(series) else self.now for series in all_series]
        since_us = np.array([microseconds(time) for time in since])
        start_us = np.array([microseconds(start) for start, _ in periods])
        end_us = np.array([microseconds(min(end, self.now)) for _, end in periods])
        silent_us = end_us[:, np.newaxis] - np.maximum(start_us[:, np.newaxis], since_us)
        silent_s: Doubles = np.maximum(silent_us, 0) / 1e6
        return silent_s


def counted_mol(
    all_series: Sequence[GasSeries], sums: Sums, rules: Rules | Accounting, gases: Gases
) -> tuple[Doubles, Doubles]:
    """The moles that were measured and those that are estimated, by the rule for non-detects."""
    if rules.non_detects == "subpart_i":
        # Half the limit for a gas that is expected, or was detected there in any of the periods.
        detected = sums["detected_s"].sum(axis=0) > 0
        expected = np.array([series.gas in gases.expected for series in all_series], dtype=bool)
        shares = _NonDetectShares(of_value=0.0, of_limit=np.where(detected | expected, 0.5, 0.0))
    else:
        shares = _FIXED_SHARES[rules.non_detects]
    return _counted_mol(sums, shares, prefix=""), _counted_mol(sums, shares, prefix="filled_")


def _columns_by_window(windows: Windows) -> dict[Range, list[int]]:
    """The places of the series that have each window. Those can be read together."""
    columns: dict[Range, list[int]] = {}
    for column, own_windows in enumerate(windows.values()):
        for window in own_windows:
            columns.setdefault(window, []).append(column)
    return columns


def _counted_mol(sums: Sums, shares: _NonDetectShares, prefix: str) -> Doubles:
    """The moles that count, of the amounts whose names have this prefix."""
    mol: Doubles = (
        sums[f"{prefix}detected_mol"]
        + shares.of_value * sums[f"{prefix}undetected_mol"]
        + shares.of_limit * sums[f"{prefix}limit_mol"]
    )
    return mol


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
    defaults = gateway.site.accounting
    rules = Rules(
        start=query.start,
        end=query.end,
        gwp_set=query.gwp_set or defaults.gwp_set,
        gwp_overrides=gateway.gases.gwp_overrides,
        gaps=query.gaps or defaults.gaps,
        max_gap_days=query.max_gap_days or defaults.max_gap_days,
        non_detects=query.non_detects or defaults.non_detects,
    )
    gases = set(map(gas_name, query.gas))
    async with gateway.query_slots:
        recomputing = await rollups.seal(gateway.engine, gateway.calendar, list(points) or None)
        async with gateway.engine.connect() as connection:
            await connection.execution_options(isolation_level="REPEATABLE READ")
            all_series = await load_series(connection, points)
            if gases:
                all_series = [series for series in all_series if gas_name(series.gas) in gases]
            overlapping = await overlaps.by_point(connection, rules.start, rules.end)
            limit = timedelta(days=rules.max_gap_days)
            unfilled = await long_gaps.find(connection, all_series, limit)
            now = gateway.clock.now()
            yield Ledger(
                gateway, connection, rules, all_series, now, recomputing, overlapping, unfilled
            )
