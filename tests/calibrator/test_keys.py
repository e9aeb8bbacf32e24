"""The site's quality keys, from the site file through the calibrator to the gateway's totals.

Each case has an instrument and a point of its own, so that one start of the services tries a key at
its default and changed. The readings and the checks' scans are made up, so the totals are exact.
"""

import contextlib
import math
from collections.abc import Callable
from datetime import timedelta
from typing import NamedTuple

from fabtir.messages.checks import CheckOrder
from fabtir.messages.scans import CheckTag
from fabtir.spectroscopy.data import Cell
from fabtir_calibrator.validity.plans import plan_check
from tests.calibrator.rig import DAILY_CTS, ON_DEMAND, START, patiently, start_rig, time
from tests.gateway.support import KG_PER_PPM_S, result

SAMPLE_PPM = 100
KG_PER_HOUR = KG_PER_PPM_S * SAMPLE_PPM * 3600
SCAN_S = 10

INSTRUMENT = """
[[tool]]
id = "NAME"

[[point]]
id = "NAME"
tool = "NAME"

[[instrument]]
id = "NAME"
method = "etch"
points = ["NAME"]
driver = { kind = "simulator", max_opd_cm = 0.5, range_per_cm = [600, 1600] }
cell = [{ path_m = 10, temperature_k = 300, pressure_kpa = 100 }]
"""
CYLINDERS = """cylinder = [
    { id = "ethylene", role = "cts", ppm = { C2H4 = 100 } },
    { id = "ammonia", role = "spike", ppm = { NH3 = 200, SF6 = 10 } },
    { id = "tank", role = "span", ppm = { CF4 = 100, C2F6 = 100 } },
]
"""


class Hours(NamedTuple):
    """The parts of a total. A mass is given as the hours that the steady exhaust takes for it."""

    measured: float
    suspect: float = 0  # a part of `measured`
    estimated: float = 0


class Scans(NamedTuple):
    """What the scans of one check read."""

    kind: str
    gases: Callable[[str, int], dict]  # from a scan's step and index
    diagnostics: dict | None = None
    pressure_kpa: float = 100


def at(hour):
    return START + timedelta(hours=hour)


@contextlib.asynccontextmanager
async def start_cases(settings, keys, common=ON_DEMAND, without_cylinders=()):
    """Run a site with an instrument for each name in `keys`, and its one line of quality keys."""
    site = 'method = [{ id = "etch", file = "method.toml" }]\n'
    quality = common
    for name, line in keys.items():
        site += INSTRUMENT.replace("NAME", name)
        if name not in without_cylinders:
            site += CYLINDERS
        if line:
            quality += f"instrument.{name}.{line}\n"
    async with start_rig(settings, quality, site) as rig:
        yield rig


def names(rig):
    return [instrument.id for instrument in rig.calibrator.site.instruments]


async def skip_to(rig, hour):
    await rig.skip((at(hour) - rig.clock.now()).total_seconds())


async def enter(rig, name, verdict, hour, kind="cts"):
    check = {"kind": kind, "verdict": verdict, "at": at(hour), "note": "by the vendor"}
    await rig.post("checks/outside", instrument=name, **check)


async def send_scans(rig, check, scans, hour):
    """Answer a pending check with scans of which the last ends at this hour."""
    name = check["instrument"]
    order = CheckOrder(instrument=name, kind=scans.kind)
    plan = plan_check(rig.calibrator.instrument(name), rig.calibrator.rules(name), order)
    start = at(hour) - timedelta(seconds=plan.scans * SCAN_S)
    for step in plan.steps:
        for index in range(step.scans):
            scan = result(
                start,
                SCAN_S,
                scans.gases(step.label, index),
                point=None,
                instrument=name,
                purpose=step.purpose,
                check=CheckTag(id=check["id"], step=step.label, index=index),
                cell=Cell(10, 300, scans.pressure_kpa),
                diagnostics=scans.diagnostics or {},
            )
            await rig.api.gateway.bus.publish(scan)
            start = scan.end


async def run_checks(rig, scans_by_name, hour):
    """Run a check on each instrument, and give their verdicts."""
    ids = {}
    for name, scans in scans_by_name.items():
        check = await rig.post("checks", instrument=name, kind=scans.kind)
        await send_scans(rig, check, scans, hour)
        ids[name] = check["id"]
    return {name: (await rig.verdict(id_))["verdict"] for name, id_ in ids.items()}


