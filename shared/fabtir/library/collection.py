"""Many gases' references at once, as a library to search."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from fabtir.errors import InputError
from fabtir.gases import find_gas
from fabtir.library.absorbers import load_absorber
from fabtir.library.reference import ReferenceFile
from fabtir.spectroscopy.data import Absorber


@dataclass(frozen=True)
class Collection:
    """The absorbers that could be made, by gas."""

    absorbers: dict[str, Absorber] = field(default_factory=dict)
    files: dict[str, list[ReferenceFile]] = field(default_factory=dict)  # behind each absorber
    problems: list[str] = field(default_factory=list)  # why files were left out


def collect(references: Iterable[tuple[str, ReferenceFile]]) -> Collection:
    """Make an absorber for each gas, from (gas, file) pairs.

    A file that does not go with its gas's earlier ones is left out.
    """
    by_gas: dict[str, list[ReferenceFile]] = {}
    for name, file in references:
        listed = find_gas(name)
        gas = listed.name if listed else name
        by_gas.setdefault(gas, []).append(file)
    collection = Collection()
    for gas, files in by_gas.items():
        try:
            _add(collection, gas, files)
        except InputError:
            _add_each(collection, gas, files)
    return collection


def _add(collection: Collection, gas: str, files: Sequence[ReferenceFile]) -> None:
    collection.absorbers[gas] = load_absorber(gas, files)
    collection.files[gas] = list(files)


def _add_each(collection: Collection, gas: str, files: Sequence[ReferenceFile]) -> None:
    for file in files:
        try:
            _add(collection, gas, [*collection.files.get(gas, []), file])
        except InputError as error:
            collection.problems.append(str(error))
