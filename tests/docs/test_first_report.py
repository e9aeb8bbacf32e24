"""docs/first-report.md, from an empty folder to the report."""

import json
from pathlib import Path

from pytest import approx

from tests.docs.reader import Reader
from tests.stack.process import until

CF4_KG_PER_S = 0.0094 / 3600  # as the page says


def test_a_reader_with_no_spectrometer_gets_a_report(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with Reader() as reader:

        def readings():
            return (reader.stack.get("readings") or {"items": []})["items"]

        def every_file_is_read():
            until(lambda: len(readings()) == len(list(Path("incoming").iterdir())))

        waits = {"fabtir status": every_file_is_read, "fabtir emissions": every_file_is_read}
        reader.follow("first-report.md", skip=("make install", ". .venv"), before=waits)

        assert Path("fit.png").read_bytes().startswith(b"\x89PNG")
        assert "ftir-1" in reader.output("fabtir status")
        imported = reader.output("fabtir library import")
        assert "uses them from now on" in imported and "measured" not in imported
        assert len({reading["method_version"] for reading in readings()}) == 2
        for reading in readings():
            assert [reading["gases"][gas]["ppm"] for gas in ("CF4", "C2F6")] == approx(
                [800, 300], rel=0.01
            )
            assert reading["flags"] == [] and reading["gases"]["CF4"]["modelled"]

        rows = json.loads(reader.type("fabtir emissions --gas CF4 --format json"))["rows"]
        assert rows[0]["measured_kg"] == approx(CF4_KG_PER_S * rows[0]["measured_s"], rel=0.01)
        assert "modelled" in rows[0]["marks"]
        report = Path("report.html").read_text(encoding="utf-8")
        assert "My fab" in report and "CF4" in report and "modelled" in report.lower()
