"""Imperfect instruments and gases, simulated by code that shares nothing with fabtir."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pytest

import fabtir
from fabtir.analysis.characterize import Sample, characterize

PFCS = ["CF4", "C2F6", "SF6", "NF3", "CHF3"]
FLOOR_PPM = {"exhaust": 5, "stack": 0.005}
BOTH = ("exhaust", "stack")
# For each effect: the mixtures that have it, and the share that bounds every PFC reading.
PLAIN = {
    "spike": (BOTH, 0.01),
    "particles": (BOTH, 0.01),
    "purge": (["exhaust"], 0.01),
    "ice": (BOTH, 0.015),
    "nonlinear": (BOTH, 0.02),
    "water": (["stack"], 0.02),
    "silica": (BOTH, 0.03),
    "pink": (BOTH, 0.04),
}
CHARACTERIZED = {
    "stray": (BOTH, 0.01),
    "emission": (BOTH, 0.01),
    "fov": (["stack"], 0.015),
    "glow": (BOTH, 0.015),
    "mild": (BOTH, 0.04),
}
UNBOUNDED = {
    "leftover": BOTH,
    "warm": BOTH,
    "clogged": ["stack"],
    "plasma": BOTH,
    "ghost": BOTH,
    "ch2f2": ["stack"],
    "coolant": BOTH,
}


def limits(effects):
    return {
        f"{mixture}-{effect}": share
        for effect, (mixtures, share) in effects.items()
        for mixture in mixtures
    }


ALL = [
    *limits(PLAIN | CHARACTERIZED),
    *(f"{mixture}-{effect}" for effect, mixtures in UNBOUNDED.items() for mixture in mixtures),
]


@dataclass
class Readings:
    name: str
    analyses: list
    truth: np.ndarray

    def column(self, key):
        return np.array([[getattr(one.gases[gas], key) for gas in PFCS] for one in self.analyses])

    @property
    def true(self):
        return np.array([self.truth[gas] for gas in PFCS]).T

    @property
    def error(self):
        return np.abs(self.column("ppm") - self.true)

    @property
    def whole_sigma(self):
        parts = ("sigma_ppm", "model_sigma_ppm", "reference_sigma_ppm", "path_sigma_ppm")
        return np.sqrt(sum(self.column(part) ** 2 for part in parts))

    @property
    def flagged(self):
        return np.array(
            [
                [bool(one.scan_flags or one.gases[gas].flags) for gas in PFCS]
                for one in self.analyses
            ]
        )

    def share_of_limit(self, share):
        return self.error / (share * self.true + FLOOR_PPM[self.name.split("-")[0]])


@cache
def method_of(data, mixture):
    """The cases of one mixture have the same method but for its name, and so share its tables."""
    return fabtir.load_method(data / "rough" / f"{mixture}-ice" / "method.toml")


@cache
def analyzer_of(data, mixture, engine):
    return fabtir.Analyzer(method_of(data, mixture), engine)


def scans_of(data, name):
    folder = data / "rough" / name
    samples = fabtir.read(folder / "samples.npy").scans
    return samples, fabtir.read(folder / "background.npy").scans[0]


def analyse(data, name, analyzer):
    samples, background = scans_of(data, name)
    prepared = analyzer.prepare_background(background)
    truth = np.genfromtxt(data / "rough" / name / "truth_ppm.csv", delimiter=",", names=True)
    return Readings(name, [analyzer.analyze(sample, prepared) for sample in samples], truth)


@cache
def plain(data, name, engine="forward"):
    return analyse(data, name, analyzer_of(data, name.split("-")[0], engine))


@cache
def characterization(data, name):
    samples, background = scans_of(data, name)
    method = method_of(data, name.split("-")[0])
    return characterize(method, [Sample(sample, background) for sample in samples])


def trait(data, name, key):
    return next(one for one in characterization(data, name).traits if one.name == key)


def check(found, share):
    used = found.share_of_limit(share).max()
    median = np.median(found.error / found.true)
    flagged = sum(bool(one.flags) for one in found.analyses)
    print(f"{found.name}: median {median:.2%}, {used:.0%} of the limit, {flagged} flagged")
    assert flagged <= 1
    assert used <= 1


def test_every_case_is_here_with_the_method_of_its_mixture(data):
    assert sorted(ALL) == sorted(folder.name for folder in (data / "rough").glob("*-*"))
    for name in ALL:
        own = (data / "rough" / name / "method.toml").read_text()
        mixture = name.split("-")[0]
        shared = (data / "rough" / f"{mixture}-ice" / "method.toml").read_text()
        assert own.replace(name, "") == shared.replace(f"{mixture}-ice", "")


@pytest.mark.parametrize(("name", "share"), limits(PLAIN).items())
def test_the_plain_method_meets_the_limit(data, name, share, request):
    if name == "stack-pink":
        reason = "NF3's limit here is under two standard deviations; see docs/validation.md"
        request.applymarker(pytest.mark.xfail(reason=reason, strict=True))
    check(plain(data, name), share)


def test_under_flicker_at_the_stack_only_traces_of_nf3_miss_the_limit(data):
    found = plain(data, "stack-pink")
    is_trace_of_nf3 = (found.true < 0.05) & np.equal(PFCS, "NF3")
    assert found.share_of_limit(0.04)[~is_trace_of_nf3].max() <= 1


@pytest.mark.parametrize(("name", "share"), limits(CHARACTERIZED).items())
def test_the_characterized_method_meets_the_limit(data, name, share):
    analyzer = fabtir.Analyzer(characterization(data, name).method)
    check(analyse(data, name, analyzer), share)


@pytest.mark.parametrize("engine", ["forward", "cls"])
def test_every_reading_is_right_or_flagged(data, engine):
    found = [plain(data, name, engine) for name in ALL]
    z = np.concatenate([(one.error / one.whole_sigma)[~one.flagged] for one in found])
    print(f"{engine}: {z.size} unflagged, {np.sum(z > 3)} over 3 sigma, the worst {z.max():.1f}")
    # Chance puts 0.27 % beyond three standard deviations, and hardly any beyond four.
    assert np.mean(z > 3) <= 0.0027
    assert z.max() < 4
    assert z.size > 0.7 * sum(one.flagged.size for one in found), "most are right, not flagged"


@pytest.mark.parametrize("name", limits(PLAIN))
def test_the_bars_stay_narrow_where_the_reading_is_good(data, name):
    found = plain(data, name)
    assert np.median(found.column("model_sigma_ppm") / found.true) < 0.01


@pytest.mark.parametrize(
    ("name", "flag", "least"),
    [
        ("exhaust-leftover", "background", 6),
        ("stack-warm", "cell_state", 6),
        ("stack-clogged", "cell_state", 6),
        ("exhaust-plasma", "changing", 6),
        ("exhaust-glow", "zero_offset", 6),
        ("stack-glow", "zero_offset", 6),
    ],
)
def test_a_flag_names_the_cause(data, name, flag, least):
    assert sum(flag in one.flags for one in plain(data, name).analyses) >= least


def test_water_that_the_purge_has_spoilt_is_flagged_and_under_its_detection_limit(data):
    for analysis in plain(data, "exhaust-purge").analyses:
        water = analysis.gases["H2O"]
        assert water.flags == ("purge_gas",)
        assert water.ppm < water.detection_limit_ppm


def test_waters_lines_tell_the_cells_temperature_and_pressure(data):
    warm = [one.diagnostics["lines_temperature_k"] for one in plain(data, "stack-warm").analyses]
    clogged = [
        one.diagnostics["lines_pressure_kpa"] for one in plain(data, "stack-clogged").analyses
    ]
    assert warm == pytest.approx([306.0] * 6, abs=1)
    assert clogged == pytest.approx([93.0] * 6, abs=1)


@pytest.mark.parametrize(
    ("name", "key", "true"),
    [
        ("stack-fov", "field_of_view_mrad", 20),
        ("exhaust-stray", "zero_offset", 0.01),
        ("stack-stray", "zero_offset", 0.01),
    ],
)
def test_characterize_finds_the_simulated_size(data, name, key, true):
    found = trait(data, name, key)
    assert found.learnt
    assert found.value == pytest.approx(true, rel=0.03)


@pytest.mark.parametrize("name", ["exhaust-plasma", "stack-plasma", "exhaust-warm", "stack-warm"])
def test_characterize_takes_no_fault_of_the_gas_for_a_zero_offset(data, name):
    assert not trait(data, name, "zero_offset").learnt
