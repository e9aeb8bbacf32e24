"""Gives each scan of a file its id and interval, once, however often the file is read.

A file that changes, and still states the same time, is a revision. It remembers these keys in the
spool, besides the timeline's:

- `scans:NAME`: the bookings of the file's scans.
- `seconds:MINUTE`: that a file of this minute stated its time to the second.
- `original:NAME`: the time of such a file, by its name with no suffix.
- `taken:DIGEST`: the bookings of this measurement, under whatever name. 0.1.0 stored only `1`.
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
from fabtir_acquirer.drivers.withdrawn import Withdrawn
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
    digest: str = ""  # under which `taken:` has them too


_RECORD = TypeAdapter(_Record)
_BOOKINGS = TypeAdapter(dict[int, Booking])


class _NewScan(NamedTuple):
    id: str
    content: str  # a digest
    withdrawn: Booking | None = None  # what it was booked as, if it is taken again


class _Claim(NamedTuple):
    """Scans of one file that need the interval of one time."""

    file: ReadFile
    time: datetime
    scans: dict[int, _NewScan]  # by index


class FileBook:
    """The scans that a folder's files have given so far."""

    def __init__(self, context: Context, timeline: Timeline, withdrawn: Withdrawn) -> None:
        self._context = context
        self._withdrawn = withdrawn
        self._timeline = timeline

    def book(
        self, files: Sequence[ReadFile], ahead: Sequence[datetime], remember: dict[str, bytes]
    ) -> None:
        """Book files in the order of their writing, and add to `remember` what must be stored."""
        met: list[tuple[ReadFile, str, dict[int, Booking]]] = []  # with its digest and bookings
        digests = set()
        claims = []
        for file in files:
            whole_contents = [content_id(scan) for scan in file.scans]
            contents = [content[:CONTENT_DIGITS] for content in whole_contents]
            # By what was measured, so that a file that is renamed or copied is still the same.
            digest = digest_id(repr((file.document.acquired_at, *whole_contents)).encode())
            known = self._known(file, digest, contents)
            is_revision = bool(known) and _contents(known) != contents
            if is_revision or digest not in digests:
                digests.add(digest)
                met.append((file, digest, known))
                claims += self._sort_out(file, digest, contents, known)
        slots = self._timeline.place([claim.time for claim in claims], ahead)
        after = self._withdrawn.latest_id
        for claim, slot in zip(claims, slots, strict=True):
            parts = slot.split(len(claim.scans))
            for (index, new), part in zip(claim.scans.items(), parts, strict=True):
                booking = Booking.of(new.id, new.content, part, after, new.withdrawn)
                claim.file.booked[index] = booking
        for file, digest, known in met:
            if file.booked:
                record = _Record(_stated(file), file.stamp.modified, known | file.booked, digest)
                remember[f"scans:{file.stamp.name}"] = _RECORD.dump_json(record)
                remember[f"taken:{digest}"] = _BOOKINGS.dump_json(record.bookings)
        for file in files:
            if not file.booked:
                instrument = self._context.instrument.id
                log.info("%s: passed over %s, which was taken before", instrument, file.stamp.name)
        remember[TIMELINE_KEY] = self._timeline.dump()

    def is_wanted_again(self, name: str, put_at: datetime) -> bool:
        """Whether to read a file that was taken, and has not changed, because of a withdrawal."""
        if not self._withdrawn.wants_any(put_at):
            return False
        record = self._record(name)
        if record is None:  # 0.1.0 took it, or it is a copy; only its content can tell
            return bool(self._withdrawn.requests)
        taken = self._context.recall(f"taken:{record.digest}")  # a copy may have been taken since
        bookings = _BOOKINGS.validate_json(taken) if taken else record.bookings
        return any(self._withdrawn.wants(each, put_at) for each in bookings.values())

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

    def _record(self, name: str) -> _Record | None:
        stored = self._context.recall(f"scans:{name}")
        return _RECORD.validate_json(stored) if stored else None

    def _known(self, file: ReadFile, digest: str, contents: list[str]) -> dict[int, Booking]:
        """What a file's scans are booked as: by their content, or as the file's earlier ones."""
        record = self._record(file.stamp.name)
        bookings = record.bookings if record else {}
        is_unchanged = _contents(bookings) == contents
        taken = self._context.recall(f"taken:{digest}")
        if record and self._is_written_again(file, record) and not (is_unchanged and taken):
            return bookings
        if taken == b"1" and not is_unchanged:
            return _bookings_of_old(file, digest, contents)
        if taken and taken != b"1":
            return _BOOKINGS.validate_json(taken)
        # The same scans under another time are a new measurement, unless that time is mended.
        is_mended = is_unchanged and all(map(self._withdrawn.holds, bookings.values()))
        return bookings if taken or is_mended else {}

    def _is_written_again(self, file: ReadFile, record: _Record) -> bool:
        is_same = record.stated == _stated(file) and not self._may_be_the_next(file, record)
        return is_same or self._is_same_by_name(file, record)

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
        self, file: ReadFile, digest: str, contents: list[str], known: dict[int, Booking]
    ) -> list[_Claim]:
        """Book the scans that have changed, and give the claims of those that need a time."""
        new = {}
        for index, content in enumerate(contents):
            earlier = known.get(index)
            if earlier is None or self._withdrawn.wants(earlier, file.sighting.put_at):
                new[index] = _NewScan(f"{digest}-{index}", content, earlier)
            elif earlier.content != content:
                file.booked[index] = earlier.revised(content)
        if len(file.times) > 1:
            return [_Claim(file, file.times[index], {index: scan}) for index, scan in new.items()]
        return [_Claim(file, file.times[0], new)] if new else []


def _contents(bookings: dict[int, Booking]) -> list[str]:
    return [booking.content for _, booking in sorted(bookings.items())]


def _bookings_of_old(file: ReadFile, digest: str, contents: list[str]) -> dict[int, Booking]:
    """Those of a file that 0.1.0 took. It kept no interval, but each ended at the file's time."""
    ends_us = [micros(time) for time in file.times]
    ends_us += ends_us[-1:] * (len(contents) - len(ends_us))
    return {
        index: Booking(f"{digest}-{index}", content, ends_us[index] - 1, ends_us[index], free=True)
        for index, content in enumerate(contents)
    }


def _original_key(file: ReadFile) -> str:
    return f"original:{PurePosixPath(file.stamp.name).with_suffix('')}"


def _seconds_key(time: datetime) -> str:
    return f"seconds:{time:%Y%m%d%H%M}"


def _stated(file: ReadFile) -> str:
    return (file.stamp.stated or file.times)[0].isoformat()
