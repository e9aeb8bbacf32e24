"""Follows a gas's recipe: fits its entry, checks it, and states its uncertainty."""

import json
import logging
import math
from pathlib import Path

from fabtir.errors import InputError
from fabtir.library import ReferenceFile
from fitting.balancing import balance
from fitting.checking import run_checks
from fitting.contours import fit_humps
from fitting.entries import Entry, rounded
from fitting.heating import contour_bands
from fitting.recipes import AddContours, Balance, Recipes, Refine
from fitting.refining import cross_section, refine
from fitting.targets import targets_of

_HOT_FROM_K = 400  # a check above this speaks for hot cells
_log = logging.getLogger(__name__)


def fitted(entry: Entry, recipes: Recipes, data: Path) -> Entry:
    """The entry after its recipe's steps. Lines start from where they are, and contours afresh."""
    gas = entry["gas"]
    steps = recipes.gases[gas].steps
    if not steps:
        return entry
    entry = json.loads(json.dumps(entry))
    entry["bands"] = [band for band in entry["bands"] if band["kind"] != "contour"]
    for step in steps:
        if isinstance(step, Refine):
            files = [recipes.read(spectrum, data) for spectrum in step.spectra]
            targets = [target for file in files for target in targets_of(gas, file, step.region)]
            left = refine(entry, targets, step)
            _log.info("%s, %g-%g cm-1: the misfit is %.1f %%", gas, *step.region, 100 * left)
        elif isinstance(step, Balance):
            balance(entry, recipes.read(step.balance, data), step)
        else:
            _add_contours(entry, recipes.read(step.contours, data), step)
    result: Entry = rounded(entry)
    return result


def _add_contours(entry: Entry, file: ReferenceFile, step: AddContours) -> None:
    target = targets_of(entry["gas"], file, step.region)[-1]
    so_far = cross_section(entry, target)
    target.align(so_far)
    humps = fit_humps(target, target.values - target.seen(so_far), step)
    entry["bands"] += contour_bands(humps, target.section.temperature_k, step.hot)
    if not entry["bands"]:
        raise InputError(f"{file.name}: shows no band in the region")
    _log.info("%s: %d branches from %s", entry["gas"], len(humps), file.name)


def checked(entry: Entry, recipes: Recipes, data: Path) -> Entry:
    """The entry with its errors, and uncertainties that cover them and their sources' own."""
    gas = entry["gas"]
    recipe = recipes.gases[gas]
    reference = ReferenceFile(f"{gas}.json", json.dumps(entry).encode())
    checks = run_checks(recipes, gas, reference, data)
    cool: list[float] = []
    hot: list[float] = []
    for check in checks:
        sources = [recipes.sources[name] for name in check.against.split(" and ")]
        uncertainty = math.hypot(check.error, max(source.uncertainty for source in sources))
        (hot if check.temperature_k > _HOT_FROM_K else cool).append(uncertainty)

    entry = {key: value for key, value in entry.items() if key != "hot_uncertainty"}
    entry["checks"] = [check.model_dump() for check in checks]
    if recipe.least_uncertainty:
        cool.append(recipe.least_uncertainty)
    entry["relative_uncertainty"] = _rounded_up(max(cool or hot))
    if hot:
        entry["hot_uncertainty"] = max(entry["relative_uncertainty"], _rounded_up(max(hot)))
    return entry


def _rounded_up(uncertainty: float) -> float:
    """To a whole per cent."""
    return min(math.ceil(round(100 * uncertainty, 6)) / 100, 1.0)
