"""What someone who follows docs/first-report.md is likely to get wrong, and what they are told."""

import sys
from pathlib import Path

import pytest

from fabtir_cli.main import main
from tests.docs import files
from tests.docs.pages import examples


@pytest.fixture(autouse=True)
def _site(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("tool-exhaust.toml").write_text(files.METHOD)
    site = examples("first-report.md", "toml")[1]
    Path("site.toml").write_text(site)
    Path("bare.toml").write_text(
        site.replace("{ slm = 50, standard_temperature_k = 273.15 }", "50")
    )


@pytest.mark.parametrize(
    ("line", "status", "told"),
    [
        ("analyze site.toml a.csv", 1, "site.toml: is a site file, and a method is needed"),
        ("up tool-exhaust.toml", 1, "tool-exhaust.toml: is a method, and a site file is needed"),
        ("analyze tool-exhaust.toml .", 1, "is a folder; name its files"),
        ("up bare.toml", 1, "flow = 50: must be a table, whose keys are slm, "),
        ("doctor site.toml", 0, "incoming on this machine"),
        ("status", 1, "start `fabtir up SITE.toml`"),
    ],
)
def test_the_message_names_the_fix(line, status, told, capsys):
    assert main(line.split()) == status
    assert told in "".join(capsys.readouterr())


def test_fabtir_alone_says_where_to_begin(capsys):
    with pytest.raises(SystemExit):
        main([])
    assert "first-report.md" in capsys.readouterr().out


def test_results_fit_a_narrow_terminal(monkeypatch, capsys):
    with Path("tool-exhaust.toml").open("a") as method:
        method.write('instrument = { max_opd_cm = 1.0, apodization = "norton-beer-medium" }')
    files.gasmet("a.spe", "tool-exhaust.toml", CF4=800)
    monkeypatch.setenv("COLUMNS", "80")
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    assert main(["analyze", "tool-exhaust.toml", "a.spe"]) == 0
    printed = capsys.readouterr().out.splitlines()
    assert max(map(len, printed)) <= 80
    assert [line.split()[0] for line in printed if line] == [
        "a.spe",
        "CF4",
        "SF6",
        "C2H4",
        "residual/noise",
        "time",
        "flags",
    ]
