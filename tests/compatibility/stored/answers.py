"""Records what a site answers about its stored data, and asks the same again.

No question depends on today's date, or on readings that come later.
"""

from urllib.parse import parse_qsl, urlencode

import pytest

from fabtir import InputError
from tests.compatibility.stored.comparison import assert_kept
from tests.compatibility.stored.corrections import (
    give_cof2_its_gwp,
    with_no_gap_limit,
)
from tests.compatibility.stored.processes import Api
from tests.compatibility.stored.sets import recorded, sha256
from tests.compatibility.stored.vendor import STORED
from tests.stack.process import EVER, until

# Lists that a running site adds to, and the field that names each item.
_GROWING = {"audit-log": "number", "dead-letters": "id"}
# Text that is composed for the answer, and so may be worded anew.
_WORDING = ("notes", "toml")
_DOWNLOADS = ("/payload", "/file")


def collect(api: Api) -> dict:
    """Give the answer to each question, by its route and query."""
    questions = [*_about_readings(api), *_about_records(api)]
    return {question: _ask(api, question) for question in questions}


def assert_same_answers(api: Api, stored) -> None:
    """Fail unless the site answers as the release did, and knows the keys that it made."""
    wait_for_totals(api)
    expected = recorded(stored, "answers")
    found = {question: _ask(api, with_no_gap_limit(question)) for question in expected}
    for question in expected:
        if question.startswith(("emissions", "runs/factors")):
            give_cof2_its_gwp(expected[question], found[question])
        if key := _GROWING.get(question.partition("?")[0]):
            known = {item[key] for item in expected[question]["items"]}
            items = found[question]["items"]
            found[question]["items"] = [item for item in items if item[key] in known]
    assert_kept(expected, found)

    keys = recorded(stored, "keys")
    with Api(api.url, keys["reader"]) as reader:
        assert_kept({"name": "reporting script", "scope": "read"}, reader.get("whoami"))
    with Api(api.url, keys["revoked"]) as stranger, pytest.raises(InputError):
        stranger.get("whoami")


def wait_for_totals(api: Api) -> None:
    """Wait until every change of validity or calibration is in the totals."""

    def periods(page: list) -> dict:
        return {item["instrument"]: len(item["periods"]) for item in page if item["periods"]}

    def applied(instrument: dict) -> bool:
        series = api.get("series", point=instrument["points"][0], **EVER)
        return len(series["periods"]) == ruled.get(instrument["id"], 0)

    ruled = periods(api.items("validity"))
    until(lambda: all(applied(instrument) for instrument in api.items("instruments")))
    until(lambda: not api.get("emissions", **EVER)["recomputing"])


def _ask(api: Api, question: str):
    route, _, query = question.partition("?")
    if route.endswith(_DOWNLOADS):
        return sha256(api.download(route))
    answer = api.get(route, **dict(parse_qsl(query)))
    return {field: value for field, value in answer.items() if field not in _WORDING}


def _question(route: str, **parameters) -> str:
    return f"{route}?{urlencode(parameters, safe=':,')}"


def _about_readings(api: Api):
    """Each range ends with its point's last sample, so that no later silence or gap counts."""
    ends = {point["id"]: point["latest"]["end"] for point in api.items("points")}
    for point, end in ends.items():
        past = {"point": point, "start": EVER["start"], "end": end}
        yield _question("emissions", **past, group_by="point,gas")
        yield _question("readings", **past, revisions="all")
    march = {"start": f"{STORED:%Y-%m}-01T00:00:00Z", "end": ends["stack"]}
    yield _question("emissions", **march, group_by="gas")
    yield _question("emissions", **march, group_by="hour", gwp_set="AR6", non_detects="half_limit")
    yield _question("runs/factors", start=EVER["start"], end=ends["exhaust"])
    for purpose in ("cts", "span"):
        yield _question("readings", purpose=purpose)
    for reading in api.items("readings", point="outlet"):
        yield _question(f"scans/folder/{reading['scan_id']}/signal", max_points=8)


def _about_records(api: Api):
    yield from ("keys", "methods", "validity", "checks", "runs", "reprocessings", "dead-letters")
    yield _question("audit-log", limit=1000)
    for method in api.items("methods"):
        for version in method["versions"]:
            yield f"methods/{method['id']}/versions/{version['version']}"
    for reference in api.items("references"):
        if reference["at"]:  # imported, not built in
            yield f"references/{reference['id']}"
            yield f"references/{reference['id']}/file"
    for check in api.items("checks"):
        yield f"checks/{check['id']}"
    for alarm in api.items("alarms", kind="check", active=False):
        yield f"alarms/{alarm['id']}"
    for letter in api.items("dead-letters"):
        if letter["size_bytes"]:
            yield f"dead-letters/{letter['id']}/payload"
