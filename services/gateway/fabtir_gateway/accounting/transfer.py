"""The estimate of what passed a point while it was out, from what its sources measured.

    mol = direct + transmission × treated + remainder × seconds

*Direct* gas has no working abatement between its source and the point, and all of it arrives.
*Treated* gas has. The transmission and the remainder are those of the outage's baseline. See
docs/totals.md, "Outages".
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fabtir_gateway.accounting.gaps import TALLY, TALLY_ADDITIVE, rate_variance, ratio
from fabtir_gateway.accounting.sums import (
    OFFSETS,
    SYSTEMATIC,
    Doubles,
    GasSeries,
    Range,
    microseconds,
)
from fabtir_gateway.accounting.tally import Tally

Flags = NDArray[np.bool_]

# The relative error of gas that passes a unit unwatched: by its transmission, which goes with the
# recipe, or whole while it is down. It is that of a share which may be anything from 0 to 1.
_UNIT_ERROR = 0.3
_UNKNOWN_TRANSMISSION_ERROR = 0.5  # where the baseline had none of the gas going in
_NEGLIGIBLE_REMAINDER = 0.1  # of the point's mass; two flow meters differ by about this
_SHARED_ERRORS = (*SYSTEMATIC, *OFFSETS)


class Ducts(NamedTuple):
    """How some sources lead to a point's series. Each array runs over the sources."""

    fed: NDArray[np.intp]  # the number of the series that it feeds; each has a source, in order
    has_unit: Flags  # whether an abatement unit lies between the two

    def gather(self, values: Doubles, function: np.ufunc = np.add) -> Doubles:
        """Values by source, on the last axis, as values by the series that they feed."""
        _, starts = np.unique(self.fed, return_index=True)
        gathered: Doubles = function.reduceat(values, starts, axis=-1)
        return gathered


class Upstream(NamedTuple):
    """What the sources gave in some ranges. Each array is ranges by sources."""

    ducts: Ducts
    ranges: Sequence[Range]
    tally: Tally
    is_down: Flags

    @property
    def is_treated(self) -> Flags:
        return self.ducts.has_unit & ~self.is_down

    @property
    def accounted_s(self) -> Doubles:
        """The time for which a source has a figure, measured, estimated or idle."""
        sums = self.tally.sums
        accounted_s: Doubles = sums["measured_s"] + sums["filled_s"] + sums["idle_s"]
        return accounted_s


class Transfer(NamedTuple):
    """How a point's series stood to their sources in one baseline."""

    # By series.
    transmission: Doubles
    transmission_error: Doubles
    remainder_mol_per_s: Doubles
    error_mol_per_s: Doubles
    is_blind: Flags  # the outage is too long for the remainder, which matters, to be estimated
    shared_errors_per_s: Doubles  # the remainder's, with a row for each of `_SHARED_ERRORS`
    marks: NDArray[np.int64]
    # By source, for each second in which it has no figure itself.
    held_mol_per_s: Doubles
    unaccounted_share: Doubles


def learn(
    own: Tally, upstream: Upstream, *, in_baseline: Flags, in_outage: Flags, is_long: bool
) -> Transfer:
    """Compare a point with its sources over the ranges `in_baseline`. `own` has the same ranges."""
    ducts = upstream.ducts
    sums = {name: own.sums[name][in_baseline].sum(axis=0) for name in TALLY_ADDITIVE}
    baseline_s = sums["measured_s"] + sums["filled_s"]
    own_rate = ratio(own.mol[in_baseline].sum(axis=0), baseline_s)

    # A source that only the outage has seen is taken to have given as much in the baseline.
    is_new = upstream.accounted_s[in_baseline].sum(axis=0) == 0
    chosen = np.where(is_new, in_outage[:, np.newaxis], in_baseline[:, np.newaxis])
    source_s = np.where(is_new, (chosen * upstream.accounted_s).sum(axis=0), baseline_s[ducts.fed])
    mol = chosen * upstream.tally.mol
    direct_rates = ratio((mol * ~upstream.is_treated).sum(axis=0), source_s)
    treated_rates = ratio((mol * upstream.is_treated).sum(axis=0), source_s)
    treated_rate = ducts.gather(treated_rates)
    detected_s = (chosen * upstream.is_treated * upstream.tally.sums["detected_s"]).sum(axis=0)

    beyond_direct = own_rate - ducts.gather(direct_rates)
    is_known = (ducts.gather(detected_s) > 0) & (treated_rate > 0)
    transmission = np.where(is_known, np.clip(ratio(beyond_direct, treated_rate), 0, 1), 0)
    unexplained = beyond_direct - transmission * treated_rate
    # A point that reads less than its sources takes nothing from them, but leaves as much in doubt.
    remainder = np.maximum(unexplained, 0)
    shortfall = np.maximum(-unexplained, 0)

    is_real = sums["detected_mol"] > np.abs(sums["undetected_mol"]) + sums["limit_mol"]
    is_blind = is_long & is_real & (remainder > _NEGLIGIBLE_REMAINDER * own_rate)
    remainder[is_blind] = 0
    remainder_share = np.clip(ratio(remainder, own_rate), 0, 1)
    own_errors = np.array([ratio(sums[name], sums["measured_s"]) for name in _SHARED_ERRORS])

    arriving = np.maximum(direct_rates + transmission[ducts.fed] * treated_rates, 0)
    arriving_share = ratio(arriving, ducts.gather(arriving)[ducts.fed])
    return Transfer(
        transmission=transmission,
        transmission_error=np.where(
            is_known, _UNIT_ERROR * transmission, _UNKNOWN_TRANSMISSION_ERROR
        ),
        remainder_mol_per_s=remainder,
        error_mol_per_s=remainder_share * np.sqrt(rate_variance(sums)) + shortfall,
        is_blind=is_blind,
        shared_errors_per_s=remainder_share * own_errors,
        marks=np.bitwise_or.reduce(own.sums["marks"][in_baseline], axis=0),
        held_mol_per_s=arriving * (not is_long),
        unaccounted_share=arriving_share * is_long,
    )


