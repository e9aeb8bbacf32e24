"""What a file's header says about it as a reference, and which gas a header or a name means."""

import math
import re
from collections.abc import Callable, Iterable, Mapping
from typing import get_args

from fabtir.formats import Document, lblrtm, units
from fabtir.gases import GASES, find_gas
from fabtir.library.reference import MetadataValues, valid_cas
from fabtir.spectroscopy.absorption.lines import ATMOSPHERE_KPA
from fabtir.spectroscopy.data import Apodization, Spectrum

# Labels in the JCAMP-DX files that fabtir writes.
CONCENTRATION_LABEL = "$CONCENTRATION"
MODELLED_LABEL = "$MODELLED"
# The absorbance of 1 ppm over 1 m at the header's own temperature and pressure.
_NIST_UNIT = "(micromol/mol)-1m-1(base10)"
_NIST_APODIZATIONS: dict[str, Apodization] = {
    "3termblackmannharris": "blackman-harris",
    "3termblackmanharris": "blackman-harris",
    "4termblackmanharris": "blackman-harris-4",
}
# The first that a header contains is taken. The order puts "blackman-harris-4" before its own stem.
_APODIZATIONS: dict[str, Apodization] = _NIST_APODIZATIONS | {
    name.replace("-", ""): name for name in reversed(get_args(Apodization))
}
# These bound the work on a damaged name or header.
_MAX_NAME_LENGTH = 200
_MAX_WORDS_IN_GAS = 6
_MAX_QUANTITY_LENGTH = 80
# A header's pressure means 1 atm if it is within about 1.5 % of it, in either unit.
_ATMOSPHERE_TORR = 760
_NEAR_TORR = 10
_ATMOSPHERE_MBAR = 1013
_NEAR_MBAR = 15
_SAME_PEAK = 0.05  # the header's largest value may be rounded
# The comment in PNNL's SPC files opens so: "Nitric acid, anhydrous at 25 C, Composite spectrum".
_PNNL_COMMENT = re.compile(r"(.+?)(?:, anhydrous)? at \d+ ?C, Composite spectrum")
# In a file's name, a gas that was subtracted from the spectrum: "NO2 (102 ppm) -HNO3".
_SUBTRACTED = re.compile(r"(?<=\s)-\w+")


def gas_in_header(names: Iterable[str]) -> str | None:
    """The first of a header's names that is a listed gas."""
    for name in names:
        gas = find_gas(name)
        if gas:
            return gas.name
    return None


def gas_in_file_name(name: str) -> str | None:
    """The one listed gas in a name such as `SF6_25T.TXT` or `Sulfur hexafluoride 0.5.jdx`."""
    base_name = re.split(r"[/\\]", name)[-1]
    stem = base_name[:_MAX_NAME_LENGTH].rsplit(".", 1)[0]
    words = [word for word in re.split(r"[\s_.()\[\]%-]+", _SUBTRACTED.sub("", stem)) if word]
    found = set()
    first = 0
    while first < len(words):
        # Take the longest run of words from here that names a gas, or else pass over one word.
        following = first + 1
        for end in range(min(len(words), first + _MAX_WORDS_IN_GAS), first, -1):
            phrase = "".join(words[first:end])
            gas = find_gas(phrase)
            if gas and (phrase == stem or not _may_be_a_plain_word(phrase)):
                found.add(gas.name)
                following = end
                break
        first = following
    return found.pop() if len(found) == 1 else None


def gas_of_hitran_id(molecule: int) -> str | None:
    """The listed gas that HITRAN knows by this number."""
    return next((gas.name for gas in GASES if gas.hitran_id == molecule), None)


def is_nist_quantitative(document: Document) -> bool:
    """Whether a file is of NIST's quantitative set, which its unit shows."""
    return "".join(document.metadata.get("YUNITS", "").lower().split()) == _NIST_UNIT


