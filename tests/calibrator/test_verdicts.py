"""Each check's figures, from readings that were made up so that the answers are easy to derive."""

import math

import pytest

from fabtir.messages.checks import CheckOrder, Figure
from fabtir.messages.scans import CheckTag
from fabtir.site.instrument import Instrument
from fabtir.site.quality import QualityRules
from fabtir.spectroscopy.data import Cell
from fabtir_calibrator.checks.evidence import CheckEvidence
from fabtir_calibrator.checks.verdicts import judge
from fabtir_calibrator.validity.plans import plan_check
from tests.gateway.support import result

INSTRUMENT = Instrument(
    id="ftir",
    method="m",
    points=("roof",),
    driver={"kind": "simulator"},
    cell=[{"path_m": 10, "pressure_kpa": 100}],
    cylinder=[
        {"id": "cts", "role": "cts", "ppm": {"ethylene": 100}},
        {"id": "spike", "role": "spike", "ppm": {"HF": 200, "SF6": 10}},
        {"id": "wet", "role": "interferent", "ppm": {"H2O": 10_000}},
        {"id": "low", "role": "span", "ppm": {"CF4": 100}},
        {"id": "high", "role": "span", "ppm": {"CF4": 500}},
    ],
)


def judged(kind, reading, rules=None, previous=(), cycles=None, **fields):
    """The judgement of a check, and its figures' values by label.

    `reading(step, index)` gives a scan's gases. Scans last a second each.
    """
    order = CheckOrder(instrument="ftir", kind=kind, cycles=cycles)
    plan = plan_check(INSTRUMENT, QualityRules(**rules or {}), order)
    fields = {"cell": Cell(10, 300, 100)} | fields
    results = []
    for step in plan.steps:
        for index in range(step.scans):
            tag = CheckTag(id="c", step=step.label, index=index)
            start_s = len(results)
            results.append(result(start_s, 1, reading(step.label, index), check=tag, **fields))
    found = judge(CheckEvidence(plan, results, None, previous))
    return found, {figure.label: figure.value for figure in found.figures}


def test_cts_gives_the_path_and_the_agreement_across_a_run():
    before = [Figure(name="path", value=10.3)]
    found, values = judged(
        "cts", lambda *_: {"C2H4": 97}, {"cts": {"agreement_tolerance": 0.02}}, before
    )
    assert (values["path"], values["agreement"]) == pytest.approx((9.7, -3.0))
    assert (found.verdict, found.summary) == ("fail", "agreement -3 % (allowed: -2 to 2)")


@pytest.mark.parametrize(("pressure_kpa", "verdict"), [(98.1, "pass"), (97.9, "fail")])
def test_the_cell_pressure_must_be_within_two_percent(pressure_kpa, verdict):
    found, _ = judged("cts", lambda *_: {"C2H4": 100}, cell=Cell(10, 300, pressure_kpa))
    assert found.verdict == verdict


@pytest.mark.parametrize(
    ("gases", "fields", "cause"),
    [
        ({"CF4": 0}, {}, "does not measure ethylene"),
        ({"C2H4": {"ppm": 94, "sigma_ppm": 8}}, {}, "noise on C2H4"),
        ({"C2H4": 100}, {"flags": ("clipped",)}, "flagged clipped"),
        ({"C2H4": {"ppm": 100, "flags": ["background"]}}, {"scan_flags": ()}, "flagged background"),
    ],
)
def test_a_check_that_cannot_tell_says_so(gases, fields, cause):
    found, _ = judged("cts", lambda *_: gases, **fields)
    assert found.verdict == "inconclusive"
    assert cause in found.summary


def test_a_flag_on_a_gas_that_a_check_does_not_judge_leaves_it_passed():
    gases = {"C2H4": 100, "H2O": {"ppm": 50, "flags": ["no_convergence"]}}
    found, _ = judged("cts", lambda *_: gases, flags=("no_convergence",), scan_flags=())
    assert found.verdict == "pass"