async def totals(rig, hours):
    """Give each point an hourly reading of steady exhaust for this long, and total its CF4."""
    await skip_to(rig, hours)
    for name in names(rig):
        readings = [
            result(at(hour), 3600, {"CF4": SAMPLE_PPM}, point=name, instrument=name)
            for hour in range(hours)
        ]
        await rig.api.store(*readings)
    await rig.settle()
    answer = await rig.api.emissions(START, at(hours), gas="CF4", group_by="point")
    return {
        row["point"]: Hours(
            measured=round(row["measured_kg"] / KG_PER_HOUR, 3),
            suspect=round(row["suspect_s"] / 3600, 3),
            estimated=round(row["estimated_kg"] / KG_PER_HOUR, 3),
        )
        for row in answer["rows"]
    }


async def wait_for_the_schedule(rig, count):
    """A check's warm-up runs from when the calibrator first schedules it."""

    async def scheduled():
        return len(await rig.items("checks/schedule")) == count

    await patiently(scheduled)


async def wait_for_overdue_notices(rig):
    async def all_noted():
        deadlines = [time(series["overdue_at"]) for series in await rig.items("checks/schedule")]
        return all(deadline is None or deadline > rig.clock.now() for deadline in deadlines)

    await patiently(all_noted)


# The scans of each kind of check. The defaults are those of a healthy instrument.


def cts(ppm=100, pressure_kpa=100):
    return Scans("cts", lambda *_: {"C2H4": ppm}, pressure_kpa=pressure_kpa)


def zero(noise=1e-4, cf4_ppm=0, co2_ppm=0, scatter_ppm=0):
    def gases(_, index):
        cf4 = {"ppm": cf4_ppm + scatter_ppm * (-1) ** index, "detection_limit_ppm": 0.1}
        return {"CF4": cf4, "CO2": {"ppm": co2_ppm, "detection_limit_ppm": 0.1}}

    return Scans("zero", gases, {"noise_rms": noise})


def spectrometer(**faults):
    healthy = {"stretch_ppm": 0, "resolution_per_cm": 0.5, "max_opd_cm": 2, "out_of_band": 0}
    return Scans("spectrometer", lambda *_: {"C2H4": 100}, healthy | faults)


def response(tau_s):
    def gases(step, index):
        share = 1 - math.exp(-(index + 0.5) * SCAN_S / tau_s)
        return {"C2H4": 100 * share if step == "rise" else 0}

    return Scans("response", gases)


def leak(share):
    ppm = {"native": 0, "spiked": 10 * (1 - share), "direct": 100}
    return Scans("leak", lambda step, _: {"C2H4": ppm[step]})


def spike(recovery=1, dilution=0.1, scatter_ppm=0):
    """The exhaust has 100 ppm of NH3 of its own, and none of the tracer."""

    def gases(step, index):
        if step == "direct":
            return {"NH3": 200, "SF6": 10}
        if step.startswith("native"):
            return {"NH3": 100, "SF6": 0}
        nh3_ppm = recovery * dilution * 200 + (1 - dilution) * 100
        return {"NH3": nh3_ppm + scatter_ppm * (-1) ** index, "SF6": dilution * 10}

    return Scans("spike", gases)


def span(ppm=100, gas="C2F6"):
    return Scans("span", lambda *_: {gas: ppm})


async def test_on_fail_and_the_reach_back_decide_what_a_failure_takes_out(settings):
    keys = {
        "default": None,
        "suspect": 'cts.on_fail = "suspect"',
        "none": 'cts.on_fail = "none"',
        "no-reach": "cts.reach_back = false",
        "short-reach": "max_reach_back_h = 1",
        "other-check": 'zero.on_fail = "none"',
    }
    async with start_cases(settings, keys) as rig:
        await skip_to(rig, 7)
        for name in keys:
            await enter(rig, name, "pass", 2)
            await enter(rig, name, "fail", 5)
            await enter(rig, name, "pass", 7)
        found = await totals(rig, 10)
    assert found == {
        "default": Hours(measured=5, estimated=5),  # from the pass at 2 to that at 7
        "suspect": Hours(measured=10, suspect=5),
        "none": Hours(measured=10),
        "no-reach": Hours(measured=8, estimated=2),  # from the failure at 5
        "short-reach": Hours(measured=7, estimated=3),  # from an hour before it
        "other-check": Hours(measured=5, estimated=5),
    }


async def test_a_first_failure_reaches_back_ninety_days_unless_the_site_says_otherwise(settings):
    keys = {"default": None, "further": "max_reach_back_h = 2162"}
    async with start_cases(settings, keys) as rig:
        await skip_to(rig, 90 * 24 + 4)
        for name in keys:
            await enter(rig, name, "fail", 90 * 24 + 4)
            # So that the readings end with one that counts.
            await rig.post("validity", instrument=name, state="valid", start=at(5), reason="clean")
        found = await totals(rig, 6)
    assert found == {
        "default": Hours(measured=5, estimated=1),
        "further": Hours(measured=3, estimated=3),
    }


