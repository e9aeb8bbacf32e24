"""Which scans are kept, and for how long. `docs/traceability.md` explains each key."""

from pydantic import Field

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
