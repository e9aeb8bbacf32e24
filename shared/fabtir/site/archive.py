"""Which scans are kept, and for how long. `docs/traceability.md` explains each key."""

from pydantic import Field

from fabtir.config.tomlfile import Table


class Archive(Table):
    """Backgrounds, check scans and flagged scans are always archived. Ages count from a scan's arrival."""

    share: float = Field(default=0.05, ge=0, le=1)  # of the other samples
    keep_days: float = Field(default=400, gt=0, le=36500)
    keep_checks_days: float | None = Field(default=None, gt=0, le=36500)  # None: for ever
    max_gb: float = Field(default=50, gt=0, le=1e6)  # past this, the oldest samples go early
