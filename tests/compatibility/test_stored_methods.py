"""A stored method keeps its version and its results, whatever becomes of the newest analysis."""

import pytest

from fabtir import Analyzer, Method
from tests.compatibility.stored import methods
from tests.compatibility.stored.comparison import assert_kept
from tests.compatibility.stored.sets import recorded, release_of, stored_sets

# Room for another processor's rounding: three times or more what other BLAS kernels gave.
SHARE_OF_NOISE = 0.005
SHARE_OF_PPM = 1e-5
SHARE_OF_SIGMA = 0.005
# A black band hardly constrains its gas, so rounding moves that gas much further.
SATURATED_FACTOR = 10

pytestmark = pytest.mark.parametrize(
    ("stored", "name"),
    [
        pytest.param(stored, name, id=f"{release_of(stored)}-{name}")
        for stored in stored_sets()
        for name in recorded(stored, "method-archives")
    ],
)


def open_archive(stored, name):
    return Method.from_bytes((stored / "methods" / f"{name}.zip").read_bytes())


def test_an_archive_keeps_its_version_and_settings(stored, name):
    expected = recorded(stored, "method-archives")[name]["contents"]
    method = open_archive(stored, name)
    assert_kept(expected, methods.describe(method))
    written_again = Method.from_bytes(method.to_bytes())
    assert_kept(expected, methods.describe(written_again))


def test_an_archive_keeps_its_results(stored, name):
    analyzer = Analyzer(open_archive(stored, name))
    for scan, expected in recorded(stored, "method-archives")[name]["results"].items():
        found = methods.analyse(analyzer, stored / "files" / scan)
        assert found["gases"].keys() == expected["gases"].keys()
        for gas, values in expected.pop("gases").items():
            assert_same_gas(f"{scan}/{gas}", values, found["gases"][gas])
        assert_kept({scan: expected}, {scan: found}, relative=SHARE_OF_SIGMA)


def assert_same_gas(place, expected, found):
    # Not `sigma_ppm`, which a saturated gas has at a million.
    noise_ppm = expected["detection_limit_ppm"] / 3
    if "no_convergence" in expected["flags"]:
        # Rounding decides where such a fit stops, and moves its sigmas by a tenth.
        held = {field: expected[field] for field in ("ppm", "flags")}
        assert_kept({place: held}, {place: found}, absolute=noise_ppm / 2)
        return
    factor = SATURATED_FACTOR if "saturated" in expected["flags"] else 1
    room_ppm = factor * (SHARE_OF_NOISE * noise_ppm + SHARE_OF_PPM * abs(expected["ppm"]))
    for field, value in expected.items():
        # The reference's and the path's sigmas are shares of the reading, and move with it.
        follows_ppm = field in ("ppm", "reference_sigma_ppm", "path_sigma_ppm")
        room = {"absolute": room_ppm} if follows_ppm else {"relative": factor * SHARE_OF_SIGMA}
        assert_kept({place: {field: value}}, {place: found}, **room)
