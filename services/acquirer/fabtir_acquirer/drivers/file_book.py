"""Gives each scan of a file its id and interval, once, however often the file is read.

A file that changes, and still states the same time, is a revision. It remembers these keys in the
spool, besides the timeline's:

- `scans:NAME`: the bookings of the file's scans.
- `seconds:MINUTE`: that a file of this minute stated its time to the second.
- `original:NAME`: the time of such a file, by its name with no suffix.
- `taken:DIGEST`: that this measurement was taken, under whatever name.
"""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from pathlib import PurePosixPath
from typing import NamedTuple

from pydantic import TypeAdapter

from fabtir.formats import Document
from fabtir.spectroscopy.data import Measurement
from fabtir.timing import names
from fabtir.timing.clocks import WIDEST_ZONE_GAP
from fabtir.timing.files import FileStamp
from fabtir.timing.rhythm import from_micros, micros
from fabtir.timing.timeline import Timeline
from fabtir_acquirer.driver import Context
from fabtir_acquirer.drivers.bookings import CONTENT_DIGITS, Booking
from fabtir_acquirer.drivers.cadence import TIMELINE_KEY
from fabtir_acquirer.drivers.folder_watch import Sighting
from fabtir_acquirer.recorder import content_id, digest_id

log = logging.getLogger(__name__)

_MINUTE = timedelta(minutes=1)
_LIVE = timedelta(minutes=5)  # from a stamp to its file: the lost seconds, and a clock's drift


@dataclass
class ReadFile:
    """A file that has been read. `FileBook.book` fills in its scans that are new or changed."""

    sighting: Sighting
    document: Document
    scans: list[Measurement]
    stamp: FileStamp
    times: list[datetime] = field(default_factory=list)  # in UTC: one, or one for each scan
    booked: dict[int, Booking] = field(default_factory=dict)  # by index in `scans`


class _Record(NamedTuple):
    """What a file was booked as. It is stored as a JSON array, so only add at the end."""

    stated: str  # its first time, as it states it, so that no change of zone makes it another
    modified: datetime
    bookings: dict[int, Booking]


_RECORD = TypeAdapter(_Record)


class _Claim(NamedTuple):
    """Scans of one file that need the interval of one time."""

    file: ReadFile
    time: datetime
    ids: dict[int, tuple[str, str]]  # by index: the scan's id, and the digest of its content


class FileBook:
    """The scans that a folder's files have given so far."""

    def __init__(self, context: Context, timeline: Timeline) -> None:
        self._context = context
        self._timeline = timeline

    def book(
        self, files: Sequence[ReadFile], ahead: Sequence[datetime], remember: dict[str, bytes]
    ) -> None:
        """Book files in the order of their writing, and add to `remember` what must be stored."""
        earlier = [self._earlier_bookings(file) for file in files]
        claims = []
        for file, bookings in zip(files, earlier, strict=True):
            claims += self._sort_out(file, bookings, remember)
        slots = self._timeline.place([claim.time for claim in claims], ahead)
        for claim, slot in zip(claims, slots, strict=True):
            parts = slot.split(len(claim.ids))
            for (index, ids), part in zip(claim.ids.items(), parts, strict=True):
                claim.file.booked[index] = Booking.of(*ids, part)
        for file, bookings in zip(files, earlier, strict=True):
            if file.booked:
                record = _Record(_stated(file), file.stamp.modified, bookings | file.booked)
                remember[f"scans:{file.stamp.name}"] = _RECORD.dump_json(record)
        remember[TIMELINE_KEY] = self._timeline.dump()

    def exports(self, files: Sequence[ReadFile], remember: dict[str, bytes]) -> set[str]:
        """The names of the files without seconds whose time has files with them.

        They are the same scans in another format, and the two clocks cannot share a timeline.
        """
        dated = [file for file in files if file.scans and file.stamp.stated]
        for file in dated:
            if not file.stamp.lacks_seconds:
                remember[_seconds_key(file.times[0])] = b"1"
                remember[_original_key(file)] = b"%d" % micros(file.times[0])
        coarse = (file for file in dated if file.stamp.lacks_seconds)
        return {file.stamp.name for file in coarse if self._has_original(file, remember)}

    def _has_original(self, file: ReadFile, remember: dict[str, bytes]) -> bool:
        time = file.times[0]
        # The minute before counts too, since a minute's first export may precede its original.
        minute_keys = map(_seconds_key, (time, time - _MINUTE))
        if any(key in remember or self._context.recall(key) for key in minute_keys):
            return True
        # With a wrong zone the two are hours apart, if the original states its time in UTC.
        key = _original_key(file)
        stored = remember.get(key) or self._context.recall(key)
        return bool(stored and abs(from_micros(int(stored)) - time) <= WIDEST_ZONE_GAP)

    def _earlier_bookings(self, file: ReadFile) -> dict[int, Booking]:
        """Those of the same measurement, if the file is that measurement written again."""
        stored = self._context.recall(f"scans:{file.stamp.name}")
        if not stored:
            return {}
        record = _RECORD.validate_json(stored)
        is_same = record.stated == _stated(file) and not self._may_be_the_next(file, record)
        return record.bookings if is_same or self._is_same_by_name(file, record) else {}

    def _is_same_by_name(self, file: ReadFile, record: _Record) -> bool:
        """A file that states no time is known by one in its name, once others have followed it."""
        if file.stamp.stated or not names.is_only_timed(file.stamp.name):
            return False
        previous = self._timeline.previous
        return previous is not None and all(
            booking.end < previous for booking in record.bookings.values()
        )

    def _may_be_the_next(self, file: ReadFile, record: _Record) -> bool:
        """Some software writes each measurement under one name, and so several bear one minute."""
        stamp = file.stamp
        if not stamp.lacks_seconds or len(file.times) > 1 or names.is_numbered(stamp.name):
            return False
        is_live = abs(stamp.modified - file.times[0]) < _LIVE
        is_latest = self._timeline.previous == file.times[0]
        return is_live and is_latest and timedelta() < stamp.modified - record.modified < _MINUTE

    def _sort_out(
        self, file: ReadFile, earlier: dict[int, Booking], remember: dict[str, bytes]
    ) -> list[_Claim]:
        """Book the scans that have changed, and give the claims of those that are new."""
        contents = [content_id(scan) for scan in file.scans]
        # By what was measured, so that a file that is renamed, copied or saved again is the same.
        digest = digest_id(repr((file.document.acquired_at, *contents)).encode())
        taken_key = f"taken:{digest}"
        if not earlier and (taken_key in remember or self._context.recall(taken_key)):
            instrument = self._context.instrument.id
            log.info("%s: passed over %s, which was taken before", instrument, file.stamp.name)
            return []
        remember[taken_key] = b"1"

        new = {}
        for index, whole_content in enumerate(contents):
            content = whole_content[:CONTENT_DIGITS]
            if index not in earlier:
                new[index] = (f"{digest}-{index}", content)
            elif earlier[index].content != content:
                file.booked[index] = earlier[index].revised(content)
        if len(file.times) > 1:
            return [_Claim(file, file.times[index], {index: ids}) for index, ids in new.items()]
        return [_Claim(file, file.times[0], new)] if new else []


def _original_key(file: ReadFile) -> str:
    return f"original:{PurePosixPath(file.stamp.name).with_suffix('')}"


def _seconds_key(time: datetime) -> str:
    return f"seconds:{time:%Y%m%d%H%M}"


def _stated(file: ReadFile) -> str:
    return (file.stamp.stated or file.times)[0].isoformat()
