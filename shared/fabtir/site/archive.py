"""Which scans are kept, and for how long."""

from typing import Any

from pydantic import Field, model_validator

from fabtir.config.tomlfile import Table


class Archive(Table):
    """The archive's limits. Backgrounds, check scans and flagged scans are always archived."""

    share: float = Field(
        default=0.05,
        ge=0,
        le=1,
        description=(
            "The share of unflagged samples that are kept in full, chosen by a hash of the scan's "
            "id."
        ),
    )
    keep_days: float = Field(
        default=400,
        gt=0,
        le=36500,
        description="How long full samples are kept, from their arrival.",
    )
    keep_checks_days: float | None = Field(
        default=None,
        gt=0,
        le=36500,
        description="How long the scans of quality checks are kept. If left out, for ever.",
    )
    max_gb: float = Field(
        default=50,
        gt=0,
        le=1e6,
        description=(
            "The room for full scans. Past it, the oldest samples of the instrument that holds "
            "most go early. Check scans, and backgrounds that are still needed, do not."
        ),
    )
    keep_compact_days: float = Field(
        default=800,
        ge=0,
        le=36500,
        description=(
            "How long compact scans are kept, from their arrival, and never past "
            "`accounting.keep_readings_days`. The default keeps all of last year until this one "
            "ends. 0 keeps none, and drops those that there are."
        ),
    )
    compact_max_gb: float = Field(
        default=200,
        gt=0,
        le=1e6,
        description=(
            "The room for compact scans. If you set `max_gb`, that is the default. Past it, the "
            "oldest days of the instrument that holds most go early, each with an `archive.drop` "
            "entry in the audit log."
        ),
    )

    @model_validator(mode="before")
    @classmethod
    def _within_what_the_disk_can_spare(cls, table: Any) -> Any:
        """A site that has sized `max_gb` to its disk gets no larger a limit unasked."""
        max_gb = table.get("max_gb") if isinstance(table, dict) else None
        if isinstance(max_gb, int | float) and 0 < max_gb <= 1e6:
            return {"compact_max_gb": max_gb} | table
        return table
