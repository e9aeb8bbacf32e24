"""Reads any kind of reference: what it holds, what it lacks, and what is odd about it."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Literal
from weakref import WeakKeyDictionary

import numpy as np

from fabtir import formats, shelf
from fabtir.errors import InputError
from fabtir.formats import hitran, lblrtm, mks, spc, spc_layout
from fabtir.library import headers, modelled, multigas
from fabtir.library.metadata import merge
from fabtir.library.names import values_in_name
from fabtir.library.reference import Metadata, ReferenceFile
from fabtir.library.sections import checked_section, section_of_spectrum
from fabtir.spectroscopy.absorption import isotopologues
from fabtir.spectroscopy.absorption.bands import BandModel
from fabtir.spectroscopy.data import CrossSection, LineList

# What must be known of an absorptivity, and of a spectrum that was recorded at one level.
_ABSORPTIVITY_KEYS = ("temperature_k",)
_LEVEL_KEYS = ("unit", "concentration_ppm", "path_m", "temperature_k", "pressure_kpa")


@dataclass(frozen=True, eq=False)
class Contents:
    """A reference as read. It is usable if nothing is `missing`."""

    kind: Literal["measured", "lines", "modelled"]
    format: str
    # The header's values with the stated ones over them; of the first record, if there are several.
    metadata: Metadata
    sections: tuple[CrossSection, ...] = ()
    lines: LineList | None = None
    model: BandModel | None = None
    modelled: bool = False  # a band model, or a spectrum that fabtir computed from one
    missing: tuple[str, ...] = ()  # keys of `Metadata` that must be stated
    notes: list[str] = field(default_factory=list)  # corrections, and what a user should know


# Loading a method asks for a file more than once.
_READ: WeakKeyDictionary[ReferenceFile, Contents] = WeakKeyDictionary()


def inspect_reference(file: ReferenceFile) -> Contents:
    """Read a reference, whose format is found from its content.

    Raises InputError for a file that is damaged, is no reference, or is of another gas than stated.
    """
    if modelled.detect(file.data):
        return _model(file)
    contents = _READ.get(file)
    if contents is None:
        if in_use := shelf.current():
            key = f"reference {file.digest} {file.known()} {file.name!r}"
            contents = _from_entry(in_use.get(key, lambda: _to_entry(_parse(file))))
        else:
            contents = _parse(file)
        _READ[file] = contents
    return contents


def _parse(file: ReferenceFile) -> Contents:
    with _errors_naming(file):
        if hitran.detect(file.data):
            return _line_list(file)
        if lblrtm.detect(file.data):
            return _records(file)
        hints = _hints(file)
    document = formats.parse(file.data, file.name, hints)  # names the file itself
    with _errors_naming(file):
        return _spectrum(file, document)


def usable(file: ReferenceFile) -> Contents:
    """Read a reference as `inspect_reference` does, but refuse one that lacks something."""
    contents = inspect_reference(file)
    if contents.missing:
        missing = ", ".join(contents.missing)
        notes = "".join(f" ({note})" for note in contents.notes)
        raise InputError(
            f"{file.name}: not a quantitative reference as it stands; state its {missing}{notes}"
        )
    return contents


def completed_from_name(file: ReferenceFile) -> ReferenceFile:
    """The file, with what it lacks stated from its name, such as the level in `CO_95ppm.spc`.

    A file's name is no part of its digest, so what the name decides has to be stated.
    """
    in_name = values_in_name(file.name)
    if not in_name:
        return file
    missing = inspect_reference(file).missing
    found = {key: in_name[key] for key in missing if key in in_name}
    return file.stating(**found) if found else file


def gas_of(files: Iterable[ReferenceFile]) -> str:
    """The first gas that any of the files names, or a stand-in if none does."""
    for file in files:
        gas = usable(file).metadata.gas
        if gas:
            return gas
    return "the gas"


@contextmanager
def _errors_naming(file: ReferenceFile) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{file.name}: {error}") from None


def _to_entry(contents: Contents) -> shelf.Entry:
    arrays: list[np.ndarray] = []
    sections = []
    for section in contents.sections:
        numbers = dict(vars(section))
        arrays += [numbers.pop("wavenumber_per_cm"), numbers.pop("cm2_per_molecule")]
        sections.append(numbers)
    if contents.lines is not None:
        arrays += vars(contents.lines).values()
    in_json = {"metadata": contents.metadata.known(), "sections": sections, "lines": None}
    return shelf.Entry(arrays, vars(contents) | in_json)


def _from_entry(entry: shelf.Entry) -> Contents:
    arrays = iter(entry.arrays)
    facts = dict(entry.facts)
    facts["metadata"] = Metadata(**facts["metadata"])
    facts["missing"] = tuple(facts["missing"])
    facts["sections"] = tuple(
        CrossSection(next(arrays), next(arrays), **numbers) for numbers in facts["sections"]
    )
    if facts["kind"] == "lines":
        facts["lines"] = LineList(*arrays)
    return Contents(**facts)


def _model(file: ReferenceFile) -> Contents:
    model = modelled.parse(file.data, file.name)
    metadata = Metadata(
        gas=model.gas, source=model.source, relative_uncertainty=model.relative_uncertainty
    )
    return Contents(
        "modelled", modelled.FORMAT, metadata, model=model, modelled=True, notes=[model.limits]
    )


def _line_list(file: ReferenceFile) -> Contents:
    lines = hitran.parse_lines(file.data)
    gases = [
        headers.gas_of_hitran_id(molecule) or isotopologues.molecule_name(molecule)
        for molecule in map(int, np.unique(lines.molecule))
    ]
    if len(gases) > 1:
        raise InputError(
            f"holds lines of {' and '.join(gases)}; "
            "a reference must be of one gas, so split the file"
        )
    for number in np.unique(lines.isotopologue).tolist():
        isotopologues.molar_mass_g_per_mol(int(lines.molecule[0]), number)  # or HITRAN has none
    notes: list[str] = []
    metadata = merge(file, {"gas": gases[0], "source": "HITRAN"}, notes)
    return Contents("lines", hitran.NAME, metadata, lines=lines, notes=notes)


def _records(file: ReferenceFile) -> Contents:
    """A cross-section file of HITRAN or LBLRTM, with a record for each range and condition."""
    records = lblrtm.parse_records(file.data)
    if len(records) > 1 and (file.temperature_k or file.pressure_kpa):
        raise InputError(
            f"has {len(records)} records, each with its own temperature and pressure; state neither"
        )
    notes: list[str] = []
    described = [merge(file, headers.record_values(record, notes), notes) for record in records]
    if len({metadata.gas for metadata in described}) > 1:
        raise InputError("has records of more than one gas; split the file")
    first = described[0]
    if any(metadata.temperature_k is None for metadata in described):
        return Contents("measured", lblrtm.NAME, first, missing=_ABSORPTIVITY_KEYS, notes=notes)

    sections = []
    for record, metadata in zip(records, described, strict=True):
        axis = record.section.wavenumber_per_cm
        values = record.section.cm2_per_molecule
        sections.append(checked_section(axis, values, metadata, column=None, notes=notes))
    distinct_notes = list(dict.fromkeys(notes))
    return Contents("measured", lblrtm.NAME, first, tuple(sections), notes=distinct_notes)


def _hints(file: ReferenceFile) -> formats.Hints:
    """Tell the reader what the values are, if the file's user or its name says."""
    unit = (file.implied | file.known()).get("unit")
    if unit is None:
        return formats.Hints()
    if unit in ("transmittance", "percent-transmittance"):
        return formats.Hints(quantity=unit)
    if file.implied and _is_spc_with_no_axis_unit(file.data):  # as PNNL's HDO is
        return formats.Hints(quantity="absorbance", axis_unit="cm-1")
    return formats.Hints(quantity="absorbance")


