"""Sites and stations for the acquirer's tests."""

import time
from datetime import UTC, datetime, timedelta
from itertools import pairwise

import numpy as np
import tomli_w

from fabtir.formats import Document, jcamp
from fabtir.messages.dead import DeadLetter
from fabtir.runtime.clock import VirtualClock
from fabtir.site import load_site
from fabtir.spectroscopy.data import Spectrum
from fabtir_acquirer.outbox import Direct
from fabtir_acquirer.station import Station
from tests.formats import samples

START = datetime(2026, 3, 2, 8, tzinfo=UTC)

DUCTING = {
    "method": [{"id": "m", "file": "method.toml"}],
    "stack": [{"id": "roof"}],
    "abatement": [{"id": "burner", "stack": "roof"}],
    "tool": [{"id": "etch", "abatement": "burner"}, {"id": "cvd", "stack": "roof"}],
    "point": [
        {"id": "etch-out", "tool": "etch", "flow": {"slm": 50}},
        {"id": "cvd-out", "tool": "cvd", "flow": {"slm": 80, "standard_temperature_k": 293.15}},
        {"id": "burner-in", "abatement": "burner", "side": "inlet"},
        {"id": "burner-out", "abatement": "burner", "side": "outlet"},
        {"id": "roof", "stack": "roof"},
    ],
}
# One cell volume passes in exactly a second.
CELL = {"path_m": 0.01, "volume_l": 0.1}
SIMULATOR = {"kind": "simulator", "range_per_cm": [600, 1700]}


def instrument(driver=SIMULATOR, **keys):
    simulated = {"cell": [CELL], "sample_flow_slm": 6} if driver.get("kind") == "simulator" else {}
    return {
        "id": "ftir",
        "method": "m",
        "points": ["etch-out"],
        "driver": driver,
        **simulated,
        **keys,
    }


def write_site(folder, *instruments, **keys):
    path = folder / "site.toml"
    path.write_text(tomli_w.dumps({**keys, **DUCTING, "instrument": list(instruments)}))
    return load_site(path)


class Rig:
    """A station whose messages are gathered in `sent`.

    `restart` keeps only what it had asked to remember.
    """

    def __init__(self, site, clock=None, number=0):
        self.site = site
        self.clock = clock or VirtualClock(START)
        self.sent = []
        self.instrument = site.instruments[number]
        self.outbox = Direct(self._send)
        self.restart()

    @classmethod
    def of(cls, folder, driver=SIMULATOR, clock=None, **keys):
        return cls(write_site(folder, instrument(driver, **keys)), clock)

    def restart(self):
        self.station = Station(self.site, self.instrument, self.clock, self.outbox)

    async def _send(self, message):
        self.sent.append(message)

    async def run(self, seconds):
        """What is sent in this much simulated time."""
        first = len(self.sent)
        await self.station.run_until(self.clock.now() + timedelta(seconds=seconds))
        return self.sent[first:]

    async def ask(self, kind, **fields):
        return await self.station.handle(kind(instrument=self.instrument.id, **fields))

    @property
    def samples(self):
        return having(self.sent, "sample")

    @property
    def dead(self):
        return [message for message in self.sent if isinstance(message, DeadLetter)]


def having(messages, purpose):
    return [message for message in messages if getattr(message, "purpose", None) == purpose]


async def until(rig, probe, timeout_s=30):
    """Step a station that waits on real files or sockets, until `probe` holds."""
    deadline = time.monotonic() + timeout_s
    while not probe():
        assert time.monotonic() < deadline, rig.station.heartbeat()
        await rig.station.step()


async def for_a_while(rig, seconds=0.15):
    """Long enough in real time for a file to settle, if there were one to take."""
    deadline = time.monotonic() + seconds
    await until(rig, lambda: time.monotonic() > deadline)


def assert_no_overlap(scans):
    for earlier, later in pairwise(sorted(scans, key=lambda scan: scan.start)):
        assert earlier.end <= later.start


def spectrum_file(number, at=None, quantity="absorbance"):
    """A JCAMP-DX file whose every value is about `number`."""
    spectrum = Spectrum(samples.X, number + samples.Y / 10, quantity)
    return jcamp.write({"scan": spectrum}, Document("test", acquired_at=at))


def opus_file(number, background=None):
    """An interferogram whose mean is about `number`. With `None`, there is only a background."""
    levels = {"igsm": number, "igrf": background}
    blocks = [
        samples.opus_data(kind, samples.BURST + level)
        for kind, level in levels.items()
        if level is not None
    ]
    return samples.opus([block for pair in blocks for block in pair])


def number_of(scan):
    """The number that `spectrum_file` or `opus_file` was given for this scan's file."""
    measurement = scan.measurement()
    values = measurement.samples if scan.content == "interferogram" else measurement.values
    return round(float(np.median(values)))
