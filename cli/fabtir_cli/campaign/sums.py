"""The sums that the server's totals are made of, from readings in memory.

`_rates` states in NumPy what `fabtir_gateway.storage.terms` states in SQL, and a test holds the two
together. From a `Tally` on, the code is the server's.
"""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fabtir.timing.rhythm import SECOND_US, from_micros, micros
from fabtir_cli.campaign.plan import Campaign
from fabtir_cli.campaign.readings import Readings, Series, has_mark
from fabtir_gateway.accounting import gaps
from fabtir_gateway.accounting.sums import Doubles, GasSeries, Range, Sums
from fabtir_gateway.accounting.tally import Tally, counted_mol
from fabtir_gateway.calendar import Calendar, CalendarUnit
from fabtir_gateway.gases import Gases
from fabtir_gateway.storage.marks import Mark
from fabtir_gateway.storage.terms import AMOUNTS

_LONGEST_GAP_S = 900.0
_LEAST_MISSED_SCANS = 3  # so that slow scans may have gaps too
_LOCAL_UNITS: tuple[CalendarUnit, ...] = ("hour", "day")


def stretches(readings: Readings, longest_gap_s: float | None) -> list[Range]:
    """The times in which the analyser ran. Gaps in them are estimated, and pauses between are not.

    By default a gap is a pause if it is longer than 15 minutes, or than all that was measured.
    """
    starts_us, ends_us = readings.intervals_us().T
    if longest_gap_s is None:
        lengths_s = (ends_us - starts_us) / SECOND_US
        few_scans_s = _LEAST_MISSED_SCANS * float(np.median(lengths_s))
        longest_gap_s = min(max(_LONGEST_GAP_S, few_scans_s), lengths_s.sum())
    breaks = np.flatnonzero(starts_us[1:] - ends_us[:-1] > longest_gap_s * SECOND_US)
    firsts = starts_us[[0, *(breaks + 1)]]
    lasts = ends_us[[*breaks, -1]]
    return [(from_micros(int(a)), from_micros(int(b))) for a, b in zip(firsts, lasts, strict=True)]


class _Gap(NamedTuple):
    start_us: float
    end_us: float
    basis: Range  # whose mean rate it takes


class _GasSums:
    """One gas at one place, ready to be summed over any period."""

    def __init__(
        self, campaign: Campaign, readings: Readings, gas: str, running: Sequence[Range]
    ) -> None:
        self._series = series = readings.by_gas[gas]
        self._starts_us = series["start_us"].copy()
        self._ends_us = series["end_us"].copy()
        self._flow_uncertainty = readings.flow_relative_uncertainty
        self._rule = campaign.accounting.gaps
        self._calendar = Calendar(campaign.timezone)
        self._whole = (from_micros(int(self._starts_us[0])), from_micros(int(self._ends_us[-1])))
        self._means = {self._whole: self._measured(self._whole)}
        is_measured = bool(self._means[self._whole]["measured_s"])
        self.identity = GasSeries(readings.place, gas, *self._whole, is_measured, current=True)
        self._gaps = [gap for stretch in running for gap in self._gaps_in(stretch)]
        self._gap_starts_us = np.array([gap.start_us for gap in self._gaps])
        self._gap_ends_us = np.array([gap.end_us for gap in self._gaps])

    def over(self, period: Range) -> Sums:
        """What was measured and what is estimated, with the fields of `gaps.TALLY`."""
        sums = self._measured(period)
        gaps_s = _overlap_s(self._gap_starts_us, self._gap_ends_us, period)
        sums["gap_s"] = gaps_s.sum()
        by_basis: Counter[Range] = Counter()
        for index in np.flatnonzero(gaps_s).tolist():
            by_basis[self._gaps[index].basis] += gaps_s[index]
        for basis, seconds in by_basis.items():
            if basis not in self._means:
                self._means[basis] = self._measured(basis)
            mean = self._means[basis]
            if self._rule != "none" and mean["measured_s"]:
                sums["filled_s"] += seconds
                sums["filled_s2"] += seconds**2
                sums["marks"] |= mean["marks"]
                for amount in AMOUNTS:
                    sums[f"filled_{amount}"] += seconds * mean[amount] / mean["measured_s"]
        sums["estimate_mol2"] = gaps.add_uncertainty(sums, self._means[self._whole])
        return sums

    def _measured(self, period: Range) -> Sums:
        first = np.searchsorted(self._ends_us, micros(period[0]), side="right")
        last = np.searchsorted(self._starts_us, micros(period[1]))
        part = self._series[first:last]
        seconds = _overlap_s(part["start_us"], part["end_us"], period)
        sums = np.zeros(1, gaps.TALLY)
        for name, rate in _rates(part, self._flow_uncertainty).items():
            sums[name] = np.nansum(rate * seconds)
        marks = part["marks"][~has_mark(part, Mark.INVALID)]
        sums["marks"] = np.bitwise_or.reduce(marks.astype(np.int64))
        return sums

    def _gaps_in(self, stretch: Range) -> list[_Gap]:
        first_us, last_us = map(micros, stretch)
        inside = (self._starts_us >= first_us) & (self._ends_us <= last_us)
        counted = inside & _is_counted(self._series)
        opens_us = np.append(max(first_us, self._starts_us[0]), self._ends_us[counted])
        closes_us = np.append(self._starts_us[counted], min(last_us, self._ends_us[-1]))
        is_gap = closes_us > opens_us
        edges_us = zip(opens_us[is_gap], closes_us[is_gap], strict=True)
        return [_Gap(start, end, self._basis(int(start), int(end))) for start, end in edges_us]

    def _basis(self, start_us: int, end_us: int) -> Range:
        """The hour, or else the day, that holds the gap; failing that, the whole campaign."""
        if self._rule == "local_mean":
            for unit in _LOCAL_UNITS:
                opens = self._calendar.floor(unit, from_micros(start_us))
                closes = self._calendar.next(unit, opens)
                if micros(opens) < start_us and end_us < micros(closes):
                    return opens, closes
        return self._whole


