"""The scans of a fault run.

Each goes to an instrument that suffers the faults, and later to a twin that does not.
"""

import asyncio
import contextlib
from datetime import UTC, datetime, timedelta

import nats.errors

from fabtir.bus import Bus
from fabtir.errors import UnavailableError
from fabtir.formats import Document, jcamp
from fabtir.runtime.clock import VirtualClock
from fabtir.site import load_site
from fabtir_acquirer.outbox import Direct
from fabtir_acquirer.station import Station
from tests.faults.rigs import settings_of

START = datetime(2026, 3, 1, tzinfo=UTC)
SCAN_S = 7  # so that scans straddle minutes and hours

_METHOD = """
name = "m"
instrument.sample_spacing_cm = 6.3299151791366e-05
instrument.max_opd_cm = 0.125
instrument.apodization = "norton-beer-medium"
cell = { path_m = 0.01, temperature_k = 298.15, pressure_kpa = 101.325 }
analysis = { regions = [[1080, 1420]] }
gas = [{ name = "CF4" }, { name = "CHF3" }, { name = "C2F6" }, { name = "COF2" }]
"""
_PLACE = """
[[tool]]
id = "{id}"
[[point]]
id = "{id}"
tool = "{id}"
flow = {{ slm = 50 }}
[[instrument]]
id = "{id}"
method = "m"
points = ["{id}"]
cell = [{{ path_m = 0.01, volume_l = 0.02 }}]
driver = {{ {driver} }}
"""
_FOLDER = (
    'kind = "folder", path = "{id}", background = "background.jdx", '
    "settle_s = 0.1, poll_s = {poll_s}, interval_s = 7"
)


class Traffic:
    """Files go through a real acquirer, as each of `watched`; messages straight to NATS."""

    def __init__(self, folder, watched=("files",), poll_s=0.1):
        self._folder, self.watched = folder, watched
        self.scans = []
        (folder / "m.toml").write_text(_METHOD)
        head = 'method = [{ id = "m", file = "m.toml" }]\n'
        places = (*watched, "files-twin", "messages", "messages-twin")
        for place in places:
            (folder / place).mkdir()
        entries = (_PLACE.format(id=p, driver=_FOLDER.format(id=p, poll_s=poll_s)) for p in places)
        (folder / "site.toml").write_text(head + "".join(entries))
        driver = f'kind = "simulator", max_opd_cm = 0.125, sweep_s = {SCAN_S}'
        (folder / "source.toml").write_text(head + _PLACE.format(id="source", driver=driver))
        source = load_site(folder / "source.toml")
        self._station = Station(
            source, source.instruments[0], VirtualClock(START), Direct(self._keep)
        )

    async def _keep(self, scan):
        if scan.purpose == "background":
            self.background = scan
            self._write(scan, self._folder / "background.jdx")
        elif scan.purpose == "sample":
            self.scans.append(scan)

    async def next_scan(self):
        count = len(self.scans)
        while len(self.scans) == count:
            await self._station.step()
        return self.scans[-1]

    def drop(self, scan, instrument):
        self._write(scan, self._folder / instrument / f"{scan.scan_id}.jdx")

    def drop_raw(self, name, size):
        with (self._folder / "files" / name).open("wb") as file:
            file.write(b"\xff not a spectrum")
            file.truncate(size)

    def _write(self, scan, path):
        """In one step: on a busy machine, a file could be left half written for too long."""
        draft = self._folder / "draft"
        draft.write_bytes(
            jcamp.write({"scan": scan.measurement()}, Document("scan", acquired_at=scan.end))
        )
        draft.replace(path)


def of(instrument, scan, *, later=timedelta(0), **changes):
    place = {"instrument": instrument, "point": scan.point and instrument}
    return scan.model_copy(
        update=place | {"start": scan.start + later, "end": scan.end + later} | changes
    )


class Sender:
    """Sends until NATS has it, as an acquirer would, and follows NATS to a new port."""

    def __init__(self, rig):
        self._rig, self._bus = rig, None
        self._open = contextlib.AsyncExitStack()

    async def aclose(self):
        await self._open.aclose()

    async def send(self, message):
        await self.persist(lambda bus: bus.publish(message))

    async def send_raw(self, subject, data):
        """With no id, so that NATS cannot drop it as a repeat."""
        await self.persist(lambda bus: bus.jetstream.publish(subject, data))

    async def persist(self, action):
        for _ in range(1500):
            with contextlib.suppress(UnavailableError, OSError, nats.errors.Error):
                return await action(await self._current())
            await asyncio.sleep(0.2)
        raise AssertionError("NATS did not come back")

    async def _current(self):
        if (
            self._bus is None
            or self._bus.settings.nats_url != self._rig.environment["FABTIR_NATS_URL"]
        ):
            self._bus = await self._open.enter_async_context(Bus(settings_of(self._rig), "faults"))
        return self._bus
