"""The console in Chromium, against one running demo. Whatever `watch` records fails a test."""

import contextlib
import json
import re
import tomllib
from datetime import datetime, timedelta
from itertools import pairwise
from zoneinfo import ZoneInfo

import httpx
import pytest
import tomli_w
from playwright.sync_api import Error as PlaywrightError
from playwright.sync_api import expect

from fabtir_cli.demo.site import ensure_site
from tests.console.browser import chromium, drop, watch
from tests.stack.process import launch, until

HTML = "<img src=x onerror=alert(1)><a href='//x.invalid'>A&amp;B</a> %{y}"
ZONE = (
    "Asia/Kathmandu"  # 5:45 ahead, so that neither UTC nor the browser's own zone can pass for it
)
WAIT_MS = 90_000


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        expect.set_options(timeout=WAIT_MS)
        yield browser


@pytest.fixture(scope="module")
def demo(browser, tmp_path_factory):
    folder = tmp_path_factory.mktemp("console") / "demo"
    folder.mkdir()
    path = ensure_site(folder, 1, 1)
    header, _, text = path.read_text().partition("\n")
    site = tomllib.loads(text) | {"timezone": ZONE}
    for named in (site["tool"][0], site["point"][0], site["abatement"][0]):
        named["name"] = HTML
    path.write_text(f"{header}\n{tomli_w.dumps(site)}")
    with launch(folder, "demo", "--data-dir", folder, "--history-hours", 2) as demo:
        until(lambda: json.loads((folder / "history.json").read_text())["done"], 900)
        demo.first_alarms = demo.get("alarms")["items"]
        yield demo


@pytest.fixture
def page(browser, demo):
    url = demo.state.url
    with browser.new_context(
        base_url=url, viewport={"width": 1400, "height": 900}, timezone_id="America/Lima"
    ) as tab:
        tab.set_default_timeout(WAIT_MS)
        page = tab.new_page()
        page.problems = watch(page, url)
        yield page
    assert page.problems == []


def card(page, title):
    return page.get_by_role("region", name=title, exact=True)


def press(within, name):
    within.get_by_role("button", name=name, exact=True).first.click()


def downloaded(page, button):
    with page.expect_download() as download:
        press(page, button)
    return download.value.path().read_bytes()


def sign_in(page, key):
    page.get_by_role("dialog", name="Sign in").get_by_label("Key").fill(key)
    page.keyboard.press("Enter")


def open_signed_in(page, demo, address):
    page.goto(address)
    press(page, "Sign in")
    sign_in(page, demo.key)
    expect(page.locator("#account")).to_contain_text("admin scope")


def forgive(page, pattern):
    """For the errors that a test causes on purpose, which Chromium logs."""
    page.problems[:] = [problem for problem in page.problems if not re.search(pattern, problem)]


def test_the_demo_opens_with_a_past_that_is_whole_and_raised_no_alarm(demo):
    past = {
        key: json.loads((demo.data_dir / "history.json").read_text())[key]
        for key in ("start", "end")
    }
    until(lambda: demo.measured_s(point="stack", **past) > 0.98 * 2 * 3600)
    readings = demo.get("readings", point="stack", gas="CF4", limit=1000)["items"]
    spans = [
        [datetime.fromisoformat(reading[key]) for key in ("start", "end")] for reading in readings
    ]
    assert all(earlier[1] <= later[0] for earlier, later in pairwise(spans))
    assert not any(reading["flags"] for reading in readings)
    assert len(demo.get("runs", **past)["items"]) > 50
    assert demo.first_alarms == []


PAGES = {
    "/": (
        "CO₂e today",
        "CO₂e this month",
        "Data coverage",
        "Active alarms",
        "CF4",
        "Modelled",
        "Simulated",
        "Valid",
    ),
    "/#/point/stack": (
        "Main stack",
        "CF4 (ppm)",
        "oxide-etch",
        "Purge",
        "±",
        "Modelled",
        "Simulated",
    ),
    "/#/point/stack?span=1y": ("Each step is",),
    "/#/spectrum/stack": (
        "Measured",
        "Each gas's share",
        "Residual",
        "Sample number",
        "No flags",
        "Modelled",
    ),
    "/#/emissions?range=last-7-days": (
        "Measured CO₂e",
        "Estimated CO₂e",
        "6,630",
        "no GWP",
        "DRE by gas",
    ),
    "/#/quality": ("Path length (CTS)", "Check history"),
    "/#/quality/log": ("method.",),
    "/#/library": ("Cross-section", "Audit findings", "Computed from constants"),
    "/#/library/methods": ("tool-exhaust", "Active"),
    "/#/library/reprocessing": ("Jobs",),
    "/docs": ("/api/v1/emissions",),
}


