"""The analyzer service, with real NATS, a real calibrator and simulated scans."""

import contextlib
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from fabtir.bus import ask, consume, serve
from fabtir.errors import NotFoundError, UnavailableError
from fabtir.library import builtin_absorber
from fabtir.messages.analysis import Analyze
from fabtir.messages.dead import DeadLetter
from fabtir.messages.library import ImportReference, Upload
from fabtir.messages.results import Result
from fabtir.messages.scans import ArchivedScan, GetArchivedScan, Scan
from fabtir.runtime.clock import VirtualClock
from fabtir.site import load_site
from fabtir.spectroscopy.data import Grid, Interferogram
from fabtir_acquirer.outbox import Direct
from fabtir_acquirer.station import Station
from fabtir_analyzer import service as analyzer
from fabtir_calibrator import service as calibrator
from tests.support import eventually, running

START = datetime(2026, 3, 1, tzinfo=UTC)
SITE = """
method = [{ id = "m", file = "m.toml" }]
tool = [{ id = "t" }]
point = [{ id = "p", tool = "t" }]
archive = { share = 0 }

[[instrument]]
id = "i"
method = "m"
points = ["p"]
driver = { kind = "simulator", max_opd_cm = 0.25, recipes = { t = "idle" } }
cell = [{ path_m = 0.01, volume_l = 0.02 }]
"""
METHOD = """
name = "m"
cell = { temperature_k = 298.15, pressure_kpa = 101.325 }
analysis = { regions = [[850, 1420]] }
gas = [{ name = "CF4" }, { name = "SF6" }]
"""


async def simulate(settings, site_text):
    """Write this site file, and give the scans of its instrument's first half minute."""
    settings.site.write_text(site_text)
    site = load_site(settings.site)
    made = []

    async def keep(scan):
        made.append(scan)

    station = Station(site, site.instruments[0], VirtualClock(START), Direct(keep))
    await station.run_until(START + timedelta(seconds=30))
    return made


@pytest.fixture
async def scans(settings):
    """A background, and the samples that name it."""
    settings.site.with_name("m.toml").write_text(METHOD)
    made = await simulate(settings, SITE)
    background = next(scan for scan in made if scan.purpose == "background")
    samples = [scan for scan in made if scan.purpose == "sample"]
    return background, samples


def collect(bus, kind, into):
    """A job that puts each message of this kind in `into`, by its scan's id."""

    async def handle(messages):
        into.update({message.scan_id: message for message in messages})

    return consume(bus, kind, f"test-{kind.KIND}", handle)


async def redelivered(bus):
    with contextlib.suppress(Exception):
        return (await bus.jetstream.consumer_info("SCANS", "analyzer")).num_redelivered
    return 0


async def test_a_scan_waits_for_its_method_and_its_background(settings, bus, scans):
    background, samples = scans
    results = {}
    dead = {}
    archived = {}
    collectors = (
        collect(bus, Result, results),
        collect(bus, DeadLetter, dead),
        collect(bus, ArchivedScan, archived),
    )
    await bus.publish(samples[0])
    async with running(analyzer.run(settings), *collectors):
        await eventually(lambda: redelivered(bus))
        async with running(calibrator.run(settings)):
            await bus.publish(samples[1].model_copy(update={"background_id": "other"}))
            await bus.publish(background.model_copy(update={"scan_id": "other"}))
            await eventually(lambda: results)
            assert list(results) == [samples[1].scan_id]
            await bus.publish(background)
            await eventually(lambda: len(results) == len(archived) == 2)
    assert not dead
    assert set(archived) == {"other", background.scan_id}


async def test_a_background_that_nats_has_lost_comes_from_the_archive(settings, bus, scans):
    background, samples = scans
    results = {}

    async def archive(request):
        if request.scan_id != background.scan_id:
            raise NotFoundError("no such scan")
        return background

    await bus.publish(samples[0])
    services = (
        analyzer.run(settings),
        calibrator.run(settings),
        serve(bus, GetArchivedScan, archive),
    )
    async with running(*services, collect(bus, Result, results)):
        await eventually(lambda: results)
    assert results[samples[0].scan_id].background_id == background.scan_id


