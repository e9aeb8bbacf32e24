"""An MKS MultiGas's calibration spectra: some levels are the references, and the others are read.

`-s` prints the figures.
"""

import math
from functools import cache

import pytest
import tomli_w

import fabtir
from fabtir.library import ReferenceFile
from fabtir.methods import parse_method

# By gas and labelled ppm, the cell's °C and atm, which the maker's .lab files give.
LEVELS = {
    "CO": {
        19: (192.65, 1.0166),
        95: (192.68, 1.0158),
        495: (192.75, 1.0149),
        2375: (192.69, 1.0143),
        9500: (192.74, 1.0156),
    },
    "N2O": {
        10.815: (191.11, 1.0001),
        51.758: (191.12, 1.0008),
        103.8: (190.38, 0.9819),
        200.2: (189.88, 0.97593),
        309: (191.22, 0.97944),
        1040: (190.41, 0.98198),
    },
    "CH4": {
        24.25: (191.27, 1.0094),
        97: (191.28, 1.019),
        582: (192.02, 1.0258),
        2900.3: (192.27, 1.0375),
    },
    "NH3": {
        19.78: (191.12, 0.99519),
        93.2: (191.19, 0.98901),
        100.05: (191.12, 0.98644),
        299.5: (190.13, 1.04),
        502: (191.14, 0.98319),
        2942.5: (191.08, 0.98964),
    },
    "C2H4": {
        9.74: (190.01, 0.99365),
        97.44: (189.93, 0.99481),
        300: (189.94, 0.99743),
        3000: (189.96, 0.99853),
    },
    "NO": {
        18.6: (190.19, 1.0257),
        95.2: (190.2, 1.026),
        537: (191.25, 1.038),
        2795: (191.2, 1.0379),
    },
}
REGIONS = {
    "CO": [2000, 2250],
    "N2O": [2120, 2270],
    "CH4": [2800, 3200],
    "NH3": [850, 1200],
    "C2H4": [850, 1100],
    "NO": [1780, 1960],
}
ENGINES = pytest.mark.parametrize("engine", ["forward", "cls"])


def cell(gas, ppm):
    celsius, atm = LEVELS[gas][ppm]
    return {"path_m": 5.11, "temperature_k": celsius + 273.15, "pressure_kpa": atm * 101.325}


def path(data, gas, ppm):
    return data / "measured" / "mks_191C" / f"{gas}_{ppm}ppm.spc"


@cache
def analyzer(data, gas, references, engine):
    files = [
        ReferenceFile.read(
            path(data, gas, ppm), unit="absorbance", concentration_ppm=ppm, **cell(gas, ppm)
        )
        for ppm in references
    ]
    content = {
        "name": "ladder",
        "instrument": {"max_opd_cm": 2.074, "apodization": "norton-beer-medium"},
        "analysis": {"regions": [REGIONS[gas]]},
        "gas": [{"name": gas}],
    }
    method = parse_method(tomli_w.dumps(content).encode(), "m.toml", lambda *_: files)
    return fabtir.Analyzer(method, engine)


def read(data, gas, references, ppm, engine="forward"):
    (scan,) = fabtir.read(path(data, gas, ppm)).scans
    chosen = analyzer(data, gas, references, engine)
    result = chosen.analyze(scan, cell=fabtir.Cell(**cell(gas, ppm)))
    reading = result.gases[gas]
    print(gas, references, ppm, engine, f"{100 * (reading.ppm / ppm - 1):+.1f} %", result.flags)
    return reading, result.flags


def is_right(reading, ppm):
    """The label of the level that is read is as unsure as those of the references."""
    parts = (reading.sigma_ppm, reading.model_sigma_ppm, reading.reference_sigma_ppm)
    return abs(reading.ppm - ppm) <= 3 * math.hypot(*parts, 0.02 * ppm)


@pytest.mark.parametrize(
    ("gas", "references", "between"),
    [
        ("CO", (19, 495, 9500), (95, 2375)),
        ("CO", (19, 95, 2375, 9500), (495,)),
        ("N2O", (10.815, 103.8, 1040), (51.758, 200.2, 309)),
        ("N2O", (10.815, 200.2, 1040), (51.758, 103.8, 309)),
        ("N2O", (10.815, 51.758, 200.2, 1040), (103.8, 309)),
        ("CH4", (24.25, 582, 2900.3), (97,)),
        ("CH4", (24.25, 97, 2900.3), (582,)),
        ("NH3", (19.78, 502, 2942.5), (93.2, 100.05)),
        ("C2H4", (9.74, 300, 3000), (97.44,)),
        ("C2H4", (9.74, 97.44, 3000), (300,)),
        ("NO", (18.6, 537, 2795), (95.2,)),
    ],
)
def test_levels_between_are_read_within_4_per_cent(data, gas, references, between):
    for ppm in between:
        reading, flags = read(data, gas, references, ppm)
        assert reading.ppm == pytest.approx(ppm, rel=0.04)
        assert flags == ()
        reading, flags = read(data, gas, references, ppm, "cls")
        assert is_right(reading, ppm)
        assert flags == ()


@pytest.mark.parametrize(
    ("gas", "references", "ppm"),
    [
        ("NH3", (19.78, 100.05, 502, 2942.5), 299.5),
        ("NH3", (19.78, 93.2, 299.5, 2942.5), 502),
        ("NO", (18.6, 95.2, 2795), 537),
    ],
)
def test_the_levels_that_miss_4_per_cent_are_within_their_uncertainty(data, gas, references, ppm):
    """NH3 at 299.5 ppm absorbs 5 % less for each ppm, in its weak lines, than the level above."""
    reading, _ = read(data, gas, references, ppm)
    assert is_right(reading, ppm)


@ENGINES
@pytest.mark.parametrize(
    ("gas", "references", "ppm"),
    [
        ("CO", (19, 95, 495), 2375),
        ("CO", (495, 2375, 9500), 19),
        ("N2O", (10.815, 51.758, 200.2), 309),
        ("N2O", (103.8, 309, 1040), 10.815),
        ("NH3", (19.78, 100.05, 502), 2942.5),
    ],
)
def test_a_level_beyond_the_ladder_is_flagged(data, gas, references, ppm, engine):
    reading, _ = read(data, gas, references, ppm, engine)
    assert "reference_range" in reading.flags


@ENGINES
@pytest.mark.parametrize(
    ("gas", "only"), [("CO", 95), ("N2O", 103.8), ("CH4", 97), ("NH3", 100.05), ("NO", 95.2)]
)
def test_one_level_reads_every_other_right_or_flagged(data, gas, only, engine):
    for ppm in LEVELS[gas]:
        reading, flags = read(data, gas, (only,), ppm, engine)
        assert is_right(reading, ppm) or "reference_range" in flags
        if abs(ppm / only - 1) < 0.1:
            assert reading.ppm == pytest.approx(ppm, rel=0.04)
            assert flags == ()
