"""What totals depend on in a site file, as facts that can each be dated by themselves.

A fact's key is `KIND/NAME`. Keys and values are stored, so their meaning must never change.
"""

from collections.abc import Mapping
from typing import Any

from fabtir.site import Site
from fabtir_gateway.gases import gas_name

Facts = dict[str, Any]

ZONE = "site/timezone"
BY_GAS = ("gwp", "molar_mass_g_per_mol")  # the rules that are tables, with a fact for each gas
# These act on readings as they are stored or dropped, and so have no past to speak of.
_NOT_OF_TOTALS = {
    "keep_readings_days",
    "invalid_flags",
    "harmless_flags",
    "water_fraction",
    "max_clock_lead_s",
}


def facts_of(site: Site) -> Facts:
    """The site's facts, as JSON has them."""
    facts: Facts = {ZONE: site.timezone}
    rules = site.accounting.model_dump(mode="json", exclude=_NOT_OF_TOTALS)
    for table in BY_GAS:
        facts |= {f"{table}/{gas_name(gas)}": value for gas, value in rules.pop(table).items()}
    facts |= {f"rule/{key}": value for key, value in rules.items()}
    for unit in site.abatements:
        facts[f"abatement/{unit.id}"] = {"stack": unit.stack}
    for tool in site.tools:
        facts[f"tool/{tool.id}"] = {"abatement": tool.abatement, "stack": tool.stack}
        facts[f"outlet_share/{tool.id}"] = tool.outlet_share
        facts[f"stack_share/{tool.id}"] = tool.stack_share
    for point in site.points:
        place = point.model_dump(include={"tool", "abatement", "side", "stack"})
        facts[f"point/{point.id}"] = place
    for instrument in site.instruments:
        facts |= {f"instrument_of/{point}": instrument.id for point in instrument.points}
    return {key: value for key, value in facts.items() if value is not None}


def edits_between(old: Mapping[str, Any], new: Mapping[str, Any]) -> Facts:
    """The facts that differ, with their new values. One that is gone has `None`."""
    return {key: new.get(key) for key in sorted({*old, *new}) if old.get(key) != new.get(key)}


def points_added(old: Mapping[str, Any], new: Mapping[str, Any]) -> list[str]:
    """The ids of the points that only `new` has."""
    added = sorted(new.keys() - old.keys())
    return [key.removeprefix("point/") for key in added if key.startswith("point/")]
