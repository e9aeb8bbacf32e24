"""The `fabtir library` commands that need no site."""

import json
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from typing import NamedTuple
from urllib.parse import parse_qs, urlsplit

import pytest

from fabtir.errors import InputError
from fabtir.library import BUILTIN_GASES, ReferenceFile, load_absorber
from fabtir.library.fetch import fetch_lines
from fabtir_cli.main import main
from tests.library.samples import axis, bands, random_par, xs

PAR = random_par(20)


class Done(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def fabtir(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(command):
        status = main(["library", *command.split()])
        return Done(status, *capsys.readouterr())

    return run


@pytest.fixture
def hitran(monkeypatch):
    """A stand-in for HITRAN's server on loopback, which is also made the default address."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            server.asked.append(urlsplit(self.path))
            status, body, missing_bytes = server.answer
            self.send_response(status)
            self.send_header("Content-Length", str(len(body) + missing_bytes))
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.asked = []
        server.answer = (200, PAR, 0)
        server.url = f"http://127.0.0.1:{server.server_port}"
        monkeypatch.setenv("FABTIR_HITRAN_URL", server.url)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def test_builtin_lists_gases_and_sources(fabtir):
    models = json.loads(fabtir("builtin --format json").out)
    assert [model["gas"] for model in models] == list(BUILTIN_GASES)
    lines = fabtir("builtin").out.splitlines()
    assert "fitted" in next(line for line in lines if line.startswith("WF6"))
    assert "PNNL" in fabtir("builtin HFC-23").out


def test_compare_and_check(fabtir, tmp_path):
    for name, scale in (("a.xs", 10), ("b.xs", 1)):
        (tmp_path / name).write_bytes(xs(axis(), scale * bands(axis())))
    comparison = json.loads(fabtir("compare a.xs --against b.xs --format json").out)
    assert comparison["scale"] == pytest.approx(10, rel=1e-3)
    assert "mislabelled" in fabtir("compare a.xs --against b.xs").out
    assert fabtir("check b.xs").status == 0
    assert fabtir("check a.xs").status == 1
    assert fabtir("check a.xs --scale-tolerance 20").status == 0
    message = "fabtir: c.xs: cannot be read: No such file or directory\n"
    assert fabtir("compare a.xs --against c.xs") == Done(1, "", message)


def test_a_degraded_file_is_a_whole_reference_and_stays_marked_as_modelled(fabtir):
    conditions = "--concentration-ppm 300 --path-m 5 --temperature-k 350"
    command = f"degrade builtin:CO --resolution 2 {conditions} -o out.jdx"
    assert fabtir(command).status == 0
    assert load_absorber("CO", [ReferenceFile.read("out.jdx")]).modelled
    comparison = json.loads(fabtir("compare out.jdx --against builtin:CO --format json").out)
    assert comparison["scale"] == pytest.approx(1, rel=2e-3)
    assert comparison["effective_resolution_per_cm"] == pytest.approx(2, rel=2e-3)
    assert "--force" in fabtir(command).err
    assert "not at 900 K" in fabtir(f"{command} --force --temperature-k 900").err


def test_fetch_asks_for_every_isotopologue(fabtir, hitran, tmp_path):
    done = fabtir("fetch CO --range 2000 2100")
    assert (done.status, done.out) == (0, "Wrote 20 lines to CO_2000-2100.par\n")
    assert (tmp_path / "CO_2000-2100.par").read_bytes() == PAR
    query = parse_qs(hitran.asked[0].query)
    assert hitran.asked[0].path == "/lbl/api"
    assert (query["numin"], query["numax"]) == (["2000"], ["2100"])
    assert query["iso_ids_list"][0].startswith("26,27,28,29,30,31")


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        ((403, b"", 0), "limits the queries"),
        ((500, b"", 0), "status 500"),
        ((200, b"", 0), "no lines of CO"),
        ((200, b"<html>Please log in</html>", 0), "not a line list"),
        ((200, random_par(3, molecule=4), 0), "of N2O, not of CO"),
        ((200, PAR, 161), "no whole answer"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_answer_writes_nothing(fabtir, hitran, tmp_path, answer, message):
    hitran.answer = answer
    done = fabtir(f"fetch CO --hitran-url {hitran.url}")
    assert done.status == 1
    assert list(tmp_path.iterdir()) == []
    assert message in done.err


def test_fetch_is_bounded_and_asks_only_for_what_exists(hitran):
    with pytest.raises(InputError, match="narrower range"):
        fetch_lines("CO", (2000, 2100), hitran.url, max_bytes=1000)
    with pytest.raises(InputError, match="no line list of WF6"):
        fetch_lines("WF6", (600, 800), hitran.url)
    assert len(hitran.asked) == 1