def test_each_page_shows_its_content_wide_and_narrow(page):
    main = page.locator("main")
    for address, texts in PAGES.items():
        page.set_viewport_size({"width": 1400, "height": 900})
        page.goto(address)
        for text in texts:
            expect(main).to_contain_text(text)
        expect(main.locator(".loading, .error")).to_have_count(0)
        page.set_viewport_size({"width": 380, "height": 800})
        assert page.evaluate("document.documentElement.scrollWidth") == 380, address


def test_totals_are_the_apis_and_the_address_holds_the_choices(page, demo):
    end = datetime.fromisoformat(json.loads((demo.data_dir / "history.json").read_text())["end"])
    hour = {
        "start": (end - timedelta(hours=1.5)).isoformat(),
        "end": (end - timedelta(hours=0.5)).isoformat(),
    }
    page.goto(f"/#/emissions?{httpx.QueryParams(hour)}")
    page.get_by_label("GWP set").select_option("AR6")
    expect(page).to_have_url(re.compile("gwp_set=AR6"))
    page.reload()
    cells = card(page, "By gas").get_by_role("row").filter(has_text="CF4").get_by_role("cell")
    expect(cells.nth(4)).to_have_text("7,380")
    value, _, _, unit = cells.nth(3).inner_text().split()
    (row,) = demo.get("emissions", gas="CF4", **hour)["rows"]
    assert float(value) * {"g": 1e-3, "mg": 1e-6}[unit] == pytest.approx(row["mass_kg"], rel=0.02)
    local = datetime.fromisoformat(hour["start"]).astimezone(ZoneInfo(ZONE))
    assert page.get_by_label("From").input_value().startswith(f"{local:%Y-%m-%dT%H:%M}")
    assert b"CF4" in downloaded(page, "CSV")


def test_a_point_updates_live_zooms_and_leads_to_a_spectrum(page):
    page.goto("/#/point/stack")
    time = card(page, "Latest reading").locator("time")
    expect(time).not_to_have_text(time.inner_text())
    box = page.locator(".nsewdrag").last.bounding_box()
    x, y = box["x"] + box["width"] / 2, box["y"] + box["height"] / 2
    page.mouse.move(x, y)
    page.mouse.down()
    page.mouse.move(x + box["width"] / 10, y, steps=4)
    page.mouse.up()
    expect(page).to_have_url(re.compile("start=.*end="))
    zoomed = httpx.QueryParams(page.url.partition("?")[2])
    assert (
        datetime.fromisoformat(zoomed["end"]) - datetime.fromisoformat(zoomed["start"])
    ).seconds in range(55, 65)
    expect(page.locator("main")).to_contain_text(re.compile(r"Each step is 0\.\d"))
    assert b"CF4" in downloaded(page, "CSV")

    def open_a_scan():
        """A click is lost if the chart is drawn again under it."""
        page.wait_for_timeout(700)  # or the chart takes it, with the last one, for a double click
        dot = page.locator(".scatterlayer .point").nth(3)
        if "/spectrum" not in page.url and "ppm" in hover_text(page, dot):
            with contextlib.suppress(PlaywrightError):
                dot.click(force=True, timeout=2000)
            page.wait_for_timeout(1500)
        return "/spectrum" in page.url

    until(open_a_scan, 60)
    expect(page.locator("main")).to_contain_text("an archived scan")
    expect(card(page, "Result")).to_contain_text("CF4")
    assert downloaded(page, "JCAMP-DX").startswith(b"##TITLE")


def hover_text(page, mark):
    """A chart that is drawn again drops its label, so point at it until one stays."""

    def label():
        page.mouse.move(0, 0)
        with contextlib.suppress(PlaywrightError):
            mark.hover(force=True, timeout=2000)
        page.wait_for_timeout(200)
        return "".join(page.locator(".hoverlayer").all_text_contents())

    return until(label, 60)


