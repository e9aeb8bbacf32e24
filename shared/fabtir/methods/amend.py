"""Writes a copy of a method file with more gases."""

import contextlib
import os
from collections.abc import Mapping, Sequence
from pathlib import Path

import tomli_w

from fabtir.config import tomlfile
from fabtir.config.spelling import local_path
from fabtir.errors import InputError
from fabtir.methods.definition import MethodDefinition
from fabtir.methods.method import as_toml
from fabtir.text.decoding import decode


def write_amended(source: Path, target: Path, gases: Mapping[str, Sequence[Path]]) -> None:
    """`gases` names each new gas's reference files; none means the library's. `target` must not exist.

    The text and its comments are kept where the new tables can just be added to it. Otherwise it is written afresh.
    """
    settings = _definition(source.read_bytes(), source).model_dump(
        mode="json", exclude_defaults=True
    )
    for gas in settings["gas"]:
        if source.parent.resolve() != target.parent.resolve() and "references" in gas:
            gas["references"] = [
                _relative(source.parent / local_path(name), target) for name in gas["references"]
            ]
    added = [
        {"name": name}
        | ({"references": [_relative(path, target) for path in paths]} if paths else {})
        for name, paths in gases.items()
    ]
    settings["gas"] += added
    text, wanted = as_toml(settings), tomlfile.validate(MethodDefinition, settings, str(target))
    extended = decode(source.read_bytes()) + "".join(
        f"\n[[gas]]\n{tomli_w.dumps(gas)}" for gas in added
    )
    with contextlib.suppress(InputError):
        text = extended if _definition(extended.encode(), target) == wanted else text
    with target.open("x", encoding="utf-8", newline="") as file:
        file.write(text)


def _definition(data: bytes, path: Path) -> MethodDefinition:
    return tomlfile.validate(MethodDefinition, tomlfile.parse(data, str(path)), str(path))


def _relative(path: Path, target: Path) -> str:
    return Path(os.path.relpath(path.resolve(), target.parent.resolve())).as_posix()
