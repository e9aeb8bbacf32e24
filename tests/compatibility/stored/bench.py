"""Takes scans of known mixtures from the simulator, and writes them as JCAMP-DX and SPC files."""

import shutil
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

from fabtir import Analyzer, Cell, Document, NotFoundError, load_method, read
from fabtir.formats import jcamp
from tests.compatibility.stored.checks import judged, run_check
from tests.compatibility.stored.processes import Api, run, up
from tests.compatibility.stored.sets import INPUTS
from tests.stack.process import until

_METHOD = INPUTS / "methods" / "forward.toml"


def write_files(stored: Path, scratch: Path) -> None:
    """Fill `files` with scans, and `methods` with the references that method files name."""
    files = stored / "files"
    files.mkdir()
    scratch.mkdir()
    shutil.copy(INPUTS / "bench.toml", scratch / "site.toml")
    shutil.copy(_METHOD, scratch)
    with up(scratch) as api:
        until(lambda: api.items("readings"))
        _save_interferograms(api, scratch)
        for cylinder in ("sf6-low", "sf6-high"):
            _record_reference(api, cylinder, stored / "methods" / f"{cylinder}.jdx")
    shutil.copy(scratch / "mixture.jdx", files)
    run("convert", scratch / "saturated.jdx", files / "saturated.spc")
    run("convert", scratch / "background.jdx", files / "background.spc")
    (files / "spectrum.jdx").write_bytes(_spectrum())
    run("convert", files / "spectrum.jdx", files / "spectrum.spc")


def scan_file(api: Api, instrument: str, scan_id: str) -> bytes:
    """Fetch a scan as JCAMP-DX, once the archive has it."""

    def fetch() -> bytes:
        try:
            return api.download(f"scans/{instrument}/{scan_id}/file")
        except NotFoundError:
            return b""

    return until(fetch)


def _save_interferograms(api: Api, folder: Path) -> None:
    scans = run_check(api, "bench", "span")["scans"]
    for name in ("mixture", "saturated"):
        scan_id = next(scan["scan_id"] for scan in scans if name in scan["step"])
        (folder / f"{name}.jdx").write_bytes(scan_file(api, "bench", scan_id))
    background_id = api.get(f"scans/bench/{scan_id}")["background_id"]
    (folder / "background.jdx").write_bytes(scan_file(api, "bench", background_id))


def _record_reference(api: Api, cylinder: str, path: Path) -> None:
    """Record a cylinder, and save its band in a file whose header says how it was recorded."""
    started = api.post("references/recordings", instrument="bench", cylinder=cylinder, scans=2)
    recording = judged(api, started)
    assert recording["verdict"] == "pass", recording["summary"]
    route = f"references/{recording['reference_id']}"
    facts = api.get(route)
    path.write_bytes(api.download(f"{route}/file"))
    document = read(path)
    cell = Cell(facts["path_m"], facts["temperature_k"], facts["pressure_kpa"])
    header = {"$CONCENTRATION": f"{facts['concentration_ppm']} ppm", "ORIGIN": "fabtir's simulator"}
    source = replace(document, cell=cell, metadata=header)
    path.write_bytes(jcamp.write({"SF6": _cut(document.spectrum, 850, 1050)}, source))


def _spectrum() -> bytes:
    """Model a transmittance spectrum, in a cell that is not the methods' own."""
    cell = Cell(path_m=0.8, temperature_k=310.0, pressure_kpa=98.0)
    ppm = {"CF4": 5, "C2F6": 25, "SF6": 2.5, "H2O": 12000}
    whole = Analyzer(load_method(_METHOD)).synthesize(ppm, cell, noise_rms=2e-4)
    source = Document("simulated", cell=cell, acquired_at=datetime(2025, 3, 3, 7, tzinfo=UTC))
    return jcamp.write({"simulated mixture": _cut(whole, 800, 1500)}, source)


def _cut(spectrum, low_per_cm: float, high_per_cm: float):
    axis = spectrum.wavenumber_per_cm
    wanted = (low_per_cm < axis) & (axis < high_per_cm)
    return replace(spectrum, wavenumber_per_cm=axis[wanted], values=spectrum.values[wanted])
