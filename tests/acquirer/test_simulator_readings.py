"""What the analysis makes of each flaw of the simulated instrument."""

import math
from datetime import timedelta
from typing import NamedTuple

import pytest

from fabtir.analysis import Analyzer
from fabtir.analysis.characterize import Sample, characterize
from fabtir.methods import load_method
from fabtir_acquirer.simulator import Fab
from fabtir_acquirer.simulator.recipes import GASES
from tests.acquirer.rig import SIMULATOR, START, Rig, having

PFCS = ("CF4", "CHF3", "C2F6")
METHOD = 'name = "m"\nanalysis = {regions = [[850, 1420]]}\n' + "".join(
    f'[[gas]]\nname = "{gas}"\n' for gas in (*PFCS, "SiF4", "COF2", "H2O")
)
# A tool's exhaust has black bands, and a scrubber's outlet has water's lines.
PLACES = {"exhaust": ("etch-out", 0.1), "outlet": ("burner-out", 1.0)}


class Case(NamedTuple):
    sample: Sample
    true_ppm: dict[str, float]


@pytest.fixture(scope="module")
def analyzer(tmp_path_factory):
    path = tmp_path_factory.mktemp("method") / "method.toml"
    path.write_text(METHOD)
    return Analyzer(load_method(path))


async def cases(folder, place, kind):
    """Six scans within steps of the recipe, half an hour after their background."""
    point, path_m = PLACES[place]
    driver = SIMULATOR | {"fault": [{"kind": kind}]}
    cell = {"path_m": path_m, "volume_l": 1e-4, "temperature_k": 298.15, "pressure_kpa": 101.325}
    rig = Rig.of(folder, driver, points=[point], cell=[cell], background_every_s=0)
    await rig.run(20)
    background = having(rig.sent, "background")[0].measurement()
    fab = Fab.of(rig.site)
    later = START + timedelta(minutes=25)
    runs = fab.runs("etch", later, later + timedelta(minutes=20))[1:7]
    found = []
    for run, into_run_s in zip(runs, (1, 20, 60, 2, 30, 65), strict=True):
        await rig.clock.sleep((run.start - rig.clock.now()).total_seconds() + into_run_s)
        await rig.run(0.5)
        scan = rig.samples[-1]
        pulses = fab.pulses(point, scan.start.timestamp(), scan.end.timestamp())
        slm = sum(pulse.slm * (pulse.end_s - pulse.start_s) for pulse in pulses)  # for 1 s
        true_ppm = dict(zip(GASES, 1e6 * slm / fab.total_slm(point), strict=True))
        found.append(Case(Sample(scan.measurement(), background, scan.cell), true_ppm))
    return found


def readings(analyzer, found):
    """Each PFC's reading in each scan, with the truth and all the flags that bear on it."""
    for sample, true_ppm in found:
        analysis = analyzer.analyze(*sample)
        for gas in PFCS:
            reading = analysis.gases[gas]
            yield reading, true_ppm[gas], {*analysis.scan_flags, *reading.flags}


def assert_right_or_flagged(analyzer, found):
    """Give the flags that were raised."""
    raised = set()
    for reading, true_ppm, flags in readings(analyzer, found):
        parts = [value for name, value in vars(reading).items() if name.endswith("sigma_ppm")]
        assert flags or abs(reading.ppm - true_ppm) < 3 * math.hypot(*parts)
        raised |= flags
    return raised


def assert_right(analyzer, found, share):
    for reading, true_ppm, flags in readings(analyzer, found):
        assert not flags
        # Noise that is not white bends the baseline, and so is stated as the model's error.
        noise_ppm = math.hypot(reading.sigma_ppm, reading.model_sigma_ppm if not true_ppm else 0)
        assert reading.ppm == pytest.approx(true_ppm, abs=share * true_ppm + 4 * noise_ppm)


@pytest.mark.parametrize(
    ("place", "kind", "share"),
    [
        ("exhaust", "spikes", 0.01),
        ("exhaust", "pink-noise", 0.01),
        ("exhaust", "flicker", 0.04),
        ("exhaust", "ice", 0.015),
        ("exhaust", "silica", 0.03),
        ("exhaust", "particles", 0.01),
        ("exhaust", "fringes", 0.01),
        ("outlet", "water-continuum", 0.02),
        ("outlet", "water-lines", 0.02),
        ("outlet", "purge-water", 0.01),
    ],
)
async def test_what_each_scan_can_mend_is_read_right(tmp_path, analyzer, place, kind, share):
    found = await cases(tmp_path, place, kind)
    assert_right(analyzer, found, share)
    assert_right_or_flagged(analyzer, found)


@pytest.mark.parametrize(
    ("place", "kind", "flag"),
    [
        ("outlet", "leftover", "background"),
        ("exhaust", "plasma", "changing"),
        ("exhaust", "glow", "zero_offset"),
        ("outlet", "warm-cell", "cell_state"),
        ("outlet", "clogged-filter", "cell_state"),
    ],
)
async def test_what_no_scan_can_mend_has_its_flag(tmp_path, analyzer, place, kind, flag):
    assert flag in assert_right_or_flagged(analyzer, await cases(tmp_path, place, kind))


@pytest.mark.parametrize(
    ("kind", "trait"),
    [
        ("stray-light", "zero_offset"),
        ("glow", "zero_offset"),
        ("emission", "zero_offset"),
        ("field-of-view", "field_of_view_mrad"),
        ("nonlinearity", "nonlinearity"),
    ],
)
async def test_what_is_steady_is_read_right_once_it_is_learnt(tmp_path, analyzer, kind, trait):
    found = await cases(tmp_path, "exhaust", kind)
    assert_right_or_flagged(analyzer, found)
    learnt = characterize(analyzer.method, [case.sample for case in found[::2]])
    assert trait in learnt.instrument
    assert_right(Analyzer(learnt.method), found[1::2], share=0.01)
