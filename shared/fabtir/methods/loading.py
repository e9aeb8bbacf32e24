"""From a method file to a `Method`: finds each gas's references, and checks that they serve."""

from collections.abc import Callable, Mapping, Sequence
from itertools import product
from os import PathLike
from pathlib import Path
from typing import Any

from fabtir.config import tomlfile
from fabtir.config.spelling import local_path
from fabtir.errors import InputError
from fabtir.library import ReferenceFile, builtin_reference
from fabtir.library.contents import completed_from_name
from fabtir.methods.archive import check_size
from fabtir.methods.definition import GasTable, MethodDefinition
from fabtir.methods.method import Method

Resolver = Callable[[str, list[str]], Sequence[ReferenceFile]]
"""Finds a gas's references from the names in its table. No names means the library's own choice."""


def load_method(path: str | PathLike[str]) -> Method:
    """Read a method file, and the references that it names.

    Those are paths relative to the file, and a gas with none takes the built-in, modelled one. A
    file that names no revision of the analysis gets the newest. Raises `InputError` for a mistake.
    """
    file = Path(path)

    def resolve(gas: str, names: list[str]) -> list[ReferenceFile]:
        if not names:
            return [builtin_reference(gas)]
        return [ReferenceFile.read(file.parent / local_path(name)) for name in names]

    return _build(tomlfile.read(file), str(file), resolve)


def parse_method(data: bytes, source: str, resolve: Resolver) -> Method:
    """A method from the contents of a method file. `source` names it in error messages."""
    return _build(tomlfile.parse(data, source), source, resolve)


def _build(content: Mapping[str, Any], source: str, resolve: Resolver) -> Method:
    if "point" in content and "gas" not in content:
        raise InputError(
            f"{source}: is a site file, and a method is needed here; "
            "its [[method]] tables name them"
        )
    definition = tomlfile.validate(MethodDefinition, content, source)
    references: dict[str, tuple[ReferenceFile, ...]] = {}
    reference_bytes = 0
    for gas in definition.gas:
        try:
            files = _references_of(gas, resolve)
        except InputError as error:
            raise InputError(f"{source}: gas {gas.name}: {error}") from error
        if not files:
            raise InputError(
                f"{source}: gas {gas.name} has no reference; list one under `references`"
            )
        reference_bytes += sum(len(file.data) for file in files)
        check_size(reference_bytes, source)
        references[gas.name] = files

    method = Method(definition, references)
    try:
        for gas in definition.gas:
            _check_coverage(method, gas)
    except InputError as error:
        raise InputError(f"{source}: {error}") from error
    return method


def _references_of(gas: GasTable, resolve: Resolver) -> tuple[ReferenceFile, ...]:
    files = tuple(resolve(gas.name, list(gas.references)))
    stated = gas.recorded.model_dump(exclude_none=True)
    if stated:
        files = tuple(file.stating(**stated) for file in files)
    return tuple(map(completed_from_name, files))


def _check_coverage(method: Method, gas: GasTable) -> None:
    """Refuse a gas whose references say nothing about any region that it is read from."""
    covered = method.absorbers[gas.name].ranges_per_cm
    regions = gas.regions or method.definition.regions
    if not regions:
        return
    for (start, end), (low, high) in product(covered, regions):
        if start < high and end > low:
            return
    where = "its regions" if gas.regions else "analysis.regions"
    listed = ", ".join(f"{start:.0f}-{end:.0f}" for start, end in covered)
    raise InputError(
        f"gas {gas.name} has no reference data in {where}: its references cover {listed} cm-1; "
        "add a region there, or remove the gas"
    )
