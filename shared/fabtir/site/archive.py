"""Which scans are kept, and for how long. `docs/traceability.md` explains each key."""

from typing import Any

from pydantic import Field, model_validator

from fabtir.config.tomlfile import Table


class Archive(Table):
    """The archive's limits. Backgrounds, check scans and flagged scans are always archived."""

    # Of unflagged samples, chosen by a hash of the scan's id.
    share: float = Field(default=0.05, ge=0, le=1)
    # For samples. Ages count from a scan's arrival.
    keep_days: float = Field(default=400, gt=0, le=36500)
    # For check scans. None: for ever.
    keep_checks_days: float | None = Field(default=None, gt=0, le=36500)
    # Past this, the oldest samples go early.
    max_gb: float = Field(default=50, gt=0, le=1e6)
    # For the compact form of every sample: all of last year, until this one's end. 0: keep none.
    keep_compact_days: float = Field(default=800, ge=0, le=36500)
    # Past this, the oldest compact scans go early.
    compact_max_gb: float = Field(default=200, gt=0, le=1e6)

    @model_validator(mode="before")
    @classmethod
    def _within_what_the_disk_can_spare(cls, table: Any) -> Any:
        """A site that has sized `max_gb` to its disk gets no larger a limit unasked."""
        max_gb = table.get("max_gb") if isinstance(table, dict) else None
        if isinstance(max_gb, int | float) and 0 < max_gb <= 1e6:
            return {"compact_max_gb": max_gb} | table
        return table
