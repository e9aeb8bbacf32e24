"""The examples that need a running site. They share one, so one test follows the pages in turn."""

import asyncio
import json
import re
import tomllib
from pathlib import Path

import asyncpg
import tomli_w

from tests.docs import files
from tests.docs.pages import PAGES, examples
from tests.docs.reader import Reader
from tests.stack.process import until

_VERSION = r"Drafted exhaust (\w+)"


def start_site(reader):
    """The site of `fabtir init` with the cylinder and limits of quality.md, quick and steady."""
    reader.type("fabtir init")
    Path("tool-exhaust.toml").write_text(files.METHOD)
    text = "\n".join(
        [Path("site.toml").read_text(encoding="utf-8"), *examples("quality.md", "toml")]
    )
    site = tomllib.loads(text)
    driver = {
        "kind": "simulator",
        "sweep_s": 0.2,
        "range_per_cm": [600, 1700],
        "recipes": {"etch-1": "idle"},
    }
    site["instrument"][0] |= {"driver": driver, "sample_flow_slm": 100, "spike_flow_slm": 10}
    site["instrument"][0]["cylinder"].append(
        {"id": "cf4-low", "role": "reference", "ppm": {"CF4": 500}}
    )
    Path("site.toml").write_text(tomli_w.dumps(site), encoding="utf-8")
    reader.type("fabtir up site.toml")
    until(reader.stack.measured_s)


def follow_api(reader):
    reader.follow("api.md", copy={"ID": r"Created key (\w+)"})
    assert json.loads(reader.output("get points"))["items"][0]["id"] == "etch-1-exhaust"
    assert json.loads(reader.output("get readings -d order"))["items"][0]["gases"].keys() == {
        "CF4",
        "SF6",
        "C2H4",
    }
    assert "ppm" in Path("cf4.csv").read_text(encoding="utf-8").splitlines()[0]


def follow_quality(reader):
    # Characterizing needs a full archive; tests/calibrator/test_traits.py runs these commands.
    reader.follow("quality.md", skip=("fabtir method",))
    assert "PASS" in reader.output("fabtir check run ftir-1 spike")
    assert "it went off at nine" in reader.output("fabtir validity log")


def follow_library(reader):
    files.pnnl("pnnl/SF6_25T.TXT", "SF6")
    files.level("cf4.jdx", "CF4", 50)
    reader.type("fabtir convert cf4.jdx cf4.spc")
    Path("new.toml").write_text(
        files.METHOD.replace("gas = [", 'gas = [{ name = "COF2", range_ppm = [50, 1000] },')
    )
    copy = {"ID": r"(?m)^([0-9a-f]{12}) +CF4", "VERSION": _VERSION}
    # One level of CF4 is too few for the protocol, which is what the audit is to say.
    reader.follow("library.md", failing=("fabtir library audit",), copy=copy)
    assert "COF2" not in Path("current.toml").read_text(encoding="utf-8")


def follow_reports(reader):
    Path("runs.csv").write_text(examples("reports.md", "csv")[0])
    # The stack test needs eight hours of readings; tests/reports runs it.
    reader.follow("reports.md", skip=("fabtir report --stack-test",))
    assert "1 added" in reader.output("fabtir runs import")
    assert "My fab" in Path("2026.html").read_text(encoding="utf-8")


def follow_traceability(reader):
    reader.follow("traceability.md", copy={"DIGEST": r"\b[0-9a-f]{64}\b", "VERSION": _VERSION})
    assert "done" in reader.output("fabtir reprocess list")


def follow_corrections(reader):
    reader.follow("corrections.md")
    assert "undone by 4" in reader.output("fabtir correct list")

    def logged():
        return reader.stack.get("audit-log", action="correction.undo")["items"]

    assert "that was the other cell" in until(logged)[0]["detail"]


def follow_instruments(reader):
    def state():
        return reader.stack.get("instruments/ftir-1")["heartbeat"]["state"]

    reader.follow(
        "instruments.md",
        before={"fabtir instrument background": lambda: until(lambda: state() == "paused")},
    )
    until(lambda: state() == "sampling")


def follow_grafana(reader):
    async def query():
        connection = await asyncpg.connect(reader.stack.state.environment["FABTIR_DATABASE_URL"])
        try:
            return await connection.fetch(examples("grafana.md", "sql")[0])
        finally:
            await connection.close()

    assert {row["gas"] for row in until(lambda: asyncio.run(query()))} >= {"CF4", "SF6"}


def follow_operations(reader):
    # tests/deploy starts a restored site, and restores into another server.
    others = (
        "docker",
        "fabtir up",
        "fabtir backup fab.zip --database-url",
        "fabtir restore fab.zip --database-url",
    )
    reader.follow("operations.md", skip=others)
    assert Path("restored/site.toml").read_text(encoding="utf-8") == Path("site.toml").read_text(
        encoding="utf-8"
    )


# The API's comes last, since it alone may skip for want of curl.
_STEPS = (
    follow_quality,
    follow_library,
    follow_reports,
    follow_traceability,
    follow_corrections,
    follow_instruments,
    follow_operations,
    follow_grafana,
    follow_api,
)


def test_the_examples_that_need_a_site(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with Reader() as reader:
        start_site(reader)
        for step in _STEPS:
            step(reader)


def test_no_page_has_examples_that_nothing_runs():
    tests = "".join(
        path.read_text(encoding="utf-8") for path in Path(__file__).parent.glob("test_*.py")
    )
    elsewhere = {
        "python.md": "tests/reports, on known readings",
        "totals.md": "tests/gateway/test_periods.py, on a month that is over",
        "campaign.md": "tests/campaign/test_example.py, which makes the example once",
        "contributing.md": "tests/acquirer, in the drivers' contract",
        "deployment.md": "needs Docker and systemd",
        "README.md": "make",
        "validation.md": "the tests themselves",
        "benchmarks.md": "the benchmarks themselves",
    }
    with_examples = {
        page.name for page in PAGES if examples(page, "sh") or examples(page, "python")
    }
    followed = set(re.findall(r'follow\(\s*"([^"]+)"', tests))
    assert with_examples - followed <= elsewhere.keys()
