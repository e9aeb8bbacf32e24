"""Fetches the scans of a run from the gateway's archive."""

import contextlib
from typing import NamedTuple

from fabtir.analysis.characterize import MAX_SCANS
from fabtir.bus import Bus, ask
from fabtir.errors import InputError
from fabtir.messages.scans import GetArchivedScan, PickArchivedSamples, Scan
from fabtir.messages.traits import CharacterizationRun

_TIMEOUT_S = 60  # the choice reads a row for each of the instrument's archived scans


class Evidence(NamedTuple):
    """Samples in order of time, and the backgrounds that they name."""

    samples: list[Scan]
    backgrounds: list[Scan]
    compact_ids: tuple[str, ...]  # of the samples that were restored from the compact form


async def fetch(bus: Bus, run: CharacterizationRun, *, with_backgrounds: bool) -> Evidence:
    """Samples from all over the run's period. One that has lost its background is left out."""
    choice = PickArchivedSamples(
        of_instrument=run.instrument, start=run.start, end=run.end, count=MAX_SCANS
    )
    picked = await ask(bus, choice, _TIMEOUT_S)
    samples = list((await _fetch_all(bus, run.instrument, set(picked.scan_ids))).values())
    samples.sort(key=lambda scan: scan.start)
    if not with_backgrounds:
        return Evidence(samples, [], picked.compact_ids)
    named = {scan.background_id for scan in samples if scan.background_id}
    backgrounds = await _fetch_all(bus, run.instrument, named)
    whole = [scan for scan in samples if scan.background_id in (None, *backgrounds)]
    return Evidence(whole, list(backgrounds.values()), picked.compact_ids)


async def _fetch_all(bus: Bus, instrument: str, scan_ids: set[str]) -> dict[str, Scan]:
    """Those that the archive still has. One at a time, so that live scans' backgrounds get by."""
    scans = {}
    for scan_id in scan_ids:
        with contextlib.suppress(InputError):
            request = GetArchivedScan(of_instrument=instrument, scan_id=scan_id)
            scans[scan_id] = await ask(bus, request)
    return scans
