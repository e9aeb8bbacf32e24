"""From a check's evidence to its verdict."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from fabtir.messages.checks import Figure, Verdict
from fabtir_calibrator.checks import optics, sampling
from fabtir_calibrator.checks.evidence import CheckEvidence, InconclusiveError
from fabtir_calibrator.figures import near

_JUDGES: dict[str, Callable[[CheckEvidence], Iterator[Figure]]] = {
    "cts": optics.cts,
    "zero": optics.zero,
    "spectrometer": optics.spectrometer,
    "span": optics.span,
    "response": sampling.response,
    "leak": sampling.leak,
    "spike": sampling.spike,
}
_SPOILING_FLAGS = {"clipped", "no_convergence"}


class Judgement(NamedTuple):
    verdict: Verdict
    summary: str
    figures: tuple[Figure, ...] = ()
    reference_id: str | None = None


def judge(seen: CheckEvidence) -> Judgement:
    """A figure outside its limits fails the check, even if another could not be had."""
    figures: list[Figure] = []
    doubt = None
    try:
        for figure in _JUDGES[seen.plan.kind](seen):
            figures.append(figure)
    except InconclusiveError as error:
        doubt = str(error)
    figures += _pressure(seen)
    if failed := [figure for figure in figures if figure.passed is False]:
        return Judgement("fail", "; ".join(map(describe, failed)), tuple(figures))
    if spoiled := sorted(
        {flag for result in seen.results for flag in result.flags} & _SPOILING_FLAGS
    ):
        doubt = f"its scans are flagged {' and '.join(spoiled)}"
    if doubt:
        return Judgement("inconclusive", doubt, tuple(figures))
    judged = [figure for figure in figures if figure.passed]
    summary = "; ".join(map(describe, judged[:2])) + (
        f"; {len(judged) - 2} more within limits" * (len(judged) > 2)
    )
    if seen.plan.kind == "zero" and not seen.plan.cylinders:
        summary += "; no interferents were present"
    return Judgement("pass", summary, tuple(figures))


def describe(figure: Figure) -> str:
    low, high = figure.low, figure.high
    if low is None or high is None:
        limits = f"at most {high:.4g}" if low is None else f"at least {low:.4g}"
    else:
        limits = f"{low:.4g} to {high:.4g}"
    words = (figure.gas, figure.name, f"{figure.value:.4g}", figure.unit, f"(allowed: {limits})")
    return " ".join(filter(None, words))


def _pressure(seen: CheckEvidence) -> Iterator[Figure]:
    """SEMATECH 2.2.3 to 2.2.5: the cell stays near its stated pressure throughout."""
    nominal = seen.plan.pressure_kpa or (seen.method and seen.method.cell.pressure_kpa)
    gauged = [result.cell.pressure_kpa for result in seen.results if result.cell.pressure_kpa]
    if nominal and gauged:
        worst = max(gauged, key=lambda pressure: abs(pressure - nominal))
        yield near(
            "cell pressure", worst, nominal, nominal * seen.plan.rules.pressure_tolerance, "kPa"
        )
