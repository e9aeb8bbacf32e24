"""Files and rows that a real acquirer takes again after a withdrawal."""

import contextlib
import shutil
from datetime import UTC, datetime, timedelta

import pytest

from fabtir.bus import serve
from fabtir.messages.instrument import SetWithdrawals
from fabtir.messages.results import GasReading, Result
from fabtir.runtime.clock import SystemClock
from fabtir.site import load_site
from tests.acquirer.rig import Rig, for_a_while, spectrum_file, until
from tests.acquirer.test_table_times import table
from tests.acquirer.vendor_files import csv, level_of, save
from tests.gateway.support import at, ppm_s, start_gateway
from tests.gateway.test_corrections import DAY, HOUR, correct, post, roof, undo
from tests.support import running

SITE = """
[[method]]
id = "pfc"
file = "method.toml"

[[stack]]
id = "roof"

[[point]]
id = "roof"
stack = "roof"
flow = {{ slm = 1000 }}

[[instrument]]
id = "ftir"
method = "pfc"
points = ["roof"]
driver = {{ {driver}, poll_s = 0.01, interval_s = 600 }}
"""


class Bench:
    """A station and a gateway. A spectrum's level stands in for its analysis, as ppm of CF4."""

    def __init__(self, api, rig):
        self.api = api
        self.rig = rig

    async def take(self, count):
        """Let the station find exactly so many measurements, and store them."""
        first = len(self.rig.sent)
        await until(self.rig, lambda: len(self.rig.sent) >= first + count)
        await for_a_while(self.rig)
        for _ in range(4):  # however busy the machine, enough to list, settle and read
            await self.rig.station.step()
        found = self.rig.sent[first:]
        assert len(found) == count
        if found:
            await self.api.store(*map(_analysed, found))
        return found

    async def measured(self, start=-400 * DAY, end=36500 * DAY):
        return ppm_s(await roof(self.api, start, end), "measured_kg")


def _analysed(scan):
    if isinstance(scan, Result):
        return scan
    gases = {"CF4": GasReading(ppm=round(level_of(scan)), sigma_ppm=0)}
    return Result(**scan.acquisition(), gases=gases, engine="forward", method="pfc")


@contextlib.asynccontextmanager
async def bench(settings, driver):
    async with start_gateway(settings, SITE.format(driver=driver)) as api:
        rig = Rig(load_site(settings.site), SystemClock())
        listening = serve(api.gateway.bus, SetWithdrawals, lambda order: rig.station.handle(order))
        async with running(listening):
            yield Bench(api, rig)


async def test_withdrawn_files_count_once_when_they_are_put_there_anew(settings):
    folder = settings.site.parent / "in"
    folder.mkdir()
    async with bench(settings, 'kind = "folder", path = "in", settle_s = 0.01') as site:
        for level in (1, 2):
            save(folder / f"{level}.dx", spectrum_file(level, at(600 * level)))
        await site.take(2)
        # Copied without its time, so that it stands for now.
        save(folder / "old.csv", csv(7))
        await site.take(1)
        now = datetime.now(UTC)
        of_now = await correct(site.api, "withdraw", now - timedelta(hours=1), now)
        of_march = await correct(site.api, "withdraw", 0, HOUR)
        site.rig.restart()
        await site.take(0)
        assert await site.measured() == 0

        (folder / "old.csv").unlink()
        save(folder / "old.csv", csv(7), modified=at(2 * HOUR))
        shutil.copy2(folder / "1.dx", folder / "copy.dx")
        await site.take(2)
        assert await site.measured(0, DAY) == pytest.approx(600 * (7 + 1))

        await post(site.api, "/2/retake", status=202, reason="the flow is mended")
        (second,) = await site.take(1)
        assert (second.start, second.end) == (at(600), at(1200))
        for withdrawal in (of_now, of_march):
            await undo(site.api, withdrawal)
        await site.take(0)
        assert await site.measured() == pytest.approx(600 * (7 + 1 + 2))


async def test_withdrawn_rows_stay_out_until_they_change_or_are_asked_for(settings):
    path = settings.site.parent / "table.csv"
    rows = [(at(600 * number), 10 * number) for number in range(1, 5)]
    save(path, table(rows))
    async with bench(settings, 'kind = "results", path = "table.csv"') as site:
        await site.take(4)
        withdrawal = await correct(site.api, "withdraw", 600, HOUR)
        assert "does not answer" not in " ".join(withdrawal["notes"])
        # One row is mended, and so the whole table is read again.
        save(path, table([rows[0], (at(1200), 25), *rows[2:]]))
        (mended,) = await site.take(1)
        assert mended.purpose == "sample"
        assert await site.measured() == pytest.approx(600 * (10 + 25))

        await post(site.api, "/1/retake", status=202)
        await site.take(2)
        site.rig.restart()
        await undo(site.api, withdrawal)
        await site.take(0)
        assert await site.measured() == pytest.approx(600 * (10 + 25 + 30 + 40))
        await post(site.api, "/1/retake", status=409)
