"""Real libraries, read as an import reads them."""

import pytest

from fabtir.library import ReferenceFile, inspect_reference
from fabtir.library.audit import audit
from fabtir.library.contents import completed_from_name
from fabtir.library.folders import read_in_folder


@pytest.mark.parametrize(
    ("stem", "gas"),
    [("F218", "C3F8"), ("FC318", "c-C4F8"), ("PFP", "C5F12"), ("TFE", "CF3CH2OH"), ("HDO", "HDO")],
)
def test_pnnls_files_need_nothing_stated(data, stem, gas):
    contents = inspect_reference(read_in_folder(data / f"measured/pnnl/{stem}_25T.SPC", {}))
    assert (contents.metadata.gas, contents.missing) == (gas, ())


@pytest.mark.parametrize("stem", ["CO_95ppm", "NH3_100.05ppm", "H2O_20300ppm"])
def test_an_export_with_the_level_of_its_name_agrees_with_its_lab_file(data, stem):
    folder = data / "measured/mks_191C"
    (lab,) = inspect_reference(read_in_folder(folder / f"{stem}.lab", {})).sections
    cell = {"path_m": 5.11, "temperature_k": lab.temperature_k, "pressure_kpa": lab.pressure_kpa}

    file = completed_from_name(ReferenceFile.read(folder / f"{stem}.spc", **cell))

    (export,) = inspect_reference(file).sections
    assert export.column_per_cm2 == pytest.approx(lab.column_per_cm2, rel=1e-6)
    assert export.cm2_per_molecule.max() == pytest.approx(
        lab.cm2_per_molecule.max(), rel=1e-3, abs=0
    )


@pytest.mark.parametrize(
    ("gas", "true_ppm", "label_over_truth", "convicted"),
    [
        ("CO2", 4000, 1, False),  # its strongest band is black, at an absorbance of only 2.7
        ("CO2", 20210, 1, False),
        ("CO2", 20210, 10, True),
        ("CO2", 230000, 1, False),
        ("H2O", 67600, 1, False),
        ("C2H4", 97.44, 1, False),
        ("C2H4", 97.44, 1.5, True),
    ],
)
def test_only_a_mislabelled_hot_file_fails_on_scale(
    data, gas, true_ppm, label_over_truth, convicted
):
    file = ReferenceFile.read(
        data / f"measured/mks_191C/{gas}_{true_ppm}ppm.spc",
        concentration_ppm=true_ppm * label_over_truth,
        path_m=5.11,
        temperature_k=464,
        pressure_kpa=101.3,
    )
    failed = [finding.rule for finding in audit(gas, [file]) if finding.passed is False]
    assert ("scale" in failed) == convicted
