"""Finds the references in a folder, such as PNNL's or NIST's collection, and the gas of each."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

from fabtir.errors import InputError
from fabtir.gases import find_gas
from fabtir.library.contents import usable
from fabtir.library.reference import ReferenceFile

MAX_FILES = 20_000


@dataclass(frozen=True)
class Found:
    """Either a usable `file` with its `gas`, or the `problem` with it."""

    path: Path
    file: ReferenceFile | None = None
    gas: str | None = None
    problem: str | None = None


def find_references(folder: Path, **stated: Any) -> Iterator[Found]:
    """Every file under `folder` but hidden ones, read one at a time. `stated` applies to all of them.

    The gas comes from the header, else the file's name, else the name of the folder that holds it.
    """
    if not folder.is_dir():
        raise InputError(f"{folder}: not a folder")
    visible = (
        p
        for p in folder.rglob("*")
        if not any(part.startswith(".") for part in p.relative_to(folder).parts)
    )
    paths = sorted(islice(filter(Path.is_file, visible), MAX_FILES + 1))
    if len(paths) > MAX_FILES:
        raise InputError(
            f"{folder}: has more than {MAX_FILES:,} files; import its subfolders one by one"
        )
    for path in paths:
        try:
            file = ReferenceFile.read(path, **stated)
            gas = usable(file).metadata.gas
            if gas is None and (listed := find_gas(path.parent.name)):
                gas, file = listed.name, file.stating(gas=listed.name)
            if gas is None:
                raise InputError(
                    f"{path.name}: neither its header nor its name says which gas it is; state the gas"
                )
        except InputError as error:
            yield Found(path, problem=str(error))
        else:
            yield Found(path, file, gas)