async def test_bad_scans_are_dead_letters_with_their_cause_and_hold_up_nothing(
    settings, bus, scans
):
    background, samples = scans
    good = samples[0].measurement()
    signal = good.samples
    middle = np.median(signal)
    swing = np.ptp(signal)
    spoiled = {
        "NaN": np.where(np.arange(signal.size) == 99, np.nan, signal),
        "empty": np.zeros_like(signal),
        "clipped": np.clip(signal, middle - swing / 20, middle + swing / 20),
        "does not fit its background": signal[: signal.size // 2],
    }
    await bus.publish(background)
    for number, values in enumerate(spoiled.values()):
        fields = samples[0].acquisition() | {"scan_id": f"bad{number}", "method": "m"}
        await bus.publish(Scan.of(Interferogram(values, good.optics), **fields))
    await bus.publish(samples[1])
    results = {}
    dead = {}
    services = analyzer.run(settings), calibrator.run(settings)
    async with running(*services, collect(bus, Result, results), collect(bus, DeadLetter, dead)):
        await eventually(lambda: len(dead) == len(spoiled) and samples[1].scan_id in results)
    for number, cause in enumerate(spoiled):
        assert cause in dead[f"bad{number}"].cause
    assert not results[samples[1].scan_id].flags


async def test_two_analyzers_share_the_scans_and_agree_with_a_request(settings, bus, scans):
    background, samples = scans
    results = {}

    async def fit():
        with contextlib.suppress(UnavailableError):
            return await ask(bus, Analyze.of(samples[3], background, curves=True))
        return None

    services = analyzer.run(settings), analyzer.run(settings), calibrator.run(settings)
    async with running(*services, collect(bus, Result, results)):
        for scan in (background, *reversed(samples)):
            await bus.publish(scan)
        await eventually(lambda: len(results) == len(samples))
        asked = await eventually(fit)
    assert asked.result == results[samples[3].scan_id]
    assert set(asked.curves.gases) == {"CF4", "SF6"}


def import_of_weaker(gas, strength):
    """A request to import the built-in cross-section of `gas`, times `strength`."""
    grid = Grid(900, 0.25, 2400)
    cross_section = builtin_absorber(gas).cross_section(grid, 298.15, 101.325) * strength
    rows = zip(grid.wavenumber_per_cm, cross_section, strict=True)
    text = "".join(f"{x} {y:.6e}\n" for x, y in rows)
    upload = Upload(name="weaker.txt", gas=gas, unit="cm2-per-molecule", temperature_k=298.15)
    return ImportReference(upload=upload, actor="test", payload=text.encode())


async def test_a_request_finds_the_missing_gas_among_imported_and_built_in_references(
    settings, bus, scans
):
    background, samples = scans
    faulty_site = SITE.replace('"idle" }', '"idle" }, fault = [{ kind = "unknown-gas" }]')
    with_unknown_gas = (await simulate(settings, faulty_site))[-1]

    async def search(scan):
        with contextlib.suppress(UnavailableError):
            return await ask(bus, Analyze.of(scan, background, identify=True), timeout_s=60)
        return None

    async with running(analyzer.run(settings), calibrator.run(settings)):
        clean = await eventually(lambda: search(samples[-1]))
        built_in = (await search(with_unknown_gas)).candidates[0]
        reply = await ask(bus, import_of_weaker("CH2F2", 0.9), timeout_s=60)
        assert reply.value.preferred
        imported = (await search(with_unknown_gas)).candidates[0]
    assert not any(candidate.probability >= 0.5 for candidate in clean.candidates)
    assert (built_in.gas, built_in.modelled) == ("CH2F2", True)
    assert (imported.gas, imported.modelled) == ("CH2F2", False)
    assert built_in.probability > 0.9
    assert imported.ppm == pytest.approx(built_in.ppm / 0.9, rel=0.02)
