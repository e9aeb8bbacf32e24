"""The client's calls for bundles and reprocessing."""

from collections.abc import Iterator
from typing import Any

import httpx

from fabtir.api import ArchiveUse, Page, Reach, Reprocessing, When
from fabtir.client.connection import PREFIX, Connection, Names, accepted, parse, route
from fabtir.errors import UnavailableError


class TraceabilityCalls(Connection):
    """Bundles, and jobs that analyse archived scans again."""

    def export(
        self, start: When | None = None, end: When | None = None, *, point: Names = None
    ) -> Iterator[bytes]:
        """A bundle for `fabtir verify`, piece by piece."""
        query = self._encoded(self._range(start, end) | {"point": point or []})
        try:
            with self._http.stream("GET", f"{PREFIX}/bundle", params=query) as response:
                yield from accepted(response).iter_bytes()
        except httpx.HTTPError as error:
            raise UnavailableError(f"no whole bundle from {self.url}: {error}") from error

    def reprocess(
        self,
        method: str,
        start: When | None = None,
        end: When | None = None,
        *,
        reason: str,
        **options: Any,
    ) -> Reprocessing:
        """Queue a job that analyses a range's archived scans again, and return at once."""
        order = {"method": method, "reason": reason} | self._range(start, end) | options
        response = self.request("POST", f"{PREFIX}/reprocessings", json=self._encoded(order))
        return parse(Reprocessing, response)

    def reprocessing_reach(
        self, method: str, start: When | None = None, end: When | None = None, **options: Any
    ) -> Reach:
        """What `reprocess` could change with these arguments, and why not the rest."""
        choice = {"method": method} | self._range(start, end) | options
        return self._get(Reach, "reprocessings/reach", **choice)

    def archive(self) -> ArchiveUse:
        """What the archive holds, beside its limits."""
        return self._get(ArchiveUse, "archive")

    def reprocessings(self, **filters: Any) -> Iterator[Reprocessing]:
        """The reprocessing jobs, the newest first."""
        return self._pages(Page[Reprocessing], "reprocessings", **filters)

    def reprocessing(self, job_id: int) -> Reprocessing:
        """How one job stands."""
        return self._get(Reprocessing, route("reprocessings/{}", job_id))

    def cancel_reprocessing(self, job_id: int) -> Reprocessing:
        """Stop a job. The revisions that it has made stay."""
        return self._post(Reprocessing, route("reprocessings/{}/cancel", job_id))
