"""`characterize`, on interferograms from the bench."""

import json
from dataclasses import replace

import numpy as np
import pytest

import fabtir
from fabtir.analysis.characterize import Sample, characterize
from fabtir.library import builtin_reference
from fabtir_cli.main import main
from tests.analysis.bench import noisy, ppm_of
from tests.analysis.test_rough import BENCH, NOISE, bent

GASES = ["CF4", "SF6", "H2O"]
LONG = BENCH.but(path_m=5)
MIXTURES = [
    {"CF4": 10, "SF6": 2, "H2O": 9000},
    {"CF4": 3, "SF6": 20, "H2O": 9000},
    {"CF4": 30, "SF6": 6, "H2O": 9000},
    {"CF4": 1, "SF6": 1, "H2O": 9000},
]
METHOD = LONG.analyzer(GASES).method


def with_stray_light(scan, background, share):
    return replace(scan, samples=(1 - share) * scan.samples + share * background.samples)


def scans_of(bench, stray=0.0, curvature=0.0):
    empty = bench.scan()
    scans = [with_stray_light(bench.scan(**mixture), empty, stray) for mixture in MIXTURES]
    scans = [noisy(bent(scan, curvature), NOISE, seed) for seed, scan in enumerate(scans)]
    return scans, bent(empty, curvature)


def traits_of(found):
    return {trait.name: trait for trait in found.traits}


@pytest.fixture(scope="module")
def faulty():
    return scans_of(LONG.but(field_of_view_mrad=25, stretch_ppm=40), stray=0.04, curvature=0.03)


@pytest.fixture(scope="module")
def learnt(faulty):
    scans, background = faulty
    return characterize(METHOD, [Sample(scan, background) for scan in scans])


def test_several_faults_are_learnt_together(learnt):
    traits = traits_of(learnt)
    assert traits["field_of_view_mrad"].value == pytest.approx(25, abs=0.5)
    assert traits["zero_offset"].value == pytest.approx(0.04, abs=0.001)
    assert traits["stretch_ppm"].value == pytest.approx(40, abs=2)
    # The bench's curve is about its DC level of 0.25, and the key's about zero.
    assert learnt.instrument["nonlinearity"][1] == pytest.approx(0.03 / (1 - 0.03 / 2), rel=0.01)
    assert learnt.residual_after < learnt.residual_before / 10


def test_the_new_method_reads_right(faulty, learnt):
    scans, background = faulty
    analyzer = fabtir.Analyzer(learnt.method)
    for scan, mixture in zip(scans, MIXTURES, strict=True):
        result = analyzer.analyze(scan, background)
        assert ppm_of(result) == pytest.approx(mixture, rel=0.005)
        assert result.flags == ()


def test_a_second_time_leaves_what_the_first_learnt(faulty, learnt):
    scans, background = faulty
    again = characterize(learnt.method, [Sample(scan, background) for scan in scans])
    assert again.instrument == {}
    assert again.method.version == learnt.method.version


def test_blank_scans_change_nothing():
    background = LONG.scan()
    blanks = [Sample(noisy(background, NOISE, seed), background) for seed in range(3)]
    found = characterize(METHOD, blanks)
    assert found.instrument == {}
    assert traits_of(found)["stretch_ppm"].value is None


def test_a_plasma_that_switches_is_not_taken_for_stray_light():
    background = LONG.scan()
    off = LONG.scan(H2O=9000)
    samples = []
    for seed, (mixture, share_off) in enumerate(zip(MIXTURES, [0.1, 0.3, 0.2, 0.4], strict=True)):
        scan = with_stray_light(LONG.scan(**mixture), off, share_off)
        samples.append(Sample(noisy(scan, NOISE, seed), background))
    assert "zero_offset" not in characterize(METHOD, samples).instrument


def test_too_few_good_scans_are_refused_with_the_cause(faulty):
    scans, _ = faulty
    with pytest.raises(fabtir.InputError, match=r"3 good scans.*needs a background"):
        characterize(METHOD, [Sample(scan) for scan in scans])


@pytest.fixture
def command(tmp_path, faulty):
    """The command's words, but for `-o`. The method has a reference of its own beside it."""
    scans, background = faulty
    np.save(tmp_path / "scans.npy", [scan.samples for scan in scans[:3]])
    np.save(tmp_path / "background.npy", background.samples)
    (tmp_path / "sf6.json").write_bytes(builtin_reference("SF6").data)
    text = METHOD.to_toml().replace('name = "SF6"', 'name = "SF6"\nreferences = ["sf6.json"]')
    (tmp_path / "method.toml").write_text(text.replace("revision = 2", "revision = 1"))
    files = [tmp_path / name for name in ("method.toml", "scans.npy")]
    return ["characterize", *map(str, files), "--background", str(tmp_path / "background.npy")]


def test_the_command_writes_a_method_that_works_from_another_folder(command, tmp_path, capsys):
    target = tmp_path / "elsewhere" / "new.toml"
    target.parent.mkdir()
    assert main([*command, "-o", str(target), "--format", "json"]) == 0
    out, err = capsys.readouterr()
    instrument = fabtir.load_method(target).definition.instrument
    assert instrument.field_of_view_mrad == json.loads(out)["instrument"]["field_of_view_mrad"]
    assert instrument.field_of_view_mrad == pytest.approx(25, abs=1)
    assert "takes up revision 2" in err


def test_the_command_overwrites_nothing(command, tmp_path, capsys):
    before = (tmp_path / "method.toml").read_text()
    assert main([*command, "-o", str(tmp_path / "method.toml")]) == 1
    assert "exists already" in capsys.readouterr().err
    assert (tmp_path / "method.toml").read_text() == before
