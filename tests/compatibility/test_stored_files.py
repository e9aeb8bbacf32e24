"""The messages, scan files, site files and method files of each release read as they did."""

from tests.compatibility.stored import contents, messages
from tests.compatibility.stored.comparison import assert_kept
from tests.compatibility.stored.sets import every_set, recorded

pytestmark = every_set


def test_each_message_keeps_its_fields_and_payload(stored):
    expected = recorded(stored, "messages")
    found = {
        name: messages.describe(message["subject"], (stored / "messages" / name).read_bytes())
        for name, message in expected.items()
    }
    assert_kept(expected, found)


def test_jcamp_and_spc_files_keep_their_values_and_settings(stored):
    found = {path.name: contents.of_scan_file(path) for path in (stored / "files").iterdir()}
    assert_kept(recorded(stored, "scan-files"), found)


def test_site_files_mean_the_same(stored):
    found = {path.name: contents.of_site_file(path) for path in (stored / "sites").iterdir()}
    assert_kept(recorded(stored, "site-files"), found)


def test_method_files_mean_the_same(stored):
    files = (stored / "methods").glob("*.toml")
    found = {path.name: contents.of_method_file(path) for path in files}
    assert_kept(recorded(stored, "method-files"), found)
