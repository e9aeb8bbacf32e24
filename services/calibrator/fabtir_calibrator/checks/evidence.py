"""The results of a check's scans, as the functions that judge them need them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean

from fabtir.gases import same_gas
from fabtir.messages.checks import Figure
from fabtir.messages.results import GasReading, Result
from fabtir.methods import MethodDefinition
from fabtir.site.instrument import Cylinder
from fabtir_calibrator.statistics import rms
from fabtir_calibrator.validity.plans import Plan

# An error within this many standard deviations may be noise. Noise goes further once in 370 times.
NOISE_SIGMAS = 3
_LEAST_DENOMINATOR = 1e-12  # far below any reading, so that a ratio stays finite


class InconclusiveError(Exception):
    """The scans can neither pass nor fail the check. The message says why, and what to do."""


@dataclass(frozen=True)
class CheckEvidence:
    """All that one check is judged on. A `label` names one of the plan's steps."""

    plan: Plan
    results: Sequence[Result]  # all of the plan's, in order of time
    method: MethodDefinition | None = None
    # Of the check before this one in its series, if it passed with the same method.
    previous: Sequence[Figure] = ()
    max_opd_cm: float | None = None  # as the instrument's scans state it

    def step(self, label: str) -> list[Result]:
        """The results of one step; in a spike, of that step in every cycle."""
        return [result for result in self.results if self._label_of(result) == label]

    def _label_of(self, result: Result) -> str | None:
        if result.check is None:
            return None
        if self.plan.kind == "spike":
            return result.check.step.partition("-")[0]  # without the cycle's number
        return result.check.step

    def readings(self, label: str, gas: str) -> list[GasReading]:
        return [result.gases[gas] for result in self.step(label)]

    def ppm(self, label: str, gas: str) -> list[float]:
        return [reading.ppm for reading in self.readings(label, gas)]

    def mean_ppm(self, label: str, gas: str) -> float:
        return fmean(self.ppm(label, gas))

    def noise_of_mean_ppm(self, label: str, gas: str) -> float:
        """The standard deviation of `mean_ppm`, by the fits' own account of their noise."""
        sigmas_ppm = [reading.sigma_ppm or 0.0 for reading in self.readings(label, gas)]
        return rms(sigmas_ppm) / math.sqrt(len(sigmas_ppm))

    def diagnostic(self, label: str, name: str) -> float | None:
        """The mean of a diagnostic over the step's scans that have it; None if none has."""
        values = [
            result.diagnostics[name] for result in self.step(label) if name in result.diagnostics
        ]
        return fmean(values) if values else None

    def before(self, name: str, gas: str | None = None) -> float | None:
        """The value of a figure in the previous check, if there is one to compare with."""
        for figure in self.previous:
            if figure.name == name and figure.gas == gas:
                return figure.value
        return None

    @property
    def gases(self) -> list[str]:
        """The gases that every result has."""
        first = self.results[0]
        return [gas for gas in first.gases if all(gas in result.gases for result in self.results)]

    def certified(self, cylinder: Cylinder | None = None) -> dict[str, float]:
        """The certified ppm of a cylinder's gases, under the method's names for them.

        The cylinder is the plan's first unless one is given. Gases that the method does not measure
        are left out, and if that is all of them, the check is inconclusive.
        """
        cylinder = cylinder or self.plan.cylinders[0]
        certified_ppm = {}
        for name, ppm in cylinder.ppm.items():
            for gas in self.gases:
                if same_gas(gas, name):
                    certified_ppm[gas] = ppm
        if not certified_ppm:
            raise InconclusiveError(
                f"the method does not measure {' or '.join(cylinder.ppm)}, "
                f"which cylinder {cylinder.id} holds; add the gas to the method"
            )
        return certified_ppm


def require_signal(gas: str, error: float, noise: float, tolerance: float) -> None:
    """Make the check inconclusive if noise alone could decide it.

    All three numbers are shares of the expected reading. An error that is too large for the noise
    to explain is let through, and fails.
    """
    doubt = NOISE_SIGMAS * noise
    if doubt > tolerance and abs(error) < tolerance + doubt:
        raise InconclusiveError(
            f"the noise on {gas} is {noise:.1%} of its reading, "
            f"too much to test it to {tolerance:.1%}; "
            "use a stronger cylinder or more scans, or look for lost light"
        )


def ratio(numerator: float, denominator: float) -> float:
    """Divide, but give zero where there is nothing to divide by: it fails any limit around one."""
    return numerator / denominator if denominator > _LEAST_DENOMINATOR else 0.0
