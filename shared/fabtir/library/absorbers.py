"""Turns a gas's reference files into the one `Absorber` that the engines use."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from fabtir.errors import InputError
from fabtir.library.contents import Contents, usable
from fabtir.library.metadata import other_gas
from fabtir.library.modelled import absorber_of
from fabtir.library.reference import ReferenceFile
from fabtir.spectroscopy.absorption.lines import LineAbsorber, join_lines
from fabtir.spectroscopy.absorption.measured import MeasuredAbsorber
from fabtir.spectroscopy.data import Absorber, Floats, LineList

# Lists that only interleave, such as strong and weak lines, match here and there by chance. They
# hold the same lines if more than this share match, of those where their ranges overlap.
_CHANCE_MATCHES = 0.2
_RANGE_MARGIN_PER_CM = 1e-3  # lets a list's first and last line have moved between editions


def load_absorber(gas: str, files: Sequence[ReferenceFile]) -> Absorber:
    """Combine a gas's reference files into an absorber, which gives its cross-section.

    `gas` is a name, an alias or a CAS number. The files are all of one kind: measured spectra,
    which may differ in range, temperature, pressure and level; line lists; or one band model.

        sf6 = load_absorber("SF6", [ReferenceFile.read("SF6_25T.TXT")])
        sf6.cross_section(Grid(900.0, 0.05, 2000), temperature_k=298.0, pressure_kpa=101.3)

    The cross-section is in cm² per molecule, base e, and zero where the files have no data.

    Raises InputError for what would give a wrong number: a file of another gas, files of different
    kinds, lines given twice, or a spectrum whose level is not known.
    """
    if not files:
        raise InputError(
            f"{gas} has no reference; name a file, or use a gas of the built-in library"
        )
    all_contents = [usable(file) for file in files]
    kind = all_contents[0].kind
    for file, contents in zip(files, all_contents, strict=True):
        actual = other_gas(gas, contents.metadata)
        if actual:
            raise InputError(f"{file.name}: is a reference of {actual}, not of {gas}")
        if contents.kind != kind:
            raise InputError(
                f"{gas}: {files[0].name} ({kind}) and {file.name} ({contents.kind}) are different "
                "kinds of reference, and would count the gas twice; keep one kind"
            )
    if kind == "modelled":
        if len(files) > 1:
            raise InputError(f"{gas}: has {len(files)} modelled references, and takes only one")
        return absorber_of(files[0].data, files[0].name)
    if kind == "measured":
        sections = [section for contents in all_contents for section in contents.sections]
        modelled = any(contents.modelled for contents in all_contents)
        return MeasuredAbsorber(sections, modelled=modelled)
    return _line_absorber(files, all_contents)


def _line_absorber(files: Sequence[ReferenceFile], all_contents: Sequence[Contents]) -> Absorber:
    lists = [contents.lines for contents in all_contents if contents.lines is not None]
    _refuse_doubled_lines([file.name for file in files], lists)
    lines = join_lines(lists)
    stated = [file.relative_uncertainty for file in files if file.relative_uncertainty]
    return LineAbsorber(lines, max(stated)) if stated else LineAbsorber(lines)


def _refuse_doubled_lines(names: Sequence[str], lists: Sequence[LineList]) -> None:
    named = zip(names, lists, strict=True)
    for (first_name, first), (second_name, second) in combinations(named, 2):
        shared = _shared_lines(first, second)
        if shared.size:
            raise InputError(
                f"{first_name} and {second_name} hold the same lines from {shared.min():.2f} to "
                f"{shared.max():.2f} cm-1, which would count twice; keep one file, or cut them so "
                "that they do not overlap"
            )


def _shared_lines(first: LineList, second: LineList) -> Floats:
    """The positions of the transitions that are in both lists; none if they match by chance."""
    overlapping = _in_range_of(first, second)
    shared = overlapping & np.isin(_transition_keys(first), _transition_keys(second))
    fewest = min(overlapping.sum(), _in_range_of(second, first).sum())
    if shared.sum() <= _CHANCE_MATCHES * fewest:
        return np.empty(0)
    return np.asarray(first.wavenumber_per_cm[shared])


def _transition_keys(lines: LineList) -> np.ndarray:
    """One number a line, from its position to 0.01 cm⁻¹, isotopologue and lower energy to 1 cm⁻¹.

    The match is that loose since editions of HITRAN differ a little.
    """
    position_and_isotopologue = np.round(lines.wavenumber_per_cm * 100) * 100 + lines.isotopologue
    return np.asarray(position_and_isotopologue + 1j * np.round(lines.lower_energy_per_cm))


def _in_range_of(lines: LineList, other: LineList) -> np.ndarray:
    """For each of `lines`, whether it lies between the first and the last of `other`."""
    low = other.wavenumber_per_cm.min() - _RANGE_MARGIN_PER_CM
    high = other.wavenumber_per_cm.max() + _RANGE_MARGIN_PER_CM
    return np.asarray((low <= lines.wavenumber_per_cm) & (lines.wavenumber_per_cm <= high))
