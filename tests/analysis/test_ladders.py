"""References that the instrument itself recorded, at one level or at several."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from fabtir.library import ReferenceFile
from fabtir.spectroscopy.data import Cell, Interferogram, Optics
from fabtir.spectroscopy.model.laddered import ladders_of
from fabtir.spectroscopy.model.transmittance import FitState
from fabtir.spectroscopy.signal.transform import absorbance
from tests.analysis.bench import Bench, noisy
from tests.papers.support import analyzer, as_text

BENCH = Bench(path_m=5.0, spacing_cm=2 / 15798, lit=(0.2, 0.8), points=2**19)
CO_BAND = [[2000, 2260]]
LEVELS = (20, 100, 500, 2500)
ENGINES = pytest.mark.parametrize("engine", ["forward", "cls"])


@cache
def scan(bench=BENCH, **ppm):
    return bench.scan(**ppm)


@cache
def recorded(gas, ppm, bench=BENCH, span=(800, 2400), states_optics=True):
    """A reference as the instrument's own software would store it."""
    optics = Optics(bench.spacing_cm, bench.max_opd_cm, bench.apodization)
    sample = Interferogram(noisy(scan(bench, **{gas: ppm}), 1e-7, ppm).samples, optics)
    made = absorbance(sample, Interferogram(scan(bench).samples, optics))
    inside = (made.wavenumber_per_cm > span[0]) & (made.wavenumber_per_cm < span[1])
    stated = {"unit": "absorbance", "concentration_ppm": ppm} | bench.cell_table
    if states_optics:
        stated |= {"resolution_per_cm": 1 / bench.max_opd_cm, "apodization": bench.apodization}
    text = as_text(made.values[inside], made.wavenumber_per_cm[inside])
    return ReferenceFile(f"{ppm}.txt", text, **stated)


@cache
def method(engine, levels=LEVELS, others=(), bench=BENCH, **recording):
    files = {"CO": [recorded("CO", level, **recording) for level in levels]}
    return analyzer(bench, {gas: {} for gas in ("CO", *others)}, CO_BAND, files, engine=engine)


def read(chosen, bench=BENCH, cell=None, **ppm):
    return chosen.analyze(noisy(scan(bench, **ppm), 1e-6), scan(bench), cell)


def is_right(gas, ppm):
    return abs(gas.ppm - ppm) <= 3 * np.hypot(gas.sigma_ppm, gas.model_sigma_ppm)


@ENGINES
@pytest.mark.parametrize("ppm", [20, 45, 220, 1100, 2500])
def test_levels_between_are_read_right_and_unflagged(engine, ppm):
    result = read(method(engine), CO=ppm)
    assert result.gases["CO"].ppm == pytest.approx(ppm, rel=0.02)
    assert result.gases["CO"].model_sigma_ppm < 0.04 * ppm
    assert result.flags == ()


@ENGINES
@pytest.mark.parametrize(("ppm", "flagged"), [(0, False), (10, True), (4000, True)])
def test_a_reading_beyond_the_ladder_is_flagged(engine, ppm, flagged):
    gas = read(method(engine, LEVELS[1:]), CO=ppm).gases["CO"]
    assert ("reference_range" in gas.flags) == flagged
    assert is_right(gas, ppm)


@ENGINES
def test_one_level_is_right_near_itself_and_flagged_far_from_it(engine):
    near = read(method(engine, (100,)), CO=110)
    assert near.gases["CO"].ppm == pytest.approx(110, rel=0.04)
    assert near.flags == ()
    for ppm in (20, 45, 220, 1100):
        gas = read(method(engine, (100,)), CO=ppm).gases["CO"]
        assert gas.ppm != pytest.approx(ppm, rel=0.1)
        assert "reference_range" in gas.flags
        assert is_right(gas, ppm)


@ENGINES
def test_laddered_and_computed_gases_mix_on_a_stretched_axis(engine):
    result = read(method(engine, others=("N2O",)), BENCH.but(stretch_ppm=60), CO=220, N2O=15)
    assert result.gases["CO"].ppm == pytest.approx(220, rel=0.02)
    assert result.gases["N2O"].ppm == pytest.approx(15, rel=0.02)
    assert abs(result.diagnostics["stretch_ppm"]) == pytest.approx(60, abs=3)
    assert result.flags == ()


