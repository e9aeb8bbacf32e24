"""An entry of the library as plain JSON values, and its file."""

import json
from pathlib import Path
from typing import Any

from fabtir.gases import get_gas
from fabtir.library import modelled
from fabtir.spectroscopy.absorption.bands import BandModel

Entry = dict[str, Any]

# Significant digits, so that a line stays within a few thousandths of a cm⁻¹.
_DIGITS = {"energy": 8, "A": 7, "B": 8, "C": 7, "centre": 6, "position": 8, "terms": 6}
_DIGITS |= {"molar_mass_g_per_mol": 7, "coupling": 6, "diagonal": 5, "off_diagonal": 5}
_DIGITS |= {"width": 3, "tail": 3, "share": 3, "drift_per_k": 2}
_USUAL_DIGITS = 4


def read_entry(path: Path, gas: str) -> Entry:
    """The entry in a file, or one with no bands if there is no file."""
    if path.exists():
        modelled.parse(path.read_bytes(), str(path))
        entry: Entry = json.loads(path.read_bytes())
        return entry | {"version": modelled.VERSION}
    return {
        "format": modelled.FORMAT,
        "version": modelled.VERSION,
        "gas": gas,
        "molar_mass_g_per_mol": get_gas(gas).molar_mass_g_per_mol,
        "relative_uncertainty": 1.0,
        "source": "Band areas and contours fitted to a measured spectrum.",
        "limits": "Smooth contours, without weak bands. Their change with heat is estimated.",
        "bands": [],
    }


def rounded(value: Any, key: str = "") -> Any:
    """An entry, or the part of one under `key`, with no more digits than matter."""
    if isinstance(value, dict):
        return {name: rounded(part, name) for name, part in value.items()}
    if isinstance(value, list):
        return [rounded(part, key) for part in value]
    if isinstance(value, float):
        return float(f"{value:.{_DIGITS.get(key, _USUAL_DIGITS)}g}")
    return value


def entry_text(entry: Entry) -> str:
    """The file: a line for each check, state, band and branch."""
    parts = []
    for key in (key for key in BandModel.model_fields if key in entry):
        value = entry[key]
        if key == "states":
            rows = [f"{json.dumps(name)}: {json.dumps(state)}" for name, state in value.items()]
            text = _block("{}", rows, 1)
        elif key in ("bands", "checks"):
            text = _block("[]", [_row(row) for row in value], 1)
        else:
            text = json.dumps(value)
        parts.append(f'"{key}": {text}')
    return _block("{}", parts, 0) + "\n"


def _row(row: dict[str, Any]) -> str:
    if "branches" not in row:
        return json.dumps(row)
    head = json.dumps({key: value for key, value in row.items() if key != "branches"})
    branches = _block("[]", [json.dumps(branch) for branch in row["branches"]], 2)
    return f'{head.removesuffix("}")}, "branches": {branches}}}'


def _block(brackets: str, rows: list[str], depth: int) -> str:
    opening, closing = brackets[0], brackets[1]
    body = ",\n".join("  " * (depth + 1) + row for row in rows)
    return f"{opening}\n{body}\n{'  ' * depth}{closing}"
