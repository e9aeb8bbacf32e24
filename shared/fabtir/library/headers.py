"""What the header of a spectrum file says about it as a reference, and which gas a header or a file name names."""

import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any, get_args

from fabtir.formats import Document, units
from fabtir.gases import GASES, find_gas
from fabtir.library.reference import valid_cas
from fabtir.spectroscopy.absorption.lines import ATMOSPHERE_KPA
from fabtir.spectroscopy.data import Apodization, Spectrum

CONCENTRATION_LABEL, MODELLED_LABEL = (
    "$CONCENTRATION",
    "$MODELLED",
)  # in the JCAMP-DX files that fabtir writes
# The absorbance of 1 ppm over 1 m at the header's own temperature and pressure.
_NIST_UNIT = "(micromol/mol)-1m-1(base10)"
_NIST_APODIZATIONS: dict[str, Apodization] = {
    "3termblackmannharris": "blackman-harris",
    "3termblackmanharris": "blackman-harris",
    "4termblackmanharris": "blackman-harris-4",
}


def gas_in_header(names: Iterable[str]) -> str | None:
    """The first of a header's names that is a listed gas."""
    return next((gas.name for name in names if (gas := find_gas(name))), None)


def gas_in_file_name(name: str) -> str | None:
    """The one listed gas that a name such as `SF6_25T.TXT` or `Sulfur hexafluoride 0.5.jdx` holds."""
    stem = re.split(r"[/\\]", name)[-1][:200].rsplit(".", 1)[0]
    words = [word for word in re.split(r"[\s_.()-]+", stem) if word]
    found, first = set(), 0
    while first < len(words):
        for last in range(min(len(words), first + 6), first, -1):
            phrase = "".join(words[first:last])
            gas = find_gas(phrase)
            # "no", "co" and "cos" are words too; capitals or a name of their own set them apart.
            if gas and (
                not phrase.isalpha()
                or len(phrase) > 3
                or phrase != phrase.lower()
                or phrase == stem
            ):
                found.add(gas.name)
                first = last - 1
                break
        first += 1
    return found.pop() if len(found) == 1 else None


def gas_of_hitran_id(molecule: int) -> str | None:
    return next((gas.name for gas in GASES if gas.hitran_id == molecule), None)


def is_nist_quantitative(document: Document) -> bool:
    return "".join(document.metadata.get("YUNITS", "").lower().split()) == _NIST_UNIT


def header_values(document: Document, spectrum: Spectrum, notes: list[str]) -> dict[str, Any]:
    """Keyword arguments for `Metadata`, not yet checked for plausibility. Corrections are added to `notes`."""
    header, cell, optics = document.metadata, document.cell, spectrum.optics
    cas = header.get("CASREGISTRYNO", "").strip()
    names = [cas, *(header.get(key, "") for key in ("CASNAME", "TITLE", "MOLFORM"))]
    resolution = _quantity(header.get("RESOLUTION", ""), _per_cm)
    values = {
        "gas": gas_in_header(names[:1] if valid_cas(cas) else names),
        "cas": cas if valid_cas(cas) else None,
        "temperature_k": cell.temperature_k
        or _quantity(header.get("TEMPERATURE", ""), units.kelvin),
        "pressure_kpa": cell.pressure_kpa
        or _quantity(header.get("PRESSURE", ""), units.kilopascals),
        "path_m": cell.path_m,
        "concentration_ppm": _quantity(header.get(CONCENTRATION_LABEL, ""), units.ppm),
        "resolution_per_cm": 1 / optics.max_opd_cm if optics.max_opd_cm else resolution,
        "apodization": optics.apodization or _apodization(header.get("DATAPROCESSING", "")),
        "source": " ".join(header.get("ORIGIN", "").split()) or None,
        "unit": spectrum.quantity if spectrum.quantity in ("absorbance", "transmittance") else None,
    }
    if is_nist_quantitative(document):
        values |= _nist_values(header, values["pressure_kpa"], notes)
    elif "$NISTSOURCE" in header:
        notes.append(
            "this NIST WebBook spectrum is not from the quantitative set; do not calibrate with it"
        )
    return {key: value for key, value in values.items() if value is not None}


def _nist_values(header: Mapping[str, str], pressure_kpa: Any, notes: list[str]) -> dict[str, Any]:
    values: dict[str, Any] = {"unit": "absorbance", "concentration_ppm": 1.0, "path_m": 1.0}
    if pressure_kpa is not None and abs(pressure_kpa * 1e3 - ATMOSPHERE_KPA) < 0.1:
        notes.append("the header's pressure, 101.3 Pa, is a known misprint for kPa; 1 atm is used")
        pressure_kpa = ATMOSPHERE_KPA
    if percent := re.match(r"\s*(\d+\.?\d*)\s*%", header.get("$UNCERTAINTYINY", "")):
        values["relative_uncertainty"] = round(
            float(percent[1]) / 200, 6
        )  # NIST's figure is two standard deviations
    return values | {"pressure_kpa": pressure_kpa}


def _quantity(text: str, convert: Callable[[float, str], float | None]) -> float | None:
    match = re.fullmatch(r"(-?[0-9]*[.,]?[0-9]+(?:[Ee][-+]?[0-9]+)?)\.? *(.*)", text.strip()[:80])
    return convert(float(match[1].replace(",", ".")), match[2]) if match else None


def _per_cm(value: float, unit: str) -> float | None:
    return value if not unit or units.axis_unit(unit) == "cm-1" else None


def _apodization(text: str) -> str | None:
    squeezed = re.sub(r"[^a-z0-9]", "", text.lower())
    names = _NIST_APODIZATIONS | {
        name.replace("-", ""): name for name in reversed(get_args(Apodization))
    }
    return next((name for key, name in names.items() if key in squeezed), None)
