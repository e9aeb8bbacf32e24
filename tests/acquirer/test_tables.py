"""A vendor's results table, and the replay of recorded scans."""

import pytest

from fabtir.errors import InputError
from fabtir.messages.results import Result
from tests.acquirer.rig import Rig, assert_no_overlap, having, number_of, opus_file, spectrum_file

TABLE = {"kind": "results", "path": "results.csv"}
HEADER = "Time,CF4 (ppm),H2O (vol-%),Status\n"


def append(path, text):
    with path.open("a") as file:
        file.write(text)


def row(second, ppm, status="OK"):
    return f"2026-03-02 08:00:{second:02},{ppm},2.0,{status}\n"


async def test_a_growing_table_gives_the_vendors_results(tmp_path):
    table = tmp_path / "results.csv"
    rig = Rig.of(tmp_path, TABLE)
    assert not await rig.run(3)
    append(table, HEADER + row(0, 5) + row(10, 6) + row(20, 1234)[:22])
    assert len(await rig.run(3)) == 2
    rig.restart()
    append(table, row(20, 1234)[22:] + row(30, "oops") + row(40, 8, "Detector warm") + row(50, 9))
    await rig.run(3)
    cf4 = [result.gases.get("CF4") for result in rig.samples]
    assert [value and value.ppm for value in cf4] == [5, 6, 1234, None, 9]
    last = rig.samples[-1]
    assert isinstance(last, Result)
    assert last.engine == "vendor"
    assert last.origin == "vendor"
    assert last.source == "results.csv"
    assert last.flow.slm == 50
    assert last.gases["H2O"].ppm == 20000
    assert last.gases["CF4"].sigma_ppm is None
    assert (last.end - last.start).seconds == 10
    assert [result.flags for result in having(rig.sent, "purge")] == [("vendor_status",)]
    assert "line 5" in rig.dead[0].cause
    assert_no_overlap(rig.samples)


async def test_a_replaced_table_repeats_nothing(tmp_path):
    (tmp_path / "results.csv").write_text(HEADER + row(0, 5) + row(10, 6))
    rig = Rig.of(tmp_path, TABLE)
    await rig.run(3)
    (tmp_path / "results.csv").write_text(HEADER + row(10, 6) + row(20, 7) + row(30, 8))
    await rig.run(3)
    assert [result.gases["CF4"].ppm for result in rig.sent] == [5, 6, 7, 8]


@pytest.mark.parametrize(
    ("text", "ppm", "basis"),
    [(HEADER + row(0, 100), 98, "wet"), ("Time,CF4 (ppm)\n2026-03-02 08:00:00,100\n", 100, "dry")],
)
async def test_dry_values_come_out_on_one_stated_basis(tmp_path, text, ppm, basis):
    (tmp_path / "results.csv").write_text(text)
    (result,) = await Rig.of(tmp_path, TABLE | {"basis": "dry"}).run(3)
    assert (result.gases["CF4"].ppm, result.basis) == (pytest.approx(ppm), basis)


async def test_ambiguous_dates_are_reported_once_and_nothing_is_lost(tmp_path):
    table = tmp_path / "results.csv"
    rig = Rig.of(tmp_path, TABLE)
    append(table, "Time,CF4 (ppm)\n")
    for second in (0, 10):
        append(table, f"02/03/2026 08:00:{second:02},5\n")
        await rig.run(3)
    (letter,) = rig.sent
    assert "date_order" in letter.cause
    rig.instrument = rig.instrument.model_copy(
        update={"driver": TABLE | {"hints": {"date_order": "dmy"}}}
    )
    rig.restart()
    assert [result.end.month for result in await rig.run(3)] == [3, 3]


@pytest.mark.parametrize(("loop", "numbers"), [(False, [1, 3]), (True, [1, 3, 1, 3, 1])])
async def test_replay_plays_files_in_order_at_the_present(tmp_path, loop, numbers):
    for name, data in {
        "a.rec": opus_file(1, 50),
        "b.rec": b"\x00\x01",
        "c.rec": spectrum_file(3),
    }.items():
        (tmp_path / name).write_bytes(data)
    rig = Rig.of(tmp_path, {"kind": "replay", "path": "*.rec", "interval_s": 10, "loop": loop})
    began = rig.clock.now()
    await rig.run(50)
    assert [number_of(scan) for scan in rig.samples] == numbers
    assert [(scan.end - began).total_seconds() for scan in rig.samples] == [
        10 * n + 10 for n in range(len(numbers))
    ]
    assert {letter.source for letter in rig.dead} == {"b.rec"}


