"""The page for corrections, in Chromium against a gateway alone."""

import asyncio

import pytest
from playwright.sync_api import expect

from tests.console.browser import chromium, watch
from tests.gateway.support import ADMIN_KEY, ppm_s, result, start_gateway

HTML = "<img src=x onerror=alert(1)>"
WAIT_MS = 90_000


def press(page, name):
    page.get_by_role("button", name=name, exact=True).last.click()


def fill_in(page, kind):
    press(page, "Correct…")
    page.locator("[name=kind]").select_option(kind)
    page.locator("[name=point]").select_option("roof")
    page.locator("[name=start]").fill("2025-03-01T00:00")
    page.locator("[name=end]").fill("2025-03-01T01:00")
    page.get_by_label("Reason").fill(HTML)


def correct_and_undo(url):
    with chromium() as browser:
        expect.set_options(timeout=WAIT_MS)
        page = browser.new_page(viewport={"width": 1200, "height": 900})
        page.set_default_timeout(WAIT_MS)
        page.add_init_script(f"sessionStorage.setItem('fabtir.key', '{ADMIN_KEY}')")
        problems = watch(page, url)
        page.goto(f"{url}/#/corrections")
        main = page.locator("main")
        effect = page.get_by_role("dialog", name="The effect")

        fill_in(page, "flow")
        page.locator("[name=figure]").fill("2000")
        press(page, "Show the effect")
        expect(effect).to_contain_text("1.56\u00a0t")
        expect(main).to_contain_text("Nothing has been corrected")
        press(page, "Make the correction")
        expect(main).to_contain_text(HTML)

        press(page, "Undo…")
        page.get_by_label("Reason").fill("wrong point")
        press(page, "Show the effect")
        press(page, "Undo it")
        expect(main).to_contain_text("Undone by 2")

        fill_in(page, "table")
        table = b"time,flow (slm)\n2025-03-01 00:00,3000\n"
        page.locator("[name=table]").set_input_files(
            {"name": "flows.csv", "mimeType": "text/csv", "buffer": table}
        )
        press(page, "Show the effect")
        press(page, "Make the correction")
        expect(main).to_contain_text("Flows from 1 of a table's rows")
        page.set_viewport_size({"width": 380, "height": 800})
        assert page.evaluate("document.documentElement.scrollWidth") == 380
        return problems


async def test_a_correction_shows_its_effect_first_and_is_undone(settings):
    async with start_gateway(settings) as api:
        await api.store(result(0, 3600, {"CF4": 500}))
        assert await asyncio.to_thread(correct_and_undo, api.url) == []
        assert ppm_s((await api.emissions())["total"]) == pytest.approx(3 * 500 * 3600)