class Books:
    """A campaign's readings, which give a `Tally` of any periods as the server's ledger does.

    Attributes:
        running: The `stretches` of each place.
        without_mass: The gases that have no molar mass, or no reading that counts.
    """

    def __init__(self, campaign: Campaign, places: Sequence[Readings]) -> None:
        self.rules = campaign.accounting
        self.gases = Gases(self.rules)
        self.running = {each.place: stretches(each, campaign.longest_gap_s) for each in places}
        self.without_mass: list[GasSeries] = []
        self._columns: list[_GasSums] = []
        for readings in places:
            for gas in readings.by_gas:
                column = _GasSums(campaign, readings, gas, self.running[readings.place])
                if column.identity.measured and self.gases.molar_mass_g_per_mol(gas):
                    self._columns.append(column)
                else:
                    self.without_mass.append(column.identity)

    def tally(self, places: Sequence[str], periods: Sequence[Range]) -> Tally:
        """What each gas at these places gave in each period."""
        columns = [column for column in self._columns if column.identity.point in places]
        all_series = [column.identity for column in columns]
        sums = np.zeros((len(periods), len(columns)), gaps.TALLY)
        for row, period in enumerate(periods):
            for number, column in enumerate(columns):
                sums[row, number] = column.over(period)[0]
        measured_mol, estimated_mol = counted_mol(all_series, sums, self.rules, self.gases)
        return Tally(
            all_series=all_series,
            instruments=[series.point for series in all_series],
            sums=sums,
            measured_mol=measured_mol,
            estimated_mol=estimated_mol,
            silent_s=np.zeros(sums.shape),
            gap_relative_uncertainty=self.rules.gap_relative_uncertainty,
        )


def _overlap_s(starts_us: Doubles, ends_us: Doubles, period: Range) -> Doubles:
    inside_us = np.minimum(ends_us, micros(period[1])) - np.maximum(starts_us, micros(period[0]))
    seconds: Doubles = np.maximum(inside_us, 0) / SECOND_US
    return seconds


def _is_counted(series: Series) -> NDArray[np.bool_]:
    counted: NDArray[np.bool_] = ~has_mark(series, Mark.INVALID) & ~np.isnan(series["mol_per_s"])
    return counted


def _rates(series: Series, flow_relative_uncertainty: float) -> dict[str, Doubles]:
    """What each reading adds to each sum in a second. NaN adds nothing."""
    ppm = series["ppm"]
    limit_ppm = series["detection_limit_ppm"]
    counted = _is_counted(series)
    detected = np.where(np.isnan(limit_ppm), ~has_mark(series, Mark.NO_LIMIT), ppm >= limit_ppm)
    detected |= has_mark(series, Mark.SATURATED)
    mol_per_s = np.where(counted, series["mol_per_s"], 0.0)
    per_ppm = 1e-6 * mol_per_s
    background_ppm = np.nan_to_num(series["background_sigma_ppm"])
    own_ppm2 = np.maximum(series["sigma_ppm"] ** 2 - background_ppm**2, 0)
    whole_s = (series["end_us"] - series["start_us"]) / SECOND_US
    return {
        "measured_s": 1.0 * counted,
        "suspect_s": 1.0 * (counted & has_mark(series, Mark.SUSPECT)),
        "invalid_s": 1.0 * has_mark(series, Mark.INVALID),
        "detected_s": 1.0 * (counted & detected),
        "flow_mol": mol_per_s,
        "detected_mol": ppm * per_ppm * detected,
        "undetected_mol": ppm * per_ppm * ~detected,
        "limit_mol": limit_ppm * per_ppm * ~detected,
        "noise_mol2": own_ppm2 * per_ppm**2 * whole_s,
        "background_mol": background_ppm * per_ppm,
        "reference_mol": np.sign(ppm) * series["reference_sigma_ppm"] * per_ppm,
        "path_mol": np.sign(ppm) * series["path_sigma_ppm"] * per_ppm,
        "model_mol": series["model_sigma_ppm"] * per_ppm,
        "flow_error_mol": flow_relative_uncertainty * ppm * per_ppm,
        "rate2": (ppm * per_ppm) ** 2,
    }
