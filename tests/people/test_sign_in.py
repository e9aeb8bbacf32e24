"""Sign-in by OpenID Connect, against a provider on loopback."""

import html
import json
import logging
import re
import ssl
import time

import httpx
import pytest
from sqlalchemy import text
from websockets.asyncio.client import connect

from fabtir.errors import InputError
from fabtir.messages.events import AuditEntry
from fabtir.site import load_site
from fabtir_gateway.sign_in import tokens
from tests.gateway.support import SITE, start_gateway
from tests.people.editing import apply_site
from tests.people.provider import site_text
from tests.support import eventually

ADA = "Ada Löw (ada@example.com)"
ELSEWHERE = "http://127.0.0.1:1"  # only ever named, in a header or a parameter


async def configure(provider, *apis, **options):
    """Give running gateways sign-in, with the first one's address as the console's."""
    path = apis[0].gateway.settings.site
    path.write_text(site_text(provider, apis[0].url, SITE, **options))
    await apply_site(*apis)


@pytest.fixture
async def browser(authority):
    """It keeps cookies, and follows no redirect unasked."""
    async with httpx.AsyncClient(verify=ssl.create_default_context(), timeout=120) as http:
        yield http


async def way_back(browser, api, **params):
    """Go to the provider, and give the address that it sends the browser back to."""
    started = await browser.get(f"{api.url}/auth/sign-in", params=params)
    return (await browser.get(started.headers["location"])).headers["location"]


async def sign_in(browser, api, **params):
    return await browser.get(await way_back(browser, api, **params))


async def whoami(browser, api, **headers):
    answer = await browser.get(f"{api.url}/api/v1/whoami", headers=headers)
    return (answer.json()["name"], answer.json()["scope"]) if answer.is_success else None


def live(browser, api, origin):
    cookie = "; ".join(f"{name}={value}" for name, value in browser.cookies.items())
    url = f"ws{api.url.removeprefix('http')}/api/v1/live"
    return connect(url, origin=origin, additional_headers={"Cookie": cookie}, open_timeout=120)


async def audit_log(api):
    jetstream = api.gateway.bus.jetstream
    state = (await jetstream.stream_info("EVENTS")).state
    messages = [await jetstream.get_msg("EVENTS", n + 1) for n in range(state.last_seq)]
    return [AuditEntry.decode(message.data) for message in messages]


