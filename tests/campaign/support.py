"""Folders and tables with known contents, and the command run in this process."""

import contextlib
import io
import json
from datetime import UTC, datetime, timedelta
from functools import cache
from pathlib import Path

import numpy as np

import fabtir
from fabtir.formats import Document, jcamp, spc
from fabtir.spectroscopy.data import Spectrum
from fabtir_cli.main import main

T0 = datetime(2025, 3, 3, 9, tzinfo=UTC)
METHOD = Path(__file__).with_name("cf4.toml")
G_PER_MOL = {"CF4": 88.005, "SF6": 146.05, "C2F6": 138.012, "NF3": 71.002}


def kg(ppm_s, gas="CF4", slm=50):
    """A mole fills 22.41396954 L at 0 °C and 1 atm."""
    return ppm_s * 1e-6 * slm / 60 / 22.41396954 * G_PER_MOL[gas] / 1000


def local(seconds):
    return f"{T0 + timedelta(seconds=seconds):%Y-%m-%d %H:%M:%S}"


def command(*words):
    """The status, and what was printed on stdout and on stderr."""
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        status = main([str(word) for word in words])
    return status, out.getvalue(), err.getvalue()


def campaign(*words):
    """The one JSON object, which has `error` just if the command failed."""
    status, out, _ = command("campaign", *words, "--format", "json")
    answer = json.loads(out)
    assert status == ("error" in answer)
    return answer


def of_folder(folder, *more):
    return campaign(METHOD, folder, "--flow-slm", 50, *more)


def of_file(folder, text):
    (folder / "campaign.toml").write_text(text)
    return campaign(folder / "campaign.toml")


def total(answer, gas="CF4"):
    return next(row for row in answer["totals"] if row["gas"] == gas)


def said(answer):
    return answer.get("error") or "\n".join(answer["notes"])


@cache
def _clean(ppm):
    return fabtir.Analyzer(fabtir.load_method(METHOD)).synthesize({"CF4": ppm})


def spectrum(ppm, seed):
    """A transmittance with noise of its own, cut to the method's region."""
    clean = _clean(ppm)
    near = abs(clean.wavenumber_per_cm - 1280) < 60
    noise = np.random.default_rng(seed).normal(0, 1e-4, near.sum())
    values = clean.values[near] + noise
    return Spectrum(clean.wavenumber_per_cm[near], values, "transmittance", clean.optics)


def write_scan(path, measurement, seconds):
    """A file that states the time `seconds` after T0, with no zone; or none, for None."""
    time = None if seconds is None else (T0 + timedelta(seconds=seconds)).replace(tzinfo=None)
    writer = spc if path.suffix == ".spc" else jcamp
    path.write_bytes(writer.write({"scan": measurement}, Document("test", acquired_at=time)))


def write_scans(folder, levels_ppm, start_s=0, first=0, suffix=".jdx", timed=True):
    """A scan every 10 s, the first of which begins at `start_s`. None leaves one out."""
    for index, ppm in enumerate(levels_ppm):
        if ppm is not None:
            seconds = start_s + 10 * (index + 1) if timed else None
            path = folder / f"scan_{first + index:04}{suffix}"
            write_scan(path, spectrum(ppm, first + index), seconds)


def write_table(path, start_s=0, **levels_ppm):
    """A vendor's table with a row every 10 s, and no line end after the last."""
    lines = ["Time," + ",".join(f"{gas} (ppm)" for gas in levels_ppm)]
    for index, row in enumerate(zip(*levels_ppm.values(), strict=True)):
        if row[0] is not None:
            lines.append(",".join([local(start_s + 10 * (index + 1)), *map(str, row)]))
    path.write_text("\n".join(lines))
