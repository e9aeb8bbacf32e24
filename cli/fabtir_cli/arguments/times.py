"""When the scans of a single file were measured, as far as it or its name says."""

from datetime import UTC, datetime
from pathlib import Path

from fabtir.formats import Document
from fabtir.timing import names
from fabtir.timing.files import FileClock, FileStamp


def times_of_scans(document: Document, path: Path, zone: str | None) -> list[datetime | None]:
    """A time for each scan, or one for a file that has none; `None` where it is not known.

    A time that states no zone is in `zone`, and without that keeps none. A modification time is
    never taken, since it may be a copy's.
    """
    count = max(len(document.scans), 1)
    stamp = FileStamp.of(document, path.name, datetime.now(UTC), is_copied=True)
    if not stamp.stated and not names.is_only_timed(path.name):
        return [None] * count
    times = FileClock(zone or "UTC").times([stamp])[0]
    has_zone = bool(zone or (stamp.stated and stamp.stated[0].tzinfo))
    known: list[datetime | None] = [
        time if has_zone else time.replace(tzinfo=None) for time in times
    ]
    return known if len(known) == count else (known or [None]) * count
