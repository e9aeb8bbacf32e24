"""What is taken from a reference file's name, and what is too doubtful to take."""

import numpy as np
import pytest

from fabtir import InputError, load_method
from fabtir.library import ReferenceFile, load_absorber
from fabtir.library.contents import completed_from_name
from fabtir.library.headers import gas_in_file_name
from fabtir.library.names import values_in_name

X = np.linspace(900, 1000, 401)
BAND = "".join(f"{x},{0.1 * np.exp(-(((x - 950) / 5) ** 2)):.6f}\n" for x in X).encode()
CELL = {"unit": "absorbance", "path_m": 1.0, "temperature_k": 296.0, "pressure_kpa": 101.3}


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("CO (95ppm, 5.11m, 191C) bc.spc", (95, 5.11, 464.15, None)),
        ("N2O C (103p8 ppm, 5.11M, 191c).spc", (103.8, 5.11, 464.15, None)),
        ("NH3 (100.05 ppm (2942 cyl) 191 c 0.5cm-1) 0.25mm.spc", (100.05, None, 464.15, None)),
        ("CO2% (   0.323%, 5.11m, 190C).spc", (3230, 5.11, 463.15, None)),
        ("SF6_500ppb_10cm_296K_1atm.txt", (0.5, 0.1, 296, 101.325)),
        ("CO2_3230ppm.spc", (3230, None, None, None)),
        ("HFC-23_50ppm.csv", (50, None, None, None)),
    ],
)
def test_levels_and_conditions(name, expected):
    keys = ("concentration_ppm", "path_m", "temperature_k", "pressure_kpa")
    assert tuple(map(values_in_name(name).get, keys)) == expected


@pytest.mark.parametrize(
    "doubtful",
    [
        *("1,000ppm", "10_5ppm", "20-280ppm", "10 000 ppm", "1e-3%", "1e3ppm"),
        *("5ppm_9ppm", "50ppm-m", "50 ppm m", "0ppm", "100%T"),
    ],
)
def test_a_doubtful_level_is_not_taken(doubtful):
    assert values_in_name(f"CF4_{doubtful}.txt") == {}


def test_a_name_only_fills_gaps():
    whole = ReferenceFile("SF6_5ppm_2m.txt", BAND, concentration_ppm=4.0, **CELL)
    assert completed_from_name(whole).digest == whole.digest
    weak, strong = (ReferenceFile(f"SF6_{ppm}ppm.txt", BAND, **CELL) for ppm in (5, 50))
    assert completed_from_name(weak).digest != completed_from_name(strong).digest


def test_a_method_takes_each_files_level_from_its_name(tmp_path):
    for ppm in (5, 6):
        (tmp_path / f"SF6_{ppm}ppm.txt").write_bytes(BAND)
    recorded = ", ".join(f"{key} = {value!r}" for key, value in CELL.items())
    (tmp_path / "method.toml").write_text(
        "name = 'm'\n[instrument]\nmax_opd_cm = 1\n[analysis]\nregions = [[920, 980]]\n"
        "[[gas]]\nname = 'SF6'\nreferences = ['SF6_5ppm.txt', 'SF6_6ppm.txt']\n"
        f"recorded = {{ {recorded} }}\n"
    )
    files = load_method(tmp_path / "method.toml").references["SF6"]
    assert [file.concentration_ppm for file in files] == [5, 6]


def test_the_gas_in_a_librarys_own_names():
    names = {
        "F218_25T.SPC": "C3F8",
        "FC318_25T.TXT": "c-C4F8",
        "F116_25T.TXT": "C2F6",
        "TFE_25T.TXT": None,  # PNNL's is trifluoroethanol, and others' is tetrafluoroethylene
        "CO2% (   0.4%, 5.11m, 190C).spc": "CO2",
        "NO2 ( 102.06PPM, 5.11M, 191C) -HNO3 -CH4 BC.spc": "NO2",
    }
    assert {name: gas_in_file_name(name) for name in names} == names


def test_a_method_keeps_its_own_name_for_a_gas_that_was_listed_later():
    file = ReferenceFile("HFC227EA.txt", BAND, concentration_ppm=5.0, **CELL)
    for gas in ("C3HF7", "FM-200"):
        assert load_absorber(gas, [file]).ranges_per_cm
    for gas in ("CF4", "C3H2F6"):
        with pytest.raises(InputError, match="is a reference of HFC-227ea"):
            load_absorber(gas, [file])
