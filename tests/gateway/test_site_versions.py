"""Each edit of the site file is stored as a version, and shows in the audit log."""

import json

import pytest
from sqlalchemy import text

from fabtir.messages.events import AuditEntry
from fabtir.site.differences import differences, without_secrets
from fabtir.site.model import parse_site
from tests.gateway.support import SITE, at, result, start_gateway
from tests.support import eventually

REDUCTED = SITE.replace('id = "scrubber"\nstack = "roof"', 'id = "scrubber"')
REDUCTING = 'abatement scrubber: stack was "roof", and is not set'
WEBHOOK = '\n[[alarms.webhook]]\nid = "chat"\nurl = "http://127.0.0.1:9/{0}"\nsecret = "{0}"\n'


def lines(old, new):
    return differences(*(without_secrets(parse_site(each.encode(), "s")) for each in (old, new)))


@pytest.mark.parametrize(
    ("new", "expected"),
    [
        (f"# A comment\ntimezone = 'utc'\n{SITE}", []),
        (REDUCTED, [REDUCTING]),
        (f"timezone = 'Asia/Taipei'\n{SITE}", ['timezone was "UTC", and is "Asia/Taipei"']),
        (f"[accounting]\ngwp.NF3 = 1\n{SITE}", ["accounting.gwp.NF3 was not set, and is 1.0"]),
        (f'{SITE}[[tool]]\nid = "b"\nstack = "roof"', ['tool b is added, with stack = "roof"']),
    ],
)
def test_differences_in_words(new, expected):
    assert lines(SITE, new) == expected


def test_a_changed_secret_shows_without_its_value():
    def site(word):
        driver = f'kind = "acme", password = "{word}", link = {{ to = "ftp://me:{word}@host" }}'
        return SITE.replace('kind = "simulator"', driver) + WEBHOOK.format(word)

    assert lines(site("sesame"), site("swordfish")) == [
        "instrument ftir: driver.password has changed",
        "instrument ftir: driver.link.to has changed",
        "alarms.webhook chat: url has changed",
        "alarms.webhook chat: secret has changed",
    ]
    stored = json.dumps(without_secrets(parse_site(site("sesame").encode(), "s")))
    assert "sesame" not in stored + str(lines(SITE, site("sesame")) + lines(site("sesame"), SITE))


async def test_an_edit_is_shown_stored_and_logged(api):
    async def post(**body):
        return await api.http.post("/api/v1/site/versions", json=body)

    async def logged():
        message = await api.gateway.bus.jetstream.get_last_msg("EVENTS", "fabtir.event.audit.>")
        return AuditEntry.decode(message.data)

    async def sent():
        async with api.gateway.engine.connect() as connection:
            return not await connection.scalar(text("SELECT count(*) FROM gateway.audit_outbox"))

    refused = [
        await post(toml=SITE.replace('tool = "lab"', 'tool = "lav"')),
        await post(toml=REDUCTED, start=at(0).isoformat()),
        await post(toml=REDUCTED, start="2999-01-01T00:00:00Z", reason="soon"),
        await post(toml=SITE.replace('id = "lab"', 'id = "lab"\nstack_share = 0.5')),
    ]
    preview = (await post(toml=REDUCTED, dry_run=True)).json()
    assert api.gateway.points["etch-out"].stack == "roof"
    applied = (await post(toml=REDUCTED)).json()
    again = (await post(toml=REDUCTED)).json()
    versions = (await api.get("site/versions"))["items"]
    await eventually(sent)

    causes = ["no [[tool]] has that id", "needs a reason", "in the future", "reaches no stack"]
    for response, cause in zip(refused, causes, strict=True):
        assert (response.status_code, cause in response.json()["detail"]) == (422, True)
    assert [answer["stored"] for answer in (preview, applied, again)] == [False, True, False]
    assert preview["differences"] == applied["differences"] == [REDUCTING]
    assert api.gateway.points["etch-out"].stack is None
    assert [(each["number"], each["author"]) for each in versions[1:]] == [(2, "admin")]
    assert versions[0]["start"] is None
    assert (await logged()).detail.endswith(REDUCTING)


async def test_a_gateway_that_starts_with_an_old_file_undoes_nothing(api, settings):
    await api.http.post("/api/v1/site/versions", json={"toml": REDUCTED})

    async with start_gateway(settings, site=None) as with_old_file:
        assert with_old_file.gateway.site.abatements[0].stack is None
        assert len((await api.get("site/versions"))["items"]) == 2
    async with start_gateway(settings, SITE) as with_file_saved_again:
        assert with_file_saved_again.gateway.points["etch-out"].stack == "roof"
        assert len((await api.get("site/versions"))["items"]) == 3


async def test_an_edit_that_comes_with_the_upgrade_leaves_the_past_alone(settings):
    old_rules = "[accounting]\ngwp.CF4 = 7000\nnon_detects = 'zero'\nconsumed_gases = ['SF6']\n"
    without_lab = SITE.replace('[[point]]\nid = "lab-out"\ntool = "lab"', "")
    without_lab = without_lab.replace('"lab-out", ', "")
    async with start_gateway(settings, old_rules + SITE) as api:
        await api.store(*(result(0, point=point) for point in ("roof", "scrubber-out", "lab-out")))
        await api.http.post("/api/v1/site/versions", json={"toml": old_rules + without_lab})
        before = await api.emissions(0, 10, group_by="stack,gas")
        async with api.gateway.engine.begin() as connection:  # 0.1.0 had only the other tables
            await connection.execute(text("DELETE FROM gateway.site_versions"))

    new = without_lab.replace('id = "scrubber"\nstack = "roof"', 'id = "scrubber"')
    async with start_gateway(settings, f"timezone = 'Asia/Taipei'\n{new}") as api:
        after = await api.emissions(0, 10, group_by="stack,gas")
        _, edit = (await api.get("site/versions"))["items"]

    assert after == before
    assert [row["gwp"] for row in after["rows"]] == [7000, 7000]
    assert edit["differences"] == [
        'timezone was "UTC", and is "Asia/Taipei"',
        REDUCTING,
        "accounting.gwp.CF4 was 7000.0, and is not set",
        'accounting.non_detects was "zero", and is "as_measured"',
        'accounting.consumed_gases was ["SF6"], and is []',
    ]


async def test_a_site_sent_as_text_cannot_have_the_gateway_s_files_sent_out(api):
    channel = '\n[[alarms.slack]]\nid = "chat"\nurl_file = "site.toml"\n'
    refused = await api.http.post("/api/v1/site/versions", json={"toml": SITE + channel})
    assert refused.status_code == 422
    assert "url_file = 'site.toml': a site that is sent as text" in refused.text

    api.gateway.settings.site.write_text(SITE + channel)
    for body in ({}, {"toml": REDUCTED + channel}):
        assert (await api.http.post("/api/v1/site/versions", json=body)).json()["stored"]
