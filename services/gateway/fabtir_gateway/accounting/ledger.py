"""One consistent view of the stored sums, with a query's rules applied to them."""

import contextlib
import functools
from collections.abc import AsyncIterator, Hashable, Sequence
from dataclasses import dataclass
from datetime import datetime

import numpy as np
from sqlalchemy.ext.asyncio import AsyncConnection

from fabtir.api.emissions import Rules, RulesQuery
from fabtir.errors import InputError
from fabtir_gateway.accounting import gaps
from fabtir_gateway.accounting.boundary import Windows
from fabtir_gateway.accounting.sums import (
    Doubles,
    GasSeries,
    Range,
    Sums,
    load_streams,
    microseconds,
)
from fabtir_gateway.context import Gateway
from fabtir_gateway.gases import gas_name
from fabtir_gateway.storage import rollups

_MAX_CELLS_AT_ONCE = 40_000


class Grouping:
    """Adds the columns of an array that have the same label. `labels` holds each label once, in order of appearance."""

    def __init__(self, labels: Sequence[Hashable]) -> None:
        numbers: dict[Hashable, int] = {}
        self.numbers = np.array(
            [numbers.setdefault(label, len(numbers)) for label in labels], dtype=np.intp
        )
        self.labels = list(numbers)
        self._order = np.argsort(self.numbers, kind="stable")
        self._starts = np.searchsorted(self.numbers[self._order], np.arange(len(numbers)))

    def reduce(self, values: Doubles, function: np.ufunc = np.add) -> Doubles:
        reduced: Doubles = function.reduceat(values[:, self._order], self._starts, axis=1)
        return reduced

    def in_quadrature(self, errors: Doubles, causes: "Grouping") -> Doubles:
        """The variance of each group's sum, where errors with one cause add up and different causes are independent."""
        pairs = self.numbers * len(causes.labels) + causes.numbers
        order = np.argsort(pairs, kind="stable")
        _, starts = np.unique(pairs[order], return_index=True)
        shared = np.add.reduceat(errors[:, order], starts, axis=1)
        _, group_starts = np.unique(self.numbers[order[starts]], return_index=True)
        variance: Doubles = np.add.reduceat(shared**2, group_starts, axis=1)
        return variance


@dataclass(frozen=True)
class Tally:
    """Arrays of periods by streams. `sums` has the fields of `gaps.TALLY`."""

    streams: list[GasSeries]
    instruments: list[str | None]
    sums: Sums
    measured_mol: Doubles
    estimated_mol: Doubles
    silent_s: Doubles
    gap_relative_uncertainty: float

    @functools.cached_property
    def _causes(self) -> list[Grouping]:
        points, gases = (
            [stream.point for stream in self.streams],
            [stream.gas for stream in self.streams],
        )
        backgrounds = list(zip(self.instruments, gases, strict=True))
        return [
            Grouping(points),
            Grouping(gases),
            Grouping(self.instruments),
            Grouping(backgrounds),
        ]

    def variances(self, weights: Doubles, groups: Grouping) -> dict[str, Doubles]:
        """By cause, for each group's sum of moles times `weights`."""
        sums, (points, gases, instruments, backgrounds) = self.sums, self._causes
        scatter = groups.in_quadrature(weights * np.sqrt(sums["estimate_mol2"]), points)
        bias = groups.in_quadrature(
            weights * self.estimated_mol * self.gap_relative_uncertainty, points
        )
        return {
            "noise": groups.reduce(weights**2 * sums["noise_mol2"]),
            # As if one background served throughout. Renewing it makes the true error smaller, never larger.
            "background": groups.in_quadrature(weights * sums["background_mol"], backgrounds),
            "reference": groups.in_quadrature(weights * sums["reference_mol"], gases),
            "path": groups.in_quadrature(weights * sums["path_mol"], instruments),
            "flow": groups.in_quadrature(weights * sums["flow_error_mol"], points),
            "estimate": scatter + bias,
        }


