"""Idle time that the points upstream contradict.

Idle time counts as zero, and is not filled from upstream. If gas was measured there meanwhile,
something did run, and the total lacks what of it arrived.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fabtir_gateway.accounting import outages, stretches
from fabtir_gateway.accounting.feeders import Feeders
from fabtir_gateway.accounting.ledger import Ledger
from fabtir_gateway.accounting.outage_plans import pause_of
from fabtir_gateway.accounting.sums import GasSeries, Range
from fabtir_gateway.accounting.tally import Grouping, Tally
from fabtir_gateway.gases import is_fluorinated

_SIGMAS = 3
_LEAST_SHARE = 0.01  # of what the point counted, for readings that state no uncertainty


class Doubt(NamedTuple):
    """The mass that a series' sources measured while it was idle and had no readings."""

    series: GasSeries
    upstream_kg: float


async def find(ledger: Ledger, overall: Tally) -> list[Doubt]:
    """The doubts about a total's fluorinated gases. `overall` is its tally, of one period."""
    feeders = Feeders(ledger)
    counted_mol: dict[GasSeries, float] = {}
    idle: dict[GasSeries, list[Range]] = {}
    masses_mol = np.abs(overall.mol[0]).tolist()
    idle_times_s = overall.sums["idle_s"][0].tolist()
    for series, mol, idle_s in zip(overall.all_series, masses_mol, idle_times_s, strict=True):
        counted_mol[series] = counted_mol.get(series, 0.0) + mol
        is_fed = idle_s > 0 and feeders.upstream(series) and feeders.sources(series)
        if is_fed and is_fluorinated(series.gas):
            idle[series] = stretches.common(series.idle, [ledger.time_range])
    wanted = itertools.chain(*idle.values())
    pauses = await outages.find(ledger.connection, list(idle), wanted, pause_of(ledger))

    alike: dict[tuple[str, tuple[Range, ...]], list[GasSeries]] = {}
    for series, ranges in idle.items():
        if unwatched := stretches.common(ranges, pauses[series.point, series.gas]):
            alike.setdefault((series.point, tuple(unwatched)), []).append(series)
    found = []
    for (_, times), members in alike.items():
        upstream_mol = await _measured_upstream(ledger, feeders, members, times)
        for series, mol in zip(members, upstream_mol, strict=True):
            if mol > _LEAST_SHARE * counted_mol[series]:
                found.append(Doubt(series, mol * ledger.gases.kg_per_mol(series.gas)))
    return found


async def _measured_upstream(
    ledger: Ledger, feeders: Feeders, members: Sequence[GasSeries], times: Sequence[Range]
) -> list[float]:
    """For each of a point's series, its sources' moles in these times, or 0 if within noise."""
    windows = {each: own for series in members for each, own in feeders.sources(series).items()}
    sums = (await ledger.tally(windows, times)).sums
    by_gas = Grouping([source.gas for source in windows])

    def added(name: str) -> list[float]:
        by_member: list[float] = by_gas.reduce(sums[name]).sum(axis=0).tolist()
        return by_member

    mol = np.array(added("detected_mol"))
    sigma_mol = np.sqrt(added("noise_mol2")) + np.abs(added("background_mol"))
    clear_mol: list[float] = np.where(mol > _SIGMAS * sigma_mol, mol, 0.0).tolist()
    return clear_mol
