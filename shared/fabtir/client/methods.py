"""The client's calls for methods and their versions."""

from collections.abc import Iterator, Mapping
from typing import Any

from fabtir.api import (
    CharacterizationRun,
    Finding,
    MethodState,
    MethodVersion,
    MethodVersionDetail,
    Page,
    Validation,
    When,
)
from fabtir.client.connection import Connection, route
from fabtir.client.polling import poll


class MethodCalls(Connection):
    """Methods and their versions."""

    def methods(self) -> list[MethodState]:
        """Every method, with its versions and activations, the oldest first."""
        return self._get(Page[MethodState], "methods").items

    def method_version(self, method: str, version: str) -> MethodVersionDetail:
        """One version, with its method file and its last validation."""
        return self._get(MethodVersionDetail, route("methods/{}/versions/{}", method, version))

    def draft_method(
        self, method: str, toml: str | None = None, *, files: Mapping[str, str] | None = None
    ) -> MethodVersion:
        """Store a version. Nothing uses it until it is activated.

        `toml` is the text of a method file, and `files` gives the id of the imported reference for
        each file that it names. With no `toml`, the draft is the active version with the
        references that the library prefers at present.
        """
        path = route("methods/{}/versions", method)
        return self._post(MethodVersion, path, toml=toml, files=dict(files or {}))

    def audit_method(self, method: str, version: str) -> list[Finding]:
        """Audit a version's references, by the rules of its engine."""
        path = route("methods/{}/versions/{}/audit", method, version)
        return self._get(Page[Finding], path).items

    def validate_method(self, method: str, version: str, **options: Any) -> Validation:
        """Test a version for cross-talk, linearity and the worst-case mixture, and audit it.

        It takes seconds, and the report is kept. A version that fails is not an error: see
        `passed`.
        """
        path = route("methods/{}/versions/{}/validation", method, version)
        return self._post(Validation, path, **options)

    def activate_method(
        self,
        method: str,
        version: str,
        start: When | None = None,
        *,
        reason: str,
        force: bool = False,
    ) -> MethodState:
        """Analyse scans with a version from `start`, or from now.

        It must have passed validation, unless `force` is set. Stored results stay until they are
        reprocessed.
        """
        path = route("methods/{}/activations", method)
        return self._post(
            MethodState, path, version=version, start=start, reason=reason, force=force
        )

    def roll_back_method(
        self, method: str, start: When | None = None, *, reason: str
    ) -> MethodState:
        """Go back to the version before the last activation, from `start` or from now."""
        path = route("methods/{}/rollback", method)
        return self._post(MethodState, path, start=start, reason=reason)

    def start_characterization(
        self, instrument: str, start: When | None = None, end: When | None = None
    ) -> CharacterizationRun:
        """Queue the learning of an instrument's steady traits from its archived scans of a period.

        What is new becomes a draft for that instrument alone. `wait_for_characterization` gives
        the outcome.
        """
        return self._post(
            CharacterizationRun, "characterizations", instrument=instrument, start=start, end=end
        )

    def wait_for_characterization(self, run_id: int) -> CharacterizationRun:
        """Wait until a characterization has an outcome. It goes on if the caller stops waiting."""
        path = route("characterizations/{}", run_id)
        answers = poll(lambda: self._get(CharacterizationRun, path))
        return next(run for run in answers if run.outcome != "pending")

    def characterizations(
        self, *, instrument: str | None = None, **filters: Any
    ) -> Iterator[CharacterizationRun]:
        """The characterizations with their traits, the newest first."""
        return self._pages(
            Page[CharacterizationRun], "characterizations", instrument=instrument, **filters
        )
