"""Reads a folder's complete files, a batch at a time, in the order in which they were measured.

Names or modification times usually give that order, so the first readings come at once. If the
files' own times disagree, all of them are read for their times first.
"""

import logging
from collections import deque
from collections.abc import Callable
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

from fabtir.errors import InputError
from fabtir.formats import Hints, parse
from fabtir.formats.notices import choice_notice
from fabtir.formats.results import is_results_table
from fabtir.timing.files import FileClock, FileStamp
from fabtir.timing.order import is_in_order
from fabtir_acquirer.driver import Item, Rejected
from fabtir_acquirer.drivers.file_book import ReadFile
from fabtir_acquirer.drivers.files import read_bounded
from fabtir_acquirer.drivers.folder_watch import (
    FolderWatch,
    Sighting,
    is_one_run,
    signature,
    signature_key,
)

log = logging.getLogger(__name__)

# A batch is one transaction. A larger one would hold up the other instruments.
_BATCH_FILES = 100
_BATCH_BYTES = 8 * 2**20


class Found(NamedTuple):
    """What one batch of files held."""

    files: list[ReadFile]
    rejected: list[Item]
    remember: dict[str, bytes]  # the signatures of those that need no booking


class _Surveyed(NamedTuple):
    time: datetime
    sighting: Sighting


class FileQueue:
    """The files that are to be read. `new_clock` makes a clock for trying out their order."""

    def __init__(
        self, folder: Path, hints: Hints, watch: FolderWatch, new_clock: Callable[[], FileClock]
    ) -> None:
        self._folder = folder
        self._hints = hints
        self._watch = watch
        self._new_clock = new_clock
        self._sightings: deque[Sighting] = deque()
        self._surveyed: list[_Surveyed] | None = None  # while all are read for their times
        self._survey_clock = new_clock()
        self._is_order_known = False
        self._has_told_choice = False
        self.size_bytes = 0

    def __len__(self) -> int:
        return len(self._sightings) + len(self._surveyed or ())

    def fill(self, sightings: list[Sighting]) -> None:
        """Queue files in their likeliest order. The queue must be empty."""
        self._sightings = deque(sightings)
        self.size_bytes = sum(sighting.size_bytes for sighting in sightings)
        self._is_order_known = False
        is_unordered = any(sighting.is_copied for sighting in sightings) and not is_one_run(
            sightings
        )
        if is_unordered and len(sightings) > _BATCH_FILES:
            self._begin_survey()

    def read_next(self) -> Found:
        """Read a batch. It is empty while the files are being put in order."""
        found = Found([], [], {})
        batch = self._pop_batch()
        if self._surveyed is not None:
            self._survey(batch, self._surveyed)
            return found
        for sighting in batch:
            self._read(sighting, found)
        self.size_bytes -= sum(sighting.size_bytes for sighting in batch)
        if self._sightings and not self._is_order_known and self._steps_back(found.files):
            self._sightings.extendleft(file.sighting for file in reversed(found.files))
            self.size_bytes += sum(file.sighting.size_bytes for file in found.files)
            found.files.clear()
            self._begin_survey()
        if found.files and not self._has_told_choice:
            self._tell_choice(found.files[0])  # it takes transforms, so one file stands for a batch
        return found

    def _tell_choice(self, file: ReadFile) -> None:
        """Log, once, that a file's spectrum and interferograms disagree."""
        if notice := choice_notice(file.document, self._hints):
            log.warning("%s: %s", self._folder / file.sighting.name, notice)
            self._has_told_choice = True

    def peek(self, sighting: Sighting) -> FileStamp | None:
        """Read a file for its time alone."""
        try:
            return self._parse(sighting, read_bounded(self._folder / sighting.name)).stamp
        except Exception:  # reported when it is taken
            return None

    def _pop_batch(self) -> list[Sighting]:
        batch: list[Sighting] = []
        size_bytes = 0
        while self._sightings and len(batch) < _BATCH_FILES and size_bytes < _BATCH_BYTES:
            batch.append(self._sightings.popleft())
            size_bytes += batch[-1].size_bytes
        return batch

    def _steps_back(self, files: list[ReadFile]) -> bool:
        known = self._new_clock().times([file.stamp for file in files if file.scans])
        times = [times[0] for times in known if times]
        return times != sorted(times)

    def _begin_survey(self) -> None:
        self._surveyed = []
        self._survey_clock = self._new_clock()

    def _survey(self, batch: list[Sighting], surveyed: list[_Surveyed]) -> None:
        """Note a batch's times. After the last, queue all of the files again, in order."""
        stamps = [self.peek(each) or FileStamp(each.name, each.modified) for each in batch]
        for sighting, times in zip(batch, self._survey_clock.times(stamps), strict=True):
            surveyed.append(_Surveyed(times[0] if times else sighting.modified, sighting))
        if self._sightings:
            return
        # Where a clock was set back, sorting would mix two stretches of time without a word.
        sightings = [each.sighting for each in surveyed]
        if not (is_one_run(sightings) and is_in_order([each.time for each in surveyed])):
            surveyed.sort(key=lambda each: each.time)
        self._sightings = deque(each.sighting for each in surveyed)
        self._surveyed = None
        self._is_order_known = True

    def _read(self, sighting: Sighting, found: Found) -> None:
        """Add what a file holds. One that has changed or gone is left for the next listing."""
        name = sighting.name
        path = self._folder / name
        try:
            data = read_bounded(path)
            if signature(path.stat()) != sighting.signature:
                return
        except FileNotFoundError:
            return
        except OSError as error:  # on Windows, its writer may still hold it
            if self._watch.is_overdue(sighting) and not sighting.reported:
                sighting.reported = True
                cause = f"{name}: cannot be read: {error.strerror}; it is taken once it can be"
                found.rejected.append(Rejected(name, cause))
            return

        try:
            found.files.append(self._parse(sighting, data))
            return
        except InputError as error:
            if is_results_table(data):
                log.debug("passed over %s, a table for the `results` driver", path)
            else:
                found.rejected.append(Rejected(name, str(error), data))
        except Exception as error:  # whatever a file does to a reader, it must not hold up the next
            found.rejected.append(Rejected(name, f"{name}: cannot be read: {error!r}", data))
        found.remember[signature_key(name)] = sighting.signature
        self._watch.note_read(sighting)

    def _parse(self, sighting: Sighting, data: bytes) -> ReadFile:
        name = sighting.name
        document = parse(data, name, self._hints)
        scans = list(document.scans)
        if not scans and document.background is None:
            raise InputError(f"{name} ({document.format}): holds no scan and no background")
        stamp = FileStamp.of(document, name, sighting.modified, sighting.is_copied)
        return ReadFile(sighting, document, scans, stamp)
