"""The flags and arguments that several of the `fabtir library` commands take."""

import argparse
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, get_args

from fabtir.errors import InputError
from fabtir.library import Metadata, ReferenceFile, builtin_reference
from fabtir.library.contents import completed_from_name
from fabtir.library.names import values_in_name
from fabtir.library.reference import MetadataValues, ReferenceUnit
from fabtir.spectroscopy.data import Apodization

if TYPE_CHECKING:
    from fabtir_cli.arguments.subcommands import Commands

_BUILTIN = "builtin:"
FILE_HELP = "a reference file, or builtin:GAS"

# What a user can state about a file: fields of `Metadata`, each with argparse's options for it.
STATED_FLAGS: dict[str, dict[str, Any]] = {
    "gas": {"help": "name, formula or CAS number"},
    "concentration_ppm": {"type": float, "help": "of the gas that was recorded"},
    "path_m": {"type": float, "help": "the cell's optical path"},
    "temperature_k": {"type": float, "help": "the gas's temperature"},
    "pressure_kpa": {"type": float, "help": "the gas's absolute pressure"},
    "resolution_per_cm": {"type": float, "help": "1 / maximum optical path difference"},
    "apodization": {
        "choices": get_args(Apodization),
        "help": "the window that tapered the interferogram",
    },
    "unit": {"choices": get_args(ReferenceUnit), "help": "what the values are"},
}


def add_offline_command(
    commands: "Commands", name: str, summary: str, run: Callable[[argparse.Namespace], int | None]
) -> argparse.ArgumentParser:
    """Add a subcommand that needs no server."""
    parser = commands.add_parser(name, help=summary, description=summary)
    parser.set_defaults(run=run)
    return parser


def add_format(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--format", choices=("table", "json"), default="table", help="how to print it"
    )


def add_range(parser: argparse.ArgumentParser, default: str) -> None:
    """Add `--range`, of wavenumbers. `default` is only for the help."""
    parser.add_argument(
        "--range",
        nargs=2,
        type=float,
        metavar=("LOW", "HIGH"),
        help=f"the wavenumbers, in cm-1; {default}",
    )


def add_levels(parser: argparse.ArgumentParser) -> None:
    """Add `--level`, for `stated_of_each`."""
    parser.add_argument(
        "--level",
        action="append",
        default=[],
        type=_file_and_level,
        metavar="FILE=PPM",
        help="one file's concentration, where neither its header nor its name gives it; repeatable",
    )


def _file_and_level(text: str) -> tuple[Path, float]:
    name, _, level = text.rpartition("=")
    try:
        return Path(name), float(level)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not like low.spc=10.5") from None


def stated_of_each(
    paths: Sequence[Path], stated: MetadataValues, levels: Sequence[tuple[Path, float]]
) -> dict[Path, MetadataValues]:
    """What is stated of each file: that of all, and its own level."""
    own_ppm: dict[Path, float] = {}
    for named, ppm in levels:
        matches = {path for path in paths if path.parts[-len(named.parts) :] == named.parts}
        if len(matches) != 1:
            raise InputError(f"--level {named}: must name one of the files, not {len(matches)}")
        if own_ppm.setdefault(matches.pop(), ppm) != ppm:
            raise InputError(f"--level {named}: has two levels")

    others = [path for path in paths if path not in own_ppm]
    named_ppm = {values_in_name(path.name).get("concentration_ppm") for path in others} - {None}
    if "concentration_ppm" in stated and len(named_ppm) > 1:
        raise InputError(
            "--concentration-ppm would apply to files whose names give different levels; "
            "leave it out, or give --level for each file"
        )
    each = dict.fromkeys(paths, stated)
    for path, ppm in own_ppm.items():
        each[path] = stated | {"concentration_ppm": ppm}
    # By way of `Metadata`, which refuses an implausible value before any file is read.
    return {path: Metadata(**values).known() for path, values in each.items()}


def flag(key: str) -> str:
    """The flag that sets a key: `--path-m` for `path_m`."""
    return f"--{key.replace('_', '-')}"


def given(args: argparse.Namespace, keys: Iterable[str]) -> dict[str, Any]:
    """The values of those keys whose flags were given."""
    values = {key: getattr(args, key) for key in keys}
    return {key: value for key, value in values.items() if value is not None}


def ordered(pair: list[float] | None) -> tuple[float, float] | None:
    """A flag's two values, the lesser first."""
    return (min(pair), max(pair)) if pair else None


def read_reference(name: str, **stated: Any) -> ReferenceFile:
    """The reference that a FILE argument names. Nothing can be stated of a built-in one."""
    if name.startswith(_BUILTIN):
        return builtin_reference(name.removeprefix(_BUILTIN))
    return completed_from_name(ReferenceFile.read(name, **stated))
