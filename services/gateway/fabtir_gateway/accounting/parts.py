"""Tallying claims by the rules of their time.

A claim is cut only where a rule that bears on its gas changes. Each part is then a column of the
tally, so one series may have several.
"""

import dataclasses
from collections import defaultdict
from collections.abc import Awaitable, Callable, Hashable, Iterator, Mapping, Sequence
from datetime import datetime
from typing import NamedTuple

import numpy as np

from fabtir_gateway.accounting.boundary import Windows
from fabtir_gateway.accounting.claims import Claim
from fabtir_gateway.accounting.ledger import Ledger
from fabtir_gateway.accounting.sums import Range
from fabtir_gateway.accounting.tally import Part, Tally, counted_mol
from fabtir_gateway.gases import Weight
from fabtir_gateway.history.timeline import Timeline

Tallier = Callable[[Ledger, Windows, Sequence[Range]], Awaitable[Tally]]


class _Rules(NamedTuple):
    """All that a time's rules say of one gas."""

    weight: Weight
    counting: Hashable  # equal wherever readings become the same moles and seconds


class _Batch(NamedTuple):
    """Series that can be tallied together, and the part that each of them is."""

    ledger: Ledger
    windows: Windows
    parts: list[Part]


async def tally(
    ledger: Ledger,
    claims: Mapping[Claim, list[Range]],
    periods: Sequence[Range],
    tallier: Tallier = Ledger.tally,
) -> Tally:
    """What each part of each claim gave in each period. A gas with no molar mass has no part."""
    batches = _batches(ledger, claims)
    tallies = []
    for batch in batches or [_Batch(ledger, {}, [])]:
        plain = await tallier(batch.ledger, batch.windows, periods)
        tallies.append(dataclasses.replace(plain, parts=batch.parts))
    if len(batches) > 1 and any(each.ledger.rules.non_detects == "subpart_i" for each in batches):
        tallies = list(_with_all_detections(batches, tallies))
    return side_by_side(tallies)


def side_by_side(tallies: Sequence[Tally]) -> Tally:
    """Join tallies of the same periods."""
    if len(tallies) == 1:
        return tallies[0]
    uncertainties = [
        np.broadcast_to(each.gap_relative_uncertainty, len(each.all_series)) for each in tallies
    ]
    return Tally(
        all_series=[series for each in tallies for series in each.all_series],
        instruments=[instrument for each in tallies for instrument in each.instruments],
        sums=np.hstack([each.sums for each in tallies]),
        measured_mol=np.hstack([each.measured_mol for each in tallies]),
        estimated_mol=np.hstack([each.estimated_mol for each in tallies]),
        silent_s=np.hstack([each.silent_s for each in tallies]),
        gap_relative_uncertainty=np.hstack(uncertainties),
        parts=[part for each in tallies for part in each.parts],
    )


def _batches(ledger: Ledger, claims: Mapping[Claim, list[Range]]) -> list[_Batch]:
    """Cut the claims into parts. A batch has one way of counting, and no series twice."""
    ledgers = {start: ledger.as_of(start) for start in ledger.history.rules.starts}
    counter_of = {_counting(each): each for each in ledgers.values()}
    by_gas = {gas: _rules_of(gas, ledgers) for gas in {claim.series.gas for claim in claims}}
    batches: dict[Hashable, _Batch] = {}
    turns: dict[Hashable, int] = defaultdict(int)
    for claim, windows in claims.items():
        series = claim.series
        for rules, own_windows in _cut(windows, by_gas[series.gas]).items():
            if not rules.weight.kg_per_mol:
                continue
            turn = turns[series.point, series.gas, rules.counting]
            turns[series.point, series.gas, rules.counting] += 1
            if (rules.counting, turn) not in batches:
                batches[rules.counting, turn] = _Batch(counter_of[rules.counting], {}, [])
            batch = batches[rules.counting, turn]
            batch.windows[series] = own_windows
            batch.parts.append(Part(claim, rules.weight))
    return list(batches.values())


def _rules_of(gas: str, ledgers: Mapping[datetime, Ledger]) -> Timeline[_Rules]:
    def rules_from(start: datetime) -> _Rules:
        ledger = ledgers[start]
        return _Rules(ledger.gases.weight(gas, ledger.rules.gwp_set), _counting(ledger))

    return Timeline.of(rules_from, ledgers)


def _counting(ledger: Ledger) -> Hashable:
    rules = ledger.accounting
    return (
        rules.gaps,
        rules.max_gap_days,
        rules.gap_relative_uncertainty,
        rules.silent_after_s,
        rules.non_detects,
        rules.non_detects == "subpart_i" and frozenset(ledger.gases.expected),
    )


def _cut(windows: list[Range], rules: Timeline[_Rules]) -> dict[_Rules, list[Range]]:
    if len(rules.values) == 1:
        return {rules.values[0]: windows}
    cut: dict[_Rules, list[Range]] = {}
    for window in windows:
        for start, end, own_rules in rules.spans(*window):
            cut.setdefault(own_rules, []).append((start, end))
    return cut


def _with_all_detections(batches: Sequence[_Batch], tallies: Sequence[Tally]) -> Iterator[Tally]:
    """Count non-detects again: for Subpart I, a detection in any part of a series is one in all."""
    detected = {
        series
        for each in tallies
        for series, time_s in zip(each.all_series, each.sums["detected_s"].sum(axis=0), strict=True)
        if time_s
    }
    for (ledger, _, _), each in zip(batches, tallies, strict=True):
        measured_mol, estimated_mol = counted_mol(
            each.all_series, each.sums, ledger.rules, ledger.gases, detected
        )
        yield dataclasses.replace(each, measured_mol=measured_mol, estimated_mol=estimated_mol)
