"""Finds the references in a folder, such as PNNL's or NIST's collection, and the gas of each."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

from fabtir.errors import InputError
from fabtir.gases import find_gas
from fabtir.library.contents import completed_from_name, inspect_reference, usable
from fabtir.library.reference import MetadataValues, ReferenceFile

MAX_FILES = 20_000  # stops a walk through a folder that was named by mistake, such as a whole disk


@dataclass(frozen=True)
class Found:
    """Either a usable `file` with its `gas`, or the `problem` with it."""

    path: Path
    file: ReferenceFile | None = None
    gas: str | None = None
    problem: str | None = None


def find_references(folder: Path, **stated: Any) -> Iterator[Found]:
    """Read every file under `folder` but hidden ones, one at a time. `stated` applies to all."""
    for path in files_in(folder):
        try:
            file = read_in_folder(path, stated)
            found = Found(path, file, _gas(file))
        except InputError as error:
            found = Found(path, problem=str(error))
        yield found


def files_in(folder: Path) -> list[Path]:
    """Every file under `folder` but hidden ones, in order."""
    if not folder.is_dir():
        raise InputError(f"{folder}: not a folder")
    paths = sorted(islice(_visible_files(folder), MAX_FILES + 1))
    if len(paths) > MAX_FILES:
        raise InputError(
            f"{folder}: has more than {MAX_FILES:,} files; import its subfolders one by one"
        )
    return paths


def read_in_folder(path: Path, stated: MetadataValues) -> ReferenceFile:
    """Read a file of a collection, which may still lack something.

    The gas comes from the header, else the file's name, else the name of the folder that holds it.
    """
    file = completed_from_name(ReferenceFile.read(path, **stated))
    listed = find_gas(path.parent.name)
    if listed and inspect_reference(file).metadata.gas is None:
        return file.stating(gas=listed.name)
    return file


def _visible_files(folder: Path) -> Iterator[Path]:
    for path in folder.rglob("*"):
        hidden = any(part.startswith(".") for part in path.relative_to(folder).parts)
        if not hidden and path.is_file():
            yield path


def _gas(file: ReferenceFile) -> str:
    gas = usable(file).metadata.gas
    if gas is None:
        raise InputError(
            f"{file.name}: neither its header nor its name says which gas it is; state the gas"
        )
    return gas
