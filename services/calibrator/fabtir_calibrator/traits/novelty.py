"""Whether a draft that is waiting already has what a new run has learnt."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fabtir.messages.traits import InstrumentTrait

_SIGMAS = 4.0  # as for learning a trait at all
# A draft that makes a correction to within this share is not worth another review.
_CLOSE_ENOUGH = 0.1


def is_covered(
    traits: Sequence[InstrumentTrait],
    drafted: Sequence[InstrumentTrait],
    drafted_settings: Mapping[str, Any],
) -> bool:
    """Whether `traits` agree with a draft from the same version, whose run found `drafted`."""
    in_draft = {trait.name: trait for trait in drafted if trait.learnt}
    for trait in traits:
        earlier = in_draft.get(trait.name)
        if earlier is None:
            if trait.learnt:
                return False
        elif not _agrees(trait, earlier, drafted_settings):
            return False
    return True


def _agrees(trait: InstrumentTrait, earlier: InstrumentTrait, settings: Mapping[str, Any]) -> bool:
    if trait.value is None or earlier.value is None:
        return True  # scans that cannot show a trait say nothing against it
    drafted = earlier.value
    if trait.at_per_cm is not None:  # each run reports a curve where it knows it best
        drafted = float(np.interp(trait.at_per_cm, *np.transpose(settings[trait.name])))
    by_chance = _SIGMAS * math.hypot(trait.sigma or 0.0, earlier.sigma or 0.0)
    of_no_account = _CLOSE_ENOUGH * abs(trait.value - trait.stated)
    return abs(trait.value - drafted) <= max(by_chance, of_no_account)
