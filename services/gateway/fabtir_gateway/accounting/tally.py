"""What some series gave in some periods, and how their amounts and errors add up."""

import functools
import math
from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from fabtir.api.emissions import Rules
from fabtir.site.accounting import Accounting, GwpSet
from fabtir_gateway.accounting.claims import Claim
from fabtir_gateway.accounting.sums import (
    Doubles,
    GasSeries,
    Sums,
)
from fabtir_gateway.gases import Gases, Weight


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


class Part(NamedTuple):
    """A claim, for the time in which one set of rules holds for its gas."""

    claim: Claim
    weight: Weight


@dataclass(frozen=True)
class Tally:
    """What some series gave in some periods. Each array is periods by series."""

    all_series: list[GasSeries]
    instruments: list[str | None]  # of each series
    sums: Sums  # with the fields of `gaps.TALLY`
    measured_mol: Doubles  # these two are by the query's rule for non-detects
    estimated_mol: Doubles
    silent_s: Doubles  # since the latest reading of a series that has fallen silent
    gap_relative_uncertainty: Doubles | float  # one for all series, or one for each
    parts: Sequence[Part] = ()  # what each series stands for, in a tally from `parts.tally`

    def weights(self, gases: Gases, gwp_set: GwpSet) -> tuple[Doubles, Doubles]:
        """Each series' kg a mole and GWP, or NaN: those of its part, or else of these rules."""
        weights = [part.weight for part in self.parts]
        weights = weights or [gases.weight(series.gas, gwp_set) for series in self.all_series]
        kg_per_mol = np.array([weight.kg_per_mol for weight in weights])
        return kg_per_mol, np.array([weight.gwp for weight in weights], dtype=float)

    @property
    def mol(self) -> Doubles:
        """Measured plus estimated."""
        return self.measured_mol + self.estimated_mol

    @property
    def expected_s(self) -> Doubles:
        """The time to be accounted for: measured, in a gap, idle or silent."""
        sums = self.sums
        expected_s: Doubles = sums["measured_s"] + sums["gap_s"] + sums["idle_s"] + self.silent_s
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


def counted_mol(
    all_series: Sequence[GasSeries],
    sums: Sums,
    rules: Rules | Accounting,
    gases: Gases,
    detected_elsewhere: Collection[GasSeries] = (),
) -> tuple[Doubles, Doubles]:
    """The moles that were measured and those that are estimated, by the rule for non-detects."""
    if rules.non_detects == "subpart_i":
        # Half the limit for a gas that is expected, or was detected there in any of the periods.
        detected = sums["detected_s"].sum(axis=0) > 0
        detected |= np.array([series in detected_elsewhere for series in all_series], dtype=bool)
        expected = np.array([series.gas in gases.expected for series in all_series], dtype=bool)
        shares = _NonDetectShares(of_value=0.0, of_limit=np.where(detected | expected, 0.5, 0.0))
    else:
        shares = _FIXED_SHARES[rules.non_detects]
    return _counted_mol(sums, shares, prefix=""), _counted_mol(sums, shares, prefix="filled_")


def _counted_mol(sums: Sums, shares: _NonDetectShares, prefix: str) -> Doubles:
    """The moles that count, of the amounts whose names have this prefix."""
    mol: Doubles = (
        sums[f"{prefix}detected_mol"]
        + shares.of_value * sums[f"{prefix}undetected_mol"]
        + shares.of_limit * sums[f"{prefix}limit_mol"]
    )
    return mol
