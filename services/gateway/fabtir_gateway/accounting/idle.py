"""The time in which a correction says that a point's source did not run.

Whatever of it was not measured counts as zero: it is no gap, and so is neither estimated nor
unaccounted for. Whatever was measured stays so.
"""

import functools
import itertools
from collections.abc import Mapping, Sequence
from datetime import datetime

import numpy as np

from fabtir.api.corrections import Correction
from fabtir_gateway.accounting.sums import Doubles, GasSeries, Range, Sums, microseconds
from fabtir_gateway.storage.marks import Mark
from fabtir_gateway.storage.terms import ROUNDING_S


def idle_s(all_series: Sequence[GasSeries], start_us: Doubles, end_us: Doubles) -> Doubles:
    """The idle seconds between two times. Both broadcast to an array of ranges by series."""
    start_us, end_us = np.broadcast_arrays(start_us, np.maximum(start_us, end_us))
    seconds = np.zeros((len(start_us), len(all_series)))
    start_us = np.broadcast_to(start_us, seconds.shape)
    end_us = np.broadcast_to(end_us, seconds.shape)
    columns_of: dict[tuple[Range, ...], list[int]] = {}
    for column, series in enumerate(all_series):
        if series.idle:
            columns_of.setdefault(series.idle, []).append(column)
    for idle, columns in columns_of.items():
        edges_us, so_far_us = _so_far(idle)
        by_start_us = np.interp(start_us[:, columns], edges_us, so_far_us)
        by_end_us = np.interp(end_us[:, columns], edges_us, so_far_us)
        seconds[:, columns] = (by_end_us - by_start_us) / 1e6
    return seconds


@functools.lru_cache(maxsize=4096)
def _so_far(idle: tuple[Range, ...]) -> tuple[Doubles, Doubles]:
    """The ranges' edges, and the idle time by each. It rises in a range, and else stands still."""
    edges_us = np.array([microseconds(edge) for edges in idle for edge in edges])
    rises_us = np.diff(edges_us, prepend=edges_us[0])
    rises_us[::2] = 0
    return edges_us, np.cumsum(rises_us)


def marking(corrections: Sequence[Correction]) -> dict[str, list[tuple[float, float]]]:
    """By point, the ranges that `add_to` marks, in microseconds."""
    by_point: dict[str, list[tuple[float, float]]] = {}
    for each in corrections:
        if each.kind in ("idle", "withdraw"):
            times_us = (microseconds(each.start), microseconds(each.end))
            by_point.setdefault(each.point, []).append(times_us)
    return by_point


def add_to(
    sums: Sums,
    columns: list[int],
    members: Sequence[GasSeries],
    periods: Sequence[Range],
    marking_us: Mapping[str, list[tuple[float, float]]],
    now: datetime,
) -> None:
    """Add the members' idle time so far to their columns of a tally, and mark it as corrected.

    The time of a withdrawal is marked too, since it has no reading left to carry the mark.
    """
    places_of: dict[str, list[int]] = {}
    for column, series in zip(columns, members, strict=True):
        places_of.setdefault(series.point, []).append(column)
    marked = [(point, *times) for point in places_of for times in marking_us.get(point, ())]
    if not marked and not any(series.idle for series in members):
        return
    start_us = np.array([microseconds(start) for start, _ in periods])
    end_us = np.array([microseconds(end) for _, end in periods])
    until_us = np.array([microseconds(max(now, series.last)) for series in members])
    so_far_us = np.minimum(end_us[:, np.newaxis], until_us)
    sums["idle_s"][:, columns] += idle_s(members, start_us[:, np.newaxis], so_far_us)
    from_us = np.maximum.outer(start_us, [start for _, start, _ in marked])
    to_us = np.minimum.outer(end_us, [end for _, _, end in marked])
    rows_of: dict[str, set[int]] = {}  # by point
    for row, number in np.argwhere(from_us < to_us).tolist():
        rows_of.setdefault(marked[number][0], set()).add(row)
    cells = [
        cell
        for point, rows in rows_of.items()
        for cell in itertools.product(rows, places_of[point])
    ]
    if cells:
        sums["marks"][tuple(zip(*cells, strict=True))] |= Mark.CORRECTED.value


def leave_out_the_measured(sums: Sums) -> None:
    """End a tally's idle time, once `add_to` has had all its windows."""
    unmeasured_s = sums["idle_s"] - sums["measured_idle_s"]
    sums["idle_s"] = np.where(unmeasured_s > ROUNDING_S, unmeasured_s, 0.0)
