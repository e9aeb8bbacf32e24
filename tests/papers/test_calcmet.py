"""The Calcmet manual, chapter 6: regions for each gas, reference levels and residual alarms."""

from functools import cache

import pytest

from fabtir.errors import InputError
from fabtir.library import ReferenceFile
from fabtir.spectroscopy.data import Interferogram, Optics
from fabtir.spectroscopy.signal.transform import absorbance
from tests.analysis.bench import Bench, noisy
from tests.papers.support import analyzer, as_text, band, cls, spectrum

GASMET = Bench(path_m=5.0, max_opd_cm=0.125, short_side=400, spacing_cm=2 / 15798, lit=(0.3, 0.8))
CO_BAND = [[2000, 2260]]


@cache
def scan(ppm):
    return GASMET.scan(CO=ppm)


@cache
def recorded(ppm):
    """A reference as the instrument's own software would store it."""
    optics = Optics(GASMET.spacing_cm, GASMET.max_opd_cm, GASMET.apodization)
    sample = Interferogram(scan(ppm).samples, optics)
    background = Interferogram(scan(0).samples, optics)
    made = absorbance(sample, background)
    inside = (made.wavenumber_per_cm > 1900) & (made.wavenumber_per_cm < 2400)
    state = GASMET.cell_table | {"resolution_per_cm": 8.0}
    text = as_text(made.values[inside], made.wavenumber_per_cm[inside])
    return ReferenceFile(f"{ppm}.txt", text, unit="absorbance", concentration_ppm=ppm, **state)


def read(ppm, levels, **keys):
    method = cls(GASMET, {"CO": {}}, CO_BAND, {"CO": [recorded(level) for level in levels]}, **keys)
    return method.analyze(noisy(scan(ppm), 1e-7), scan(0)).gases["CO"]


@pytest.mark.parametrize("ppm", [30, 50, 110, 450, 1400, 2000])
def test_levels_linearise_carbon_monoxide_at_8_wavenumbers(ppm):
    gas = read(ppm, (50, 200, 800, 2000))
    assert gas.ppm == pytest.approx(ppm, rel=0.02)
    assert not gas.flags


def test_one_level_is_far_off_and_is_flagged_beyond_itself():
    gas = read(1400, (50,), calibration="levels")
    assert gas.ppm < 0.5 * 1400
    assert "reference_range" in gas.flags


@pytest.mark.parametrize(("ppm", "flagged"), [(0, False), (5, True), (3000, True)])
def test_a_reading_beyond_levels_that_are_not_linear_is_flagged(ppm, flagged):
    assert ("reference_range" in read(ppm, (50, 200, 800, 2000)).flags) == flagged


def test_levels_need_references_from_the_same_instrument():
    with pytest.raises(InputError, match="recorded as the scan is"):
        cls(GASMET, {"CO": {}}, CO_BAND, calibration="levels").analyze(scan(50), scan(0))


@pytest.mark.parametrize("engine", ["forward", "cls"])
def test_a_gas_is_read_in_its_own_regions_clear_of_an_unknown_one(engine):
    bench = Bench()
    sample = noisy(bench.scan(C2F6=100, SF6=20, CH2F2=600), 1e-6)
    background = noisy(bench.scan(), 1e-6, 1)

    def result(regions):
        gases = {"C2F6": regions, "SF6": {}, "NF3": {"regions": [[870, 930]]}}
        return analyzer(bench, gases, [[700, 1300]], engine=engine).analyze(sample, background)

    clear = result({"regions": [[700, 730], [1235, 1250], [1252, 1290]]})
    covered = result({"regions": [[1080, 1140]]})
    assert abs(result({}).gases["C2F6"].ppm - 100) > 2
    assert clear.gases["C2F6"].ppm == pytest.approx(100, rel=0.01)
    assert abs(clear.gases["NF3"].ppm) < 1
    assert clear.flags == ("residual",)
    assert clear.gases["C2F6"].flags == ()
    assert covered.gases["C2F6"].flags == ("residual",)


def test_the_gases_regions_serve_where_the_method_has_no_others():
    bench = Bench()
    gases = {"CF4": {"regions": [[1240, 1300]]}, "SF6": {"regions": [[910, 980]]}}
    sample = noisy(bench.scan(CF4=10, SF6=20, CH3F=900), 1e-6)
    result = analyzer(bench, gases, []).analyze(sample, bench.scan())
    assert [gas.ppm for gas in result.gases.values()] == pytest.approx([10, 20], rel=0.01)


@pytest.mark.parametrize(("peak", "flags"), [(0.008, ()), (0.012, ("residual",))])
def test_a_residual_peak_over_a_hundredth_of_absorbance_raises_the_alarm(peak, flags):
    method = analyzer(
        Bench(), {"SF6": {}}, [[910, 1090]], max_residual_absorbance=0.01, residual_limit=1e6
    )
    assert method.analyze(spectrum(peak * band(1040, 1))).flags == flags
