"""Scales a gas's line widths and band areas, so that it reads alike when weak and when saturated.

Least squares widens lines whose places are not exact. A widened line saturates too late, and so
reads low at high levels.
"""

import json
from copy import deepcopy
from fnmatch import fnmatchcase

import numpy as np
from scipy.optimize import minimize_scalar

from fabtir.errors import InputError
from fabtir.library import ReferenceFile
from fabtir.spectroscopy.data import Floats
from fitting.checking import analyzer_of, errors_of
from fitting.entries import Entry
from fitting.recipes import Balance

_TRIAL_FACTOR = 0.85  # on the widths; readings are nearly linear in them
_FACTOR_RANGE = (0.6, 1.3)
_RESOLUTIONS_PER_CM = (0.5, 4.0)


def balance(entry: Entry, truth: ReferenceFile, step: Balance) -> None:
    """Change `entry` in place."""
    bands = [
        band
        for band in entry["bands"]
        if any(fnmatchcase(band["name"], pattern) for pattern in step.bands)
    ]
    if not bands:
        raise InputError(f"{entry['gas']} has no band that matches {', '.join(step.bands)}")
    readings = _readings(entry, truth, step)
    if any(band["kind"] != "contour" for band in bands):
        trial = deepcopy(entry)
        _scale_widths(trial, _TRIAL_FACTOR)
        slope = (_readings(trial, truth, step) - readings) / (_TRIAL_FACTOR - 1)
        best = minimize_scalar(
            lambda factor: np.ptp(readings + slope * (factor - 1)), bounds=_FACTOR_RANGE
        )
        _scale_widths(entry, float(best.x))
        readings = readings + slope * (best.x - 1)
    for band in bands:
        band["area"] *= float(readings.max() + readings.min()) / 2


def _readings(entry: Entry, truth: ReferenceFile, step: Balance) -> Floats:
    """Over the truth, at each level and resolution."""
    reference = ReferenceFile("entry.json", json.dumps(entry).encode())
    analyzer = analyzer_of(entry["gas"], [reference], step.region)
    errors = errors_of(analyzer, truth, step.region, _RESOLUTIONS_PER_CM)
    return np.array([1 + error for error in errors])


def _scale_widths(entry: Entry, factor: float) -> None:
    first, last, *shape = entry["broadening"]["air"]
    entry["broadening"]["air"] = [factor * first, factor * last, *shape]
