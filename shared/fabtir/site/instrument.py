"""An instrument: one spectrometer with its cells and valves."""

from typing import Any

from pydantic import Field

from fabtir.names import Id
from fabtir.site.ducting import Named


class Instrument(Named):
    method: Id
    points: tuple[Id, ...] = Field(min_length=1)
    driver: dict[str, Any]  # `kind`, and that driver's own options, which the acquirer checks
