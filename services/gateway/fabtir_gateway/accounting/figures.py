"""From a tally's moles and seconds to the figures of a `Total`."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fabtir.api.emissions import Boundary, Total
from fabtir.flow import GAS_CONSTANT_J_PER_MOL_K
from fabtir.site.accounting import Accounting
from fabtir_gateway.accounting.boundary import is_before_abatement
from fabtir_gateway.accounting.ledger import Grouping, Ledger, Tally
from fabtir_gateway.accounting.sums import Doubles
from fabtir_gateway.gases import Gases, is_fluorinated
from fabtir_gateway.storage.marks import Mark, mark_names

_NO_CO2E = {name: None for name in Total.model_fields if name.endswith("co2e_kg")}


class Figures(NamedTuple):
    """The total of one group in one period, each given by its number."""

    period: int
    group: int
    fields: dict[str, Any]  # those of a `Total`, to which a row adds its own


def figures_of(
    ledger: Ledger, tally: Tally, groups: Grouping, counted_at: Boundary
) -> Iterator[Figures]:
    """The figures of each period and group that had any time to account for.

    The CO2e of a group is `None` if none of its gases has a GWP.
    """
    rules = ledger.gateway.site.accounting.model_copy(update={"gwp_set": ledger.rules.gwp_set})
    return weigh(tally, groups, ledger.gateway.gases, rules, _unabated(ledger, tally, counted_at))


def weigh(
    tally: Tally,
    groups: Grouping,
    gases: Gases,
    rules: Accounting,
    is_unabated: NDArray[np.bool_] | bool = False,
) -> Iterator[Figures]:
    """`figures_of` with no database, as a campaign needs it."""
    if not tally.sums.size:
        return
    # One value for each series. A GWP that is not known becomes NaN.
    names = [series.gas for series in tally.all_series]
    kg_per_mol = np.array([gases.kg_per_mol(gas) for gas in names])
    gwps = np.array([gases.gwp(gas, rules.gwp_set) for gas in names], dtype=float)
    co2e_per_mol = kg_per_mol * np.nan_to_num(gwps)
    present = tally.expected_s > 0  # periods by series

    # Arrays of periods by groups.
    series_count = groups.reduce(present.astype(np.float64))
    variances_kg = tally.variances(kg_per_mol, groups)
    arrays = {
        "volume_m3": groups.reduce(tally.mol) * _m3_per_mol(rules),
        **_masses(tally, groups, kg_per_mol, variances_kg),
        **_co2e(tally, groups, co2e_per_mol),
        **_mean_seconds(tally, groups, series_count),
    }
    has_gwp = groups.reduce(np.where(np.isfinite(gwps), present, 0.0)) > 0
    unabated = np.where(present & is_unabated, Mark.UNABATED.value, 0)
    marks = groups.reduce(tally.sums["marks"] | unabated, np.bitwise_or)

    for period, group in np.argwhere(series_count).tolist():
        fields: dict[str, Any] = {name: array.item(period, group) for name, array in arrays.items()}
        expected_s = fields["measured_s"] + fields["gap_s"] + fields["silent_s"]
        fields["coverage"] = fields["measured_s"] / expected_s
        fields["sigma_parts_kg"] = {
            cause: variance.item(period, group) ** 0.5 for cause, variance in variances_kg.items()
        }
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
    measured_kg = groups.reduce(tally.measured_mol * kg_per_mol)
    estimated_kg = groups.reduce(tally.estimated_mol * kg_per_mol)
    return {
        "mass_kg": measured_kg + estimated_kg,
        "measured_kg": measured_kg,
        "estimated_kg": estimated_kg,
        "sigma_kg": _sigma(variances),
    }


def _co2e(tally: Tally, groups: Grouping, co2e_per_mol: Doubles) -> dict[str, Doubles]:
    measured_kg = groups.reduce(tally.measured_mol * co2e_per_mol)
    estimated_kg = groups.reduce(tally.estimated_mol * co2e_per_mol)
    fluorinated = [is_fluorinated(series.gas) for series in tally.all_series]
    fluorinated_per_mol = np.where(fluorinated, co2e_per_mol, 0.0)
    return {
        "co2e_kg": measured_kg + estimated_kg,
        "measured_co2e_kg": measured_kg,
        "estimated_co2e_kg": estimated_kg,
        "sigma_co2e_kg": _sigma(tally.variances(co2e_per_mol, groups)),
        "fluorinated_co2e_kg": groups.reduce(tally.mol * fluorinated_per_mol),
        "estimated_fluorinated_co2e_kg": groups.reduce(tally.estimated_mol * fluorinated_per_mol),
        "sigma_fluorinated_co2e_kg": _sigma(tally.variances(fluorinated_per_mol, groups)),
    }


def _sigma(variances: dict[str, Doubles]) -> Doubles:
    sigma: Doubles = np.sqrt(sum(variances.values()))
    return sigma


def _mean_seconds(tally: Tally, groups: Grouping, series_count: Doubles) -> dict[str, Doubles]:
    """A group's times. Its series run side by side, so these are their means and not their sums."""
    names = ("measured_s", "suspect_s", "gap_s", "invalid_s", "unaccounted_s", "upstream_s")
    seconds = {name: tally.sums[name] for name in names}
    seconds["silent_s"] = tally.silent_s
    divisor = np.maximum(series_count, 1)
    return {name: groups.reduce(values) / divisor for name, values in seconds.items()}


def _unabated(ledger: Ledger, tally: Tally, counted_at: Boundary) -> NDArray[np.bool_]:
    """Which series are counted as leaving the fab, though abatement lies after their point."""
    if counted_at != "fab":
        return np.zeros(len(tally.all_series), dtype=bool)
    points = (ledger.gateway.points.get(series.point) for series in tally.all_series)
    return np.array([point is not None and is_before_abatement(point) for point in points], bool)
