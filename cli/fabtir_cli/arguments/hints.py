"""The flags with which a user resolves an ambiguous file, the same in every command."""

import argparse
import typing

from fabtir.config import tomlfile
from fabtir.errors import InputError
from fabtir.formats.hints import AxisUnit, Hints, Use, ValueUnit

_CHOICES: dict[str, tuple[str, ...] | None] = {
    "decimal": (".", ","),
    "axis_unit": typing.get_args(AxisUnit),
    "quantity": typing.get_args(ValueUnit),
    "encoding": None,
    "column": None,
    "use": typing.get_args(Use),
}


def add_hint_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags that `hints_from` reads."""
    group = parser.add_argument_group("for files that do not say")
    for key, choices in _CHOICES.items():
        group.add_argument(
            f"--{key.replace('_', '-')}",
            type=str.lower,
            choices=choices,
            metavar="|".join(choices) if choices else None,
            help=Hints.model_fields[key].description,
        )


def hints_from(args: argparse.Namespace) -> Hints:
    """What the flags say of the files."""
    given = {key: getattr(args, key) for key in _CHOICES}
    return tomlfile.validate(Hints, given, "the command line")


def raw_hints_from(args: argparse.Namespace) -> Hints:
    """The same, for a command that wants a file's interferograms and the background's with them."""
    return hints_from(args).model_copy(update={"use": "interferograms"})


def checked_index(index: int, count: int) -> int:
    """The `--index` that chooses among the `count` spectra of a file."""
    if not 0 <= index < count:
        raise InputError(
            f"--index {index} is out of range; the file holds {count}, numbered from 0"
        )
    return index
