"""Headless Chromium, and a record of everything that a page should not have done."""

import contextlib
import shutil

from playwright.sync_api import sync_playwright

from tests.support import give_up

_NAMES = ("chromium", "chromium-browser", "google-chrome")
# Without these, Chromium calls home by itself.
_FLAGS = (
    *("--disable-gpu", "--disable-quic", "--no-first-run"),
    *("--disable-background-networking", "--disable-component-update", "--disable-sync"),
)
_REPORT_VIOLATIONS = """
addEventListener("securitypolicyviolation", (event) => {
    console.error(`CSP: ${event.violatedDirective}`);
});
"""


@contextlib.contextmanager
def chromium():
    program = next(filter(None, map(shutil.which, _NAMES)), None)
    if program is None:
        give_up(f"the console's tests need Chromium: none of {', '.join(_NAMES)} is on PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=_FLAGS)


def watch(page, origin):
    """List each console error, uncaught error, policy breach and request to another origin."""
    problems = []

    def check(request):
        if (
            not request.url.replace("ws:", "http:", 1)
            .removeprefix("blob:")
            .startswith((f"{origin}/", "data:"))
        ):
            problems.append(f"asked for {request.url}")

    page.add_init_script(_REPORT_VIOLATIONS)
    page.on("console", lambda message: message.type == "error" and problems.append(message.text))
    page.on("pageerror", lambda error: problems.append(f"uncaught: {error.message} {error.stack}"))
    page.on("request", check)
    page.on("websocket", check)
    return problems


def drop(page, files):
    """Drops {name: bytes} on the page, as from a file manager."""
    transfer = page.evaluate_handle(
        """(files) => {
            const transfer = new DataTransfer();
            for (const [name, text] of files) transfer.items.add(new File([text], name));
            return transfer;
        }""",
        [[name, data.decode()] for name, data in files.items()],
    )
    page.dispatch_event("main", "drop", {"dataTransfer": transfer})
