"""Runs commands against a test's gateway, and reads the report's page."""

import asyncio
from html.parser import HTMLParser

from fabtir_cli.main import main
from tests.gateway.support import ADMIN_KEY


async def command(api, *arguments):
    """The exit status of `fabtir ...`, run in a thread, since the gateway needs this one."""
    return await asyncio.to_thread(
        main, [*map(str, arguments), "--url", api.url, "--key", ADMIN_KEY]
    )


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