async def test_replay_plays_our_own_scans_with_their_backgrounds(tmp_path):
    recorded = await Rig.of(tmp_path).run(28)
    for number, scan in enumerate(recorded):
        (tmp_path / f"{number:02}.scan").write_bytes(scan.encode())
    played = await Rig.of(tmp_path, {"kind": "replay", "path": "*.scan"}).run(20)
    assert [(scan.purpose, scan.payload) for scan in played] == [
        (scan.purpose, scan.payload) for scan in recorded
    ]
    assert (played[-1].background_id, played[-1].cell) == (played[0].scan_id, recorded[-1].cell)


async def test_a_column_that_is_left_out_is_reported_once_as_the_table_grows(tmp_path):
    table = tmp_path / "results.csv"
    rig = Rig.of(tmp_path, TABLE)
    append(
        table,
        "Time,CF4 (ppm),C3HF7 (ppb),Novec 4710 (ppm),SF6 (mg/m3),CF4 error (ppm),Flow (slm)\n",
    )
    for second in range(3):
        append(table, f"2026-03-02 08:00:0{second},1,2000,3,4,5,6\n")
        await rig.run(3)
        rig.restart()
    assert [{gas: value.ppm for gas, value in r.gases.items()} for r in rig.samples] == [
        {"CF4": 1, "C3HF7": 2}
    ] * 3
    unknown, in_mg = sorted(letter.cause for letter in rig.dead)
    assert "'Novec 4710' is not a gas that fabtir knows" in unknown
    assert "(SF6) has the unit" in in_mg


async def test_each_sample_line_goes_to_its_point(tmp_path):
    rows = [f"2026-03-02 07:00:{10 * n:02},{n % 3 + 1},{100 * (n % 3 + 1)}\n" for n in range(6)]
    (tmp_path / "results.csv").write_text("Time,Line,CF4 (ppm)\n" + "".join(rows))
    rig = Rig.of(tmp_path, TABLE)
    (letter,) = await rig.run(3)
    assert "several sample lines" in letter.cause

    lines = {"1": "etch-out", "2": "cvd-out", "3": "ignore"}
    changes = {"driver": TABLE | {"lines": lines}, "points": ("etch-out", "cvd-out")}
    rig.instrument = rig.instrument.model_copy(update=changes)
    rig.restart()
    results = await rig.run(3)
    found = [(r.point, r.flow.slm, r.gases["CF4"].ppm, r.purpose) for r in results]
    assert found == [("etch-out", 50, 100, "sample"), ("cvd-out", 80, 200, "sample")] * 2
    assert {(result.end - result.start).seconds for result in results} == {10}


async def test_a_second_line_far_down_a_table_stops_its_first_row(tmp_path):
    rows = "2026-03-02 07:00:00,1,5\n" * 10_000 + "2026-03-02 07:00:10,2,5\n"
    (tmp_path / "results.csv").write_text("Time,Line,CF4 (ppm)\n" + rows)
    (letter,) = await Rig.of(tmp_path, TABLE).run(3)
    assert "several sample lines" in letter.cause


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        ({"1": "etch-out", "2": "roof"}, "driver.lines.2 = 'roof' is not among its points"),
        ({"1": "etch-out"}, "no sample line to its point 'cvd-out'"),
        ({}, "driver.lines"),
    ],
)
def test_lines_and_points_must_agree(tmp_path, lines, cause):
    with pytest.raises(InputError, match=cause):
        Rig.of(tmp_path, TABLE | {"lines": lines}, points=["etch-out", "cvd-out"])


async def test_a_flood_of_bad_rows_makes_few_letters_and_names_every_row(tmp_path):
    (tmp_path / "results.csv").write_text(HEADER + "never,1,2,OK\n" * 500 + row(0, 5))
    rig = Rig.of(tmp_path, TABLE)
    await rig.run(3)
    assert (len(rig.dead), len(rig.samples)) == (41, 1)
    assert len(rig.dead[-1].payload.splitlines()) == 460