def _is_spc_with_no_axis_unit(data: bytes) -> bool:
    return spc.detect(data) and spc_layout.read_header(data).x_code == 0


def _spectrum(file: ReferenceFile, document: formats.Document) -> Contents:
    """One spectrum in any format: an absorptivity, or a recording at one level."""
    spectrum = document.spectrum
    if spectrum is None or spectrum.quantity == "single_beam":
        raise InputError(
            "holds no absorbance or transmittance spectrum; "
            "compute one against its background first"
        )
    if len(document.scans) > 1:
        raise InputError(
            f"holds {len(document.scans)} spectra, and a reference is one; "
            "convert the one that you want"
        )
    notes: list[str] = []
    header = headers.header_values(document, spectrum, notes)
    if document.format == mks.NAME:
        header |= multigas.header_values(file, document, notes)
        spectrum = multigas.measured_part(spectrum, notes)
    elif document.format == spc.NAME:
        spectrum = multigas.measured_part_of_export(file, spectrum, notes)
    metadata = merge(file, header, notes)
    is_absorptivity = metadata.unit in ("absorbance-per-ppm-m", "cm2-per-molecule")
    needed = _ABSORPTIVITY_KEYS if is_absorptivity else _LEVEL_KEYS
    missing = tuple(key for key in needed if not getattr(metadata, key))
    if missing:
        return Contents("measured", document.format, metadata, missing=missing, notes=notes)

    # NIST's absorptivity is read as the absorbance of 1 ppm over 1 m.
    is_nist = headers.is_nist_quantitative(document)
    level = (metadata.unit, metadata.concentration_ppm, metadata.path_m)
    if is_nist and level != ("absorbance", 1, 1):
        raise InputError("is already given per ppm and metre; state no unit, concentration or path")
    has_level = not (is_absorptivity or is_nist)
    section = section_of_spectrum(spectrum, metadata, has_level, notes)
    computed = headers.MODELLED_LABEL in document.metadata
    return Contents(
        "measured", document.format, metadata, (section,), modelled=computed, notes=notes
    )
