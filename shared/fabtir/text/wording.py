"""Users' text, as it goes into messages, terminals and documents."""

import difflib
from collections.abc import Sequence


def one_of(value: str, allowed: Sequence[str]) -> str:
    """The end of a message about a name that is not among `allowed`."""
    close = difflib.get_close_matches(value, allowed, n=1)
    hint = f"did you mean {close[0]!r}? " if close else ""
    return f"{hint}allowed: {', '.join(allowed) or 'none is defined'}"


def excerpt(text: str, limit: int = 60) -> str:
    """A piece of a user's file, quoted for a message."""
    return repr(text if len(text) <= limit else text[: limit - 3] + "...")


def printable(text: str) -> str:
    """The text with a space for each control character, which a terminal or XML would act on."""
    return "".join(character if character.isprintable() else " " for character in text)


def duration(seconds: float) -> str:
    """A time in the unit that a person would choose, such as `6 h` or `349.2 days`."""
    for unit, unit_s in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * unit_s:
            return f"{round(seconds / unit_s, 1):g} {unit}"
    return f"{seconds:.3g} s"
