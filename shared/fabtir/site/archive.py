"""Which scans are kept, and for how long."""

from pydantic import Field

from fabtir.tomlfile import Table


class Archive(Table):
    """Backgrounds, check scans and flagged scans are always archived."""

    share: float = Field(default=0.05, ge=0, le=1)  # of the other samples
