"""The few forms of Markdown that the pages use."""

import re
from collections.abc import Iterable, Sequence

UNDESCRIBED = "NO DESCRIPTION"

_NOTICE = "<!-- Written by `make docs`. Change the code, not this file. -->"


def document(title: str, *blocks: str) -> str:
    return "\n\n".join([_NOTICE, f"# {title}", *filter(None, blocks)]) + "\n"


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """A table, or nothing if there are no rows."""
    lines = [_row(row) for row in rows]
    return "\n".join([_row(header), "|" + "---|" * len(header), *lines]) if lines else ""


def _row(cells: Sequence[str]) -> str:
    return "| " + " | ".join(cell.replace("|", r"\|") for cell in cells) + " |"


def sentence(text: str | None) -> str:
    """A description as one line, with a capital and a full stop. Only its backticks are markup."""
    if not text:
        return UNDESCRIBED
    parts = " ".join(text.split()).split("`")
    parts[::2] = [re.sub(r"([*<])", r"\\\1", part) for part in parts[::2]]
    text = "`".join(parts)
    # A name or a unit keeps its case.
    if not re.match(r"(ppm|json|csv|cls|dry)\b|\w*_", text):
        text = text[0].upper() + text[1:]
    return text if text.endswith(".") else f"{text}."


def link(text: str, heading: str, page: str = "") -> str:
    """A link to a heading, by the anchor that GitHub gives it."""
    anchor = re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-")
    return f"[{text}]({page}#{anchor})"


def code(names: Iterable[object]) -> str:
    return ", ".join(f"`{name}`" for name in names)
