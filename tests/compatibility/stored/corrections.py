"""What a release answered wrongly, and the changelog corrects. The recorded data stays as it is."""

import math

from tests.compatibility.stored.comparison import ROUNDING

_COF2_GWP = 0.14  # 0.1.0 had none
_MASS_BEHIND = {
    "co2e_kg": "mass_kg",
    "fluorinated_co2e_kg": "mass_kg",
    "measured_co2e_kg": "measured_kg",
    "estimated_co2e_kg": "estimated_kg",
    "sigma_co2e_kg": "sigma_kg",
    "sigma_fluorinated_co2e_kg": "sigma_kg",
}


def give_cof2_its_gwp(expected: dict, found: dict) -> None:
    """Correct a recorded answer of emissions or of runs' factors, in place."""
    for row in expected.get("rows", []):
        for each in row.get("gases", [row]):
            if each.get("gas") == "COF2" and each["co2e_kg"] is None:
                _weigh(each)
    if "COF2" not in expected.get("gases_without_gwp", []):
        return
    expected["gases_without_gwp"].remove("COF2")
    _allow_for_cof2(expected["total"], found["total"])
    for row, found_row in zip(expected["rows"], found["rows"], strict=True):
        if row["gas"] is None:
            _allow_for_cof2(row, found_row)


def with_no_gap_limit(question: str) -> str:
    """Ask that a gap of any length be filled, as 0.1.0 did unasked."""
    return f"{question}&max_gap_days=36500" if question.startswith("emissions") else question


def _weigh(row: dict) -> None:
    if "gwp" in row:
        row["gwp"] = _COF2_GWP
    for field, mass in _MASS_BEHIND.items():
        if field in row:
            row[field] = _COF2_GWP * row[mass]


def _allow_for_cof2(total: dict, found: dict) -> None:
    """A sum's share of COF2 was not recorded, so take any change that this share could make."""
    for field, mass in _MASS_BEHIND.items():
        most_kg = _COF2_GWP * abs(total[mass])
        if math.isclose(total[field], found[field], rel_tol=ROUNDING, abs_tol=most_kg):
            total[field] = found[field]
