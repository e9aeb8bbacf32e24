"""An acquirer carries on from each release's spools."""

from tests.compatibility.stored import backlog, folders
from tests.compatibility.stored.comparison import assert_kept
from tests.compatibility.stored.sets import every_set, recorded


@every_set
def test_what_waited_is_sent_and_nothing_is_taken_twice(stored, tmp_path):
    """A new file and a new row follow, each starting where the last before the stop ended."""
    site = folders.unpack(stored / "spools.tar.xz", tmp_path / "site")
    assert_kept(recorded(stored, "spools"), backlog.sent_after_restart(site))
