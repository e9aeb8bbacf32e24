"""The drivers of files, for a folder or a table to which nothing more will be written."""

from collections.abc import Collection

from fabtir.timing import names
from fabtir_acquirer.driver import Context
from fabtir_acquirer.drivers.file_book import ReadFile
from fabtir_acquirer.drivers.files import listing
from fabtir_acquirer.drivers.folder import Folder, FolderOptions
from fabtir_acquirer.drivers.folder_watch import Hold
from fabtir_acquirer.drivers.results import ResultsTable

_UNTIMED = Hold("no time is stated, though the other files state theirs")


class FinishedFolder(Folder):
    """Takes the `chosen` files of a folder, without waiting for them to settle.

    With `own_times`, it holds back a file whose only time is that of its writing.
    """

    def __init__(
        self, options: FolderOptions, context: Context, chosen: Collection[str], *, own_times: bool
    ) -> None:
        super().__init__(options.model_copy(update={"settle_s": 0}), context)
        self._chosen = set(chosen)
        self._own_times = own_times
        self._has_looked = False

    @property
    def is_done(self) -> bool:
        """Whether every file has been taken or held back."""
        return self._has_looked and not self._queue and not self._waiting

    @property
    def held(self) -> dict[str, str]:
        """Why each file that is held back is."""
        unread = self._watch.unread.values()
        return {sighting.name: sighting.hold.reason for sighting in unread if sighting.hold}

    def _look(self) -> None:
        if self._has_looked:
            return
        self._has_looked = True
        listed = listing(self._folder, "*", subfolders=self.options.subfolders)
        chosen = (file for file in listed if file.name in self._chosen)
        sightings = self._watch.look(chosen, self._timeline.period_s)
        if self._own_times:  # a copy may have been too slow to be known by its speed
            for sighting in sightings:
                sighting.is_copied |= names.is_only_timed(sighting.name)
        if any(sighting.is_copied for sighting in sightings):
            sightings.sort(key=lambda sighting: names.sort_key(sighting.name))
        self._queue.fill(sightings)

    def _with_times(self, files: list[ReadFile], remember: dict[str, bytes]) -> list[ReadFile]:
        for file in files:
            is_timed = file.stamp.stated or names.is_only_timed(file.stamp.name)
            if self._own_times and file.scans and not is_timed:
                file.sighting.hold = _UNTIMED
        return super()._with_times([file for file in files if not file.sighting.hold], remember)


class FinishedTable(ResultsTable):
    """Takes a last line that has no line end at once."""

    def _is_finished(self, name: str, size_bytes: int) -> bool:
        return True
