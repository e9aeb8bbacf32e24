"""One known emission, in a table of many forms: each gives the true amount or names the cause."""

import random
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from itertools import count

import pytest

from fabtir.messages.results import Result
from tests.acquirer.rig import Rig, assert_no_overlap

START = datetime(2026, 2, 20, 23, 57, tzinfo=UTC)  # so that the date changes
PERIOD_S = 10
# Of the wet gas. It is in step with the minute, which is the worst case for coarse stamps.
CF4_PPM = [0, 0, 1800, 900, 120, 0] * 6
TRUE_PPM_S = PERIOD_S * sum(CF4_PPM)
WATER = 0.2

# The headings of CF4's columns, and how each shows a true value.
READABLE = [
    {"CF4 (ppm)": lambda ppm: ppm},
    {"cf4_ppb": lambda ppm: 1000 * ppm},
    {"CF4.ppm": lambda ppm: ppm},
    {"Tetrafluoromethane pct": lambda ppm: ppm / 1e4},
    {"CF4 ppmvd": lambda ppm: ppm / (1 - WATER)},
    {"CF4% (1) 191C (1of2)": lambda ppm: ppm / 1e4, "CF4 (500) 191C": lambda ppm: min(ppm, 640)},
]
OBSCURE = ["CF4 autorange", "Outlet CF4", "CF4 ppm-m", "Ch 1 (ppb)"]  # all are in ppb
# The headings of the time, its format, and its hours ahead of UTC.
CLOCKS = [
    (["Time"], "%Y-%m-%d %H:%M:%S", 0),
    (["Date", "Time"], "%d.%m.%Y|%H:%M:%S.000", 0),
    (["Date", "Time"], "%m/%d/%Y|%I:%M:%S %p", 0),
    (["Time (UTC+8)"], "%Y/%m/%d %H:%M:%S", 8),
    (["Timestamp"], "%Y-%m-%dT%H:%M:%S-05:00", -5),
    (["Time"], "%Y-%m-%d %H:%M", 0),
]
ZEROS = ["0", "ND", "<1", "BDL"]
OTHER_CELLS = ["1", "", "ND", "-9999", "#DIV/0!", ">500", "Inf"]


@dataclass
class Form:
    """One way to write the emission, and what the site file says about it."""

    columns: dict
    clock: tuple
    delimiter: str
    encoding: str
    zero: str
    has_lines: bool  # every other minute is then of another line, with other values
    history: str
    keys: dict
    cause: str | None  # what a message must name, if the keys are not enough


def choose_form(chance):
    keys = {}
    cause = None
    columns = chance.choice(READABLE)
    if chance.random() < 0.3:
        heading = chance.choice(OBSCURE)
        columns = {heading: lambda ppm: 1000 * ppm}
        if chance.random() < 0.6:
            keys["columns"] = {heading: {"gas": "CF4", "unit": "ppb"}}
        else:
            cause = "column"
    has_lines = chance.random() < 0.3
    if has_lines and chance.random() < 0.7:
        keys["lines"] = {"1": "etch-out", "2": "ignore"}
    elif has_lines:
        cause = "several sample lines"
    return Form(
        columns=columns,
        clock=chance.choice(CLOCKS),
        delimiter=chance.choice(",;\t"),
        encoding=chance.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
        zero=chance.choice(ZEROS),
        has_lines=has_lines,
        history=chance.choice(["at once", "grown", "rewritten", "copied"]),
        keys=keys,
        cause=cause,
    )


def table_of(form, chance, factor=1):
    time_headings, time_format, hours = form.clock
    mark = "," if form.delimiter == ";" else "."
    samples = []
    for first in range(0, len(CF4_PPM), 6):
        samples += [("1", factor * ppm) for ppm in CF4_PPM[first : first + 6]]
        samples += [("2", 77)] * 6 * form.has_lines
    # A stamp ends its row's interval, but one with no seconds is that of the minute it lies in.
    first_end_s = PERIOD_S if "%S" in time_format else 0
    rows = [["Line", *time_headings, *form.columns, "SF6 (ppm)", "H2O (%)"]]
    for end_s, (line, ppm) in zip(count(first_end_s, PERIOD_S), samples, strict=False):
        time = START + timedelta(hours=hours, seconds=end_s)
        cells = [f"{shown(ppm):.4f}" if ppm else form.zero for shown in form.columns.values()]
        cells = [cell.replace(".", mark) for cell in cells]
        stamp = time.strftime(time_format).split("|")
        rows.append([line, *stamp, *cells, chance.choice(OTHER_CELLS), f"{100 * WATER:.0f}"])
    return "".join(form.delimiter.join(cells) + "\r\n" for cells in rows).encode(form.encoding)


def versions_of(form, chance):
    """The names and contents of the files, in the order of their writing."""
    table = table_of(form, chance)
    if form.history == "grown":
        # From where the table has shown its rhythm and its second line.
        cuts = sorted(chance.sample(range(len(table) // 2, len(table)), 3))
        return [("a.csv", table[:cut]) for cut in (*cuts, len(table))]
    if form.history == "rewritten":
        return [("a.csv", table_of(form, chance, factor=2)), ("a.csv", table)]
    if form.history == "copied":
        return [("a.csv", table), ("b.csv", table)]
    return [("a.csv", table)]


def counted(messages):
    results = [message for message in messages if isinstance(message, Result)]
    replaced = {result.replaces for result in results}
    return [r for r in results if r.purpose == "sample" and r.scan_id not in replaced]


@pytest.mark.parametrize("seed", range(60))
async def test_each_form_gives_the_true_amount_or_names_the_cause(tmp_path, seed):
    chance = random.Random(seed)
    form = choose_form(chance)
    rig = Rig.of(tmp_path, {"kind": "results", "path": "*.csv", "poll_s": 30, **form.keys})
    for name, content in versions_of(form, chance):
        (tmp_path / name).write_bytes(content)
        await rig.run(100)
        if chance.random() < 0.3:
            rig.restart()

    samples = [sample for sample in counted(rig.sent) if "CF4" in sample.gases]
    if form.cause:
        assert not samples
        assert any(form.cause in letter.cause for letter in rig.dead)
        return
    ppm_s = sum(r.gases["CF4"].ppm * (r.end - r.start).total_seconds() for r in samples)
    assert ppm_s == pytest.approx(TRUE_PPM_S)
    assert len(samples) == len(CF4_PPM)
    assert min(sample.start for sample in samples) == START
    assert not [letter for letter in rig.dead if "SF6" not in letter.cause]
    assert_no_overlap(samples)