async def test_on_overdue_and_the_interval_decide_what_a_late_check_marks(settings):
    keys = {
        "default": None,
        "invalid": 'cts.on_overdue = "invalid"',
        "none": 'cts.on_overdue = "none"',
        "no-grace": "cts.grace_h = 0",
        "often": "cts.every_h = 8",
        "on-demand": "cts.every_h = 0",
    }
    async with start_cases(settings, keys, DAILY_CTS) as rig:
        for name in keys:
            await enter(rig, name, "pass", 0)
        await skip_to(rig, 29)
        await wait_for_overdue_notices(rig)
        for name in keys:
            await enter(rig, name, "pass", 29)
        found = await totals(rig, 30)
    assert found == {
        "default": Hours(measured=30, suspect=3),  # from 24 + 2 hours to the pass at 29
        "invalid": Hours(measured=27, estimated=3),
        "none": Hours(measured=30),
        "no-grace": Hours(measured=30, suspect=5),
        "often": Hours(measured=30, suspect=19),
        "on-demand": Hours(measured=30),
    }


async def test_the_warm_up_and_required_decide_when_a_first_check_is_overdue(settings):
    keys = {
        "default": None,
        "slow": "warm_up_min = 180",
        "no-gas": None,
        "required": "cts.required = true",
    }
    without_cylinders = ("no-gas", "required")
    # With this grace, the default warm-up of half an hour makes it overdue on the hour.
    common = DAILY_CTS + "cts.grace_h = 0.5\n"
    async with start_cases(settings, keys, common, without_cylinders) as rig:
        await wait_for_the_schedule(rig, 3)
        await skip_to(rig, 6)
        await wait_for_overdue_notices(rig)
        found = await totals(rig, 6)
    assert found == {
        "default": Hours(measured=6, suspect=5),
        "slow": Hours(measured=6, suspect=3),  # the reading from 3 to 4 touches the period
        "no-gas": Hours(measured=6),
        "required": Hours(measured=6, suspect=5),
    }


async def test_the_retry_decides_how_soon_a_failure_can_end(settings):
    keys = {"default": None, "slow": "retry_min = 180"}
    async with start_cases(settings, keys, DAILY_CTS) as rig:
        for name in keys:
            await enter(rig, name, "pass", 0)
        await skip_to(rig, 2)
        for name in keys:
            await enter(rig, name, "pass", 1)
            await enter(rig, name, "fail", 2)
        schedule = await rig.items("checks/schedule")
        due = {series["instrument"]: time(series["due_at"]) for series in schedule}
        assert due == {"default": at(3), "slow": at(5)}

        for name, hour in (("default", 3), ("slow", 5)):
            await skip_to(rig, hour)
            (retry,) = await patiently(lambda: rig.items("checks", verdict="pending"))
            assert (retry["instrument"], retry["actor"]) == (name, "schedule")
            await send_scans(rig, retry, cts(), hour)
            await rig.verdict(retry["id"])
        found = await totals(rig, 6)
    assert found == {
        "default": Hours(measured=4, estimated=2),
        "slow": Hours(measured=2, estimated=4),
    }


async def test_the_timeout_decides_when_a_check_is_given_up_and_that_marks_nothing(settings):
    keys = {"default": None, "patient": "timeout_min = 90"}
    async with start_cases(settings, keys) as rig:
        # Checks are timed out in order, so the second's verdict shows that the first was looked at.
        patient = await rig.post("checks", instrument="patient", kind="cts")
        default = await rig.post("checks", instrument="default", kind="cts")
        await skip_to(rig, 1)
        assert (await rig.verdict(default["id"]))["summary"].startswith("timed out after 30 min")
        assert (await rig.get(f"checks/{patient['id']}"))["verdict"] == "pending"
        await skip_to(rig, 2)
        assert (await rig.verdict(patient["id"]))["summary"].startswith("timed out after 90 min")
        found = await totals(rig, 3)
    assert found == {"default": Hours(measured=3), "patient": Hours(measured=3)}


async def test_apply_decides_whether_a_span_corrects_the_total(settings):
    keys = {"default": None, "off": "span.apply = false"}
    reads_low = span(100 / 1.1, gas="CF4")
    async with start_cases(settings, keys) as rig:
        await skip_to(rig, 2)
        verdicts = await run_checks(rig, dict.fromkeys(keys, reads_low), 2)
        found = await totals(rig, 6)
    assert verdicts == {"default": "pass", "off": "pass"}
    assert found == {"default": Hours(measured=6.4), "off": Hours(measured=6)}  # 2 + 1.1 × 4


