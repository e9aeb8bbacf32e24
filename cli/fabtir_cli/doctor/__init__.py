"""The checks of `fabtir doctor`. None changes anything."""

from typing import Literal, NamedTuple


class Diagnosis(NamedTuple):
    """What one check found, and what to do about it.

    A problem loses or spoils data now. A warning may, or limits what the figures are good for.
    """

    level: Literal["ok", "warning", "problem"]
    subject: str
    text: str
    fix: str = ""
