"""Doubtful readings neither silence an alarm nor raise a false one."""

from functools import cache

import pytest

import fabtir
from fabtir.runtime.clock import VirtualClock
from fabtir.site import load_site
from fabtir_gateway.alarms.backgrounds import BackgroundAlarms
from fabtir_gateway.alarms.dre import Removal
from fabtir_gateway.alarms.levels import LevelAlarms
from fabtir_gateway.alarms.samples import Sample, SampleRow
from fabtir_gateway.alarms.watches import ObservedPeriod, Watches
from fabtir_gateway.context import Gateway
from fabtir_gateway.storage.overlay import Overlay
from fabtir_gateway.storage.rows import to_columns, to_row
from fabtir_gateway.storage.site import _resolve
from tests.gateway.alarms import judged
from tests.gateway.support import SITE, at, result, start_gateway

LIMIT = '[[alarms.concentration]]\ngas = "CF4"\nabove_ppm = 100\npoints = ["roof"]\n'
METHOD = """
name = "m"
instrument = {{ max_opd_cm = 1.0, apodization = "norton-beer-medium" }}
cell = {{ path_m = 0.1, temperature_k = 298, pressure_kpa = 101.3 }}
analysis = {{ regions = [[850, 1420]], revision = {revision} }}
"""
GASES = ("CF4", "C2F6", "NF3", "SF6")


def cf4(ppm, *flags, sigma_ppm=0.2, **fields):
    value = {"ppm": ppm, "sigma_ppm": sigma_ppm, "detection_limit_ppm": 0.6, "flags": flags}
    return {"gases": {"CF4": value | fields}, "flags": flags, "scan_flags": ()}


def black(ppm):
    return cf4(ppm, "saturated", sigma_ppm=1e6)


class Alarms:
    """The rules that judge samples, with no database. Each `watch` goes on from the last."""

    def __init__(self, folder):
        (folder / "site.toml").write_text(SITE + LIMIT)
        self.site = load_site(folder / "site.toml")
        gateway = Gateway(None, self.site, None, None, None)
        gateway.points = {point.id: _resolve(self.site, point) for point in self.site.points}
        self.watches = Watches([])
        self.removal = Removal(gateway, self.watches, "scrubber", self.site.alarms.dre[0])
        self.levels = LevelAlarms(gateway, self.watches)
        self.backgrounds = BackgroundAlarms(self.site.alarms.background, self.watches)
        self.second = 0

    def sample(self, point, fields):
        sent = result(self.second, 1, point=point, **fields)
        row = to_row(sent, self.site.accounting, sent.end)
        columns = to_columns(row) | row["details"]
        row = SampleRow(**{name: columns[name] for name in SampleRow._fields})
        return Sample(row, ObservedPeriod(sent.start, sent.end), Overlay())

    def watch(self, readings, seconds=60):
        """Give each point the same reading each second, and then the standing alarms by kind."""
        for _ in range(seconds):
            for point, fields in readings.items():
                sample = self.sample(point, fields)
                self.levels.observe(sample)
                self.backgrounds.observe(sample)
                if point in self.removal.points:
                    self.removal.observe(sample)
            self.removal.evaluate()
            self.second += 1
        watches = self.watches.by_key.items()
        return {key.kind: watch.evidence for key, watch in watches if watch.standing}

    def unit(self, inlet, outlet, seconds=60):
        standing = self.watch({"scrubber-in": inlet, "scrubber-out": outlet}, seconds)
        standing.pop("poor_fit", None)
        return standing


@pytest.fixture
def alarms(tmp_path):
    return Alarms(tmp_path)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    """Analyse a mixture with a method that knows only `GASES`, into a result's fields."""
    path = tmp_path_factory.mktemp("method") / "method.toml"

    @cache
    def analyzer(gases, revision):
        tables = "".join(f'[[gas]]\nname = "{gas}"\n' for gas in gases)
        path.write_text(METHOD.format(revision=revision) + tables)
        return fabtir.Analyzer(fabtir.load_method(path))

    def analyse(ppm, revision):
        every_gas = tuple(dict.fromkeys([*GASES, *ppm]))
        scan = analyzer(every_gas, revision).synthesize(ppm, noise_rms=3e-4)
        analysis = analyzer(GASES, revision).analyze(scan)
        return {
            "gases": {name: vars(gas) for name, gas in analysis.gases.items()},
            "flags": analysis.flags,
            "scan_flags": analysis.scan_flags,
            "residual_ratio": analysis.residual_ratio,
        }

    return analyse


@pytest.mark.parametrize("revision", [1, 2])
@pytest.mark.parametrize("unknown", ["CH2F2", "C3F8", "COF2"])
def test_an_unknown_gas_neither_hides_a_dead_unit_nor_fails_a_sound_one(
    tmp_path, read, revision, unknown
):
    inlet = read({"CF4": 1000}, revision)
    sound = read({"CF4": 50, unknown: 300}, revision)
    dead = read({"CF4": 1000, unknown: 300}, revision)
    assert "residual" in dead["flags"]

    assert "dre" not in Alarms(tmp_path).unit(inlet, sound)
    if revision == 1 or unknown == "CH2F2":
        assert list(Alarms(tmp_path).unit(inlet, dead, seconds=15)) == ["dre"]
    else:  # these lie on CF4's band, and revision 2 knows that they may have moved it far
        assert list(Alarms(tmp_path).unit(inlet, dead)) in (["dre"], ["unjudged"])