class Limit(NamedTuple):
    """A key's new value, scans for which it matters, and their verdicts without it and with it."""

    line: str
    scans: Scans
    by_default: str
    changed: str


LIMITS = [
    Limit("pressure_tolerance = 0.05", cts(pressure_kpa=97), "fail", "pass"),
    Limit("cts.path_tolerance = 0.1", cts(94), "fail", "pass"),
    Limit("cts.agreement_tolerance = 0.01", cts(96), "pass", "fail"),
    Limit("zero.max_noise_absorbance = 0.03", zero(noise=0.02), "fail", "pass"),
    Limit("zero.max_offset_limits = 4", zero(cf4_ppm=0.3), "fail", "pass"),
    Limit("zero.ambient_gases = []", zero(co2_ppm=5), "pass", "fail"),
    Limit("zero.max_detection_limit_ppm.CF4 = 0.1", zero(scatter_ppm=0.05), "pass", "fail"),
    # At 1000 cm-1, this stretch moves a line by a fifth of the resolution.
    Limit("spectrometer.shift_tolerance = 0.3", spectrometer(stretch_ppm=100), "fail", "pass"),
    Limit("spectrometer.line_per_cm = 500", spectrometer(stretch_ppm=100), "fail", "pass"),
    Limit(
        "spectrometer.resolution_tolerance = 0.3",
        spectrometer(resolution_per_cm=0.6),
        "fail",
        "pass",
    ),
    Limit(
        "spectrometer.resolution_per_cm = 0.55", spectrometer(resolution_per_cm=0.6), "fail", "pass"
    ),
    Limit("spectrometer.max_out_of_band = 0.03", spectrometer(out_of_band=0.02), "fail", "pass"),
    # It reaches 80 % after 19 s, and 95 % after 36 s.
    Limit("response.max_time_s = 60", response(tau_s=12), "fail", "pass"),
    Limit("response.level = 0.8", response(tau_s=12), "fail", "pass"),
    Limit("leak.tolerance = 0.1", leak(0.06), "fail", "pass"),
    Limit("spike.recovery_tolerance = 0.4", spike(recovery=0.65), "fail", "pass"),
    Limit("spike.correction_tolerance = 0.01", spike(recovery=0.9), "pass", "fail"),
    Limit("spike.max_scatter = 0.005", spike(0.65, scatter_ppm=1), "fail", "inconclusive"),
    Limit("spike.cycles = 3", spike(0.65, scatter_ppm=4), "inconclusive", "fail"),
    # With no tracer, the dilution is taken to be the nominal 0.1.
    Limit("spike.tracers = []", spike(dilution=0.06), "pass", "fail"),
    Limit("span.tolerance = 0.02", span(96), "pass", "fail"),
    Limit("span.drift_tolerance = 0.1", span(93), "fail", "pass"),
]


async def pass_first(rig, scans_by_name, hour):
    """Give each instrument a pass. Only those that the next check is compared with need scans."""
    healthy = {"cts": cts(), "span": span()}
    scanned = {}
    for name, scans in scans_by_name.items():
        if scans.kind in healthy:
            scanned[name] = healthy[scans.kind]
        else:
            await enter(rig, name, "pass", hour, scans.kind)
    assert await run_checks(rig, scanned, hour) == dict.fromkeys(scanned, "pass")


async def test_each_limit_decides_a_verdict_and_so_what_counts(settings):
    keys = {}
    scans = {}
    expected = {}
    for limit in LIMITS:
        key = limit.line.partition(" ")[0].replace(".", "-")
        for name, line, verdict in (
            (f"{key}-default", None, limit.by_default),
            (f"{key}-changed", limit.line, limit.changed),
        ):
            keys[name] = line
            scans[name] = limit.scans
            expected[name] = verdict

    async with start_cases(settings, keys) as rig:
        await skip_to(rig, 3)
        await pass_first(rig, scans, 1)
        verdicts = await run_checks(rig, scans, 2)
        for name, verdict in verdicts.items():
            if verdict == "fail":
                await enter(rig, name, "pass", 3, scans[name].kind)
        found = await totals(rig, 4)

    assert verdicts == expected
    assert found == {
        name: Hours(measured=2, estimated=2) if verdict == "fail" else Hours(measured=4)
        for name, verdict in expected.items()
    }
