"""When the scans in spectrometers' files were measured: by the file, its name, or its writing."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Self

from fabtir.formats import Document
from fabtir.timing import names
from fabtir.timing.clocks import WIDEST_ZONE_GAP
from fabtir.timing.order import LocalClock

_PLAUSIBLE_YEARS = range(1980, 2200)  # a time outside them is from a clock that was never set
_MINUTE_S = 60
_COPY_GAP_S = 0.1  # no spectrometer writes files faster
_LONGEST_COPY_GAP_S = 1.0  # a slow copy, which only the instrument's known period gives away
_COPY_GAPS_PER_PERIOD = 10
_LEAST_COPIED = 5  # fewer at once may be a writer that catches up, or saves several formats


@dataclass(frozen=True)
class FileStamp:
    """All that tells one file's time.

    Attributes:
        name: The file's name.
        modified: When it was written, with a zone.
        is_copied: Whether `modified` is only the time of a copy. See `copied`.
        stated: The time in the file, or those of a series' members. It may be empty.
        lacks_seconds: Whether the format cuts its times to the minute.
    """

    name: str
    modified: datetime
    is_copied: bool = False
    stated: Sequence[datetime] = ()
    lacks_seconds: bool = False

    @classmethod
    def of(cls, document: Document, name: str, modified: datetime, is_copied: bool) -> Self:
        """The stamp of a file that has been read."""
        stated: Sequence[datetime | None] = document.times or [document.acquired_at]
        plausible = [time for time in stated if time and time.year in _PLAUSIBLE_YEARS]
        if len(plausible) < len(stated):
            plausible = []
        return cls(name, modified, is_copied, plausible, document.time_step_s >= _MINUTE_S)


def copied(modified_s: Sequence[float], period_s: float | None = None) -> list[bool]:
    """Which of these modification times lie so close that they are a copy's, and no scan's."""
    gap_s = _COPY_GAP_S
    if period_s:
        if period_s <= _LEAST_COPIED * _COPY_GAP_S:  # as fast, where a disk keeps whole seconds
            return [False] * len(modified_s)
        gap_s = min(max(period_s / _COPY_GAPS_PER_PERIOD, gap_s), _LONGEST_COPY_GAP_S)
    is_copied = [False] * len(modified_s)
    order = sorted(range(len(modified_s)), key=modified_s.__getitem__)
    for first in range(len(order) - _LEAST_COPIED + 1):
        close = order[first : first + _LEAST_COPIED]
        if modified_s[close[-1]] - modified_s[close[0]] < gap_s * (_LEAST_COPIED - 1):
            for index in close:
                is_copied[index] = True
    return is_copied


class FileClock:
    """Gives files their times in UTC. They come in the order in which they were written.

    With `by_modified`, a file's own time serves only to space the members of a series.
    """

    def __init__(
        self, zone: str, previous: datetime | None = None, *, by_modified: bool = False
    ) -> None:
        self._clock = LocalClock(zone, [previous] if previous else [])
        self._by_modified = by_modified
        self._last_named: dict[str, datetime | None] = {}  # of the file before, by its name

    def times(
        self, files: Sequence[FileStamp], now: datetime | None = None
    ) -> list[list[datetime]]:
        """For each file, its time or those of its members; none if it has only a copy's."""
        named = self._own_names(files)
        return [self._times(file, time, now) for file, time in zip(files, named, strict=True)]

    def _own_names(self, files: Sequence[FileStamp]) -> list[datetime | None]:
        """The time in each name, unless it is a run's start, or a counter that looks like one."""
        named = {file.name: self._from_name(file) for file in files}
        known = self._last_named | named
        if files:
            self._last_named = {files[-1].name: named[files[-1].name]}
        uses = Counter(time.replace(microsecond=0) for time in known.values() if time)
        untimed_runs = {
            names.stem(file.name)
            for file in files
            if file.lacks_seconds and file.stated and not named[file.name]
        }
        own = []
        for file in files:
            time = named[file.name]
            is_shared = time is not None and uses[time.replace(microsecond=0)] > 1
            is_unproven = uses.total() == 1 and names.counts_after_a_time(file.name)
            is_chance = bool(untimed_runs) and names.stem(file.name) in untimed_runs
            own.append(None if is_shared or is_unproven or is_chance else time)
        return own

    def _from_name(self, file: FileStamp) -> datetime | None:
        if self._by_modified:
            return None
        if not file.stated:
            is_named = file.is_copied or self._is_older_than_its_writing(file)
            return names.time_in(file.name) if is_named else None
        if file.lacks_seconds:
            return names.with_seconds(file.stated[0], file.name)
        return None

    def _is_older_than_its_writing(self, file: FileStamp) -> bool:
        """Whether the name shows a copy that came alone, by a time that no zone explains."""
        named = names.time_in(file.name)
        is_written_over = file.name in self._last_named and not self._last_named[file.name]
        if not named or not names.is_only_timed(file.name) or is_written_over:
            return False
        return file.modified.replace(tzinfo=None) - named > WIDEST_ZONE_GAP

    def _times(
        self, file: FileStamp, named: datetime | None, now: datetime | None
    ) -> list[datetime]:
        stated = list(file.stated)
        if named:
            stated = [named + (time - stated[0]) for time in stated] or [named]
        if stated and not self._by_modified:
            first = self._clock.in_utc(stated[0], None if file.is_copied else file.modified, now)
            return [first + (time - stated[0]) for time in stated]
        if file.is_copied:
            return []
        last = max(stated, default=file.modified)
        return [file.modified - (last - time) for time in stated] or [file.modified]
