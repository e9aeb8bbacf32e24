"""One known emission, in files of many forms: each gives the true amount or names the cause."""

import random
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from fabtir.formats import Document, jcamp
from fabtir.runtime.clock import VirtualClock
from fabtir.spectroscopy.data import Spectrum
from tests.acquirer.rig import Rig, assert_no_overlap, instrument, until, write_site
from tests.acquirer.vendor_files import csv, lab, level_of, save, spc, spe, values
from tests.formats import samples

PERIOD_S = 10
# It is in step with the minute, which is the worst case for stamps without seconds.
PULSE = [0, 0, 1.8, 0.9, 0.1, 0]
LEVELS = [level + number / 1e4 for number, level in enumerate(PULSE * 6)]
# Where the PC stands, and when the run starts: over midnight, or over the end of summer time.
PLACES = [
    ("UTC", datetime(2025, 3, 13, 8, tzinfo=UTC)),
    ("Asia/Taipei", datetime(2025, 12, 31, 15, 57, tzinfo=UTC)),
    ("Asia/Kolkata", datetime(2025, 6, 1, 3, tzinfo=UTC)),
    ("Europe/Berlin", datetime(2025, 10, 26, 0, 57, tzinfo=UTC)),
]
NAMES = ["run_{number:03}", "Stack 2_{number:05}", "{local:%Y%m%d_%H%M%S}_{number}"]


def as_jcamp(level, local):
    spectrum = Spectrum(samples.X, values(level).astype(float), "absorbance")
    return jcamp.write({"scan": spectrum}, Document("test", acquired_at=local.replace(tzinfo=None)))


WRITERS = {
    "jdx": as_jcamp,
    "spe": lambda level, local: spe(values(level), local),
    "lab": lambda level, local: lab(values(level), local),
    "spc": lambda level, local: spc([level], local),
    "csv": lambda level, _: csv(level),
}


@dataclass
class Form:
    """One way in which the files come to be in the folder."""

    kind: str
    name: str
    zone: str
    start: datetime
    keeps_modified: bool
    site_zone: str
    history: str
    keys: dict

    @property
    def times(self):
        return [self.start + timedelta(seconds=PERIOD_S * n) for n in range(len(LEVELS))]

    @property
    def now(self):
        return self.times[-1] + timedelta(seconds=20)

    @property
    def cause(self):
        """What the heartbeat must name, if the files cannot be counted."""
        is_timeless = self.kind == "csv" and not self.keeps_modified
        if is_timeless and "local" not in self.name:
            return "the only time is that of a copy"
        is_local = is_timeless or self.kind in ("jdx", "spe", "spc", "series")
        return "timezone" if is_local and self.site_zone != self.zone else None


def choose_form(chance):
    zone, start = chance.choice(PLACES)
    may_be_left_out = zone.startswith("Asia") and chance.random() < 0.4
    return Form(
        kind=chance.choice([*WRITERS, "series"]),
        # In the hour that comes twice, only a counter tells the order of files that were copied.
        name=chance.choice(NAMES[:2] if zone == "Europe/Berlin" else NAMES),
        zone=zone,
        start=start,
        keeps_modified=chance.random() < 0.5,
        site_zone="UTC" if may_be_left_out else zone,
        history=chance.choice(["once", "copied again", "rewritten"]),
        keys=chance.choice([{}, {"interval_s": PERIOD_S}]),
    )


def write(folder, form, levels, prefix="", *, again=False):
    now = form.now + timedelta(seconds=again)
    local_times = [time.astimezone(ZoneInfo(form.zone)) for time in form.times]
    if form.kind == "series":
        offsets_s = [PERIOD_S * number for number in range(len(levels))]
        save(folder / f"{prefix}series.spc", spc(levels, local_times[0], offsets_s), now)
        return
    for number, (level, local) in enumerate(zip(levels, local_times, strict=True)):
        path = folder / f"{prefix}{form.name.format(number=number, local=local)}.{form.kind}"
        modified = local if form.keeps_modified and not again else now
        save(path, WRITERS[form.kind](level, local), modified)


async def read_all(rig):
    await until(rig, lambda: rig.station.heartbeat().unread_files)
    await until(rig, lambda: not rig.station.heartbeat().unread_files)
    await rig.clock.sleep(120)  # for more files of the last minute
    await rig.station.step()


@pytest.mark.parametrize("seed", range(60))
async def test_each_form_gives_the_true_amount_or_names_the_cause(tmp_path, seed):
    form = choose_form(random.Random(seed))
    folder = tmp_path / "in"
    folder.mkdir()
    hints = {"quantity": "absorbance"}
    driver = {"kind": "folder", "path": "in", "settle_s": 0.01, "poll_s": 0.01, "hints": hints}
    site = write_site(tmp_path, instrument(driver | form.keys), timezone=form.site_zone)
    rig = Rig(site, VirtualClock(form.now))

    # A file that has no time but that of its writing is a new measurement when written again.
    has_own_time = form.kind != "csv" or not form.keeps_modified
    is_rewritten = form.history == "rewritten" and has_own_time and not form.cause
    write(folder, form, [level / 3 for level in LEVELS] if is_rewritten else LEVELS)
    await read_all(rig)
    if form.cause:
        assert form.cause in rig.station.heartbeat().clock_problem, form
        assert not rig.sent, form
        return
    if is_rewritten:
        write(folder, form, LEVELS, again=True)
        await read_all(rig)
    elif form.history == "copied again":
        rig.restart()
        write(folder, form, LEVELS, prefix="Copy of ")
        await read_all(rig)

    replaced = {scan.replaces for scan in rig.sent}
    current = [scan for scan in rig.sent if scan.scan_id not in replaced]
    assert [scan.purpose for scan in current] == ["sample"] * len(LEVELS), form
    assert_no_overlap(current)
    amount = sum(level_of(scan) * (scan.end - scan.start).total_seconds() for scan in current)
    assert amount == pytest.approx(PERIOD_S * np.sum(LEVELS), rel=1e-5), form
    for scan, time in zip(current, form.times, strict=True):
        assert scan.start <= time <= scan.end, form
