"""The numerics of one run, in a workshop of their own, so that no request waits for them."""

import math
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

from fabtir.analysis.characterize import Sample, Trait, characterize
from fabtir.messages.base import Message
from fabtir.messages.scans import Scan
from fabtir.messages.traits import InstrumentTrait
from fabtir.methods import Method
from fabtir.runtime.workshop import Workshop

_LIMIT_S = 1800  # a hundred times the usual, so that one run cannot block the rest for ever


class Lesson(Message):
    """What the scans showed. The payload is the archive of the method that has it."""

    settings: dict[str, Any]  # the keys of `[instrument]` that were learnt
    traits: tuple[InstrumentTrait, ...]
    scans: int
    residual_before: float
    residual_after: float


async def learn(bundle: bytes, scans: Sequence[Scan]) -> Lesson:
    """Characterize with the method in `bundle`. Raises `InputError` if nothing comes of it."""
    return await Workshop(_LIMIT_S).run(_study, bundle, scans)


def _study(bundle: bytes, scans: Sequence[Scan]) -> Lesson:
    backgrounds = {
        scan.scan_id: scan.measurement() for scan in scans if scan.purpose == "background"
    }
    samples = [
        Sample(scan.measurement(), backgrounds.get(scan.background_id or ""), scan.cell)
        for scan in scans
        if scan.purpose == "sample"
    ]
    found = characterize(Method.from_bytes(bundle), samples)
    return Lesson(
        settings=found.instrument,
        traits=tuple(_storable(trait) for trait in found.traits),
        scans=found.scans,
        residual_before=found.residual_before,
        residual_after=found.residual_after,
        payload=found.method.to_bytes(),
    )


def _storable(trait: Trait) -> InstrumentTrait:
    """With no value where that or its uncertainty is not a finite number."""
    fields = asdict(trait)
    if not all(
        number is not None and math.isfinite(number) for number in (trait.value, trait.sigma)
    ):
        fields |= {"value": None, "sigma": None}
    return InstrumentTrait.model_validate(fields)
