"""The client's calls for the library of references."""

from collections.abc import Iterator
from typing import Any

from fabtir.api import (
    Check,
    Finding,
    Inspection,
    Page,
    Reference,
    ReferenceComparison,
    ReferenceCurve,
)
from fabtir.client.connection import PREFIX, Connection, route


class LibraryCalls(Connection):
    """The library of references."""

    def references(self, *, gas: str | None = None, **filters: Any) -> Iterator[Reference]:
        """The imported references, the newest first, and then the built-in ones."""
        return self._pages(Page[Reference], "references", gas=gas, **filters)

    def reference(self, reference_id: str) -> Reference:
        """How one reference was recorded, and what its audit found.

        In every call, the first eight characters of an id are enough. A built-in reference's id is
        `modelled-<gas>`.
        """
        return self._get(Reference, route("references/{}", reference_id))

    def reference_file(self, reference_id: str) -> bytes:
        """The content of a reference's file, as it was imported."""
        path = route("references/{}/file", reference_id)
        return self.request("GET", f"{PREFIX}/{path}").content

    def reference_curve(self, reference_id: str, **options: Any) -> ReferenceCurve:
        """A reference's cross-section, thinned for a chart, with its peaks."""
        return self._get(ReferenceCurve, route("references/{}/curve", reference_id), **options)

    def compare_references(self, reference_id: str, against: str) -> ReferenceComparison:
        """One reference's scale, wavenumber shift and effective resolution against another."""
        path = route("references/{}/comparison", reference_id)
        return self._get(ReferenceComparison, path, against=against)

    def audit_references(self, *, gas: str | None = None, **options: Any) -> list[Finding]:
        """Audit each gas's preferred references together."""
        return self._get(Page[Finding], "references/audit", gas=gas, **options).items

    def inspect_reference(self, name: str, content: bytes, **facts: Any) -> Inspection:
        """What a file says about itself, and what is `missing` for an import. Nothing is stored."""
        return self._upload(Inspection, "references/inspect", content, name=name, **facts)

    def import_reference(
        self, name: str, content: bytes, *, preferred: bool = True, **facts: Any
    ) -> Reference:
        """Add a file to the library. It is safe to repeat, and no running method changes.

        `facts`, such as `gas` and `path_m`, take the place of what the file's header says. One
        whose scale is implausible, or that clashes with a preferred one, is stored but not
        preferred.
        """
        return self._upload(
            Reference, "references", content, name=name, preferred=preferred, **facts
        )

    def record_reference(self, instrument: str, cylinder: str, **options: Any) -> Check:
        """Queue the recording of a cylinder's gas, and return at once.

        It runs like a check: `wait_for_check` gives its verdict and its `reference_id`.
        """
        return self._post(
            Check, "references/recordings", instrument=instrument, cylinder=cylinder, **options
        )

    def prefer_reference(self, reference_id: str, *, reason: str) -> Reference:
        """Use a reference in later drafts that name none for its gas."""
        path = route("references/{}/preference", reference_id)
        return self._post(Reference, path, preferred=True, reason=reason)

    def withdraw_reference(self, reference_id: str, *, reason: str) -> Reference:
        """No longer prefer a reference. It stays stored, and no method version changes."""
        path = route("references/{}/preference", reference_id)
        return self._post(Reference, path, preferred=False, reason=reason)