def test_a_name_full_of_html_stays_text(page, demo):
    now = datetime.now(ZoneInfo(ZONE))
    page.goto("/#/fab")
    expect(card(page, "Fluorinated CO₂e by tool").get_by_role("link")).to_have_text(HTML)
    page.goto("/#/emissions?group_by=tool&range=last-7-days")
    expect(page.locator(".legendtext").first).to_have_text(HTML)  # then the gas of no single tool
    expect(card(page, "Abatement")).to_contain_text(HTML)
    assert HTML in hover_text(page, page.locator(".barlayer .trace").first.locator(".point").last)
    expect(page.locator("main img, main svg a")).to_have_count(0)
    page.goto(
        f"/#/point/etch-1-exhaust?{httpx.QueryParams(start=now - timedelta(minutes=9), end=now)}"
    )
    expect(page.get_by_role("heading", level=1)).to_have_text(HTML)
    assert HTML in hover_text(page, page.locator(".barlayer .point").nth(1))
    expect(page.locator("main img, main svg a")).to_have_count(0)


def test_a_failed_scrubber_goes_from_button_to_alarm_to_acknowledgement(page, demo):
    page.goto("/")
    page.get_by_role("button", name="Fail a scrubber").focus()
    page.keyboard.press("Enter")
    sign_in(page, "fabtir_wrong")
    expect(page.get_by_role("dialog")).to_contain_text("That key is wrong")
    sign_in(page, demo.key)
    alarm = card(page, "Active alarms").get_by_role("row").filter(has_text="Abatement down")
    expect(alarm).to_contain_text("Critical")
    expect(page.locator("#top")).to_contain_text("active alarm")
    press(alarm, "Acknowledge")
    page.get_by_label("Note").fill(HTML)
    page.keyboard.press("Enter")
    expect(alarm).to_contain_text(f"admin{HTML}")
    assert demo.get("alarms", kind="abatement_down")["items"][0]["acknowledged_by"] == "admin"
    press(page, "Repair: Scrubber")
    expect(page.get_by_role("button", name="Fail a scrubber")).to_be_visible()
    forgive(page, "status of 401")


def test_an_unknown_gas_is_identified_and_a_leak_fails_its_check(page, demo):
    open_signed_in(page, demo, "/")
    press(page, "Release an unknown gas")
    page.goto("/#/spectrum/etch-1-outlet")
    expect(card(page, "Result").locator(".status.warn").first).to_contain_text("Residual")
    press(page, "Search the library")
    expect(card(page, "Unknown gases").get_by_role("row").nth(1)).to_contain_text("CH2F2")
    page.goto("/#/fab")
    press(page, "Repair: Unknown gas")
    press(page, "Open a leak")
    card(page, "Active alarms").get_by_role("link", name="Quality check").click()
    card(page, "Check history").get_by_role("row").filter(has_text="Fail").get_by_role(
        "link"
    ).click()
    expect(card(page, "Check").get_by_role("row").nth(1)).to_contain_text(
        re.compile(r"Leak(1[89]|2[01])\..*Fail")
    )
    page.get_by_role("link", name="Control charts").click()
    page.get_by_role("link", name="Leak").click()
    expect(page.locator(".scatterlayer .point").first).to_be_visible()
    page.goto("/#/point/etch-1-outlet")
    expect(page.locator(".legend")).to_contain_text("Invalid")
    expect(page.locator(".legend")).to_contain_text("Check")


def test_a_check_is_run_and_a_period_invalidated_and_restored(page, demo):
    open_signed_in(page, demo, "/#/quality?instrument=ftir-stack")
    press(page, "Run a check…")
    press(page, "Run")
    expect(card(page, "Check")).to_contain_text("Path length (CTS)")
    press(page, "Invalidate a period…")
    page.get_by_label("From").fill("2020-03-01T05:45")
    page.get_by_label("To", exact=False).last.fill("2020-03-01T06:45")
    page.get_by_label("Reason").fill("probe out")
    press(page, "Apply")
    expect(page.locator("main")).to_contain_text("admin: probe out")
    (period,) = demo.get("validity", instrument="ftir-stack")["items"][0]["periods"]
    assert (period["start"], period["end"]) == ("2020-03-01T00:00:00Z", "2020-03-01T01:00:00Z")
    press(page, "Restore…")
    page.get_by_label("Reason").fill("wrong day")
    press(page, "Apply")
    expect(page.locator("main")).to_contain_text("No period is invalid or suspect")
    page.get_by_role("link", name="Audit log").click()
    expect(card(page, "Audit log")).to_contain_text("wrong day")


