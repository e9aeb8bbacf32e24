"""What `fabtir doctor` says of a results table."""

from fabtir_cli.doctor.tables import results_tables
from tests.acquirer.rig import instrument, write_site


def findings(folder, text):
    if text:
        (folder / "day 1.csv").write_text(text)
    site = write_site(folder, instrument({"kind": "results", "path": "*.csv"}))
    return [(finding.level, finding.text) for finding in results_tables(site)]


def test_each_column_is_shown_with_its_reading(tmp_path):
    header = "Time (UTC+8),CF4% (1) 191C,NF3 ppmvd,SF6 raw,Flow,Temp (C)\n"
    _, *columns, cell = findings(tmp_path, header + "2026-03-02 08:00,1,-999,3,4,5\n")
    assert [level for level, _ in columns] == ["ok", "ok", "ok", "warning", "ok", "ok"]
    meanings = [
        "the time, in UTC+08:00",
        "CF4 in %, wet, up to 10000 ppm",
        "NF3 in ppmvd, dry",
        "may be a gas",
        "not read",
        "the cell's temperature",
    ]
    for number, (meaning, (_, text)) in enumerate(zip(meanings, columns, strict=True), start=1):
        assert text.startswith(f"column {number}, ")
        assert meaning in text
    assert "line 2: NF3: '-999'" in cell[1]


def test_a_table_that_is_absent_or_refused_is_named(tmp_path):
    ((level, text),) = findings(tmp_path, "")
    assert (level, "there is no table" in text) == ("warning", True)
    rows = "2026-03-02 08:00,1,5\n2026-03-02 08:01,2,5\n"
    level, text = findings(tmp_path, "Time,Line,CF4 (ppm)\n" + rows)[-1]
    assert (level, "several sample lines" in text) == ("problem", True)
