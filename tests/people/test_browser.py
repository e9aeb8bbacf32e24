"""Sign-in in Chromium, to a gateway that serves TLS."""

import asyncio
from datetime import UTC, datetime, timedelta

from playwright.sync_api import expect

from tests.console.browser import chromium
from tests.gateway.alarms import raised
from tests.gateway.support import SITE, result, start_gateway
from tests.people.editing import apply_site
from tests.people.mocks import web_server
from tests.people.provider import site_text

WAIT_MS = 90_000
LIMIT = """[alarms]
concentration = [{ gas = "CF4", above_ppm = 50, delay_s = 0 }]
silent.enabled = false
"""
# What a page on another port of the same host can try. The browser sends the cookie with both.
BORROW = """async (url) => {
    const options = { method: "POST", mode: "no-cors", credentials: "include" };
    await fetch(`${url}/auth/sign-out`, options);
    const socket = new WebSocket(`${url.replace("http", "ws")}/api/v1/live`);
    socket.onopen = () => socket.send("{}");
    return new Promise((resolve) => (socket.onmessage = (event) => resolve(event.data)));
}"""


def visit(url, neighbour):
    expect.set_options(timeout=WAIT_MS)
    with chromium() as browser, browser.new_context(ignore_https_errors=True) as window:
        window.set_default_timeout(WAIT_MS)
        page = window.new_page()
        errors = []
        page.on("pageerror", errors.append)
        page.goto(f"{url}/#/point/roof")
        page.get_by_role("button", name="Sign in with your account").click()
        expect(page.locator("#account")).to_contain_text("Ada Löw (ada@example.com)")
        expect(page.locator(".live")).to_have_text("Live")
        assert page.url.startswith(f"{url}/#/point/roof")
        (cookie,) = window.cookies()
        assert cookie["name"].startswith("__Host-") and cookie["secure"] and cookie["httpOnly"]

        other = window.new_page()
        other.goto(neighbour)
        assert "needs a key" in other.evaluate(BORROW, url)

        page.goto(f"{url}/#/fab")
        page.get_by_role("button", name="Acknowledge").first.click()
        page.get_by_role("dialog").get_by_role("button", name="Acknowledge").click()
        expect(page.get_by_role("dialog")).to_have_count(0)

        page.get_by_role("button", name="Sign out").click()
        page.get_by_role("button", name="Sign in with your account").click()
        expect(page.locator("#account")).to_contain_text("operate scope")
        assert errors == []


async def test_a_person_signs_in_acknowledges_an_alarm_and_signs_out(settings, provider, authority):
    cert_file, key_file = authority.issue()
    tls = {"tls_cert_file": cert_file, "tls_key_file": key_file}
    async with start_gateway(settings, SITE + LIMIT, **tls) as api:
        await api.store(result(datetime.now(UTC) - timedelta(seconds=10)))
        alarm = await raised(api, "concentration")
        settings.site.write_text(site_text(provider, api.url, SITE + LIMIT))
        await apply_site(api)
        blank = (200, "<title>x</title>", ("Content-Type", "text/html"))
        with web_server(lambda _: blank, authority.server_context()) as neighbour:
            await asyncio.to_thread(visit, api.url, neighbour)
        acknowledged = await api.get(f"alarms/{alarm['id']}")
    assert acknowledged["acknowledged_by"] == "Ada Löw (ada@example.com)"
    assert [asked.get("prompt") for asked in provider.requests] == [None, "login"]
