"""The manual's pages, taken apart."""

import re
from pathlib import Path

from markdown_it import MarkdownIt

ROOT = Path(__file__).parents[2]
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted(DOCS.glob("*.md"))]
REFERENCE = DOCS / "reference"  # `make docs` writes it
REFERENCE_PAGES = sorted(REFERENCE.glob("*.md"))


def tokens(page):
    """Blocks and their inline parts, in order. `page` is a name under docs/, or a whole path."""
    for token in (
        MarkdownIt("commonmark").enable("table").parse((DOCS / page).read_text(encoding="utf-8"))
    ):
        yield token
        yield from token.children or ()


def blocks(page):
    return [(token.info, token.content) for token in tokens(page) if token.type == "fence"]


def examples(page, language):
    return [text for info, text in blocks(page) if info == language]


def spans(page):
    return [token.content for token in tokens(page) if token.type == "code_inline"]


def lines(shell):
    """A shell example's commands, without their comments."""
    commands = (
        re.sub(r"(^|\s+)# .*", "", line).strip() for line in shell.replace("\\\n", "").splitlines()
    )
    return [command for command in commands if command]
