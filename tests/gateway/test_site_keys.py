"""The site keys that decide what counts in a total, each at its default and changed.

Expected masses are in ppm × seconds of CF4 in 1000 slm, unless they say otherwise.
"""

import math

import pytest
from pytest import approx

from fabtir.messages.results import GasReading, Result
from fabtir.messages.scans import Scan
from fabtir.runtime.clock import VirtualClock
from fabtir_acquirer.outbox import Direct
from fabtir_acquirer.station import Station
from fabtir_gateway import jobs
from tests.gateway.alarms import judged
from tests.gateway.support import FLOW, KG_PER_PPM_S, SITE, T0, at, ppm_s, result, start_gateway

DEFAULT = ""
HOUR = 3600
DRY_FLOW = FLOW.model_copy(update={"basis": "dry"})
NON_DETECT = {"ppm": 1, "sigma_ppm": 2, "detection_limit_ppm": 6}
CF4_G_PER_MOL = 88.005
SF6_G_PER_MOL = 146.05


def gateway_with(settings, keys, now=2 * HOUR):
    """The gateway, with these lines in `[accounting]` and its clock stopped at `now`."""
    return start_gateway(settings, f"[accounting]\n{keys}\n{SITE}", VirtualClock(at(now)))


async def total_of(settings, keys, *results):
    async with gateway_with(settings, keys) as api:
        await api.store(*results)
        return (await api.emissions())["total"]


@pytest.mark.parametrize(
    ("keys", "measured", "invalid_s", "suspect_s"),
    [
        (DEFAULT, 1000 + 16_000, 20 + 30, 40),
        ('invalid_flags = ["residual"]', 1000 + 4000 + 9000, 40, 20 + 30),
        ("invalid_flags = []", 1000 + 4000 + 9000 + 16_000, 0, 20 + 30 + 40),
    ],
)
async def test_invalid_flags(settings, keys, measured, invalid_s, suspect_s):
    total = await total_of(
        settings,
        keys,
        result(0, 10, {"CF4": 100}),
        result(10, 20, {"CF4": 200}, flags=["clipped"]),
        result(30, 30, {"CF4": 300}, flags=["no_convergence"]),
        result(60, 40, {"CF4": 400}, flags=["residual"]),
    )

    assert ppm_s(total, "measured_kg") == approx(measured)
    assert (total["invalid_s"], total["suspect_s"]) == approx((invalid_s, suspect_s))
    # The invalid time is a gap, and takes the mean rate of the rest.
    assert ppm_s(total) == approx(measured * 100 / (100 - invalid_s))


async def test_an_invalid_flag_of_one_gas_leaves_the_others_counted(settings):
    gases = {"CF4": 100, "SF6": {"ppm": 50, "flags": ["saturated"]}}

    total = await total_of(
        settings, 'invalid_flags = ["saturated"]', result(0, 10, gases, flags=["saturated"])
    )

    assert ppm_s(total) == approx(1000)
    assert total["suspect_s"] == 0


async def test_flags_are_judged_as_a_reading_is_stored_and_not_again(settings):
    await total_of(settings, DEFAULT, result(0, 10, {"CF4": 100}, flags=["residual"]))

    later = result(10, 10, {"CF4": 300}, flags=["residual"])
    total = await total_of(settings, 'invalid_flags = ["residual"]', later)

    assert ppm_s(total, "measured_kg") == approx(1000)


@pytest.mark.parametrize(
    ("keys", "suspect_s"),
    [
        (DEFAULT, 20),
        ('harmless_flags = ["residual"]', 10),
        ('harmless_flags = ["residual", "stale_abatement", "clipped"]', 0),
    ],
)
async def test_harmless_flags(settings, keys, suspect_s):
    total = await total_of(
        settings,
        keys,
        result(0, 10, {"CF4": 100}, flags=["stale_abatement"]),
        result(10, 20, {"CF4": 200}, flags=["residual"]),
        result(30, 30, {"CF4": 300}, flags=["clipped"]),  # invalid, even if listed as harmless
    )

    assert ppm_s(total, "measured_kg") == approx(1000 + 4000)
    assert total["suspect_s"] == approx(suspect_s)
    assert total["marks"] == (["suspect"] if suspect_s else [])


@pytest.mark.parametrize(
    ("keys", "dry_share", "marks"),
    [(DEFAULT, 1, ["suspect", "basis_mismatch"]), ("water_fraction = 0.2", 0.8, [])],
)
async def test_water_fraction(settings, keys, dry_share, marks):
    failed_water = {"ppm": 500_000, "flags": ["no_convergence"]}
    async with gateway_with(settings, keys) as api:
        await api.store(
            result(0, basis="dry"),
            result(10, flow=DRY_FLOW),
            result(20, gases={"CF4": 100, "H2O": failed_water}, basis="dry"),
            result(30, gases={"CF4": 100, "H2O": 500_000}, basis="dry"),
            result(40),
        )
        answers = [await api.emissions(start, start + 10, gas="CF4") for start in range(0, 50, 10)]
    totals = [answer["total"] for answer in answers]
    dry_in_wet, wet_in_dry, water_failed, water_measured, same_basis = totals

    assert ppm_s(dry_in_wet) == approx(1000 * dry_share)
    assert ppm_s(wet_in_dry) == approx(1000 / dry_share)
    assert ppm_s(water_failed) == approx(1000 * dry_share)
    assert ppm_s(water_measured) == approx(1000 * 0.5)
    assert ppm_s(same_basis) == approx(1000)
    assert [total["marks"] for total in totals] == [marks, marks, marks, [], []]


