"""The built-in library: a file of constants for each gas, which give its cross-section."""

import json
from functools import cache, lru_cache
from importlib import resources

from fabtir.config import tomlfile
from fabtir.errors import InputError, NotFoundError
from fabtir.gases import find_gas
from fabtir.library.reference import ReferenceFile
from fabtir.spectroscopy.absorption.bands import BandModel, modelled_absorber
from fabtir.spectroscopy.data import Absorber
from fabtir.text.decoding import decode

FORMAT = "fabtir band model"
VERSION = 2  # adds checks, contours beside lines, and more kinds of rotor
BUILTIN_GASES = (
    "CF4",
    "C2F6",
    "C3F8",
    "c-C4F8",
    "CHF3",
    "CH2F2",
    "CH3F",
    "NF3",
    "SF6",
    "SiF4",
    "COF2",
    "WF6",
    "HF",
    "CO",
    "CO2",
    "H2O",
    "N2O",
    "CH4",
    "NH3",
    "HCl",
    "C2H4",
    "C4F10",
    "C5F12",
    "C3F6",
    "C2HF5",
    "HFC-227ea",
    "CF3SF5",
    "SO2F2",
    "OCS",
    "SiH4",
    "BF3",
    "BCl3",
    "HBr",
    "HNO3",
    "COCl2",
    "isopropanol",
    "SO2",
    "NO",
    "NO2",
)
_MAX_BYTES = 2**20  # far more than any built-in file has


def builtin_reference(gas: str) -> ReferenceFile:
    """The file of constants of a built-in gas, by name, alias or CAS number."""
    listed = find_gas(gas)
    if listed is None or listed.name not in BUILTIN_GASES:
        raise NotFoundError(
            f"{gas} has no reference: name a file for it, or use a built-in gas "
            f"({', '.join(BUILTIN_GASES)})"
        )
    return _reference(listed.name)


def builtin_absorber(gas: str) -> Absorber:
    """The absorber of a built-in gas."""
    reference = builtin_reference(gas)
    return absorber_of(reference.data, reference.name)


def builtin_model(gas: str) -> BandModel:
    """A built-in gas's constants as parsed, with their sources and limits."""
    reference = builtin_reference(gas)
    return parse(reference.data, reference.name)


@cache
def _reference(gas: str) -> ReferenceFile:
    text = (resources.files("fabtir.library") / "builtin" / f"{gas}.json").read_bytes()
    # Written afresh, so that layout and line ends do not change the digest.
    return ReferenceFile(f"{gas}.modelled.json", json.dumps(json.loads(text)).encode())


@lru_cache(maxsize=2 * len(BUILTIN_GASES))
def absorber_of(data: bytes, name: str) -> Absorber:
    """The absorber of a band model's file. It is kept, since its lines are slow to compute."""
    return modelled_absorber(parse(data, name))


def detect(data: bytes) -> bool:
    """Whether a file is a band model."""
    is_json_object = decode(data[:64]).lstrip().startswith("{")
    return is_json_object and f'"{FORMAT}"' in decode(data[:_MAX_BYTES])


def parse(data: bytes, name: str) -> BandModel:
    """Read and check a band model. `name` is the file's, for error messages."""
    if len(data) > _MAX_BYTES:
        raise InputError(f"{name}: larger than the limit of 1 MiB for a band model")
    try:
        constants = json.loads(decode(data))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{name}: not valid JSON: {error}") from None
    version = constants.get("version")
    if isinstance(version, int) and version > VERSION:
        raise InputError(
            f"{name}: is a band model of version {version}, and this fabtir reads {VERSION}; "
            "upgrade it"
        )
    return tomlfile.validate(BandModel, constants, name)
