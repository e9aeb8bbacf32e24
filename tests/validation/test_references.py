"""The reference readers and the built-in library against measured data. `-s` prints the figures."""

import csv
from functools import cache

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d

from fabtir import formats
from fabtir.analysis import Analyzer
from fabtir.errors import InputError
from fabtir.library import (
    ReferenceFile,
    builtin_absorber,
    builtin_reference,
    inspect_reference,
    load_absorber,
)
from fabtir.library.comparison import compare
from fabtir.methods import parse_method
from fabtir.spectroscopy.absorption.degrade import degrade
from fabtir.spectroscopy.absorption.measured import MeasuredAbsorber
from fabtir.spectroscopy.data import CrossSection, Grid
from fabtir.spectroscopy.instrument.lineshape import LineShape
from tests.library.samples import hapi_cross_section, xs


@pytest.fixture(scope="module")
def read(data):
    return cache(lambda name: ReferenceFile.read(next((data / "references").glob(f"*/{name}*"))))


def table(data, name):
    with (data / "references" / name).open() as file:
        return list(csv.DictReader(file, delimiter="\t"))


def window(absorber, low, high, temperature_k=296.0, step=0.03):
    grid = Grid(low, step, int((high - low) / step))
    return grid.wavenumber_per_cm, absorber.cross_section(grid, temperature_k, 101.325)


def test_every_file_of_the_manifest(data):
    for row in table(data, "MANIFEST.tsv"):
        file = ReferenceFile.read(data / "references" / row["file"])
        contents = inspect_reference(file)
        assert contents.metadata.gas == row["gas"]
        if "NOT quantitative" in row["kind"]:
            with pytest.raises(InputError, match="not a quantitative reference"):
                load_absorber(row["gas"], [file])
        elif contents.lines:
            assert row["notes"].startswith(f"{contents.lines.molecule.size} lines")
            assert f"sum S={contents.lines.intensity_cm_per_molecule.sum():.3e}" in row["notes"]
        else:
            assert contents.metadata.temperature_k == pytest.approx(float(row["T_K"]))
            assert contents.metadata.pressure_kpa == pytest.approx(
                0 if "pure" in row["p"] else 101.3, abs=0.1
            )


def test_measured_and_modelled_bands_have_the_tabulated_area_and_centroid(data):
    absorber = cache(
        lambda gas, name: load_absorber(gas, [ReferenceFile.read(data / "references" / name)])
    )
    for row in (row for row in table(data, "BANDS.tsv") if row["lo_cm-1"]):
        span = (float(row["lo_cm-1"]), float(row["hi_cm-1"]), float(row["T_K"]))
        area, centroid = float(row["integrated_cm_per_molecule"]), float(row["centroid_cm-1"])
        x, measured = window(absorber(row["gas"], row["source"]), *span)
        assert measured.sum() * 0.03 / area == pytest.approx(1, abs=4e-3), row
        x, modelled = window(builtin_absorber(row["gas"]), *span)
        limit = (
            builtin_absorber(row["gas"]).relative_uncertainty if "PNNL" in row["source"] else 0.07
        )
        if "NCAR" not in row["source"]:  # it is 16 % below NIST's
            assert modelled.sum() * 0.03 / area == pytest.approx(1, abs=limit), row
        assert x @ modelled / modelled.sum() == pytest.approx(centroid, abs=0.6), row


@pytest.mark.parametrize(
    ("gas", "low", "high"), [("SF6", 920, 960), ("C2F6", 1080, 1290), ("NF3", 860, 1060)]
)
def test_298_k_from_278_and_323(read, gas, low, high):
    _, truth = window(load_absorber(gas, [read(f"{gas}_PNNL_298")]), low, high, 298.1)
    _, found = window(
        load_absorber(gas, [read(f"{gas}_PNNL_278"), read(f"{gas}_PNNL_323")]), low, high, 298.1
    )
    assert np.linalg.norm(found - truth) < 0.02 * np.linalg.norm(truth)


