"""The flags and arguments that several of the `fabtir library` commands take."""

import argparse
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, get_args

from fabtir.library import ReferenceFile, builtin_reference
from fabtir.library.reference import ReferenceUnit
from fabtir.spectroscopy.data import Apodization

if TYPE_CHECKING:
    from fabtir_cli.arguments.subcommands import Commands

_BUILTIN = "builtin:"
FILE_HELP = "a reference file, or builtin:GAS"

# What a user can state about a file: fields of `Metadata`, each with argparse's options for it.
STATED_FLAGS: dict[str, dict[str, Any]] = {
    "gas": {"help": "name, formula or CAS number"},
    "concentration_ppm": {"type": float, "help": "of the gas that was recorded"},
    "path_m": {"type": float, "help": "of the cell"},
    "temperature_k": {"type": float, "help": "in kelvin"},
    "pressure_kpa": {"type": float, "help": "absolute"},
    "resolution_per_cm": {"type": float, "help": "1 / maximum optical path difference"},
    "apodization": {"choices": get_args(Apodization)},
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
    parser.add_argument("--format", choices=("table", "json"), default="table")


def add_range(parser: argparse.ArgumentParser, default: str) -> None:
    """Add `--range`, of wavenumbers. `default` is only for the help."""
    parser.add_argument(
        "--range", nargs=2, type=float, metavar=("LOW", "HIGH"), help=f"in cm-1; {default}"
    )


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
    return ReferenceFile.read(name, **stated)
