"""docs/reference/ is what the code says today, and leaves nothing undescribed."""

import ast
import difflib
import os

import pytest
from pydantic import Field, create_model

from fabtir.analysis import FLAGS
from fabtir.formats.results_values import NO_LIMIT
from fabtir.messages.flags import OF_ANALYSIS, OF_INPUT
from tests.docs.pages import REFERENCE, ROOT
from tests.docs.reference.book import ADVICE, render, undescribed
from tests.docs.reference.keys import _Book


@pytest.fixture(scope="module")
def pages(tmp_path_factory):
    """Made as on another machine, since nothing of the machine may show in them."""
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("elsewhere"))
        patch.setenv("COLUMNS", "37")
        patch.setenv("FABTIR_NATS_HOSTS", "fab.example.com")
        patch.setattr(os, "cpu_count", lambda: 37)
        patch.setattr(os, "sched_getaffinity", lambda _: set(range(37)), raising=False)
        return render()


def test_the_pages_are_current(pages):
    stored = {path.name: path.read_text(encoding="utf-8") for path in REFERENCE.glob("*.md")}
    differences = [
        line
        for name in sorted(pages.keys() | stored.keys())
        for line in difflib.unified_diff(
            stored.get(name, "").splitlines(), pages.get(name, "").splitlines(), name, name, n=0
        )
    ]
    if differences:
        advice = "docs/reference/ is out of date. Run `make docs`, and commit what it writes."
        pytest.fail("\n".join([advice, *differences[:40]]), pytrace=False)


def test_everything_has_a_description(pages):
    if missing := undescribed(pages):
        pytest.fail("\n".join([ADVICE, *missing]), pytrace=False)


def test_a_key_shows_its_default_and_bounds_and_one_with_no_description_is_found():
    inner = create_model("Inner", wait_s=(float, Field(2.5, gt=0, le=60, description="a | b")))
    outer = create_model(
        "Outer", inner=(tuple[inner, ...], Field((), description="Some.")), bare=int
    )
    text = "\n".join(_Book().sections("page.md", outer))
    assert "## `[[inner]]`" in text
    assert r"| `wait_s` | `2.5` | number, > 0, ≤ 60 | A \| b. |" in text
    [missing] = undescribed({"page.md": text})
    assert missing.startswith("page.md, Top level: | `bare` | required | whole number |")


def flags_written_in(path):
    """The words in a tuple, in any assignment or call that speaks of flags, or in `def flags`."""
    source = path.read_text(encoding="utf-8")
    if "flag" not in source:
        return
    for node in ast.walk(ast.parse(source)):
        is_about_flags = isinstance(node, ast.Assign | ast.Call) and "flag" in ast.unparse(node)
        if is_about_flags or getattr(node, "name", "") == "flags":
            tuples = (inner for inner in ast.walk(node) if isinstance(inner, ast.Tuple))
            for item in (item for each in tuples for item in each.elts):
                if isinstance(item, ast.Constant) and isinstance(item.value, str):
                    yield item.value


def test_the_flags_that_are_explained_are_those_that_are_raised():
    assert list(OF_ANALYSIS) == list(FLAGS)
    sources = [
        *(ROOT / "services/acquirer").rglob("*.py"),
        *(ROOT / "shared/fabtir/formats").glob("results*.py"),
    ]
    raised = {flag for path in sources for flag in flags_written_in(path)} | {NO_LIMIT}
    # The acquirer makes the others from the names of the plant's signals.
    assert raised - set(FLAGS) == {flag for flag in OF_INPUT if not flag.startswith("stale_")}