def test_real_lines_agree_with_hapi(read, tmp_path):
    file = read("HCl_2400")
    x, found = window(load_absorber("HCl", [file]), 2600, 3100, 423, step=0.005)
    expected = hapi_cross_section(tmp_path, file.data, x, 423, 101.325)
    assert np.abs(found - expected).max() < 3e-4 * expected.max()


def test_the_manifests_overlapping_lists_are_refused_and_its_adjacent_ones_joined(read):
    with pytest.raises(InputError, match="same lines"):
        load_absorber("N2O", [read("N2O_2100"), read("N2O_509")])
    assert (
        len(
            load_absorber(
                "H2O", [read("H2O_1000"), read("H2O_2000"), read("H2O_3333")]
            ).ranges_per_cm
        )
        == 1
    )


@pytest.mark.parametrize(("gas", "scale"), [("SF6", 1.05), ("C2F6", 1.01)])
def test_nist_against_pnnl(read, gas, scale):
    result = compare(read(f"{gas}_NIST"), [read(f"{gas}_PNNL_298")])
    print(f"\n{gas}: NIST / PNNL = {result.scale:.3f}, shift {result.shift_per_cm:+.3f} cm-1")
    assert round(result.scale, 2) == scale
    assert all(finding.passed for finding in result.findings)


@pytest.mark.parametrize(("gas", "scale"), [("SF6", 1.05), ("C2F6", 1.01)])
def test_a_real_reference_mislabelled_or_smoothed_is_exposed(read, gas, scale):
    section, pnnl = inspect_reference(read(f"{gas}_NIST")).sections[0], [read(f"{gas}_PNNL_298")]
    x, values = section.wavenumber_per_cm, section.cm2_per_molecule
    tenfold = compare(ReferenceFile("a", xs(x, 10 * values, gas)), pnnl)
    assert (round(tenfold.scale / 10, 2), tenfold.smoothed) == (scale, False)
    smoothed = compare(
        ReferenceFile("a", xs(x, gaussian_filter1d(values, 0.6 / (x[1] - x[0])), gas)), pnnl
    )
    assert (round(smoothed.scale, 2), smoothed.smoothed) == (scale, True)
    assert smoothed.effective_width_per_cm == pytest.approx(0.6 * 2.355, rel=0.15)


def test_recalled_co2_lines_are_where_hitran_has_them(read):
    model = builtin_absorber("CO2").lines
    for name in ("CO2_2294", "CO2_2380"):
        lines = inspect_reference(read(name)).lines
        strong = lines.intensity_cm_per_molecule > 3e-20
        for centre, intensity in zip(
            lines.wavenumber_per_cm[strong], lines.intensity_cm_per_molecule[strong], strict=True
        ):
            near = np.abs(model.wavenumber_per_cm - centre) < 0.01
            assert model.intensity_cm_per_molecule[near].sum() / intensity == pytest.approx(
                1, abs=0.05
            )


@pytest.mark.parametrize(
    ("gas", "low", "high", "within"),
    [("NH3", 920, 940, 2), ("NH3", 955, 975, 2), ("CH4", 1290, 1320, 2), ("SiF4", 900, 1100, 5)],
)
def test_recalled_bands_peak_where_a_survey_spectrum_does(data, gas, low, high, within):
    survey = formats.read(data / "references" / "shape_only" / f"{gas}.jdx").spectrum
    inside = (low < survey.wavenumber_per_cm) & (survey.wavenumber_per_cm < high)
    strength = survey.values[inside] * (1 if survey.quantity == "absorbance" else -1)
    x, modelled = window(builtin_absorber(gas), low, high)
    peak = x[np.argmax(gaussian_filter1d(modelled, 55))]
    assert peak == pytest.approx(survey.wavenumber_per_cm[inside][np.argmax(strength)], abs=within)


def at_one_atmosphere(section):
    """A pure gas's spectrum, broadened by a Lorentzian of a typical half width, 0.1 cm-1."""
    x = section.wavenumber_per_cm
    kernel = 1 / (1 + ((x - x.mean()) / 0.1) ** 2)
    values = np.convolve(section.cm2_per_molecule, kernel / kernel.sum(), "same")
    return MeasuredAbsorber([CrossSection(x, values, section.temperature_k)])