@dataclass(frozen=True)
class Ledger:
    gateway: Gateway
    connection: AsyncConnection
    rules: Rules
    streams: list[GasSeries]  # those of the gases asked for
    now: datetime
    recomputing: bool

    async def tally(self, windows: Windows, periods: Sequence[Range]) -> Tally:
        """What each stream gave in each period, while within its windows. The periods must not overlap."""
        streams = list(windows)
        sums = np.zeros((len(periods), len(streams)), gaps.TALLY)
        silent_s = np.zeros(sums.shape)
        sharing: dict[Range, list[int]] = {}
        for column, stream in enumerate(streams):
            for window in windows[stream]:
                sharing.setdefault(window, []).append(column)
        for (low, high), columns in sharing.items():
            members = [streams[column] for column in columns]
            clipped = [(max(start, low), min(end, high)) for start, end in periods]
            silent_s[:, columns] += self._silent_s(members, clipped)
            step = max(_MAX_CELLS_AT_ONCE // len(members), 1)
            for row in range(0, len(periods), step):
                part = await gaps.tally(
                    self.connection,
                    self.gateway.calendar,
                    members,
                    clipped[row : row + step],
                    self.rules.gaps,
                )
                for name in gaps.TALLY.names or ():
                    combine = np.bitwise_or if name == "marks" else np.add
                    sums[name][row : row + step, columns] = combine(
                        sums[name][row : row + step, columns], part[name]
                    )
        kept, of_limit = self._non_detect_weights(streams, sums["detected_s"].sum(axis=0) > 0)
        measured, estimated = (
            sums[f"{part}detected_mol"]
            + kept * sums[f"{part}undetected_mol"]
            + of_limit * sums[f"{part}limit_mol"]
            for part in ("", "filled_")
        )
        points = self.gateway.points
        instruments = [points[s.point].instrument if s.point in points else None for s in streams]
        floor = self.gateway.site.accounting.gap_relative_uncertainty
        return Tally(streams, instruments, sums, measured, estimated, silent_s, floor)

    def _silent_s(self, streams: Sequence[GasSeries], periods: Sequence[Range]) -> Doubles:
        since_us = np.array(
            [microseconds(s.last if self.is_silent(s) else self.now) for s in streams]
        )
        bounds = [(microseconds(start), microseconds(min(end, self.now))) for start, end in periods]
        bounds_us = np.reshape(bounds, (-1, 2))
        silent_s: Doubles = (
            np.maximum(bounds_us[:, 1:] - np.maximum(bounds_us[:, :1], since_us), 0) / 1e6
        )
        return silent_s

    def is_silent(self, stream: GasSeries) -> bool:
        point = self.gateway.points.get(stream.point)
        overdue = (
            self.now - stream.last
        ).total_seconds() > self.gateway.site.accounting.silent_after_s
        return overdue and stream.current and point is not None and point.active

    def _non_detect_weights(
        self, streams: Sequence[GasSeries], detected: Sequence[bool]
    ) -> tuple[float, Doubles | float]:
        """What a non-detect counts as: shares of its own value and of its detection limit."""
        if self.rules.non_detects != "subpart_i":
            return {"as_measured": (1.0, 0.0), "zero": (0.0, 0.0), "half_limit": (0.0, 0.5)}[
                self.rules.non_detects
            ]
        always = self.gateway.gases.expected
        return 0.0, np.array(
            [0.5 * (seen or s.gas in always) for s, seen in zip(streams, detected, strict=True)]
        )


@contextlib.asynccontextmanager
async def open_ledger(
    gateway: Gateway, query: RulesQuery, points: Sequence[str] = ()
) -> AsyncIterator[Ledger]:
    """If `points` are given, the ledger holds those alone."""
    if query.end < query.start:
        raise InputError(
            f"end = {query.end.isoformat()} is before start = {query.start.isoformat()}"
        )
    site = gateway.site.accounting
    rules = Rules(
        start=query.start,
        end=query.end,
        gwp_set=query.gwp_set or site.gwp_set,
        gwp_overrides=gateway.gases.gwp_overrides,
        gaps=query.gaps or site.gaps,
        non_detects=query.non_detects or site.non_detects,
    )
    gases = set(map(gas_name, query.gas))
    async with gateway.query_slots:
        recomputing = await rollups.seal(gateway.engine, gateway.calendar, list(points) or None)
        async with gateway.engine.connect() as connection:
            await connection.execution_options(isolation_level="REPEATABLE READ")
            streams = [
                s for s in await load_streams(connection, points) if not gases or s.gas in gases
            ]
            yield Ledger(gateway, connection, rules, streams, gateway.clock.now(), recomputing)
