"""What `characterize` takes, and what it gives."""

from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from fabtir.methods import Method
from fabtir.spectroscopy.data import Cell, Measurement

TraitName = Literal[
    "field_of_view_mrad",
    "modulation_loss",
    "max_opd_cm",
    "stretch_ppm",
    "nonlinearity",
    "zero_offset",
]


class Sample(NamedTuple):
    """One scan, as `Analyzer.analyze` takes it. Scans that share a background share the object."""

    scan: Measurement
    background: Measurement | None = None
    cell: Cell | None = None


@dataclass(frozen=True)
class Trait:
    """One steady property of the instrument, named as its key in `[instrument]`.

    Attributes:
        name: The key.
        stated: What the method had.
        value: What the scans show; `None` if they cannot show it at all. For "nonlinearity" it is
            the share by which the centre burst reads short. For "zero_offset" it is the share of
            the light at `at_per_cm`, where that is best known.
        sigma: One standard deviation of `value`.
        learnt: Whether the new method has it. If not, the method keeps what it had.
        note: Why it was left alone, or what it means.
        at_per_cm: The wavenumber that `value` is for, if it depends on one.
    """

    name: TraitName
    stated: float
    value: float | None
    sigma: float | None
    learnt: bool
    note: str
    at_per_cm: float | None = None


@dataclass(frozen=True)
class Characterization:
    """An instrument's traits, and the method that has them.

    Attributes:
        method: The method with the traits that were learnt, at the newest revision.
        instrument: The keys of `[instrument]` in which it differs from the one given.
        traits: Each trait that was looked for.
        scans: How many scans were used.
        residual_before: The median residual of those scans with the method given, as absorbance.
        residual_after: The same with the new method.
    """

    method: Method
    instrument: dict[str, Any]
    traits: tuple[Trait, ...]
    scans: int
    residual_before: float
    residual_after: float