@pytest.mark.parametrize(("keys", "accepted"), [(DEFAULT, 3), ("max_clock_lead_s = 100", 1)])
async def test_max_clock_lead_s(settings, keys, accepted):
    results = [result(start, 100) for start in (0, 100, 200, 300)]
    async with gateway_with(settings, keys, now=0) as api:
        outcomes = await jobs.store_batch(api.gateway, results)
        total = (await api.emissions())["total"]

    assert ppm_s(total) == approx(accepted * 100 * 100)
    assert all("accounting.max_clock_lead_s" in str(refusal) for refusal in outcomes[accepted:])


@pytest.mark.parametrize(
    ("keys", "gap_ppm"), [(DEFAULT, 20), ('gaps = "month_mean"', 50), ('gaps = "none"', 0)]
)
async def test_gaps(settings, keys, gap_ppm):
    async with gateway_with(settings, keys) as api:
        await api.store(
            result(0, 100, {"CF4": 10}),
            result(200, 100, {"CF4": 30}),  # this hour's mean is 20
            result(HOUR, 200, {"CF4": 80}),  # and the month's is 50
        )
        total = (await api.emissions(0, 300))["total"]

    assert ppm_s(total) == approx(100 * (10 + gap_ppm + 30))


@pytest.mark.parametrize(
    ("keys", "floor"),
    [(DEFAULT, 0.1), ("gap_relative_uncertainty = 0.5", 0.5), ("gap_relative_uncertainty = 0", 0)],
)
async def test_gap_relative_uncertainty(settings, keys, floor):
    total = await total_of(settings, keys, result(0, 750), result(1000, 750))

    estimated = 100 * 250
    assert ppm_s(total, "estimated_kg") == approx(estimated)
    # The rate is steady, so all that joins the floor is the error of a mean of 25 minutes.
    relative = math.hypot(floor, 1 / math.sqrt(25))
    assert ppm_s(total["sigma_parts_kg"], "estimate") == approx(estimated * relative)


@pytest.mark.parametrize(
    ("keys", "cf4_ppm", "sf6_ppm"),
    [
        (DEFAULT, 1, 1),
        ('non_detects = "zero"', 0, 0),
        ('non_detects = "half_limit"', 3, 3),
        ('non_detects = "subpart_i"', 3, 0),
        ('non_detects = "subpart_i"\nconsumed_gases = ["SF6"]', 3, 3),
    ],
)
async def test_non_detects_and_consumed_gases(settings, keys, cf4_ppm, sf6_ppm):
    total = await total_of(settings, keys, result(0, 10, {"CF4": NON_DETECT, "SF6": NON_DETECT}))

    expected = 10 * (cf4_ppm + sf6_ppm * SF6_G_PER_MOL / CF4_G_PER_MOL)
    assert ppm_s(total) == approx(expected, rel=1e-4)


@pytest.mark.parametrize(
    ("keys", "gwp"),
    [(DEFAULT, 6630), ('gwp_set = "AR4"', 7390), ('gwp_set = "AR4"\ngwp = { CF4 = 7000 }', 7000)],
)
async def test_gwp_set_and_gwp(settings, keys, gwp):
    total = await total_of(settings, keys, result(0))

    assert ppm_s(total) == approx(1000)
    assert ppm_s(total, "co2e_kg") == approx(1000 * gwp)


@pytest.mark.parametrize(
    ("keys", "summed_g_per_mol"),
    [
        (DEFAULT, CF4_G_PER_MOL),  # the blend is left out
        ('molar_mass_g_per_mol = { "Blend 7" = 120 }', CF4_G_PER_MOL + 120),
        ('molar_mass_g_per_mol = { "PFC-14" = 90 }', 90),
    ],
)
async def test_molar_mass_g_per_mol(settings, keys, summed_g_per_mol):
    total = await total_of(settings, keys, result(0, 10, {"CF4": 100, "Blend 7": 100}))

    assert ppm_s(total) == approx(1000 * summed_g_per_mol / CF4_G_PER_MOL)


@pytest.mark.parametrize(
    ("keys", "expansion"),
    [
        (DEFAULT, 1),
        ("standard_temperature_k = 293.15", 293.15 / 273.15),
        ("standard_pressure_kpa = 100", 101.325 / 100),
    ],
)
async def test_the_standard_conditions_change_the_volume_and_not_the_mass(
    settings, keys, expansion
):
    total = await total_of(settings, keys, result(0, 60))

    assert ppm_s(total) == approx(6000)
    assert total["volume_m3"] == approx(100e-6 * expansion)  # 100 ppm of 1 m³


