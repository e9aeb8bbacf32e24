"""Remarks and errors, on stderr so that the results stay fit for a program to read."""

import sys
from collections.abc import Sequence


def say(message: str) -> None:
    """Print a line on stderr, under the program's name."""
    print(f"fabtir: {message}", file=sys.stderr)


def say_modelled(gases: Sequence[str]) -> None:
    """Name the gases, if there are any, whose results rest on modelled references."""
    if gases:
        say(f"modelled references, not measured ones, stand behind {', '.join(gases)}")