@pytest.mark.parametrize(
    "bench", [BENCH.but(max_opd_cm=0.25), BENCH.but(apodization="norton-beer-strong")]
)
def test_levels_serve_a_coarser_scan_and_another_apodization(bench):
    result = read(method("forward", bench=bench), bench, CO=220)
    assert result.gases["CO"].ppm == pytest.approx(220, rel=0.02)
    assert result.flags == ()


def test_a_resolution_that_is_not_stated_is_seen_in_the_files():
    assert read(method("forward", states_optics=False), CO=220).flags == ()
    coarse = BENCH.but(max_opd_cm=0.25)
    chosen = method("forward", bench=coarse, states_optics=False)
    assert not ladders_of(chosen.scene(scan(coarse), scan(coarse)).model)


def test_files_may_end_at_different_wavenumbers():
    spans = [(1900, 2400), (1950, 2235), (800, 2300), (2010, 2400)]
    files = [recorded("CO", ppm, span=span) for ppm, span in zip(LEVELS, spans, strict=True)]
    result = read(analyzer(BENCH, {"CO": {}}, CO_BAND, {"CO": files}), CO=220)
    assert result.gases["CO"].ppm == pytest.approx(220, rel=0.02)


def test_a_cell_between_two_ladders_temperatures_is_flagged():
    hot = BENCH.but(temperature_k=400.0)
    files = [recorded("CO", ppm, bench) for bench in (BENCH, hot) for ppm in (100, 500)]
    chosen = analyzer(BENCH, {"CO": {}}, CO_BAND, {"CO": files})
    at_one = read(chosen, hot, Cell(temperature_k=400.0), CO=220)
    assert at_one.gases["CO"].ppm == pytest.approx(220, rel=0.04)
    assert at_one.flags == ()
    assert "reference_range" in read(chosen, hot, Cell(temperature_k=360.0), CO=220).flags


@ENGINES
@pytest.mark.parametrize("ppm", [3, 12, 60])
def test_a_ladder_whose_top_level_is_black_in_parts(engine, ppm):
    files = {"SF6": [recorded("SF6", level) for level in (1, 5, 25, 125)]}
    chosen = analyzer(BENCH, {"SF6": {}}, [[900, 1010]], files, engine=engine)
    gas = read(chosen, SF6=ppm).gases["SF6"]
    assert gas.ppm == pytest.approx(ppm, rel=0.04)
    assert gas.flags == ()


def test_a_gas_that_changes_during_the_scan_is_still_doubted():
    files = {"SF6": [recorded("SF6", level) for level in (1, 5, 25)]}
    chosen = analyzer(BENCH, {"SF6": {}}, [[900, 1010]], files)
    switched = Interferogram((scan(SF6=0.5).samples + scan(SF6=5).samples) / 2)
    gas = chosen.analyze(noisy(switched, 1e-6), scan()).gases["SF6"]
    assert gas.ppm < 0.9 * 2.75
    assert gas.ppm + gas.model_sigma_ppm > 2.75


def test_the_models_derivatives_are_its_own():
    model = method("forward", others=("N2O",)).scene(scan(), scan()).model
    state = FitState(np.array([220.0, 15.0]), stretch=3e-5)
    here = model.transmittance(state)
    derivatives = model.linearise(state).derivatives
    for gas, step in enumerate(np.diag(state.ppm / 100)):
        change = model.transmittance(replace(state, ppm=state.ppm + step)) - here
        assert derivatives[gas] * step[gas] == pytest.approx(change, abs=0.05 * abs(change).max())
    change = model.transmittance(replace(state, shift_per_cm=0.005)) - here
    assert -0.005 * derivatives[-1] == pytest.approx(change, abs=0.05 * abs(change).max())
    moved = model.transmittance(replace(state, shift_per_cm=0.1))
    assert 0.1 ** np.arange(4) @ model.series(state) == pytest.approx(moved, abs=1e-3)
