"""Revisions of the analysis.

A method's version covers its settings and references, but results also follow from the code and
from the defaults. So any change to either that moves a result makes a new revision, which is part
of the version, and the earlier ones go on as they were. See "Compatibility" in
docs/contributing.md.
"""

from collections.abc import Mapping
from typing import Any

FIRST = 1
ROUGH = 2  # models an imperfect instrument, and checks each scan and background

# For each revision, the defaults of `[analysis]` in which it differs from the first.
CHANGED_DEFAULTS: dict[int, Mapping[str, Any]] = {FIRST: {}, ROUGH: {}}


def newest() -> int:
    """The revision of a method file that names none."""
    return max(CHANGED_DEFAULTS)


def require_known(revision: int) -> int:
    """Refuse a revision that a later release made: any other would give other results."""
    if revision not in CHANGED_DEFAULTS:
        raise ValueError(f"the newest that this fabtir knows is {newest()}; upgrade fabtir")
    return revision
