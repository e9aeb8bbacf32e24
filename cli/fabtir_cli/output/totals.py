"""How the commands that sum over a range print their answers."""

from collections.abc import Iterable
from datetime import datetime, tzinfo

from fabtir_cli.output.terminal import print_line


def local(time: datetime | None, zone: tzinfo) -> str | None:
    """A time as a clock in the zone shows it."""
    return None if time is None else f"{time.astimezone(zone):%Y-%m-%d %H:%M:%S}"


def rounded(value: float | None, digits: int = 4) -> float | None:
    """A value to so many significant digits."""
    return None if value is None else float(f"{value:.{digits}g}")


def interval(sigma: float | None, scale: float = 1) -> float | None:
    """What follows a ±: two standard deviations, to two digits. `scale` changes the unit."""
    return None if sigma is None else rounded(2 * sigma * scale, 2)


def print_notes(notes: Iterable[str], recomputing: bool) -> None:
    """Print what a reader must know before quoting the figures above."""
    print()
    for note in notes:
        print_line(note)
    if recomputing:
        print("A change of validity or calibration is still being applied; ask again.")
