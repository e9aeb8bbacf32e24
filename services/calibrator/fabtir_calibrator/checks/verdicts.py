"""From a check's evidence to its verdict."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from fabtir.gases import same_gas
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
# Such readings cannot be trusted to pass a check. A span would keep a background's loss as a scale.
_SPOILING_FLAGS = {"clipped", "no_convergence", "background"}
_FIGURES_IN_SUMMARY = 2  # of a pass, so that it fits a line; the check keeps them all


class Judgement(NamedTuple):
    """A verdict, with the words and figures that explain it."""

    verdict: Verdict
    summary: str
    figures: tuple[Figure, ...] = ()
    reference_id: str | None = None  # of the reference that a recording made


def judge(evidence: CheckEvidence) -> Judgement:
    """Give a check its verdict. The first of these that holds decides:

    - it fails if a figure is outside its limits, even if another could not be had;
    - it is inconclusive if its scans are spoiled, or if a figure could not be had;
    - it passes.
    """
    figures, doubt = _figures(evidence)
    failed = [figure for figure in figures if figure.passed is False]
    if failed:
        return Judgement("fail", "; ".join(describe(figure) for figure in failed), figures)

    spoiling = sorted(_flags_behind(figures, evidence) & _SPOILING_FLAGS)
    if spoiling:
        doubt = f"its scans are flagged {' and '.join(spoiling)}"
    if doubt:
        return Judgement("inconclusive", doubt, figures)

    judged = [figure for figure in figures if figure.passed]
    summary = "; ".join(describe(figure) for figure in judged[:_FIGURES_IN_SUMMARY])
    if len(judged) > _FIGURES_IN_SUMMARY:
        summary += f"; {len(judged) - _FIGURES_IN_SUMMARY} more within limits"
    if evidence.plan.kind == "zero" and not evidence.plan.cylinders:
        summary += "; no interferents were present"
    return Judgement("pass", summary, figures)


def _flags_behind(figures: tuple[Figure, ...], evidence: CheckEvidence) -> set[str]:
    """The flags of the check's scans, and of the gases in its figures or its cylinders."""
    judged = {figure.gas for figure in figures if figure.gas}
    judged.update(name for cylinder in evidence.plan.cylinders for name in cylinder.ppm)
    flags: set[str] = set()
    for result in evidence.results:
        # An older sender's flags may each be the scan's.
        flags.update(result.flags if result.scan_flags is None else result.scan_flags)
        for gas, reading in result.gases.items():
            if any(same_gas(gas, name) for name in judged):
                flags.update(reading.flags)
    return flags


def describe(figure: Figure) -> str:
    """Word a figure that has limits, such as `CF4 drift 6 % (allowed: -5 to 5)`."""
    if figure.low is None:
        limits = f"at most {figure.high:.4g}"
    elif figure.high is None:
        limits = f"at least {figure.low:.4g}"
    else:
        limits = f"{figure.low:.4g} to {figure.high:.4g}"
    words = (figure.gas, figure.name, f"{figure.value:.4g}", figure.unit, f"(allowed: {limits})")
    return " ".join(word for word in words if word)


def _figures(evidence: CheckEvidence) -> tuple[tuple[Figure, ...], str | None]:
    """The figures that could be had, and why the rest could not."""
    figures: list[Figure] = []
    doubt = None
    try:
        for figure in _JUDGES[evidence.plan.kind](evidence):
            figures.append(figure)
    except InconclusiveError as error:
        doubt = str(error)
    figures += _pressure(evidence)
    return tuple(figures), doubt


def _pressure(evidence: CheckEvidence) -> Iterator[Figure]:
    """SEMATECH 2.2.3 to 2.2.5: the cell stays near its stated pressure throughout."""
    nominal_kpa = evidence.plan.pressure_kpa
    if not nominal_kpa and evidence.method:
        nominal_kpa = evidence.method.cell.pressure_kpa
    cells = [result.cell for result in evidence.results]
    gauged_kpa = [cell.pressure_kpa for cell in cells if cell.pressure_kpa]
    if nominal_kpa and gauged_kpa:
        worst_kpa = max(gauged_kpa, key=lambda pressure_kpa: abs(pressure_kpa - nominal_kpa))
        margin_kpa = nominal_kpa * evidence.plan.rules.pressure_tolerance
        yield near("cell pressure", worst_kpa, nominal_kpa, margin_kpa, "kPa")
