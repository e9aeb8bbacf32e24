"""The default DRE rule against the simulator's true flows, for every recipe and time of failure."""

from functools import cache, partial

import pytest

from fabtir.gases import get_gas
from fabtir.site import load_site
from fabtir.site.faults import Fault
from fabtir_acquirer.simulator import Fab
from fabtir_acquirer.simulator.recipes import RECIPES
from fabtir_gateway.alarms.dre import Removal
from fabtir_gateway.alarms.samples import Sample, SampleRow
from fabtir_gateway.alarms.watches import ObservedPeriod, Watches
from fabtir_gateway.context import Gateway
from fabtir_gateway.storage.overlay import Overlay
from fabtir_gateway.storage.site import _resolve
from tests.gateway.support import T0, at

GASES = ["CF4", "C2F6", "C3F8", "CHF3", "NF3", "SF6"]
MOL_PER_S = {"in": 50 / 60 / 22.414, "out": 500 / 60 / 22.414}
SITE = """
method = [{{ id = "m", file = "m.toml" }}]
abatement = [{{ id = "unit" }}]
tool = [{{ id = "tool", abatement = "unit" }}]
point = [{{ id = "in", tool = "tool" }}, {{ id = "out", abatement = "unit", side = "outlet" }}]

[[instrument]]
id = "a"
method = "m"
points = ["in"]
driver = {{ kind = "simulator", recipes.tool = "{recipe}" }}
"""
OUT_OF_STEP_S = 0.4  # by which the outlet's scans start after the inlet's


def site_with(recipe, folder):
    (folder / "site.toml").write_text(SITE.format(recipe=recipe))
    return load_site(folder / "site.toml")


def whole_seconds(time):
    return int((time - T0).total_seconds())


def failing_at(site, second):
    fab = Fab(site)
    fab.fail(Fault(kind="abatement-failure", start=at(second)), ["unit"], at(second))
    return fab


def sample(fab, point, second, lag_s=0.0):
    """A one-second reading of what truly passed the point `lag_s` earlier."""
    mass_kg = fab.true_mass_kg(point, at(second - lag_s), at(second + 1 - lag_s))
    ppm = [
        1e9 * mass_kg.get(gas, 0) / get_gas(gas).molar_mass_g_per_mol / MOL_PER_S[point]
        for gas in GASES
    ]
    when = ObservedPeriod(at(second), at(second + 1))
    row = SampleRow(
        point=point,
        instrument=point,
        scan_id="s",
        start_at=when.start,
        end_at=when.end,
        flow_mol_per_s=MOL_PER_S[point],
        abatement_up=None,
        residual_ratio=None,
        flags=[],
        gases=GASES,
        ppm=ppm,
        sigma_ppm=[0.05] * len(GASES),
        limit_ppm=[None] * len(GASES),
        marks=[0] * len(GASES),
    )
    return Sample(row, when, Overlay())


def alarmed_at(site, inlet, outlet, seconds, gap=()):
    """The second at which the readings that raise the alarm are complete, if any do.

    `inlet` and `outlet` give the sample of a second. The inlet is not read in the `gap`.
    """
    gateway = Gateway(None, site, None, None, None)
    gateway.points = {point.id: _resolve(site, point) for point in site.points}
    watches = Watches([])
    removal = Removal(gateway, watches, "unit", site.alarms.dre[0])
    for second in seconds:
        if second not in gap:
            removal.observe(inlet(second))
        removal.observe(outlet(second + OUT_OF_STEP_S))
        removal.evaluate()
        if watches.changes():
            return second + OUT_OF_STEP_S + 1
    return None


@pytest.mark.parametrize("recipe", [name for name in RECIPES if name != "idle"])
def test_a_failure_is_seen_within_seconds_and_a_sound_unit_never(tmp_path, recipe):
    site = site_with(recipe, tmp_path)
    sound = Fab(site)
    inlet = cache(partial(sample, sound, "in"))
    for lag_s in (-2, 0, 3.5, 9.5):
        outlet = partial(sample, sound, "out", lag_s=lag_s)
        assert alarmed_at(site, inlet, outlet, range(400)) is None

    run = sound.runs("tool", T0, at(1000))[1]
    start = whole_seconds(run.start)
    end = whole_seconds(run.end)
    delays_s = []  # from the first untreated gas
    for failure in range(start - 4, end - 1):
        outlet = partial(sample, failing_at(site, failure), "out")
        raised = alarmed_at(site, inlet, outlet, range(failure - 12, failure + 20))
        delays_s.append(raised - max(failure, start))
    assert max(delays_s) < 6  # which leaves 4 of the 10 s for the pipeline


def test_a_check_at_the_inlet_neither_blinds_the_rule_nor_trips_it(tmp_path):
    site = site_with("nf3-clean", tmp_path)
    sound = Fab(site)
    runs = sound.runs("tool", T0, at(1000))
    earlier = whole_seconds(runs[1].start)
    start = whole_seconds(runs[2].start)
    inlet = partial(sample, sound, "in")
    gap = range(start - 1, start + 6)  # it hides the burst of NF3 with which each run begins

    trailing = partial(sample, sound, "out", lag_s=6)
    for began in (earlier - 5, earlier + 20):  # whether or not an earlier burst was seen
        assert alarmed_at(site, inlet, trailing, range(began, start + 30), gap) is None
    failed = partial(sample, failing_at(site, start), "out")
    assert alarmed_at(site, inlet, failed, range(earlier - 5, start + 30), gap) < start + 8
