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


class InconclusiveError(Exception):
    """The scans can neither pass nor fail the check. The message says why, and what to do."""


@dataclass(frozen=True)
class CheckEvidence:
    plan: Plan
    results: Sequence[Result]  # all of the plan's, in order of time
    method: MethodDefinition | None = None
    previous: Sequence[
        Figure
    ] = ()  # of the check before this one in its series, if it passed with the same method
    max_opd_cm: float | None = None  # as the instrument's scans state it

    def step(self, label: str) -> list[Result]:
        """The results of one step; in a spike, of that step in every cycle."""
        cycled = self.plan.kind == "spike"
        steps = ((result, result.check.step) for result in self.results if result.check)
        return [
            result
            for result, step in steps
            if (step.partition("-")[0] if cycled else step) == label
        ]

    def readings(self, label: str, gas: str) -> list[GasReading]:
        return [result.gases[gas] for result in self.step(label)]

    def ppm(self, label: str, gas: str) -> list[float]:
        return [reading.ppm for reading in self.readings(label, gas)]

    def mean(self, label: str, gas: str) -> float:
        return fmean(self.ppm(label, gas))

    def noise_of_mean(self, label: str, gas: str) -> float:
        sigmas = [reading.sigma_ppm or 0.0 for reading in self.readings(label, gas)]
        return rms(sigmas) / math.sqrt(len(sigmas))

    def diagnostic(self, label: str, name: str) -> float | None:
        values = [
            result.diagnostics[name] for result in self.step(label) if name in result.diagnostics
        ]
        return fmean(values) if values else None

    def before(self, name: str, gas: str | None = None) -> float | None:
        return next(
            (figure.value for figure in self.previous if (figure.name, figure.gas) == (name, gas)),
            None,
        )

    @property
    def gases(self) -> list[str]:
        return [
            gas
            for gas in self.results[0].gases
            if all(gas in result.gases for result in self.results)
        ]

    def certified(self, cylinder: Cylinder | None = None) -> dict[str, float]:
        """The ppm of those of a cylinder's gases that the method measures, under the method's names."""
        cylinder = cylinder or self.plan.cylinders[0]
        found = {
            gas: ppm
            for name, ppm in cylinder.ppm.items()
            for gas in self.gases
            if same_gas(gas, name)
        }
        if not found:
            raise InconclusiveError(
                f"the method does not measure {' or '.join(cylinder.ppm)}, which cylinder {cylinder.id} holds; "
                "add the gas to the method"
            )
        return found


def require_signal(gas: str, error: float, noise: float, tolerance: float) -> None:
    """Noise alone must not decide a check. All three are shares of the expected reading."""
    if 3 * noise > tolerance and abs(error) < tolerance + 3 * noise:
        raise InconclusiveError(
            f"the noise on {gas} is {noise:.1%} of its reading, too much to test it to {tolerance:.1%}; "
            "use a stronger cylinder or more scans, or look for lost light"
        )


def ratio(numerator: float, denominator: float) -> float:
    """Zero where nothing was there to divide by, which fails any limit around one."""
    return numerator / denominator if denominator > 1e-12 else 0.0
