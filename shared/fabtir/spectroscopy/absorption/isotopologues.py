"""Masses and total internal partition sums of HITRAN's isotopologues, from `hitran-api`."""

import importlib.util
import warnings
from functools import cache, lru_cache
from importlib.machinery import PathFinder
from types import ModuleType

from fabtir.spectroscopy.errors import FabtirError, InputError


@cache
def _hapi() -> ModuleType:
    """HAPI, loaded on first use (20 MB) and without its banner.

    It gets a `print` of its own, since redirecting stdout would swallow what other threads
    write meanwhile.
    """
    package = importlib.util.find_spec("hapi")
    spec = None
    if package is not None:
        spec = PathFinder.find_spec("hapi.hapi", package.submodule_search_locations)
    if spec is None or spec.loader is None:
        raise FabtirError("line lists need the hitran-api package: pip install hitran-api")
    module = importlib.util.module_from_spec(spec)
    vars(module)["print"] = lambda *_args, **_options: None
    with warnings.catch_warnings():  # it changes the warning filters
        spec.loader.exec_module(module)
    return module


def _entry(molecule: int, isotopologue: int, field: str) -> object:
    hapi = _hapi()
    if (molecule, isotopologue) not in hapi.ISO:
        raise InputError(f"HITRAN has no isotopologue {isotopologue} of molecule {molecule}")
    return hapi.ISO[molecule, isotopologue][hapi.ISO_INDEX[field]]


def molecule_name(molecule: int) -> str:
    return str(_entry(molecule, 1, "mol_name"))


def molar_mass_g_per_mol(molecule: int, isotopologue: int) -> float:
    return float(str(_entry(molecule, isotopologue, "mass")))


def global_ids(name: str) -> list[int]:
    """The numbers by which HITRAN's server knows a molecule's isotopologues, if it has any."""
    hapi = _hapi()
    id_column = hapi.ISO_INDEX["id"]
    name_column = hapi.ISO_INDEX["mol_name"]
    return [row[id_column] for row in hapi.ISO.values() if row[name_column] == name]


@lru_cache(maxsize=1024)
def partition_sum(molecule: int, isotopologue: int, temperature_k: float) -> float:
    """Q(T), from HITRAN's TIPS tables."""
    hapi = _hapi()
    try:
        return float(hapi.partitionSum(molecule, isotopologue, temperature_k))
    except Exception as error:  # HAPI raises nothing narrower
        raise InputError(
            f"no partition sum for isotopologue {isotopologue} of molecule {molecule} "
            f"at {temperature_k:g} K: {error}"
        ) from error
