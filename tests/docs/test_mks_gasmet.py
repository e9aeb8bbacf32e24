"""docs/mks-gasmet.md, from each vendor's folder to a total."""

import json
import tomllib
from datetime import datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from pytest import approx

import fabtir
from tests.acquirer import vendor_files
from tests.acquirer.rig import Rig
from tests.docs.pages import DOCS, examples, spans
from tests.docs.reader import Reader
from tests.formats import samples
from tests.formats.test_mks import AXIS, FIRST, band
from tests.stack.process import until

PAGE = "mks-gasmet.md"
START = datetime(2025, 3, 13, 8, tzinfo=ZoneInfo("Asia/Taipei"))
PERIOD_S = 20
PPM = [0.2, 1.0, 0.6, 0.2, 0.4]
KG_PER_PPM_S = 0.0118 / 3600  # as the page says


def write_folders():
    for folder in ("calibrations", "mks", "gasmet"):
        Path(folder).mkdir()
    calibration = samples.mks_lab(band(AXIS), FIRST, samples.MKS_STEP, (191, 0.98, 2 * 5.11))
    Path("calibrations/CF4 (2ppm, 5.11m, 191C).lab").write_bytes(calibration)

    Path("source.toml").write_text(examples(PAGE, "toml")[1])
    gasmet = fabtir.Analyzer(fabtir.load_method("source.toml"))
    cell = fabtir.Cell(9.8, 305.15, 97.7)  # as `samples.gasmet` states
    noise = np.random.default_rng(0)
    for number, ppm in enumerate(PPM):
        time = START + timedelta(seconds=PERIOD_S * number)
        absorbance = band(AXIS) * ppm / 2 + noise.normal(0, 1e-4, AXIS.size)
        data = vendor_files.lab(absorbance, time, FIRST, samples.MKS_STEP)
        Path(f"mks/run_{number:04}.lab").write_bytes(data)
        scan = gasmet.synthesize({"CF4": ppm}, cell=cell, noise_rms=1e-4, seed=number)
        lit = scan.wavenumber_per_cm > 600
        data = vendor_files.spe(-np.log10(scan.values[lit]), time, scan.wavenumber_per_cm[lit])
        Path(f"gasmet/Sample_{number:05}.spe").write_bytes(data)


def test_each_vendors_folder_gives_its_true_total(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_folders()
    with Reader() as reader:

        def every_file_is_read():
            until(lambda: len(reader.stack.get("readings")["items"]) == 2 * len(PPM))

        reader.follow("mks-gasmet.md", before={"fabtir status": every_file_is_read})
        asked = next(line for line in reader.said if line.startswith("fabtir emissions"))
        rows = json.loads(reader.type(f"{asked} --format json"))["rows"]

    true_kg = KG_PER_PPM_S * PERIOD_S * sum(PPM)
    assert {row["point"]: row["mass_kg"] for row in rows} == {
        "stack": approx(true_kg, rel=0.01),
        "annex": approx(true_kg, rel=0.01),
    }


@pytest.mark.parametrize(
    ("name", "header", "row"),
    [
        (
            "mks/run.prn",
            "Spectrum\tDate\tTime\tCF4 (500) 191C\tTemp (C)\tPressure (Atm)",
            "N/A\t3/13/2025\t08:00:0{0}.000\t{0}\t191\t0.98",
        ),
        (
            "gasmet/Results.txt",
            "Line\tDate\tTime\tFreon 14 CF4\tUnit\tCompensation\tResidual\tStatus",
            "0\t2025-03-13\t08:00:0{0}\t{0}\tppm\twet\t0.001\tOK",
        ),
    ],
)
async def test_each_vendors_table_is_followed(tmp_path, name, header, row):
    table = tmp_path / name
    table.parent.mkdir()
    table.write_text("\n".join([header, *(row.format(ppm) for ppm in (1, 2, 3)), ""]))
    lines = (span for span in spans(DOCS / PAGE) if span.startswith("driver = "))
    (line,) = (line for line in lines if table.suffix in line)
    results = await Rig.of(tmp_path, tomllib.loads(line)["driver"]).run(3)
    assert [result.gases["CF4"].ppm for result in results] == [1, 2, 3]
