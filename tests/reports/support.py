"""Runs commands against a test's gateway, and reads the report's page."""

import asyncio
from html.parser import HTMLParser

from fabtir_cli.main import main
from tests.gateway.support import ADMIN_KEY


async def command(api, *arguments):
    """The exit status of `fabtir ...`, run in a thread, since the gateway needs this one."""
    words = [str(argument) for argument in arguments]
    return await asyncio.to_thread(main, [*words, "--url", api.url, "--key", ADMIN_KEY])


class Page(HTMLParser):
    """The names of a page's tags and attributes, and its text."""

    def __init__(self, html):
        super().__init__()
        self.tags = set()
        self.attributes = set()
        self.text = ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.attributes.update(name for name, _ in attributes)

    def handle_data(self, data):
        self.text += data
