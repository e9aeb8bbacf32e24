"""Writes docs/reference/ from the code. `make docs` runs this."""

import sys

from tests.docs.pages import REFERENCE
from tests.docs.reference.book import ADVICE, render, undescribed

pages = render()
REFERENCE.mkdir(exist_ok=True)
for name, text in pages.items():
    (REFERENCE / name).write_text(text, encoding="utf-8", newline="\n")
if missing := undescribed(pages):
    sys.exit("\n".join([ADVICE, *missing]))