def test_a_dropped_file_is_analysed(page, demo):
    reading = demo.get("readings", point="stack", archived=True, limit=1)["items"][0]
    scans = {"background.jdx": reading["background_id"], "sample.jdx": reading["scan_id"]}
    files = {
        name: httpx.get(f"{demo.state.url}/api/v1/scans/ftir-stack/{id_}/file").content
        for name, id_ in scans.items()
    }
    page.goto("/#/spectrum/stack")
    expect(card(page, "Result")).to_contain_text("CF4")
    drop(page, {"notes.txt": b"no spectrum"})
    press(page, "Analyse")
    expect(page.get_by_role("dialog").get_by_role("alert")).to_contain_text("notes.txt")
    press(page, "Cancel")
    drop(page, files)
    press(page, "Analyse")
    expect(page.locator("main")).to_contain_text("sample.jdx. Nothing is stored.")
    water = (
        card(page, "Result")
        .get_by_role("row")
        .filter(has_text="H2O")
        .locator("strong")
        .inner_text()
    )
    assert float(water.split()[0].replace(",", "")) == pytest.approx(
        reading["gases"]["H2O"]["ppm"], rel=1e-3
    )
    forgive(page, "status of 422")


def test_a_reference_goes_from_upload_to_a_method_version_to_reprocessing(page, demo):
    band = (
        f"{x / 10} {0.2 * 2 ** -(((x / 10 - 1283) / 3) ** 2):.6f}" for x in range(12_000, 13_500)
    )
    open_signed_in(page, demo, "/#/library")
    expect(card(page, "References")).to_be_visible()
    drop(page, {"tank.txt": (file := "\n".join(band).encode())})
    stated = {
        "Gas": "CF4",
        "Concentration": "1.3",
        "Path": "5",
        "Temperature": "298",
        "Pressure": "101.3",
    }
    for label, value in stated.items():
        page.get_by_role("dialog").get_by_label(label).fill(value)
    press(page, "Import")
    expect(card(page, "CF4: tank.txt")).to_contain_text("Cross-section")
    assert downloaded(page, "Download") == file
    page.get_by_role("link", name="Methods").click()
    press(card(page, "stack"), "Draft a version…")
    press(page, "Draft")
    expect(card(page, "stack").get_by_role("row").nth(1)).to_contain_text(
        re.compile("Draft.*11 modelled")
    )
    page.get_by_role("link", name="Reprocessing").click()
    press(page, "Reprocess…")
    page.get_by_label("Reason").fill("a measured reference")
    page.get_by_label("Even if").check()
    press(page, "What could it change?")
    expect(page.get_by_role("dialog")).to_contain_text("Within reach")
    press(page, "Start")
    expect(card(page, "Jobs")).to_contain_text(
        re.compile(r"Done.*100\.0.*[1-9]\d* readings? revised"),
        timeout=10 * WAIT_MS,  # it fits every sample of two hours, in turns with the live ones
    )


def test_a_site_that_needs_a_key_asks_for_it_and_forgets_it_on_signing_out(page, demo):
    # The demo reads without a key, so a request that has none is given one that it refuses.
    page.route(
        "**/api/v1/**",
        lambda r: r.continue_(headers={"authorization": "Bearer none"} | r.request.headers),
    )
    page.goto("/#/point/stack")
    press(page, "Sign in with a key")
    sign_in(page, demo.key)
    expect(card(page, "Latest reading")).to_contain_text("Live")
    page.reload()
    expect(card(page, "Latest reading")).to_contain_text("Live")
    assert demo.key not in page.url + page.content() + page.evaluate("JSON.stringify(localStorage)")
    press(page, "Sign out")
    expect(page.get_by_role("heading", level=1)).to_have_text("Sign in to fabtir")
    forgive(page, "status of 401")


def test_the_api_page_tries_a_route(page):
    page.goto("/docs")
    entry = page.locator(".operation").filter(
        has=page.get_by_text("/api/v1/points/{point}", exact=True)
    )
    entry.locator("summary").click()
    entry.get_by_label("point").fill("stack")
    press(entry, "Send")
    expect(entry.locator("pre")).to_contain_text('"name": "Main stack"')


def test_it_says_when_the_gateway_is_away_and_carries_on_when_it_is_back(page, demo):
    page.goto("/#/point/stack")
    latest = card(page, "Latest reading")
    expect(latest).to_contain_text("Live")
    expect(page.locator(".scatterlayer").last).to_be_visible()
    demo.state.children["gateway"].find().kill()
    expect(latest).to_contain_text("Reconnecting")
    expect(page.locator("#banner")).to_contain_text("Disconnected")
    before = latest.locator("time").inner_text()
    expect(latest).to_contain_text("Live")
    expect(latest.locator("time")).not_to_have_text(before)
    expect(page.locator("#banner")).to_be_hidden()
    expect(page.locator("main .error, main .stale")).to_have_count(0)
    forgive(page, "net::ERR_|WebSocket connection|status of 503")
