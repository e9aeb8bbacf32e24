"""A folder of many small files, from the disk to the database, beside an instrument that is live.

Run from the project's root:
    python -m benchmarks.files [--files 2000 20000]
Each size gets a new embedded stack. The files are SPC, of about 200 points and one gas, 10 s apart.
They have no seconds, and their modification times are those of a copy.
"""

import argparse
import asyncio
import struct
import tempfile
import time
from datetime import UTC, datetime, timedelta
from pathlib import Path

from benchmarks import backlog

# isort: split

import numpy as np

import fabtir
from fabtir.formats import jcamp, spc

STAGES = ("acquirer", "nats", "analyzer", "gateway", "postgres")
PERIOD_S = 10
SPC_TIME_AT = 32  # the header's date and time
DRIVER = 'kind = "folder", path = "many"'
LIVE_DRIVER = 'kind = "folder", path = "live", settle_s = 0.1, poll_s = 0.1, interval_s = 1'


class Source:
    """Spectra of 500 ppm of CF4, each with its own noise."""

    def __init__(self, method):
        scan = fabtir.Analyzer(fabtir.load_method(method)).synthesize({"CF4": 500})
        kept = np.abs(scan.wavenumber_per_cm - 1280) < 50
        self._axis = scan.wavenumber_per_cm[kept]
        self._absorbance = -np.log10(scan.values[kept])
        self._random = np.random.default_rng(0)

    def spectrum(self):
        noise = self._random.normal(0, 2e-4, self._axis.size)
        return fabtir.Spectrum(self._axis, self._absorbance + noise, "absorbance")


def write_inputs(folder, files):
    backlog.write_site(folder, DRIVER, LIVE_DRIVER)
    for name in ("many", "ready", "live"):
        (folder / name).mkdir()
    source = Source(folder / "m.toml")
    first = datetime(2025, 3, 13, tzinfo=UTC)
    for number in range(files):
        at = first + timedelta(seconds=PERIOD_S * number)
        data = bytearray(spc.write({"scan": source.spectrum()}, fabtir.Document("scan")))
        packed = at.year << 20 | at.month << 16 | at.day << 11 | at.hour << 6 | at.minute
        struct.pack_into("<I", data, SPC_TIME_AT, packed)
        (folder / "ready" / f"run_{number:06}.spc").write_bytes(data)
    return source


async def write_live(folder, source):
    while True:
        await asyncio.sleep(1.01 - time.time() % 1)
        now = datetime.now(UTC)
        data = jcamp.write({"scan": source.spectrum()}, fabtir.Document("scan", acquired_at=now))
        (folder / f"{now:%H%M%S}.jdx").write_bytes(data)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--files", type=int, nargs="+", default=[2000, 20_000])
    for files in parser.parse_args().files:
        with tempfile.TemporaryDirectory(prefix="fabtir-files-") as scratch:
            folder = Path(scratch)
            live = write_live(folder / "live", write_inputs(folder, files))
            asyncio.run(backlog.run(folder, live, "many", files, PERIOD_S, STAGES))


if __name__ == "__main__":
    main()