@pytest.mark.parametrize(
    ("keys", "quiet_s", "silent_s"),
    [(DEFAULT, 900, 0), (DEFAULT, 901, 901), ("silent_after_s = 60", 900, 900)],
)
async def test_silent_after_s_changes_the_coverage_and_not_the_mass(
    settings, keys, quiet_s, silent_s
):
    async with gateway_with(settings, keys, now=100 + quiet_s) as api:
        await api.store(result(0, 100))
        total = (await api.emissions())["total"]

    assert ppm_s(total) == approx(10_000)
    assert total["silent_s"] == silent_s
    assert total["coverage"] == approx(100 / (100 + silent_s))


@pytest.mark.parametrize(("stack", "ppm"), [(DEFAULT, 30 + 100), ('stack = "roof"', 100)])
async def test_a_units_outlet_counts_unless_it_has_a_stack_that_is_watched(settings, stack, ppm):
    site = SITE.replace('id = "scrubber"\nstack = "roof"', f'id = "scrubber"\n{stack}')
    async with start_gateway(settings, site) as api:
        await api.store(
            result(0, 10, {"CF4": 1000}, "scrubber-in"),
            result(0, 10, {"CF4": 30}, "scrubber-out"),
            result(0, 10, {"CF4": 100}, "roof"),
        )
        total = (await api.emissions())["total"]

    assert ppm_s(total) == approx(10 * ppm)


ONE_POINT = """
method = [{ id = "m", file = "m.toml" }]
tool = [{ id = "etch" }]

[[instrument]]
id = "ftir"
method = "m"
points = ["etch"]
cell = [{ path_m = 0.01, volume_l = 0.02 }]
driver = { kind = "simulator", sweep_s = 1, range_per_cm = [1000, 1400] }

[[point]]
id = "etch"
tool = "etch"
"""
METHOD = """
name = "m"
analysis = { regions = [[1250, 1300]] }
gas = [{ name = "CF4" }]
"""


async def acquired_sample(site):
    """A sample from the real acquirer, which gives it its point's flow, read as 100 ppm of CF4."""
    messages = []

    async def keep(message):
        messages.append(message)

    await Station(site, site.instruments[0], VirtualClock(T0), Direct(keep)).run_until(at(30))
    scan = next(each for each in messages if isinstance(each, Scan) and each.purpose == "sample")
    gases = {"CF4": GasReading(ppm=100, sigma_ppm=0)}
    return Result(**scan.acquisition(), gases=gases, engine="forward")


@pytest.mark.parametrize(
    ("flow", "factor", "relative_uncertainty"),
    [
        ("flow = { slm = 1000 }", 1, 0.05),
        ("flow = { slm = 250, relative_uncertainty = 0.02 }", 0.25, 0.02),
        ("flow = { slm = 1000, standard_temperature_k = 293.15 }", 273.15 / 293.15, 0.05),
        ("flow = { slm = 1000, standard_pressure_kpa = 100 }", 100 / 101.325, 0.05),
    ],
)
async def test_a_points_flow(settings, flow, factor, relative_uncertainty):
    settings.site.with_name("m.toml").write_text(METHOD)
    async with start_gateway(settings, ONE_POINT + flow) as api:
        sample = await acquired_sample(api.gateway.site)
        await api.store(sample)
        total = (await api.emissions())["total"]

    expected = 100 * (sample.end - sample.start).total_seconds() * factor
    assert ppm_s(total) == approx(expected)
    assert ppm_s(total["sigma_parts_kg"], "flow") == approx(expected * relative_uncertainty)


@pytest.mark.parametrize(("keys", "alarms"), [(DEFAULT, ["dre"]), ("outlet_lag_s = 30", [])])
async def test_outlet_lag_s_changes_the_alarm_and_not_the_masses(settings, keys, alarms):
    # The unit removes nine tenths of a burst of 30 s, which reaches its outlet 25 s later. Beside
    # the inlet of only 10 s before, the end of that burst looks like a failure.
    def ppm(second):
        return 10_000 if 30 <= second < 60 else 400

    seconds = range(90)
    inlet = [result(second, 1, {"CF4": ppm(second)}, "scrubber-in") for second in seconds]
    outlet = [
        result(second, 1, {"CF4": ppm(second - 25) / 10}, "scrubber-out") for second in seconds
    ]
    rule = f"[[alarms.dre]]\ndelay_s = 5\nclear_delay_s = 1000\n{keys}"
    site = f"{SITE}\n[alarms]\nmax_age_s = 1000\n{rule}"

    async with start_gateway(settings, site, VirtualClock(at(90))) as api:
        active = await judged(api, *inlet, *outlet)
        (unit,) = (await api.get("abatement", start=T0, end=at(90)))["units"]

    assert [alarm["kind"] for alarm in active if alarm["kind"] == "dre"] == alarms
    (cf4,) = unit["gases"]
    inlet_kg = (30 * 10_000 + 60 * 400) * KG_PER_PPM_S
    assert (cf4["inlet_kg"], cf4["outlet_kg"]) == approx((inlet_kg, inlet_kg / 10))
