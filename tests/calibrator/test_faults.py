"""Faults in the simulator, through the real acquirer, analyzer, calibrator and gateway."""

from typing import NamedTuple

import pytest

from tests.calibrator.rig import failures, figures, time


class Case(NamedTuple):
    fault: str
    size: float
    check: str  # which must find it
    figure: str  # which fails
    value: object  # that figure's true one
    bystander: str  # a check that must not mind
    gas: str | None = None  # of the figure


CASES = [
    Case("short-path", 0.08, "cts", "path", pytest.approx(0.0092, rel=0.005), "leak"),
    Case("leak", 0.1, "leak", "leak", pytest.approx(10, abs=1), "cts"),
    # The cell's 0.24 s, 60 times over, takes ln 20 of those to reach 95 %: 43 s. The scans end too
    # soon to see it all.
    Case("slow-response", 60, "response", "response time", pytest.approx(39, abs=5), "cts", "C2H4"),
    Case("line-loss", 0.5, "spike", "recovery", pytest.approx(50, abs=3), "leak", "NH3"),
    Case("axis-shift", 500, "spectrometer", "line position", pytest.approx(0.5, abs=0.02), "leak"),
]


async def passing_check(rig, kind):
    check = await rig.check(kind)
    assert check["verdict"] == "pass", (kind, check["summary"])
    return check


async def assert_found(rig, case):
    check = await rig.check(case.check)
    assert check["verdict"] == "fail", (case.fault, check["summary"])
    key = (case.figure, case.gas) if case.gas else case.figure
    assert figures(check)[key] == case.value
    assert case.figure in failures(check)


async def assert_counted(rig, period):
    total = await rig.total(period, lambda total: total["invalid_s"] == 0)
    assert total["coverage"] == pytest.approx(1)


async def assert_dropped(rig, period):
    total = await rig.total(period, lambda total: total["invalid_s"] > 0)
    assert total["measured_kg"] == pytest.approx(0, abs=1e-15)
    assert total["coverage"] == pytest.approx(0, abs=1e-9)


async def test_each_fault_fails_its_check_and_drops_its_period_until_the_repair(rig):
    for case in CASES:
        before = await rig.sample()
        good = await passing_check(rig, case.check)

        await rig.post("instruments/ftir/faults", kind=case.fault, size=case.size)
        unnoticed = await rig.sample()
        assert (await rig.total(unnoticed))["coverage"] == pytest.approx(1)
        await assert_found(rig, case)
        await passing_check(rig, case.bystander)
        known = await rig.sample()
        assert (await rig.periods())[-1] == ("invalid", time(good["end"]), None)

        assert (await rig.api.http.delete("/api/v1/instruments/ftir/faults")).is_success
        mended = await passing_check(rig, case.check)
        assert (await rig.periods())[-1] == ("invalid", time(good["end"]), time(mended["end"]))
        after = await rig.sample()

        await assert_counted(rig, before)
        await assert_counted(rig, after)
        await assert_dropped(rig, unnoticed)
        await assert_dropped(rig, known)


@pytest.mark.parametrize(
    ("kind", "fault", "figure"),
    [("spectrometer", "nonlinearity", "non-linearity"), ("leak", "pressure", "cell pressure")],
)
async def test_the_detector_and_the_cell_pressure_are_checked(rig, kind, fault, figure):
    await rig.post("instruments/ftir/faults", kind=fault)
    assert figure in failures(await rig.check(kind))
