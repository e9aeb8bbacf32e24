from datetime import timedelta

import numpy as np
import pytest

from fabtir.analysis import Analyzer
from fabtir.gases import get_gas
from fabtir.library import builtin_absorber
from fabtir.messages.instrument import ClearFault, RunCheck, SetFault
from fabtir.methods import load_method
from fabtir.spectroscopy.data import Grid
from fabtir.spectroscopy.signal.transform import absorbance, single_beam
from fabtir_acquirer.simulator import Fab
from fabtir_acquirer.simulator.recipes import RECIPES
from tests.acquirer.rig import CELL, SIMULATOR, START, Rig, having, instrument, write_site

DAY = START + timedelta(days=1)
TANK = {"id": "tank", "role": "span", "ppm": {"SF6": 500, "SiF4": 2000}}
METHOD = """
name = "m"
analysis = {regions = [[850, 1420]]}
cell = {path_m = 0.01, temperature_k = 298.15, pressure_kpa = 101.325}
""" + "".join(
    f'[[gas]]\nname = "{gas}"\n' for gas in ("CF4", "CHF3", "C2F6", "SF6", "SiF4", "COF2", "H2O")
)


@pytest.fixture(scope="module")
def analyzer(tmp_path_factory):
    path = tmp_path_factory.mktemp("method") / "method.toml"
    path.write_text(METHOD)
    return Analyzer(load_method(path))


@pytest.fixture
async def rig(tmp_path):
    rig = Rig.of(tmp_path, SIMULATOR | {"recipes": {"etch": "idle"}}, cylinder=[TANK])
    await rig.run(20)
    return rig


def analyze(analyzer, rig, scan):
    return analyzer.analyze(
        scan.measurement(), having(rig.sent, "background")[-1].measurement(), scan.cell
    )


async def tank(rig, **step):
    """The scans of one step with the tank's gas."""
    check_id, step = (
        f"c{len(rig.sent)}",
        {"label": "s", "purpose": "span", "cylinder": "tank"} | step,
    )
    while (await rig.ask(RunCheck, check_id=check_id, steps=[step])).progress != "done":
        await rig.station.step()
    return [scan for scan in rig.sent if scan.check and scan.check.id == check_id]


def test_true_mass_equals_a_sum_by_hand(tmp_path):
    fab = Fab.of(write_site(tmp_path, instrument()))
    run = fab.runs("etch", START, DAY)[0]
    # CF4 is fed at 80 sccm for 70 s. It leaves at 80 for 5 s, 56 for 50 s and 64 for 15 s.
    # 22.414 L weigh 88.004 g.
    assert run.feed_kg["CF4"] == pytest.approx(80 * 70 / 60_000 / 22.414 * 0.088004, rel=0.05)
    emitted = fab.true_mass_kg("etch-out", run.start, run.end)["CF4"]
    assert emitted / run.feed_kg["CF4"] == pytest.approx((400 + 2800 + 960) / 5600)


def test_a_stack_carries_the_sum_of_what_feeds_it(tmp_path):
    fab = Fab.of(write_site(tmp_path, instrument()))
    mass = {
        p: fab.true_mass_kg(p, START, DAY)
        for p in ("etch-out", "burner-in", "burner-out", "cvd-out", "roof")
    }
    assert mass["burner-in"] == mass["etch-out"]
    assert mass["burner-out"]["CF4"] == pytest.approx(0.11 * mass["burner-in"]["CF4"])
    assert mass["roof"]["CF4"] == pytest.approx(mass["burner-out"]["CF4"] + mass["cvd-out"]["CF4"])
    noon = START + timedelta(seconds=12_345.6)
    halves = (
        fab.true_mass_kg("roof", START, noon)["NF3"] + fab.true_mass_kg("roof", noon, DAY)["NF3"]
    )
    assert halves == pytest.approx(mass["roof"]["NF3"])


def test_no_recipe_makes_fluorine():
    for step in (step for recipe in RECIPES.values() for step in recipe.steps):
        fed, out = (
            sum(sccm * get_gas(gas).fluorine_atoms for gas, sccm in flows.items())
            for flows in (step.feed_sccm, step.exhaust_sccm)
        )
        assert out <= fed


async def test_the_seed_decides_everything(tmp_path):
    first, again, other = [
        await Rig.of(tmp_path, SIMULATOR | {"seed": seed}).run(26) for seed in (1, 1, 2)
    ]
    assert first == again
    assert first[-1].payload != other[-1].payload


@pytest.mark.parametrize(("point", "path_m"), [("etch-out", 0.01), ("burner-out", 1.0)])
async def test_analysed_scans_add_up_to_the_true_mass(tmp_path, analyzer, point, path_m):
    rig = Rig.of(
        tmp_path,
        SIMULATOR | {"sweep_s": 5},
        points=[point],
        cell=[{"path_m": path_m, "volume_l": 0.01}],
    )
    await rig.run(300)
    truth = Fab.of(rig.site).true_mass_kg(point, rig.samples[0].start, rig.samples[-1].end)
    micromoles = sum(
        analyze(analyzer, rig, s).gases["CF4"].ppm * s.flow.mol_per_s * 5 for s in rig.samples
    )
    assert micromoles * 88.004e-9 == pytest.approx(truth["CF4"], rel=0.01)


async def test_a_band_has_the_area_that_beers_law_gives(rig):
    (scan,) = await tank(rig)
    spectrum = absorbance(scan.measurement(), rig.sent[0].measurement())
    band = abs(spectrum.wavenumber_per_cm - 945) < 40
    area = np.trapezoid(spectrum.values[band], spectrum.wavenumber_per_cm[band]) * np.log(10)
    intensity = (
        builtin_absorber("SF6").cross_section(Grid(905, 0.01, 8000), 298.15, 101.325).sum() * 0.01
    )
    assert area == pytest.approx(
        intensity * 500e-6 * 2.4615e19, rel=0.02
    )  # molecules in 1 cm³ at 25 °C