@pytest.mark.parametrize("revision", [1, 2])
@pytest.mark.parametrize("unknown", ["CHF3", "C3F8", "COF2"])
def test_the_bounds_of_a_poor_fit_hold_the_truth(alarms, read, revision, unknown):
    true_ppm = {"CF4": 500, "C2F6": 200, "NF3": 300, "SF6": 20}
    sample = alarms.sample("roof", read(true_ppm | {unknown: 300}, revision))

    flagged = [gas for gas in GASES if "residual" in sample.flags_of(gas)]
    assert flagged
    for gas in flagged:
        level = sample.level(gas)
        assert level.least_ppm < true_ppm[gas] < level.most_ppm


@pytest.mark.parametrize(
    ("inlet", "outlet", "kinds"),
    [
        (cf4(1000), cf4(900, "residual", sigma_ppm=10), ["dre"]),
        (cf4(1000, "residual", sigma_ppm=30), cf4(900), ["dre"]),
        (cf4(1000), black(900), ["dre"]),
        (cf4(1000), cf4(50, "residual", sigma_ppm=5), []),
        (black(1000), cf4(50), []),
        (cf4(0), black(5), []),
        (cf4(0, "residual"), cf4(20), []),
        (cf4(1000), cf4(900, "residual", sigma_ppm=100), ["unjudged"]),
        (cf4(1000), cf4(50, "residual", sigma_ppm=100), ["unjudged"]),
        (cf4(1000), cf4(100, model_sigma_ppm=200), ["unjudged"]),
        (cf4(1000), black(5), ["unjudged"]),
        (cf4(1000), cf4(5, "no_convergence"), ["unjudged"]),
        (black(1000), cf4(900), ["unjudged"]),
        (black(5), cf4(900), ["unjudged"]),
        (cf4(5, "no_convergence"), cf4(900), ["unjudged"]),
    ],
)
def test_a_unit_has_failed_or_is_sound_or_cannot_be_judged(alarms, inlet, outlet, kinds):
    assert list(alarms.unit(inlet, outlet)) == kinds


def test_a_poor_fit_of_another_gas_leaves_the_margin_alone(alarms):
    outlet = cf4(450, sigma_ppm=5) | {"flags": ("residual",), "residual_ratio": 80}
    outlet["gases"]["H2O"] = {"ppm": 20_000, "flags": ["residual"]}

    assert list(alarms.unit(cf4(1000), outlet)) == ["dre"]


def test_a_doubt_stands_through_an_idle_time_and_ends_with_its_cause(alarms):
    standing = alarms.unit(cf4(1000), black(5))

    assert standing["unjudged"].message == (
        "the removal of CF4 by scrubber cannot be judged: "
        "its readings at scrubber-out are saturated"
    )
    assert list(alarms.unit(cf4(0), black(5))) == ["unjudged"]
    assert alarms.unit(cf4(1000), cf4(50)) == {}


def test_a_black_outlet_does_not_clear_a_failure(alarms):
    assert list(alarms.unit(cf4(1000), cf4(900))) == ["dre"]
    assert list(alarms.unit(cf4(1000), black(5))) == ["dre"]


@pytest.mark.parametrize(
    "doubtful", [black(5), cf4(5, "no_convergence"), cf4(5, "residual", sigma_ppm=20)]
)
def test_a_doubtful_level_clears_no_alarm_and_says_that_it_cannot_be_judged(alarms, doubtful):
    assert list(alarms.watch({"roof": cf4(500)})) == ["concentration"]
    assert {"concentration", "unjudged"} <= alarms.watch({"roof": doubtful}).keys()
    assert alarms.watch({"roof": cf4(5)}) == {}


@pytest.mark.parametrize("flag", ["residual", "cell_state", "zero_offset", "line_shape"])
def test_a_poor_fit_names_its_gas_and_leaves_a_level_far_under_its_limit_judged(alarms, flag):
    reading = cf4(5, flag)
    reading["gases"]["SF6"] = {"ppm": 1}

    standing = alarms.watch({"roof": reading})

    assert list(standing) == ["poor_fit"]
    assert standing["poor_fit"].message.startswith("CF4 at roof: ")


def against(background_id, held_ppm, *flags):
    diagnostics = {"background_cf4_ppm": held_ppm} if held_ppm else {}
    return cf4(40, *flags) | {"background_id": background_id, "diagnostics": diagnostics}


def test_a_backgrounds_alarm_stands_until_that_background_is_replaced(alarms):
    spoilt = against("a", 6.7, "background")
    other_cell = against("b", 0)

    assert list(alarms.watch({"roof": spoilt, "lab-out": other_cell}, 1)) == ["background"]
    assert list(alarms.watch({"lab-out": other_cell})) == ["background"]
    assert list(alarms.watch({"roof": against("a", 6.7)})) == ["background"]
    assert alarms.watch({"roof": against("c", 0)}) == {}


async def test_the_gateway_raises_and_clears_both_alarms_across_a_restart(settings):
    def readings(start, outlet):
        fields = {"scrubber-in": cf4(1000), "scrubber-out": outlet}
        times = range(start, start + 60)
        return [result(time, 1, point=point, **fields[point]) for time in times for point in fields]

    spoilt = against("a", 670, "background")
    spoilt["gases"]["CF4"]["model_sigma_ppm"] = 670
    async with start_gateway(settings, SITE, VirtualClock(at(200))) as api:
        raised = {alarm["kind"]: alarm for alarm in await judged(api, *readings(0, spoilt))}
    async with start_gateway(settings, SITE, VirtualClock(at(200))) as api:
        kept = await judged(api, *readings(60, spoilt))
        left = await judged(api, *readings(120, against("b", 0)))

    assert raised.keys() == {"background", "unjudged"}
    alarm = raised["background"]
    assert (alarm["subject"], alarm["gas"], alarm["value"]) == ("ftir", "CF4", 670)
    assert "holds about 670 ppm of CF4" in alarm["message"]
    assert "purge the cell and take another" in alarm["message"]
    assert {alarm["kind"]: alarm for alarm in kept} == raised
    assert left == []
