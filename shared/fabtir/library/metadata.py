"""Settles a reference's metadata, from its header, its file's name and what its user states."""

import math

from fabtir.errors import InputError
from fabtir.gases import find_gas, get_gas, same_gas
from fabtir.library.headers import gas_in_file_name
from fabtir.library.names import values_in_name
from fabtir.library.reference import (
    NUMBER_KEYS,
    Metadata,
    MetadataValues,
    ReferenceFile,
    implausible,
)

_SAME_VALUE = 0.01  # a stated value this near the header's is only rounded, and gets no note
# The first release did not list these, so its methods may have any name for such a file's gas.
_LISTED_LATER = (
    *("C5F12", "C3F6", "i-C4F8", "HFC-227ea", "CF3CH2OH"),
    *("CF3SF5", "B2H6", "HDO", "isopropanol"),
)


def merge(file: ReferenceFile, header: MetadataValues, notes: list[str]) -> Metadata:
    """The header's values, under those that the file's name implies, under the stated ones.

    An implausible value in the header is dropped. That, and each value that a stated one replaces,
    is added to `notes`. A file that is of another gas than stated is refused.
    """
    header = dict(header)
    stated = file.known()
    for key in NUMBER_KEYS:
        if key not in header:
            continue
        problem = implausible(key, header[key])
        if problem:
            notes.append(f"the header's {problem.partition(':')[0]}, and is ignored")
            del header[key]
        elif key in stated and not math.isclose(header[key], stated[key], rel_tol=_SAME_VALUE):
            notes.append(
                f"the stated {key}, {stated[key]:g}, "
                f"takes the place of the header's {header[key]:g}"
            )
    _check_stated_gas(file, header)

    values = header | file.implied | stated
    used_ppm = values.get("concentration_ppm")
    named_ppm = values_in_name(file.name).get("concentration_ppm")
    if used_ppm and named_ppm and not math.isclose(used_ppm, named_ppm, rel_tol=_SAME_VALUE):
        notes.append(f"its name says {named_ppm:g} ppm, but it is taken to be of {used_ppm:g} ppm")
    name = values.get("gas") or values.get("cas") or gas_in_file_name(file.name)
    gas = find_gas(name or "")
    if gas:
        values |= {"gas": gas.name, "cas": gas.cas}
    return Metadata(**values)


def other_gas(gas: str, metadata: Metadata) -> str | None:
    """What a reference is of, if that is known to be another gas than `gas`.

    It is known if the reference has another CAS number, names another listed gas, or names a
    formula of another molar mass.
    """
    wanted = find_gas(gas)
    if wanted and metadata.cas and metadata.cas != wanted.cas:
        return metadata.gas or f"CAS {metadata.cas}"
    if metadata.gas is None or same_gas(gas, metadata.gas):
        return None
    if find_gas(metadata.gas):
        if wanted or metadata.gas not in _LISTED_LATER:
            return metadata.gas
    elif wanted is None:
        return None
    try:
        same_mass = get_gas(gas).molar_mass_g_per_mol == get_gas(metadata.gas).molar_mass_g_per_mol
    except InputError:
        return None  # a name that says nothing
    return None if same_mass else metadata.gas


def _check_stated_gas(file: ReferenceFile, header: MetadataValues) -> None:
    """Refuse a stated gas that the header contradicts, or the stated CAS number."""
    names = []
    if file.gas:
        names.append(file.gas)
    if file.cas and find_gas(file.cas):
        names.append(file.cas)
    for name in names:
        actual = other_gas(name, Metadata(**header)) or other_gas(name, Metadata(cas=file.cas))
        if actual:
            raise InputError(f"is stated to be of {name}, but is of {actual}")