async def test_noise_is_as_set_and_falls_with_coadding(tmp_path):
    noises = []
    for coadd in (1, 16):
        driver = SIMULATOR | {"noise": 0.01, "apodization": "boxcar", "recipes": {"etch": "idle"}}
        rig = Rig.of(tmp_path, driver, coadd=coadd)
        await rig.run(30 + 10 * coadd)
        beam = single_beam(rig.samples[0].measurement())
        dark = beam.values[beam.wavenumber_per_cm > 2000]
        assert dark.std() / np.quantile(beam.values, 0.98) == pytest.approx(
            0.01 / coadd**0.5, rel=0.1
        )
        noises.append(rig.station.heartbeat().noise)
    samples = rig.samples[0].measurement().samples
    assert noises == pytest.approx([4 * samples[-2000:].std(), samples[-2000:].std()], rel=0.15)


@pytest.mark.parametrize(
    ("fault", "step", "sf6", "sif4"),
    [
        (None, {}, 1, 1),
        (None, {"inlet": "probe", "flow_slm": 0.9}, 0.15, 0.15),
        ("short-path", {}, 0.92, 0.92),
        ("leak", {}, 1, 1),
        ("leak", {"inlet": "probe", "flow_slm": 6}, 0.8, 0.8),
        ("line-loss", {}, 1, 1),
        ("line-loss", {"inlet": "probe", "flow_slm": 6}, 1, 0.5),
        ("pressure", {}, 1, 1),
    ],
)
async def test_the_gas_follows_the_valves_and_the_faults(rig, analyzer, fault, step, sf6, sif4):
    if fault:
        await rig.ask(SetFault, fault={"kind": fault})
    (scan,) = await tank(rig, **step)
    gases = analyze(analyzer, rig, scan).gases
    assert (gases["SF6"].ppm, gases["SiF4"].ppm) == pytest.approx(
        (500 * sf6, 2000 * sif4), rel=0.004
    )
    assert scan.cell.path_m == 0.01
    assert scan.cell.pressure_kpa == pytest.approx(101.325 * (0.95 if fault == "pressure" else 1))


@pytest.mark.parametrize("tau_s", [1, 10])
async def test_the_cell_washes_in_exponentially(rig, analyzer, tau_s):
    await rig.ask(SetFault, fault={"kind": "slow-response", "size": tau_s})
    scans = await tank(rig, inlet="probe", flow_slm=6, purge=False, scans=4)
    edges = np.exp(-np.arange(5) / tau_s)
    expected = 500 * (1 + tau_s * np.diff(edges))
    assert [analyze(analyzer, rig, scan).gases["SF6"].ppm for scan in scans] == pytest.approx(
        expected, abs=1
    )


async def test_faults_of_the_optics_show_and_clear(rig, analyzer):
    async def under(kind, **fields):
        await rig.ask(ClearFault)
        await rig.ask(SetFault, fault={"kind": kind, **fields})
        assert rig.station.heartbeat().faults == (kind,)
        return analyze(analyzer, rig, (await tank(rig, inlet="probe", flow_slm=3))[0])

    assert (await under("axis-shift", size=200)).diagnostics["stretch_ppm"] == pytest.approx(
        200, abs=5
    )
    assert (await under("light-loss")).diagnostics["light"] == pytest.approx(0.1, rel=0.01)
    assert (await under("nonlinearity")).diagnostics["out_of_band"] > 1e-3
    assert "residual" in (await under("unknown-gas")).flags
    drifted = await under("drift", start=START - timedelta(days=5))
    assert drifted.gases["SF6"].ppm == pytest.approx(250 * 0.9, rel=0.004)
    await rig.ask(ClearFault)
    healthy = analyze(analyzer, rig, (await tank(rig))[0])
    assert (healthy.flags, rig.station.heartbeat().faults) == ((), ())
    assert healthy.diagnostics["out_of_band"] < 1e-4


async def test_a_fault_in_the_site_file_keeps_its_times(tmp_path):
    fault = {
        "kind": "pressure",
        "start": START + timedelta(seconds=30.5),
        "end": START + timedelta(seconds=35.5),
    }
    scans = await Rig.of(tmp_path, SIMULATOR | {"fault": [fault]}).run(40)
    assert [(scan.end - START).seconds for scan in scans if scan.cell.pressure_kpa < 100] == [
        31,
        32,
        33,
        34,
        35,
    ]


async def test_failed_abatement_is_seen_by_every_instrument(tmp_path):
    slow = SIMULATOR | {"sweep_s": 60}
    site = write_site(
        tmp_path,
        instrument(slow, points=["burner-in"]),
        instrument(slow, id="other", points=["burner-out"], cell=[CELL]),
    )
    inlet = Rig(site)
    outlet = Rig(site, number=1)
    fab = Fab.of(site)
    await inlet.run(1000)
    failed_at = inlet.clock.now()
    await inlet.ask(SetFault, fault={"kind": "abatement-failure"})
    await inlet.run(600)
    repaired_at = inlet.clock.now()
    await inlet.ask(ClearFault)
    await outlet.run(2000)
    assert [not s.abatement_up for s in outlet.samples] == [
        failed_at < s.end <= repaired_at for s in outlet.samples
    ]
    for interval, passed in (((failed_at, repaired_at), 1), ((repaired_at, DAY), 0.11)):
        before, after = (
            fab.true_mass_kg(point, *interval)["CF4"] for point in ("burner-in", "burner-out")
        )
        assert after == pytest.approx(passed * before)