METHOD = """
name = "modelled against measured"
instrument = {{ max_opd_cm = {opd}, apodization = "norton-beer-medium" }}
cell = {{ path_m = 1.0, temperature_k = {temperature_k}, pressure_kpa = 101.325 }}
analysis = {{ regions = [[{low}, {high}]], noise_rms = 1e-4 }}
gas = [{{ name = "{gas}" }}]
"""


@pytest.mark.parametrize(
    ("gas", "name", "low", "high", "ppm"),
    [
        ("CF4", "CF4_NIST", 1200, 1350, 5),
        ("C2F6", "C2F6_NIST", 1050, 1350, 20),
        ("SF6", "SF6_NIST", 900, 1020, 5),
        ("SF6", "SF6_PNNL_323", 900, 1020, 5),
        ("NF3", "NF3_PNNL_298", 830, 1080, 40),
        ("CHF3", "CHF3_PNNL_298", 1080, 1430, 30),
        ("CH2F2", "CH2F2_HITRAN_297K_a", 1010, 1220, 50),
        ("HF", "HF_3326", 3800, 4200, 50),
        ("HCl", "HCl_2400", 2700, 3050, 100),
        ("CO", "CO_1900", 2030, 2250, 100),
        ("N2O", "N2O_2100", 2150, 2270, 50),
        ("CH4", "CH4_2833", 2880, 3180, 100),
        ("C2H4", "C2H4_701", 850, 1060, 100),
        ("H2O", "H2O_1000", 1300, 1900, 200),
        ("H2O", "H2O_3333", 3600, 3910, 200),
    ],
)
def test_a_modelled_reference_reads_the_real_gas_within_twice_its_uncertainty(
    read, gas, name, low, high, ppm
):
    """At a peak absorbance near 0.2 and at twenty times that level, each at 0.5 and at 4 cm-1."""
    real = load_absorber(gas, [read(name)])
    if real.pressure_range_kpa[1] < 100:
        real = at_one_atmosphere(real.levels[0])
    temperature_k = real.levels[0].temperature_k if real.levels else 296.0
    errors = []
    for opd in (2.0, 0.25):
        text = METHOD.format(gas=gas, low=low, high=high, opd=opd, temperature_k=temperature_k)
        analyzer = Analyzer(
            parse_method(text.encode(), "method", lambda gas, _: [builtin_reference(gas)])
        )
        for level in (ppm, 20 * ppm):
            shape = LineShape(opd, "norton-beer-medium")
            sample = degrade(real, shape, level, 1.0, temperature_k, 101.325, (low - 40, high + 40))
            errors.append(analyzer.analyze(sample, None).gases[gas].ppm / level - 1)
    print(
        f"\n{gas:6} {name:20} {low}-{high} " + " ".join(f"{error:+7.1%}" for error in errors),
        end="",
    )
    assert max(map(abs, errors)) < 2 * builtin_absorber(gas).relative_uncertainty


@pytest.mark.parametrize("case", ["exhaust", "stack"])
def test_mixtures_of_real_gases_with_the_built_in_library_alone(data, case):
    folder = data / "cases" / case
    method = parse_method(
        (folder / "method.toml").read_bytes(), case, lambda gas, _: [builtin_reference(gas)]
    )
    analyzer = Analyzer(method)
    background = analyzer.prepare_background(formats.read(folder / "background.npy").scans[0])
    results = [
        analyzer.analyze(scan, background) for scan in formats.read(folder / "samples.npy").scans
    ]
    truth = np.genfromtxt(folder / "truth_ppm.csv", delimiter=",", names=True)
    flagged = sum("residual" in result.flags for result in results)
    print(f"\n{case}: {flagged} of {len(results)} flagged", end="")
    for gas in ("CF4", "C2F6", "SF6", "NF3", "CHF3"):
        errors = np.abs([result.gases[gas].ppm for result in results] / truth[gas] - 1)
        print(f"; {gas} median {np.median(errors):.1%}, worst {errors.max():.1%}", end="")
        assert np.median(errors) < 2 * builtin_absorber(gas).relative_uncertainty
