"""Turns a gas's reference files into the one `Absorber` that the engines use."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from fabtir.errors import InputError
from fabtir.library.contents import other_gas, usable
from fabtir.library.modelled import absorber_of
from fabtir.library.reference import ReferenceFile
from fabtir.spectroscopy.absorption.lines import LineAbsorber, join_lines
from fabtir.spectroscopy.absorption.measured import MeasuredAbsorber
from fabtir.spectroscopy.data import Absorber, LineList


def load_absorber(gas: str, files: Sequence[ReferenceFile]) -> Absorber:
    """Raises InputError for what would give a wrong number: another gas, lines given twice, an unknown level."""
    if not files:
        raise InputError(
            f"{gas} has no reference; name a file, or use a gas of the built-in library"
        )
    read = [usable(file) for file in files]
    for file, contents in zip(files, read, strict=True):
        if actual := other_gas(gas, contents.metadata):
            raise InputError(f"{file.name}: is a reference of {actual}, not of {gas}")
        if contents.kind != read[0].kind:
            raise InputError(
                f"{gas}: {files[0].name} ({read[0].kind}) and {file.name} ({contents.kind}) are different kinds of "
                "reference, and would count the gas twice; keep one kind"
            )
    if read[0].model:
        if len(files) > 1:
            raise InputError(f"{gas}: has {len(files)} modelled references, and takes only one")
        return absorber_of(files[0].data, files[0].name)
    if read[0].kind == "measured":
        sections = [section for contents in read for section in contents.sections]
        return MeasuredAbsorber(sections, modelled=any(contents.modelled for contents in read))
    lists = [
        (file.name, c.lines) for file, c in zip(files, read, strict=True) if c.lines is not None
    ]
    _refuse_doubled_lines(lists)
    stated = [file.relative_uncertainty for file in files if file.relative_uncertainty]
    lines = join_lines([lines for _, lines in lists])
    return LineAbsorber(lines, max(stated)) if stated else LineAbsorber(lines)


def _refuse_doubled_lines(lists: Sequence[tuple[str, LineList]]) -> None:
    for (first_name, first), (second_name, second) in combinations(lists, 2):
        shared = _shared_lines(first, second)
        if shared.size:
            raise InputError(
                f"{first_name} and {second_name} hold the same lines from {shared.min():.2f} to {shared.max():.2f} "
                "cm-1, which would count twice; keep one file, or cut them so that they do not overlap"
            )


def _shared_lines(first: LineList, second: LineList) -> np.ndarray:
    """Positions of transitions in both lists. The match is loose, since editions of HITRAN differ a little."""

    def keys(lines: LineList) -> np.ndarray:
        position = np.round(lines.wavenumber_per_cm * 100) * 100 + lines.isotopologue
        return np.asarray(position + 1j * np.round(lines.lower_energy_per_cm))

    def overlapping(lines: LineList, other: LineList) -> np.ndarray:
        at, span = lines.wavenumber_per_cm, other.wavenumber_per_cm
        return np.asarray((span.min() - 1e-3 <= at) & (at <= span.max() + 1e-3))

    inside = overlapping(first, second)
    shared = inside & np.isin(keys(first), keys(second))
    # Lists that only interleave, such as strong and weak lines, match here and there by chance.
    fewest = min(inside.sum(), overlapping(second, first).sum())
    return np.asarray(first.wavenumber_per_cm[shared & (shared.sum() > 0.2 * fewest)])
