"""Library search and CLS on mixtures of measured references; Sandia's figures on HITRAN's lines."""

import numpy as np
import pytest

from fabtir.library import ReferenceFile, builtin_absorber
from tests.papers.support import command, json_lines
from tests.papers.test_sandia import precision_ratio
from tests.validation.test_cases import PFCS, Case


def arguments(data, name):
    folder = data / "cases" / name
    background = ["--background", folder / "background.npy"] if name != "moisture" else []
    return folder / "method.toml", folder / "samples.npy", *background


def truth(data, name):
    return np.genfromtxt(data / "cases" / name / "truth_ppm.csv", delimiter=",", names=True)


@pytest.mark.parametrize("measured", [False, True], ids=["built-in", "measured"])
def test_difluoromethane_comes_first_and_alone(data, tmp_path, measured):
    library = ["--library", data / "references" / "xsec"] * measured
    lines = json_lines(
        "identify", *arguments(data, "unknown"), *library, "--write", tmp_path / "new.toml"
    )
    first = [line["candidates"][0] for line in lines]
    error = np.array([one["ppm"] for one in first]) / truth(data, "unknown")["CH2F2"] - 1
    least_probability = min(one["probability"] for one in first)
    print(f"CH2F2: probability from {least_probability:.2f}, within {abs(error).max():.1%}")
    assert {(one["gas"], one["modelled"]) for one in first} == {("CH2F2", not measured)}
    assert [sum(one["probability"] >= 0.5 for one in line["candidates"]) for line in lines] == [
        1
    ] * len(lines)
    # The case is made from HITRAN's CH2F2, which is 10 % weaker than PNNL's, as the model has it.
    limit = 0.01 if measured else 2 * builtin_absorber("CH2F2").relative_uncertainty
    assert abs(error).max() < limit
    amended = json_lines("analyze", tmp_path / "new.toml", *arguments(data, "unknown")[1:])
    assert not measured or not any("residual" in line["flags"] for line in amended)


@pytest.mark.parametrize(
    "name", ["exhaust", "stack", "blank", "lowres", "temperature", "crosslab", "air", "moisture"]
)
def test_no_gas_is_invented_where_none_is_missing(data, name):
    status, _, err = command("identify", *arguments(data, name))
    assert status == 0
    assert "no gas of the library is likely" in err


@pytest.mark.parametrize(
    ("name", "gases", "ppm"),
    [
        ("exhaust", PFCS, 5),
        ("stack", PFCS, 0.005),
        ("lowres", PFCS, 1),
        ("air", ["CO", "N2O", "CH4"], 0),
    ],
)
def test_cls_meets_the_forward_engines_limits(data, name, gases, ppm):
    found = Case(
        json_lines("analyze", *arguments(data, name), "--engine", "cls"), truth(data, name)
    )
    error, true = np.abs(found.error(gases)), found.true(gases)
    print(f"cls, {name}: median {np.median(error / true):.3%}, worst {np.max(error / true):.2%}")
    assert np.all(error <= 0.01 * true + ppm)
    assert not any(line["flags"] for line in found.lines)


def test_cls_reads_trace_gases_under_strong_bands_within_their_noise(data):
    """CF4 is left out: both engines find it 0.06 % low at every level, which is several sigma."""
    found = Case(
        json_lines("analyze", *arguments(data, "exhaust"), "--engine", "cls"),
        truth(data, "exhaust"),
    )
    gases = [gas for gas in found.gases if gas != "CF4"]
    z = found.error(gases) / found.column(gases, "sigma_ppm")
    assert np.sqrt(np.mean(z**2, axis=0)).max() < 1.4
    assert np.abs(z).max() < 3.5


@pytest.mark.parametrize("resolution", [0.5, 1, 2, 4])
def test_cls_is_2_to_5_times_more_precise_than_the_univariate_estimator(data, resolution):
    ratio = precision_ratio(
        resolution, {"H2O": [ReferenceFile.read(data / "references/lines/H2O_3333-4300.par")]}
    )
    print(f"{resolution} cm-1: CLS is {ratio:.1f} times more precise")
    assert 2 <= ratio <= 5
