"""From a tally's moles and seconds to the figures of a `Total`."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from fabtir.api.emissions import Total
from fabtir.flow import GAS_CONSTANT_J_PER_MOL_K
from fabtir.site.accounting import Accounting
from fabtir_gateway.accounting.ledger import Ledger
from fabtir_gateway.accounting.sums import Doubles
from fabtir_gateway.accounting.tally import Grouping, Tally
from fabtir_gateway.gases import Gases, is_fluorinated
from fabtir_gateway.storage.marks import Mark, mark_names

_ROUNDING = 1e-12
_NO_CO2E = {name: None for name in Total.model_fields if name.endswith("co2e_kg")}


class Figures(NamedTuple):
    """The total of one group in one period, each given by its number."""

    period: int
    group: int
    fields: dict[str, Any]  # those of a `Total`, to which a row adds its own


def figures_of(ledger: Ledger, tally: Tally, groups: Grouping) -> Iterator[Figures]:
    """The figures of each period and group that had any time to account for.

    The CO2e of a group is `None` if none of its gases has a GWP.
    """
    return weigh(tally, groups, ledger.gases, ledger.accounting)


def weigh(tally: Tally, groups: Grouping, gases: Gases, rules: Accounting) -> Iterator[Figures]:
    """`figures_of` with no database, as a campaign needs it."""
    if not tally.sums.size:
        return
    # One value for each series. A GWP that is not known is NaN.
    shares = np.array([part.claim.share for part in tally.parts] or [1.0])
    is_unabated = np.array([part.claim.unabated for part in tally.parts] or [False])
    whole_kg_per_mol, gwps = tally.weights(gases, rules.gwp_set)
    kg_per_mol = shares * whole_kg_per_mol
    co2e_per_mol = kg_per_mol * np.nan_to_num(gwps)
    present = tally.expected_s > 0  # periods by series

    # Arrays of periods by groups.
    series_count = _series_count(tally, groups)
    variances_kg = tally.variances(kg_per_mol, groups)
    arrays = {
        "volume_m3": _net(groups, tally.mol * shares) * _m3_per_mol(rules),
        **_masses(tally, groups, kg_per_mol, variances_kg),
        **_co2e(tally, groups, co2e_per_mol),
        **_mean_seconds(tally, groups, series_count),
    }
    has_gwp = groups.reduce(np.where(np.isfinite(gwps), present, 0.0)) > 0
    unabated = np.where(present & is_unabated, Mark.UNABATED.value, 0)
    marks = groups.reduce(tally.sums["marks"] | unabated, np.bitwise_or)

    cells = np.nonzero(series_count)
    values = np.array([array[cells] for array in arrays.values()]).T.tolist()
    sigmas_kg = np.sqrt([variance[cells] for variance in variances_kg.values()]).T.tolist()
    for (period, group), own, own_sigmas_kg in zip(
        np.transpose(cells).tolist(), values, sigmas_kg, strict=True
    ):
        fields: dict[str, Any] = dict(zip(arrays, own, strict=True))
        expected_s = fields["measured_s"] + fields["gap_s"] + fields["silent_s"]
        fields["coverage"] = fields["measured_s"] / expected_s if expected_s else 1.0  # all idle
        fields["sigma_parts_kg"] = dict(zip(variances_kg, own_sigmas_kg, strict=True))
        fields["marks"] = mark_names(int(marks[period, group]))
        if not has_gwp[period, group]:
            fields |= _NO_CO2E
        yield Figures(period, group, fields)


def _m3_per_mol(rules: Accounting) -> float:
    """The volume of an ideal gas, at the site's standard conditions."""
    pressure_pa = rules.standard_pressure_kpa * 1000
    return GAS_CONSTANT_J_PER_MOL_K * rules.standard_temperature_k / pressure_pa


def _masses(
    tally: Tally, groups: Grouping, kg_per_mol: Doubles, variances: dict[str, Doubles]
) -> dict[str, Doubles]:
    measured_kg = _net(groups, tally.measured_mol * kg_per_mol)
    estimated_kg = _net(groups, tally.estimated_mol * kg_per_mol)
    return {
        "mass_kg": measured_kg + estimated_kg,
        "measured_kg": measured_kg,
        "estimated_kg": estimated_kg,
        "sigma_kg": _sigma(variances),
    }


def _co2e(tally: Tally, groups: Grouping, co2e_per_mol: Doubles) -> dict[str, Doubles]:
    measured_kg = _net(groups, tally.measured_mol * co2e_per_mol)
    estimated_kg = _net(groups, tally.estimated_mol * co2e_per_mol)
    fluorinated = [is_fluorinated(series.gas) for series in tally.all_series]
    fluorinated_per_mol = np.where(fluorinated, co2e_per_mol, 0.0)
    return {
        "co2e_kg": measured_kg + estimated_kg,
        "measured_co2e_kg": measured_kg,
        "estimated_co2e_kg": estimated_kg,
        "sigma_co2e_kg": _sigma(tally.variances(co2e_per_mol, groups)),
        "fluorinated_co2e_kg": _net(groups, tally.mol * fluorinated_per_mol),
        "estimated_fluorinated_co2e_kg": _net(groups, tally.estimated_mol * fluorinated_per_mol),
        "sigma_fluorinated_co2e_kg": _sigma(tally.variances(fluorinated_per_mol, groups)),
    }


def _net(groups: Grouping, amounts: Doubles) -> Doubles:
    """Each group's sum. Where tools' parts cancel a common duct it is 0, and not its rounding."""
    net = groups.reduce(amounts)
    return np.where(np.abs(net) < _ROUNDING * groups.reduce(np.abs(amounts)), 0.0, net)


def _sigma(variances: dict[str, Doubles]) -> Doubles:
    sigma: Doubles = np.sqrt(sum(variances.values()))
    return sigma


def _mean_seconds(tally: Tally, groups: Grouping, series_count: Doubles) -> dict[str, Doubles]:
    """A group's times. Its series run side by side, so these are their means and not their sums."""
    names = (
        "measured_s",
        "suspect_s",
        "gap_s",
        "invalid_s",
        "unaccounted_s",
        "upstream_s",
        "idle_s",
    )
    seconds = {name: tally.sums[name] for name in names}
    seconds["silent_s"] = tally.silent_s
    divisor = np.maximum(series_count, 1)
    return {name: groups.reduce(values) / divisor for name, values in seconds.items()}


def _series_count(tally: Tally, groups: Grouping) -> Doubles:
    """How many series have time in each period and group. The parts of one count as one."""
    names = [(series.point, series.gas) for series in tally.all_series]
    by_series = Grouping(list(zip(groups.numbers.tolist(), names, strict=True)))
    present = by_series.reduce(tally.expected_s) > 0
    _, firsts = np.unique(by_series.numbers, return_index=True)
    return Grouping(groups.numbers[firsts].tolist()).reduce(present.astype(np.float64))