def header_values(document: Document, spectrum: Spectrum, notes: list[str]) -> MetadataValues:
    """What a spectrum's header says, plausible or not. Corrections are added to `notes`."""
    header = document.metadata
    cell = document.cell
    optics = spectrum.optics

    def quantity(label: str, convert: Callable[[float, str], float | None]) -> float | None:
        return _quantity(header.get(label, ""), convert)

    cas = header.get("CASREGISTRYNO", "").strip()
    names = [cas]
    if not valid_cas(cas):  # a valid number settles the gas, even if that is not a listed one
        names += [header.get(label, "") for label in ("CASNAME", "TITLE", "MOLFORM")]
        if pnnl := _PNNL_COMMENT.match(header.get("comment", "")):
            names.append(pnnl[1])
    resolution_per_cm = quantity("RESOLUTION", _per_cm)
    if optics.max_opd_cm:
        resolution_per_cm = 1 / optics.max_opd_cm
    pressure_kpa = cell.pressure_kpa or quantity("PRESSURE", units.kilopascals)
    values: MetadataValues = {
        "gas": gas_in_header(names),
        "cas": cas if valid_cas(cas) else None,
        "temperature_k": cell.temperature_k or quantity("TEMPERATURE", units.kelvin),
        "pressure_kpa": pressure_kpa,
        "path_m": cell.path_m,
        "concentration_ppm": quantity(CONCENTRATION_LABEL, units.ppm),
        "resolution_per_cm": resolution_per_cm,
        "apodization": optics.apodization or _apodization(header.get("DATAPROCESSING", "")),
        "source": " ".join(header.get("ORIGIN", "").split()) or None,
        "unit": spectrum.quantity if spectrum.quantity in ("absorbance", "transmittance") else None,
    }
    if is_nist_quantitative(document):
        values |= _nist_values(header, pressure_kpa, notes)
    elif "$NISTSOURCE" in header:
        notes.append(
            "this NIST WebBook spectrum is not from the quantitative set; do not calibrate with it"
        )
    return _without_unknowns(values)


def record_values(record: lblrtm.Record, notes: list[str]) -> MetadataValues:
    """The same for one record of a cross-section file."""
    section = record.section
    words = record.remark.split()
    values: MetadataValues = {
        "gas": gas_in_header([record.molecule, *words]) or record.molecule,
        "temperature_k": section.temperature_k,
        "pressure_kpa": section.pressure_kpa,
        "resolution_per_cm": section.resolution_per_cm,
        "source": record.remark or None,
        "unit": "cm2-per-molecule",
    }
    as_written = (section.pressure_kpa or 0.0) / units.KPA_PER_TORR
    if "PNNL" in words and abs(as_written - _ATMOSPHERE_TORR) > _NEAR_TORR:
        notes.append(
            f"the header's pressure, {as_written:g} Torr, cannot be right: "
            "PNNL measured at 1 atm, which is used"
        )
        values["pressure_kpa"] = ATMOSPHERE_KPA
    elif abs(as_written - _ATMOSPHERE_MBAR) < _NEAR_MBAR:
        notes.append(f"the header's pressure, {as_written:g}, is taken to be in mbar, not Torr")
        values["pressure_kpa"] = as_written / 10
    peak = float(section.cm2_per_molecule.max())
    if record.stated_peak > 0 and not math.isclose(peak, record.stated_peak, rel_tol=_SAME_PEAK):
        notes.append(
            f"the largest value is {peak:.4g}, but the header says {record.stated_peak:.4g}; "
            "was it edited?"
        )
    return _without_unknowns(values)


def _may_be_a_plain_word(phrase: str) -> bool:
    """Such as "no", "co" and "cos". Capitals or digits set a formula apart."""
    return phrase.isalpha() and len(phrase) <= 3 and phrase == phrase.lower()


def _without_unknowns(values: MetadataValues) -> MetadataValues:
    return {key: value for key, value in values.items() if value is not None}


def _nist_values(
    header: Mapping[str, str], pressure_kpa: float | None, notes: list[str]
) -> MetadataValues:
    values: MetadataValues = {"unit": "absorbance", "concentration_ppm": 1.0, "path_m": 1.0}
    if pressure_kpa is not None and abs(pressure_kpa * 1e3 - ATMOSPHERE_KPA) < 0.1:
        notes.append("the header's pressure, 101.3 Pa, is a known misprint for kPa; 1 atm is used")
        values["pressure_kpa"] = ATMOSPHERE_KPA
    if match := re.match(r"\s*(\d+\.?\d*)\s*%", header.get("$UNCERTAINTYINY", "")):
        # NIST's figure is two standard deviations, in per cent.
        values["relative_uncertainty"] = round(float(match[1]) / 200, 6)
    return values


def _quantity(text: str, convert: Callable[[float, str], float | None]) -> float | None:
    """Read a number and its unit, such as "23 C" or "1,5 bar", and convert it."""
    text = text.strip()[:_MAX_QUANTITY_LENGTH]
    if match := re.fullmatch(r"(-?[0-9]*[.,]?[0-9]+(?:[Ee][-+]?[0-9]+)?)\.? *(.*)", text):
        number, unit = match.groups()
        return convert(float(number.replace(",", ".")), unit)
    return None


def _per_cm(value: float, unit: str) -> float | None:
    return value if not unit or units.axis_unit(unit) == "cm-1" else None


def _apodization(text: str) -> str | None:
    squeezed = re.sub(r"[^a-z0-9]", "", text.lower())
    return next((name for key, name in _APODIZATIONS.items() if key in squeezed), None)