def test_detection_limits_are_taken_with_the_interferents_present():
    def reading(step, index):
        cf4 = {"ppm": 0.0 if step == "zero" else 0.01 * (index - 3), "detection_limit_ppm": 0.03}
        return {"CF4": cf4, "H2O": 0 if step == "zero" else 10_000}

    rules = {"zero": {"max_detection_limit_ppm": {"CF4": 0.02}}}
    found, values = judged("zero", reading, rules, diagnostics={"noise_rms": 2e-4})
    assert values["detection limit:CF4"] == pytest.approx(3 * 0.01 * math.sqrt(28 / 6))
    assert values["noise"] == pytest.approx(2e-4)
    assert found.verdict == "fail"
    assert found.summary.startswith("CF4 detection limit")


def test_blunted_lines_fail_the_resolution():
    diagnostics = {
        "stretch_ppm": 5.0,
        "resolution_per_cm": 0.6,
        "max_opd_cm": 2.0,
        "out_of_band": 0.001,
    }
    found, _ = judged("spectrometer", lambda *_: {"C2H4": 100}, diagnostics=diagnostics)
    assert found.summary == "resolution 0.6 cm-1 (allowed: 0.425 to 0.575)"


def rise(tau_s):
    def reading(step, index):
        share = 1 - math.exp(-(index + 0.5) / tau_s)
        return {"C2H4": 80 * share if step == "rise" else 0}

    return reading


def test_the_response_time_of_a_stirred_cell_is_three_volumes():
    found, values = judged("response", rise(5))
    assert values["response time:C2H4"] == pytest.approx(5 * math.log(20), rel=0.01)
    assert found.verdict == "pass"


def test_a_slow_line_does_not_pass_because_the_scans_ended_early():
    assert judged("response", rise(40), {"response": {"scans": 20}})[0].verdict == "inconclusive"
    assert judged("response", lambda *_: {"C2H4": 0})[0].verdict == "fail"


def test_the_leak_allows_for_the_gas_already_in_the_exhaust():
    ppm = {"native": 2, "spiked": 0.95 * 10.8, "direct": 90}
    _, values = judged("leak", lambda step, _: {"C2H4": ppm[step]})
    assert values["leak"] == pytest.approx(5)


def spiking(native_hf=lambda _: 10):
    """A dilution of 0.08, not the nominal 0.1, and 2 ppm of the tracer in the exhaust.

    HF should read 16 + 9.2 ppm.
    """

    def reading(step, index):
        if step == "direct":
            return {"HF": 200, "SF6": 10}
        if step.startswith("native"):
            return {"HF": native_hf(index), "SF6": 2}
        scatter = 0.3 * (-1) ** index
        return {"HF": 14 + 0.92 * native_hf(index + 1) + scatter, "SF6": 0.8 + 0.92 * 2}

    return reading


@pytest.mark.parametrize(("cycles", "count", "critical"), [(1, 4, 3.182), (3, 12, 2.201)])
def test_a_spike_gives_dilution_recovery_bias_and_correction(cycles, count, critical):
    found, values = judged("spike", spiking(), cycles=cycles)
    assert found.verdict == "pass"
    assert values["dilution factor"] == pytest.approx(0.08)
    assert (values["recovery:HF"], values["bias:HF"]) == pytest.approx((87.5, -2))
    assert values["bias t:HF"] == pytest.approx(2 / 0.3 * math.sqrt(count - 1))
    assert values["critical t:HF"] == pytest.approx(critical, abs=1e-3)
    assert values["correction factor:HF"] == pytest.approx(1 / (1 - 2 / 25.2))


def test_a_spike_into_a_changing_process_is_inconclusive():
    assert judged("spike", spiking(lambda index: 100 * (index % 2)))[0].verdict == "inconclusive"


def test_two_span_tanks_give_a_scale_and_an_offset():
    found, values = judged("span", lambda step, _: {"CF4": {"low": 107, "high": 527}[step]})
    assert found.verdict == "pass"
    assert (values["scale:CF4"], values["offset:CF4"]) == pytest.approx((1 / 1.05, -2 / 1.05))
    assert judged("span", lambda *_: {"CF4": 0})[0].verdict == "fail"
