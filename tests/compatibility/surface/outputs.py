"""The fields of `--format json` and `csv`, from running the commands in this process."""

import contextlib
import csv
import io
import json
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path
from typing import Any
from unittest import mock

import httpx
import numpy as np

from fabtir import Analyzer, Client, load_method
from fabtir.api.emissions import Emissions
from fabtir.api.site import SiteInfo
from fabtir.bundle.verify import Verification
from fabtir_cli.main import main
from tests.compatibility.surface.environment import only_variables
from tests.compatibility.surface.facts import Facts
from tests.compatibility.surface.schemas import describe_model

# Coarse and narrow, so that every command is quick.
_METHOD = """
name = "m"
instrument = { max_opd_cm = 0.25, apodization = "norton-beer-medium" }
cell = { path_m = 1, temperature_k = 298, pressure_kpa = 101.3 }
analysis = { regions = [[1200, 1320]] }

[[gas]]
name = "CF4"
range_ppm = [0.1, 10]
"""
_SECOND_GAS = """
[[gas]]
name = "C2F6"
range_ppm = [0.1, 10]
"""
_RUNS = (
    "analyze two.toml 1.csv --format json",
    "analyze two.toml 1.csv --format csv",
    "analyze two.toml 1.csv --fit-line-shape --format json",
    "analyze two.toml 1.csv --fit-line-shape --format csv",
    "analyze two.toml missing.csv --format json",
    "spectrum 1.csv --format csv",
    "identify one.toml 1.csv --format json",
    "identify one.toml 1.csv --format csv",
    "noise two.toml 1.csv 2.csv --format json",
    "design two.toml --format json",
    "library builtin CF4 --format json",
    "library compare CF4.jdx --against builtin:CF4 --format json",
    "library check CF4.jdx --format json",
    "doctor missing.toml --format json",
    "emissions --url http://127.0.0.1 --key KEY --group-by gas,point --format csv",
    "status --url http://127.0.0.1 --key KEY --format json",
)
_TYPES = {bool: "boolean", int: "number", float: "number", str: "string"}


def collect() -> Facts:
    facts = Facts()
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        only_variables(),
        _empty_site(),
    ):
        _write_inputs()
        for line in _RUNS:
            status, text = _run(line)
            facts.add(line, "exit status", status)
            if line.endswith("csv"):
                facts.add(line, "order", next(csv.reader(io.StringIO(text)), []))
            else:
                _json_fields(facts, line, text)
    describe_model(facts, "verify --format json: $", Verification, "output")
    return facts


@contextlib.contextmanager
def _empty_site() -> Iterator[None]:
    """Answer for a gateway, with no socket. The routes' snapshot holds the answers' own fields."""
    site = SiteInfo.model_construct(timezone="UTC", now=datetime(2026, 1, 1, tzinfo=UTC))
    totals = Emissions.model_construct(timezone="UTC", group_by=["gas", "point"], rows=[], notes=[])
    answers = {"site": site, "emissions": totals, "instruments": [], "points": [], "alarms": []}
    answers["site_standing"] = None
    calls = {name: mock.Mock(return_value=answer) for name, answer in answers.items()}
    unexpected = AssertionError("a command asked the gateway for more than `_empty_site` answers")
    with (
        mock.patch.multiple(Client, **calls),
        mock.patch.object(httpx.Client, "send", side_effect=unexpected),
    ):
        yield


def _write_inputs() -> None:
    Path("one.toml").write_text(_METHOD, encoding="utf-8")
    Path("two.toml").write_text(_METHOD + _SECOND_GAS, encoding="utf-8")
    analyzer = Analyzer(load_method("two.toml"))
    for seed in (1, 2):
        scan = analyzer.synthesize({"CF4": 5, "C2F6": 5}, noise_rms=1e-4, seed=seed)
        table = np.column_stack([scan.wavenumber_per_cm, scan.values])
        np.savetxt(f"{seed}.csv", table, delimiter=",", header="cm-1,transmittance", comments="")
    _run("library degrade builtin:CF4 --resolution 1 --range 1200 1320 --output CF4.jdx")


def _run(line: str) -> tuple[int, str]:
    printed = io.StringIO()
    with contextlib.redirect_stdout(printed), contextlib.redirect_stderr(io.StringIO()):
        try:
            status = main(line.split())
        except SystemExit as refusal:  # argparse no longer takes this line
            status = refusal.code
    return status, printed.getvalue()


def _json_fields(facts: Facts, line: str, text: str) -> None:
    types = defaultdict(set)
    for document in text.splitlines():
        for path, kind in _walk("$", json.loads(document)):
            types[path].add(kind)
    for path, kinds in types.items():
        # Whether a figure is null depends on the numbers, which are not held still here.
        facts.add(f"{line}: {path}", "holds", sorted(kinds - {"null"}))


def _walk(path: str, value: Any) -> Iterator[tuple[str, str]]:
    if isinstance(value, dict):
        yield path, "object"
        for name, inner in value.items():
            yield from _walk(f"{path}.{name}", inner)
    elif isinstance(value, list):
        yield path, "array"
        for item in value:
            if isinstance(item, dict):  # a list of flags or names may be empty, by the numbers
                yield from _walk(f"{path}[]", item)
    else:
        yield path, _TYPES.get(type(value), "null")