async def test_a_session_names_a_person_on_every_gateway_until_it_ends(settings, provider, browser):
    async with start_gateway(settings) as api, start_gateway(settings) as other:
        assert (await browser.get(f"{api.url}/auth/sign-in")).status_code == 404
        await configure(provider, api, other, groups='read = ["staff"]\nadmin = ["ops"]')
        own = {"Origin": api.url}

        # One gateway starts it, and another takes the answer.
        back = await way_back(browser, api, page="#/point/roof?span=1h")
        done = await browser.get(back.replace(api.url, other.url))
        assert done.headers["location"] == f"{api.url}/#/point/roof?span=1h"
        assert "HttpOnly" in done.headers.get_list("set-cookie")[0]
        assert await whoami(browser, api) == await whoami(browser, other) == (ADA, "admin")
        assert (await browser.get(back)).status_code == 403  # it works once
        keys = f"{api.url}/api/v1/keys"
        made = (await browser.post(keys, json={"name": "script"}, headers=own)).json()
        assert made["created_by"] == ADA
        assert await whoami(browser, api, Authorization=f"Bearer {made['key']}") == (
            "script",
            "read",
        )
        assert await whoami(browser, api, Authorization="Bearer wrong") is None

        # Another page in the same browser gets nothing by its cookie.
        for headers in (
            {},
            {"Origin": ELSEWHERE},
            {"Origin": "null"},
            own | {"Sec-Fetch-Site": "cross-site"},
        ):
            assert (
                await browser.post(keys, json={"name": "x"}, headers=headers)
            ).status_code == 401
            assert (await browser.post(f"{api.url}/auth/sign-out", headers=headers)).is_error
        assert await whoami(browser, api, Origin=ELSEWHERE) is None
        assert await whoami(browser, api, **{"Sec-Fetch-Site": "same-site"}) is None
        for origin in (ELSEWHERE, None):
            async with live(browser, api, origin) as socket:
                await socket.send("{}")
                assert "needs a key" in json.loads(await socket.recv())["detail"]

        # A changed mapping acts on those who are signed in.
        await configure(provider, api, other, groups='read = ["visitors"]')
        assert await whoami(browser, api) is None
        await configure(provider, api, other)
        assert await whoami(browser, api) == (ADA, "operate")
        assert (await browser.get(keys)).status_code == 403

        async def sign_out():
            cookies = dict(browser.cookies)
            assert (await browser.post(f"{api.url}/auth/sign-out", headers=own)).is_success
            assert not browser.cookies
            browser.cookies = cookies  # a copy must be of no use either

        async def expire():
            async with api.gateway.engine.begin() as connection:
                await connection.execute(text("UPDATE gateway.sessions SET expires_at = now()"))

        async def throw_out():
            (session,) = (await api.get("sessions"))["items"]
            assert (await api.http.delete(f"/api/v1/sessions/{session['id']}")).is_success

        for end in (sign_out, expire, throw_out):
            async with live(browser, other, api.url) as socket:
                assert json.loads(await socket.recv())["type"] == "ready"
                await end()
                assert await whoami(browser, other) is None
                assert json.loads(await socket.recv())["detail"] == "the session has ended"
            browser.cookies.clear()
            await sign_in(browser, api)

        async def logged():
            entries = await audit_log(api)
            starts = [entry for entry in entries if entry.action == "session.start"]
            return entries if len(starts) == 4 else None

        entries = await eventually(logged)
        assert {(entry.actor, entry.action) for entry in entries} >= {
            ("admin", "site.edit"),
            (ADA, "session.start"),
            (ADA, "key.create"),
            (ADA, "session.end"),
            ("admin", "session.end"),
        }
        assert "hush" not in str(entries)


