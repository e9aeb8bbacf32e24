"""Where and when a closed period's gas has moved, to tell a cause from what merely happened."""

from collections.abc import Collection, Iterable
from datetime import datetime
from typing import NamedTuple

from fabtir.text.zones import Zone
from fabtir_gateway.periods.evidence import Evidence, SeriesEvidence
from fabtir_gateway.periods.statement import differs

_MAX_NAMED = 4


class Move(NamedTuple):
    """A month in which the amount of one gas at one point is not what it was."""

    point: str
    gas: str
    start: datetime
    end: datetime
    month: int  # its place in the period
    only_estimated: bool


class Moves:
    """The moves between a filing's evidence and the present, and which of them have a cause."""

    def __init__(self, filed: Evidence, present: Evidence, zone: Zone) -> None:
        self.filed = {(each.point, each.gas): each for each in filed.series}
        self.present = {(each.point, each.gas): each for each in present.series}
        self.explained: set[Move] = set()
        self.by_point: dict[str, list[Move]] = {}
        self._zone = zone
        for key in self.filed | self.present:
            for month, (start, end) in enumerate(present.months):
                old_measured, old_estimated = _amounts(self.filed.get(key), month)
                new_measured, new_estimated = _amounts(self.present.get(key), month)
                in_measured = differs(old_measured, new_measured)
                if in_measured or differs(old_estimated, new_estimated):
                    move = Move(*key, start, end, month, only_estimated=not in_measured)
                    self.by_point.setdefault(move.point, []).append(move)

    @property
    def unexplained(self) -> list[Move]:
        moves = (move for own in self.by_point.values() for move in own)
        return [move for move in moves if move not in self.explained]

    def claim(
        self, points: Collection[str], start: datetime, end: datetime, gas: str | None = None
    ) -> set[str]:
        """Put the moves in this time down to one cause. Gives the points that have any."""
        claimed = [
            move
            for point in points
            for move in self.by_point.get(point, ())
            if move.start < end and move.end > start and gas in (None, move.gas)
        ]
        self.explained.update(claimed)
        return {move.point for move in claimed}

    def time(self, time: datetime) -> str:
        return f"{time.astimezone(self._zone):%Y-%m-%d %H:%M}"

    def during(self, start: datetime, end: datetime) -> str:
        return f"from {self.time(start)} to {self.time(end)}"


def listed(names: Iterable[str], separator: str = ", ") -> str:
    """A few of the names, and the number of the others."""
    distinct = sorted(set(names))
    others = len(distinct) - _MAX_NAMED
    return separator.join(distinct[:_MAX_NAMED]) + (f" and {others} more" if others > 0 else "")


def _amounts(series: SeriesEvidence | None, month: int) -> tuple[float, float]:
    return (series.measured_mol[month], series.estimated_mol[month]) if series else (0, 0)
