"""`fabtir up` carries on from the whole data folder that each release left."""

from urllib.parse import urlsplit

import pytest

from fabtir_cli.embedded.state import StackFile
from tests.compatibility.stored import backlog, folders, streams
from tests.compatibility.stored.answers import assert_same_answers
from tests.compatibility.stored.comparison import assert_kept
from tests.compatibility.stored.processes import DATA_DIR, Api, up
from tests.compatibility.stored.sets import every_set, recorded
from tests.stack.process import until

# The waiting scans are fitted on this machine. `test_stored_methods.py` holds the fit itself.
ROOM_PPM = 0.1
ROOM_SHARE = 1e-4


@every_set
def test_a_site_keeps_its_past_takes_what_waited_and_measures_again(stored, tmp_path):
    written_on = recorded(stored, "release")["machine"]
    if folders.machine() != written_on:
        pytest.skip(
            f"PostgreSQL's folder opens only on the kind of machine that wrote it: {written_on}"
        )
    expected = recorded(stored, "data-folder")
    site = folders.unpack(stored / "data-folder.tar.xz", tmp_path / "site")
    data_dir = site / DATA_DIR
    admin_key = (data_dir / "admin.key").read_text().strip()
    assert StackFile.read(data_dir), "stack.json is no longer understood"
    with streams.serve(data_dir / "nats") as server:
        assert server.renew_waiting() == expected["waiting_in_nats"]

    with up(site) as api:
        assert_admin_key_works(api, admin_key)
        assert_arrives_once(api, expected["arrived"])
        assert_same_answers(api, stored)
        assert_measures_again(api, recorded(stored, "answers")["methods"]["items"][0])
        assert_no_service_is_the_superuser(StackFile.read(data_dir))


def assert_no_service_is_the_superuser(stack):
    roles = {}
    for name, child in stack.children.items():
        if name != "postgres" and (url := child.find().environ().get("FABTIR_DATABASE_URL")):
            roles[name] = urlsplit(url).username
    assert roles == {"gateway": "fabtir_gateway", "calibrator": "fabtir_calibrator"}


def assert_admin_key_works(api, key):
    with Api(api.url, key) as admin:
        assert admin.get("whoami")["scope"] == "admin"


def assert_arrives_once(api, expected):
    found = backlog.arrived(api, len(expected["readings"]), len(expected["dead_letters"]))
    assert_kept(expected, found, relative=ROOM_SHARE, absolute=ROOM_PPM)


def assert_measures_again(api, method):
    """The simulated instrument was left paused, and must resume on the stored method version."""

    def samples():
        return {reading.scan_id: reading for reading in api.readings(point="exhaust")}

    api.wait_for_state("simulated", "paused")
    earlier = samples()
    api.post("instruments/simulated/resume")
    new_ids = until(lambda: samples().keys() - earlier.keys())
    reading = samples()[new_ids.pop()]
    assert reading.method_version == method["active_version"]
    # The simulator absorbs by today's built-in library, and the stored version holds its release's.
    # So a scan may fit poorly, by where in its recipe the tool is. Nothing else may be wrong.
    assert reading.validity_reason in (None, "flagged: residual")
