"""Faults in the simulator, through the real acquirer sequence, analyzer, calibrator, gateway, NATS and PostgreSQL."""

import pytest

from tests.calibrator.rig import failures, figures, time

# The fault, the check that must find it, the figure that fails and its true value, and a check that must not mind.
FAULTS = [
    ({"kind": "short-path", "size": 0.08}, "cts", "path", pytest.approx(0.0092, rel=0.005), "leak"),
    ({"kind": "leak", "size": 0.1}, "leak", "leak", pytest.approx(10, abs=1), "cts"),
    # The cell's 0.24 s, 60 times over, takes ln 20 of those to reach 95 %: 43 s. The scans end too soon to see it all.
    (
        {"kind": "slow-response", "size": 60},
        "response",
        ("response time", "C2H4"),
        pytest.approx(39, abs=5),
        "cts",
    ),
    (
        {"kind": "line-loss", "size": 0.5},
        "spike",
        ("recovery", "NH3"),
        pytest.approx(50, abs=3),
        "leak",
    ),
    (
        {"kind": "axis-shift", "size": 500},
        "spectrometer",
        "line position",
        pytest.approx(0.5, abs=0.02),
        "leak",
    ),
]


async def test_each_fault_fails_its_check_and_drops_its_period_until_the_repair(rig):
    for fault, kind, figure, true_value, bystander in FAULTS:
        before = await rig.sample()
        good = await rig.check(kind)
        assert good["verdict"] == "pass", good["summary"]

        await rig.post("instruments/ftir/faults", **fault)
        unnoticed = await rig.sample()
        assert (await rig.total(unnoticed))["coverage"] == pytest.approx(1)
        bad = await rig.check(kind)
        assert bad["verdict"] == "fail", (fault, bad["summary"])
        assert figures(bad)[figure] == true_value
        assert (figure if isinstance(figure, str) else figure[0]) in failures(bad)
        other = await rig.check(bystander)
        assert other["verdict"] == "pass", (fault, other["summary"])
        known = await rig.sample()
        assert (await rig.periods())[-1] == ("invalid", time(good["end"]), None)

        assert (await rig.api.http.delete("/api/v1/instruments/ftir/faults")).is_success
        mended = await rig.check(kind)
        assert mended["verdict"] == "pass", mended["summary"]
        assert (await rig.periods())[-1] == ("invalid", time(good["end"]), time(mended["end"]))
        after = await rig.sample()
        for period in (before, after):
            assert (await rig.total(period, lambda total: total["invalid_s"] == 0))[
                "coverage"
            ] == pytest.approx(1)
        for period in (unnoticed, known):
            dropped = await rig.total(period, lambda total: total["invalid_s"] > 0)
            assert dropped["measured_kg"] == pytest.approx(0, abs=1e-15)
            assert dropped["coverage"] == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize(
    ("kind", "fault", "figure"),
    [("spectrometer", "nonlinearity", "non-linearity"), ("leak", "pressure", "cell pressure")],
)
async def test_the_detector_and_the_cell_pressure_are_checked(rig, kind, fault, figure):
    await rig.post("instruments/ftir/faults", kind=fault)
    assert figure in failures(await rig.check(kind))
