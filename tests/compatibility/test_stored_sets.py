"""Each release's set is as that release wrote it."""

import pytest

from tests.compatibility.add_release import add_release
from tests.compatibility.stored.comparison import assert_kept
from tests.compatibility.stored.sets import (
    CHECKSUMS,
    RELEASES,
    SURFACE_CHECKSUMS,
    checksums,
    every_set,
    recorded,
)


@every_set
def test_no_file_was_changed_added_or_removed(stored):
    release = stored.parent
    assert recorded(stored, "release")["version"] == release.name
    assert checksums(stored).splitlines() == (stored / CHECKSUMS).read_text().splitlines()
    listing = release / SURFACE_CHECKSUMS
    if listing.exists():
        assert checksums(release / "surface").splitlines() == listing.read_text().splitlines()


def test_the_first_release_has_its_set():
    release = recorded(RELEASES / "0.1.0" / "stored", "release")
    assert release["commit"].startswith("8def914")


def test_a_set_is_never_written_again(tmp_path):
    with pytest.raises(SystemExit, match="exists already"):
        add_release(tmp_path)


def test_a_comparison_allows_an_added_field_and_rounding():
    assert_kept({"rows": [{"kg": 0.3}]}, {"rows": [{"kg": 0.1 + 0.2, "added": 1}]})


@pytest.mark.parametrize(
    "rows",
    [[], [{}], [{"kg": None}], [{"kg": 3.001e-12}], [{"kg": float("nan")}], [{"kg": 3e-12}] * 2],
)
def test_a_comparison_finds_any_other_change(rows):
    with pytest.raises(AssertionError):
        assert_kept({"rows": [{"kg": 3e-12}]}, {"rows": rows})
