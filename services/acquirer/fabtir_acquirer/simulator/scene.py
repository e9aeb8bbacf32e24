"""All that decides one simulated scan but its noise."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

from fabtir.site.faults import FaultKind

_CYCLE_S = 3600.0  # of what comes and goes, so that no background can cancel it for long


@dataclass(frozen=True)
class SimulatedScene:
    """The gas in the beam, the cell's true state, and the size of each fault that is in force."""

    time_s: float
    fractions: Mapping[str, float]
    path_m: float
    temperature_k: float
    pressure_kpa: float
    faults: Mapping[FaultKind, float] = field(default_factory=dict)

    def size(self, kind: FaultKind) -> float:
        """The size of the fault of this kind; 0 if there is none."""
        return self.faults.get(kind, 0.0)

    @property
    def tide(self) -> float:
        """0 on each hour, and 1 at half past."""
        return math.sin(math.pi * self.time_s / _CYCLE_S) ** 2
