"""Plays the vendors' software, which drops files in a folder and adds rows to a table."""

import os
from datetime import UTC, datetime, timedelta
from pathlib import Path

# Each in a month of its own, since a gap is estimated from the readings of its month.
CONDENSED = datetime(2024, 6, 3, 8, tzinfo=UTC)
STORED = datetime(2025, 3, 3, 8, tzinfo=UTC)
WAITING = datetime(2025, 5, 5, 8, tzinfo=UTC)

_HEADER = "Time (UTC);CF4 (ppm);SF6 (ppb);Status\n"


def minute(start: datetime, number: int) -> datetime:
    return start + timedelta(minutes=number)


def add_file(site: Path, name: str, data: bytes, at: datetime) -> None:
    """Drop a file in the watched folder, whole and with its time."""
    draft = site / name
    draft.write_bytes(data)
    os.utime(draft, (at.timestamp(), at.timestamp()))
    draft.rename(site / "inbox" / name)


def add_row(site: Path, at: datetime, *, cf4: str = "", status: str = "OK") -> None:
    """Add a row to the results table, with decimal commas."""
    path = site / "results.csv"
    header = "" if path.exists() else _HEADER
    cf4 = cf4 or f"{2 + at.minute},25"
    with path.open("a", encoding="utf-8", newline="") as table:
        table.write(f"{header}{at:%Y-%m-%d %H:%M:%S};{cf4};{40 - at.minute},5;{status}\n")