async def test_only_the_providers_own_word_lets_someone_in(settings, provider, browser, caplog):
    caplog.set_level(logging.DEBUG, "fabtir_gateway")
    unsigned = "no token that one of the provider's keys has signed"
    refusals = [
        ({"claims": {"exp": int(time.time()) - 120}}, "has expired"),
        ({"claims": {"exp": None}}, "`exp`"),
        ({"claims": {"nbf": int(time.time()) + 3600}}, "`nbf`"),
        ({"claims": {"aud": "grafana"}}, "`aud`"),
        ({"claims": {"aud": "grafana", "azp": "fabtir"}}, "`aud`"),
        ({"claims": {"aud": ["fabtir", "grafana"], "azp": "grafana"}}, "`azp`"),
        ({"claims": {"iss": ELSEWHERE}}, "`iss`"),
        ({"claims": {"nonce": "another"}}, "`nonce`"),
        ({"claims": {"nonce": None}}, "`nonce`"),
        ({"claims": {"sub": None}}, "`sub`"),
        ({"signer": "two", "header": {"kid": "one"}}, unsigned),
        ({"header": {"alg": "none"}}, unsigned),
        ({"header": {"alg": "HS256"}}, unsigned),
        ({"published": ["two"]}, unsigned),  # a key that has been withdrawn
        (
            {"claims": {"groups": ["visitors"], "name": "<b>"}},
            "<b> (ada@example.com) is in no group",
        ),
        ({"claims": {"groups": None}}, "`groups` holds 0 groups"),
        ({"claims": {"groups": None}, "userinfo": {"sub": "u2", "groups": ["ops"]}}, "another"),
    ]
    welcomes = [
        {},
        {"published": ["one", "two"], "signer": "two"},  # a key that is new since the last sign-in
        {"claims": {"groups": "ops"}},
        {"claims": {"groups": None}, "userinfo": {"sub": "u1", "groups": ["ops"]}},
        {"metadata": {"token_endpoint_auth_methods_supported": ["client_secret_post"]}},
    ]
    async with start_gateway(settings) as api:
        await configure(provider, api)
        for changes, cause in [*((each, None) for each in welcomes), *refusals]:
            provider.reset()
            vars(provider).update(changes)
            browser.cookies.clear()
            answer = await sign_in(browser, api)
            assert await whoami(browser, api) == (None if cause else (ADA, "operate")), answer.text
            if cause:
                assert answer.status_code == 403
                assert html.escape(cause) in answer.text, changes
        provider.reset()

        # An answer that was meant for another browser, whether or not this one has begun its own.
        theirs = await way_back(browser, api)
        browser.cookies.clear()
        assert "did not begin at" in (await browser.get(theirs)).text
        ours = await way_back(browser, api)
        assert "did not begin at" in (await browser.get(theirs)).text
        code = re.compile(r"code=\w+")
        swapped = code.sub(code.search(theirs)[0], ours)
        assert "invalid_grant" in (await browser.get(swapped)).text
        assert "access_denied" in (await browser.get(code.sub("error=access_denied", ours))).text
        assert await whoami(browser, api) is None

        for page in (ELSEWHERE, "//127.0.0.1:1", "/\\127.0.0.1:1", "@127.0.0.1:1", "#/\r\nA: b"):
            assert (await sign_in(browser, api, page=page)).headers["location"] == f"{api.url}/"

        for changes, cause in (
            ({"is_down": True}, "answered 502"),
            ({"metadata": {"issuer": ELSEWHERE}}, "calls itself"),
            ({"metadata": {"jwks_uri": "ftp://127.0.0.1:1"}}, "https://"),
        ):
            provider.reset()
            vars(provider).update(changes)
            answer = await browser.get(f"{api.url}/auth/sign-in")
            assert (answer.status_code, cause in answer.text) == (503, True)
        assert await whoami(browser, api) == (ADA, "operate")
    assert "hush" not in caplog.text


def test_a_person_is_named_by_an_account_that_fits_an_authors_field():
    def name(**claims):
        return tokens.person_in({"sub": "u1"} | claims, "groups").name

    assert name() == "u1"
    assert name(name="admin", email="boss@example.com", email_verified=False) == "admin (u1)"
    assert name(name="A\0\nB", preferred_username="ab") == "A  B (ab)"
    assert name(name="x" * 500) == "x" * 95 + " (u1)"
    claims = {"realm_access": {"roles": ["ops", 1]}, "https://fab.example/groups": ["staff"]}
    assert tokens.groups_in(claims, "realm_access.roles") == ["ops"]
    assert tokens.groups_in(claims, "https://fab.example/groups") == ["staff"]


@pytest.mark.parametrize(
    ("right", "wrong", "complaint"),
    [
        ('console_url = "https://FAB.example:443/"', "", "needs a `console_url`"),
        ("https://FAB.example:443/", "http://fab.example", "starting with https://"),
        ("https://FAB.example:443/", "https://fab.example/#/fab", "with no ? or #"),
        ("https://id.example", "http://id.example", "starting with https://"),
        ('read = ["staff"]', "", "nobody gets in"),
        ("client_secret", "secret", "sign_in.secret: unknown key"),
    ],
)
def test_a_sign_in_that_could_not_work_safely_is_refused(tmp_path, right, wrong, complaint):
    text = """console_url = "https://FAB.example:443/"
        [sign_in]
        issuer = "https://id.example"
        client_id = "fabtir"
        client_secret = "hush"
        [sign_in.groups]
        read = ["staff"]
    """
    path = tmp_path / "site.toml"
    path.write_text(text)
    assert load_site(path).console_url == "https://fab.example"
    path.write_text(text.replace(right, wrong))
    with pytest.raises(InputError, match=re.escape(complaint)) as refusal:
        load_site(path)
    assert "hush" not in str(refusal.value)
