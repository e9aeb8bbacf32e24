"""Reads the manual's examples and the report's page."""

import asyncio
import re
from html.parser import HTMLParser
from pathlib import Path

from fabtir_cli.main import main
from tests.gateway.support import ADMIN_KEY

DOCS = Path(__file__).parents[2] / "docs"


def examples(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (DOCS / page).read_text(encoding="utf-8"), re.DOTALL)


async def command(api, *arguments):
    """The exit status of `fabtir ...`, run in a thread, since the gateway needs this one."""
    return await asyncio.to_thread(main, [*map(str, arguments), "--url", api.url, "--key", ADMIN_KEY])


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.attributes, self.text = set(), set(), ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.attributes.update(name for name, _ in attributes)

    def handle_data(self, data):
        self.text += data