class Estimates:
    """The estimates for some series of one point, as they are added up: periods by series."""

    def __init__(self, period_count: int, all_series: Sequence[GasSeries]) -> None:
        self._first_us = np.array([microseconds(series.first) for series in all_series])
        self._last_us = np.array([microseconds(series.last) for series in all_series])
        self._sums = np.zeros((period_count, len(all_series)), TALLY)
        self._error_mol = np.zeros(self._sums.shape)

    def add(self, rows: NDArray[np.intp], upstream: Upstream, each: Sequence[Transfer]) -> None:
        """Estimate the ranges of `upstream`. Each has its period in `rows`, and its transfer."""
        by = Transfer._make(np.array(values) for values in zip(*each, strict=True))
        ducts = upstream.ducts
        sources = upstream.tally
        start_us, end_us = np.array([[*map(microseconds, part)] for part in upstream.ranges]).T
        start_us, end_us = start_us[:, np.newaxis], end_us[:, np.newaxis]
        seconds = (end_us - start_us) / 1e6
        early_s = np.maximum(np.minimum(end_us, self._first_us) - start_us, 0) / 1e6
        late_s = np.maximum(end_us - np.maximum(start_us, self._last_us), 0) / 1e6

        passing = np.where(upstream.is_treated, by.transmission[:, ducts.fed], 1.0)
        unmeasured_s = sources.sums["gap_s"] + sources.silent_s
        missing_s = np.maximum(unmeasured_s - sources.sums["filled_s"], 0)
        held_mol = ducts.gather(by.held_mol_per_s * missing_s)
        mol = ducts.gather(passing * sources.mol) + by.remainder_mol_per_s * seconds + held_mol
        lost_s = np.where(by.is_blind, seconds, ducts.gather(by.unaccounted_share * missing_s))
        parts = {
            "filled_detected_mol": mol,  # the sources' non-detects have been counted by the rule
            "filled_s": seconds - lost_s,
            "upstream_s": seconds * np.ones(mol.shape),
            "gap_s": early_s,
            # The tally has all of a gap that it left unfilled as unaccounted for.
            "unaccounted_s": lost_s - (seconds - early_s - late_s),
            "noise_mol2": ducts.gather(passing**2 * sources.sums["noise_mol2"]),
            "extrapolated_mol": ducts.gather(passing * sources.sums["extrapolated_mol"]),
        }
        for number, name in enumerate(_SHARED_ERRORS):
            of_remainder = by.shared_errors_per_s[:, number] * seconds
            parts[name] = ducts.gather(passing * sources.sums[name]) + of_remainder
        for name, values in parts.items():
            np.add.at(self._sums[name], rows, values)
        marks = ducts.gather(sources.sums["marks"], np.bitwise_or).astype(np.int64)
        np.bitwise_or.at(self._sums["marks"], rows, marks | by.marks)

        # These rest on one baseline or one mean, so they are added as they stand.
        unit_error = np.where(upstream.is_down, _UNIT_ERROR, by.transmission_error[:, ducts.fed])
        of_sources = passing * np.sqrt(sources.sums["estimate_mol2"])
        of_sources += ducts.has_unit * unit_error * np.abs(sources.mol)
        error_mol = ducts.gather(of_sources) + by.error_mol_per_s * seconds + held_mol
        np.add.at(self._error_mol, rows, error_mol)

    def put_in(self, tally: Tally, columns: list[int]) -> None:
        """Add the estimates to these columns of a tally."""
        self._sums["estimate_mol2"] = self._error_mol**2
        for name in TALLY_ADDITIVE:
            tally.sums[name][:, columns] += self._sums[name]
        tally.sums["marks"][:, columns] |= self._sums["marks"]
        tally.estimated_mol[:, columns] += self._sums["filled_detected_mol"]
        unaccounted_s = tally.sums["unaccounted_s"]
        unaccounted_s[unaccounted_s < 1e-3] = 0  # what rounding leaves of a gap that is filled
