"""Writes a copy of a method file: with more gases, or for one instrument."""

import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import tomli_w

from fabtir.config import tomlfile
from fabtir.config.spelling import local_path
from fabtir.errors import InputError
from fabtir.methods.definition import MethodDefinition, as_toml
from fabtir.text.decoding import decode

# Two numbers in a list, which the writer would spread over four lines.
_PAIR = re.compile(r"\[\n\s+([-+.\de]+),\n\s+([-+.\de]+),\n\s*\]")


def write_amended(source: Path, target: Path, gases: Mapping[str, Sequence[Path]]) -> None:
    """Write the method at `source` to `target`, which must not exist, with these gases added.

    `gases` names each new gas's reference files; none means the library's. The text and its
    comments are kept where the new tables can just be added to it. Otherwise it is written afresh.
    """
    original = source.read_bytes()
    # Only what the file says, so that the copy names a revision if and only if the original does.
    settings = _definition(original, source).model_dump(mode="json", exclude_unset=True)
    _move_references(settings, source, target)
    added = [_gas_table(name, paths, target) for name, paths in gases.items()]
    settings["gas"] += added
    wanted = tomlfile.validate(MethodDefinition, settings, str(target))

    text = decode(original) + "".join(f"\n[[gas]]\n{tomli_w.dumps(gas)}" for gas in added)
    if not _means(text, wanted, target):
        text = as_toml(settings)
    with target.open("x", encoding="utf-8", newline="") as file:
        file.write(text)


def write_for_instrument(
    source: Path, target: Path, definition: MethodDefinition, remarks: Sequence[str]
) -> None:
    """Write `definition` to `target`, which must not exist, under `remarks` as comments.

    Its references are named as in the file at `source`. It names its revision, since what was
    learnt holds for that one.
    """
    settings = definition.pinned()
    _move_references(settings, source, target)
    comments = "".join(f"# {remark}\n" for remark in remarks)
    with target.open("x", encoding="utf-8", newline="") as file:
        file.write(comments + _PAIR.sub(r"[\1, \2]", as_toml(settings)))


def _move_references(settings: dict[str, Any], source: Path, target: Path) -> None:
    """Name the references of the method at `source` so that they are found from `target`."""
    if source.parent.resolve() == target.parent.resolve():
        return
    for gas in settings["gas"]:
        if "references" in gas:
            paths = [source.parent / local_path(name) for name in gas["references"]]
            gas["references"] = _relative(paths, target)


def _gas_table(name: str, references: Sequence[Path], target: Path) -> dict[str, Any]:
    if not references:
        return {"name": name}
    return {"name": name, "references": _relative(references, target)}


def _means(text: str, wanted: MethodDefinition, path: Path) -> bool:
    try:
        return _definition(text.encode(), path) == wanted
    except InputError:
        return False


def _definition(data: bytes, path: Path) -> MethodDefinition:
    return tomlfile.validate(MethodDefinition, tomlfile.parse(data, str(path)), str(path))


def _relative(paths: Sequence[Path], target: Path) -> list[str]:
    """`paths` from the folder of `target`; or whole, if only a drive's root holds them both."""
    folder = target.parent.resolve()
    names = []
    for path in (path.resolve() for path in paths):
        shares_folder = path.parts[:2] == folder.parts[:2]
        names.append((Path(os.path.relpath(path, folder)) if shares_folder else path).as_posix())
    return names
