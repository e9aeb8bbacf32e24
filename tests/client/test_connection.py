"""The client against a stand-in for a gateway that is of a later release, away, or not asked."""

import json
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

import fabtir
from fabtir.client import polling

SITE = {
    "name": "Fab 7",
    "timezone": "Europe/Berlin",
    "version": "9.0.0",
    "now": "2025-03-01T00:00:00Z",
    "tools": [{"id": "etch", "later": 1}],
    "abatements": [],
    "stacks": [],
    "methods": [],
    "accounting": {"gwp_set": "AR6", "later": 1},
    "later": 1,
}
CHECK = {
    "id": "cts-1",
    "instrument": "ftir",
    "kind": "cts",
    "series": "cts",
    "verdict": "pending",
    "summary": "",
    "actor": "admin",
    "requested_at": "2025-03-01T00:00:00Z",
    "figures": [{"name": "path", "value": 1.0, "later": 1}],
    "scans_expected": 3,
    "scans": [],
    "later": 1,
}
AWAY = (503, {"detail": "the calibrator is away"})

CALLS_WITH_AN_ID = {
    "pause": lambda client, id_: client.pause(id_),
    "resume": lambda client, id_: client.resume(id_),
    "take_background": lambda client, id_: client.take_background(id_),
    "check": lambda client, id_: client.check(id_),
    "wait_for_check": lambda client, id_: client.wait_for_check(id_),
    "reference": lambda client, id_: client.reference(id_),
    "reference_file": lambda client, id_: client.reference_file(id_),
    "reference_curve": lambda client, id_: client.reference_curve(id_),
    "compare_references": lambda client, id_: client.compare_references(id_, "other"),
    "prefer_reference": lambda client, id_: client.prefer_reference(id_, reason="why"),
    "withdraw_reference": lambda client, id_: client.withdraw_reference(id_, reason="why"),
    "method_version, method": lambda client, id_: client.method_version(id_, "v1"),
    "method_version, version": lambda client, id_: client.method_version("etch", id_),
    "draft_method": lambda client, id_: client.draft_method(id_),
    "audit_method": lambda client, id_: client.audit_method("etch", id_),
    "validate_method": lambda client, id_: client.validate_method("etch", id_),
    "activate_method": lambda client, id_: client.activate_method(id_, "v1", reason="why"),
    "roll_back_method": lambda client, id_: client.roll_back_method(id_, reason="why"),
    "reprocessing": lambda client, id_: client.reprocessing(id_),
    "cancel_reprocessing": lambda client, id_: client.cancel_reprocessing(id_),
}


class Handler(BaseHTTPRequestHandler):
    """Gives the server's `answers` in turn, and the last one from then on."""

    def do_GET(self):
        self.server.asked.append(self.path)
        answers = self.server.answers
        status, body = answers.pop(0) if len(answers) > 1 else answers[0]
        content = json.dumps(body).encode()
        self.send_response(status)
        self.send_header("Content-Length", str(len(content)))
        self.end_headers()
        self.wfile.write(content)

    def do_POST(self):
        self.do_GET()

    def log_message(self, *_):
        pass


@pytest.fixture
def gateway():
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.asked = []
        server.answers = [(404, {"detail": "no such route"})]
        thread = threading.Thread(target=server.serve_forever, args=(0.01,))
        thread.start()
        yield server
        server.shutdown()
        thread.join()


@pytest.fixture
def client(gateway, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(polling, "_INTERVAL_S", 0.001)
    with fabtir.Client(f"http://127.0.0.1:{gateway.server_port}") as connected:
        yield connected


@pytest.mark.parametrize("call", CALLS_WITH_AN_ID.values(), ids=CALLS_WITH_AN_ID)
def test_what_is_not_an_id_reaches_no_route(gateway, client, call):
    for text in ("", ".", "..", "../keys", "a/file", "a%2Ffile", "a?b=c", "a#b", "a\n", "{}"):
        with pytest.raises(fabtir.InputError, match="is not an id"):
            call(client, text)
    assert gateway.asked == []


def test_an_id_that_is_the_last_word_of_another_route_is_not_found(gateway, client):
    with pytest.raises(fabtir.NotFoundError):
        client.check("schedule")
    with pytest.raises(fabtir.NotFoundError):
        client.reference("audit")
    assert gateway.asked == []


def test_a_later_releases_fields_are_ignored_at_any_depth(gateway, client):
    gateway.answers = [(200, SITE), (200, CHECK)]
    site = client.site()
    assert site.tools[0].id == "etch"
    assert site.accounting.gwp_set == "AR6"
    assert client.check("cts-1").figures[0].name == "path"


def test_the_wait_for_a_verdict_outlasts_an_outage(gateway, client):
    gateway.answers = [AWAY, (200, CHECK), AWAY, AWAY, (200, CHECK | {"verdict": "fail"})]
    assert client.wait_for_check("cts-1").verdict == "fail"
    assert gateway.asked == ["/api/v1/checks/cts-1"] * 5


def test_the_wait_for_a_verdict_ends_if_the_site_stays_away(gateway, client, monkeypatch):
    monkeypatch.setattr(polling, "_PATIENCE_S", 0.05)
    gateway.answers = [(200, CHECK), AWAY]
    with pytest.raises(fabtir.UnavailableError, match="the calibrator is away"):
        client.wait_for_check("cts-1")
