"""The client's calls for corrections of the past."""

from collections.abc import Iterator
from typing import Any, Literal

from fabtir.api import Correction, CorrectionEffect, Page, When
from fabtir.client.connection import PREFIX, Connection, parse, route

_PATIENCE_S = 3 * 3600  # the gateway answers once every hour of the range has been summed again


class CorrectionCalls(Connection):
    """Corrections. Each call gives its effect, and with `dry_run=True` changes nothing."""

    def correct(
        self,
        kind: Literal["flow", "scale", "withdraw", "idle"],
        point: str,
        start: When,
        end: When,
        *,
        reason: str,
        **options: Any,
    ) -> CorrectionEffect:
        """Make a correction. `flow` needs `flow={"slm": 1000}`, and `scale` a `factor`."""
        order = {"kind": kind, "point": point, "start": start, "end": end, "reason": reason}
        return self._effect("corrections", json=self._encoded(order | options))

    def correct_flows(
        self, table: bytes, point: str, start: When, end: When, *, reason: str, **options: Any
    ) -> CorrectionEffect:
        """Correct a point's flow from a CSV table of measured flows."""
        order = {"point": point, "start": start, "end": end, "reason": reason}
        query = self._encoded(order | options)
        return self._effect("corrections/flow-table", params=query, content=table)

    def undo_correction(
        self, correction_id: int, *, reason: str, dry_run: bool = False
    ) -> CorrectionEffect:
        """Take a correction out of force. Both stay in the record."""
        path = route("corrections/{}/undo", correction_id)
        return self._effect(path, json={"reason": reason, "dry_run": dry_run})

    def retake(self, correction_id: int, *, reason: str) -> Correction:
        """Have a withdrawal's files or rows read again where they lie. It returns at once."""
        return self._post(Correction, route("corrections/{}/retake", correction_id), reason=reason)

    def corrections(self, **filters: Any) -> Iterator[Correction]:
        """Corrections and their undoings, the newest first."""
        return self._pages(Page[Correction], "corrections", **filters)

    def _effect(self, path: str, **parts: Any) -> CorrectionEffect:
        response = self.request("POST", f"{PREFIX}/{path}", timeout_s=_PATIENCE_S, **parts)
        return parse(CorrectionEffect, response)
