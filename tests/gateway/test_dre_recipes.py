"""The default DRE rule against the simulator's true flows, for every recipe and many moments of failure."""

import functools
from types import SimpleNamespace

import pytest

from fabtir.gases import get_gas
from fabtir.site import load_site
from fabtir.site.faults import Fault
from fabtir_acquirer.simulator import Fab
from fabtir_acquirer.simulator.recipes import RECIPES
from fabtir_gateway.alarms.dre import Removal
from fabtir_gateway.alarms.samples import Sample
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
instrument = [{{ id = "a", method = "m", points = ["in"], driver = {{ kind = "simulator", recipes.tool = "{}" }} }}]
"""


def sample(fab, point, second, lag_s=0.0):
    kg = fab.true_mass_kg(point, at(second - lag_s), at(second + 1 - lag_s))
    ppm = [
        1e9 * kg.get(gas, 0) / get_gas(gas).molar_mass_g_per_mol / MOL_PER_S[point] for gas in GASES
    ]
    row = SimpleNamespace(
        point=point, instrument=point, scan_id="s", end_at=at(second + 1), flags=[], gases=GASES
    )
    vars(row).update(ppm=ppm, sigma_ppm=[0.05] * 6, marks=[0] * 6, flow_mol_per_s=MOL_PER_S[point])
    return Sample(row, ObservedPeriod(at(second), at(second + 1)), Overlay())


def alarmed_at(site, inlet, outlet, seconds, gap=()):
    """When the readings that raise the alarm are complete. The outlet's scans are out of step with the inlet's."""
    gateway, watches = Gateway(None, site, None, None, None), Watches([])
    gateway.points = {point.id: _resolve(site, point) for point in site.points}
    removal = Removal(gateway, watches, "unit", site.alarms.dre[0])
    for second in seconds:
        if second not in gap:
            removal.observe(inlet(second))
        removal.observe(outlet(second + 0.4))
        removal.evaluate()
        if watches.changes():
            return second + 1.4
    return None


@pytest.mark.parametrize("recipe", [name for name in RECIPES if name != "idle"])
def test_a_failure_is_seen_within_seconds_and_a_sound_unit_never(tmp_path, recipe):
    (tmp_path / "site.toml").write_text(SITE.format(recipe))
    site = load_site(tmp_path / "site.toml")
    sound = Fab(site)
    inlet = functools.cache(functools.partial(sample, sound, "in"))
    for lag_s in (-2, 0, 3.5, 9.5):
        assert (
            alarmed_at(
                site, inlet, functools.partial(sample, sound, "out", lag_s=lag_s), range(400)
            )
            is None
        )

    run = sound.runs("tool", T0, at(1000))[1]
    first, last = (int((time - T0).total_seconds()) for time in (run.start, run.end))
    delays = []
    for failure in range(first - 4, last - 1):
        failed = Fab(site)
        failed.fail(Fault(kind="abatement-failure", start=at(failure)), ["unit"], at(failure))
        raised = alarmed_at(
            site, inlet, functools.partial(sample, failed, "out"), range(failure - 12, failure + 20)
        )
        delays.append(raised - max(failure, first))
    assert (
        max(delays) < 6
    )  # from the first untreated gas, which leaves 4 of the 10 s for the pipeline


def test_a_check_at_the_inlet_neither_blinds_the_rule_nor_trips_it(tmp_path):
    (tmp_path / "site.toml").write_text(SITE.format("nf3-clean"))
    site = load_site(tmp_path / "site.toml")
    sound, failed = Fab(site), Fab(site)
    earlier, start = (
        int((run.start - T0).total_seconds()) for run in sound.runs("tool", T0, at(1000))[1:3]
    )
    failed.fail(Fault(kind="abatement-failure", start=at(start)), ["unit"], at(start))
    inlet, trailing = (
        functools.partial(sample, sound, "in"),
        functools.partial(sample, sound, "out", lag_s=6),
    )
    gap = range(start - 1, start + 6)  # it hides the burst of NF3 with which each run begins

    for began in (earlier - 5, earlier + 20):  # whether or not an earlier burst was seen
        assert alarmed_at(site, inlet, trailing, range(began, start + 30), gap) is None
    outlet = functools.partial(sample, failed, "out")
    assert alarmed_at(site, inlet, outlet, range(earlier - 5, start + 30), gap) < start + 8
