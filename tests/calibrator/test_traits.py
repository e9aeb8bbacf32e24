"""Characterizing on a running site, from the simulator to the readings of the new version."""

import asyncio
import json
import shlex
from datetime import timedelta

import pytest
from sqlalchemy import exc, text

from fabtir.messages.methods import GetCatalog
from fabtir.messages.traits import InstrumentTrait
from fabtir_acquirer.outbox import Direct
from fabtir_acquirer.station import Station
from fabtir_calibrator.library import drafts
from fabtir_calibrator.storage import versions
from fabtir_calibrator.traits import novelty
from fabtir_cli.main import main
from tests.calibrator.rig import ON_DEMAND, patiently, start_rig
from tests.deploy.reader import expand, panel_sql, reader
from tests.gateway.support import ADMIN_KEY

# The work runs at a low priority, and so waits for everything else on a busy machine.

METHOD = """
name = "etch"
analysis = { regions = [[1000, 1350]] }
gas = [{ name = "CF4" }, { name = "CHF3" }, { name = "C2F6" }, { name = "SiF4" }, { name = "COF2" }]
"""
# Two instruments share a method. Only the first has stray light.
INSTRUMENT = """
[[instrument]]
id = "{0}"
method = "etch"
points = ["{0}-duct"]
driver.kind = "simulator"
driver.recipes = {{ other = "oxide-etch" }}
driver.sweep_s = 20
driver.max_opd_cm = 1
driver.range_per_cm = [800, 1550]
driver.fault = [{1}]
cell = [{{ path_m = 0.5, volume_l = 1e-4, temperature_k = 298.15, pressure_kpa = 101.325 }}]
"""
SITE = """
method = [{ id = "etch", file = "small.toml" }]
tool = [{ id = "etcher" }, { id = "other" }]
point = [
    { id = "ftir-duct", tool = "etcher", flow = { slm = 50 } },
    { id = "sound-duct", tool = "other", flow = { slm = 50 } },
]
archive.share = 1
"""
SITE += INSTRUMENT.format("ftir", '{ kind = "stray-light", size = 0.03 }')
SITE += INSTRUMENT.format("sound", "")


@pytest.fixture
def settings(settings):
    (settings.site.parent / "small.toml").write_text(METHOD)
    return settings


async def sample(rig, station, count):
    """Take this many samples, and give the last one's reading once all are in the archive."""
    point = f"{station.heartbeat().instrument}-duct"
    start = rig.clock.now()

    async def archived():
        async with rig.calibrator.transaction() as db:
            query = "SELECT count(*) FROM gateway.archive WHERE point = :point AND start_at >= :at"
            return await db.scalar(
                text(f"{query} AND kind = 'sample'"), {"point": point, "at": start}
            )

    taken = 0
    while taken < count:
        await station.step()
        taken += station.heartbeat().state == "sampling"

    async def stored():
        period = {"start": start, "end": rig.clock.now()}
        readings = await rig.items("readings", point=point, purpose="sample", **period)
        return len(readings) == await archived() >= count - 1 and readings

    return await patiently(stored)


async def ended(rig, run_id):
    async def probe():
        runs = await rig.items("characterizations")
        return [run for run in runs if run["id"] == run_id and run["outcome"] != "pending"]

    (run,) = await patiently(probe)
    return run


def second_station(rig):
    site = rig.calibrator.site
    return Station(site, site.instruments[1], rig.clock, Direct(rig.api.gateway.bus.publish))


async def test_what_one_instrument_shows_is_drafted_and_serves_it_alone(
    settings, database_url, capsys
):
    async def fabtir(line, status=0):
        words = [*shlex.split(line), "--url", rig.api.url, "--key", ADMIN_KEY]
        exit_status = await asyncio.to_thread(main, words)
        out, err = capsys.readouterr()
        assert exit_status == status, out + err
        return json.loads(out) if "--format json" in line else out + err

    async with start_rig(settings, site=SITE) as rig, reader(database_url) as grafana:
        sound = second_station(rig)
        (before,) = await rig.items("methods")
        shared = before["active_version"]

        refusal = await fabtir("method characterize ftir", status=1)
        assert "too few scans of this period: it has 0 samples, and 6 are needed" in refusal
        assert "no instrument 'ftri'" in await fabtir("method characterize ftri", status=1)

        await sample(rig, rig.station, 10)
        run = await fabtir("method characterize ftir --format json")
        draft = run["draft_version"]
        (offset,) = [trait for trait in run["traits"] if trait["learnt"]]
        assert (run["outcome"], run["base_version"], run["simulated"]) == ("drafted", shared, True)
        assert offset["name"] == "zero_offset"
        assert offset["value"] == pytest.approx(0.03, abs=max(4 * offset["sigma"], 3e-4))

        (method,) = await rig.items("methods")
        assert [one["instrument"] for one in method["versions"]] == [None, "ftir"]
        assert method["activations"] == before["activations"]
        assert " ± " in await fabtir("method traits ftir")

        period = rig.clock.now() - timedelta(days=1), rig.clock.now()
        sql = expand(panel_sql("quality", "Zero offset"), {"instrument": ["ftir"]}, *period)
        rows = await grafana.fetch(sql)
        assert [row["found"] for row in rows] == pytest.approx([0.03], rel=0.05)
        for title in ("Non-linearity", "Field of view", "Steady stretch"):
            sql = expand(panel_sql("quality", title), {"instrument": ["ftir"]}, *period)
            assert len(await grafana.fetch(sql)) == 1, title

        await fabtir(f"method validate etch {draft}")
        assert "active for ftir" in await fabtir(f"method activate etch {draft} --reason stray")

        async def version_of(station):
            return (await sample(rig, station, 2))[-1]["method_version"]

        async def takes_it_up():
            return await version_of(rig.station) == draft

        await patiently(takes_it_up)
        assert await version_of(sound) == shared

        order = {"method": "etch", "start": period[0], "end": period[1], "reason": "stray light"}
        await rig.post("reprocessings", 409, **order)
        await rig.post("reprocessings", 409, **order, version=draft)
        await rig.post("reprocessings", 409, **order, version=draft, instrument="sound")
        assert (await rig.post("reprocessings", **order, instrument="ftir"))["version"] == draft

        with pytest.raises(exc.DBAPIError, match="is a record"):
            async with rig.calibrator.transaction() as db:
                await db.execute(text("UPDATE calibrator.characterization SET scans = 0"))


async def test_the_schedule_drafts_only_what_is_new(settings):
    daily = ON_DEMAND.replace("characterize.every_h = 0\n", "")
    async with start_rig(settings, daily, SITE) as rig:
        await sample(rig, rig.station, 10)
        await sample(rig, second_station(rig), 6)
        assert not await rig.items("characterizations")
        await rig.skip(3600)
        first = await ended(rig, 1)
        assert (first["outcome"], first["actor"]) == ("drafted", "schedule")
        assert (await ended(rig, 2))["outcome"] == "unchanged"

        await sample(rig, rig.station, 3)
        await rig.post("characterizations", instrument="ftir")
        again = await ended(rig, 3)
        assert again["scans"] > first["scans"]
        assert (again["outcome"], again["draft_version"]) == ("waiting", first["draft_version"])
        (method,) = await rig.items("methods")
        assert len(method["versions"]) == 2


async def test_rollbacks_undo_own_and_shared_versions_in_turn(settings):
    async with start_rig(settings, site=SITE) as rig:

        async def activate(name, instrument=None):
            toml = METHOD.replace('"etch"', f'"{name}"').encode()
            method = await drafts.build(rig.calibrator, toml, name, {})
            async with rig.calibrator.change() as db:
                await drafts.store(rig.calibrator, db, "etch", method, "test", instrument)
            await rig.post(
                "methods/etch/activations", version=method.version, force=True, reason="r"
            )
            return method.version

        async def in_use():
            catalog = await versions.get_catalog(rig.calibrator, GetCatalog())
            return [catalog.version_at("etch", rig.clock.now(), id_) for id_ in ("ftir", "sound")]

        first, _ = await in_use()
        own = await activate("own", "ftir")
        other = await activate("other", "sound")
        newer = await activate("newer", "ftir")
        assert await in_use() == [newer, other]
        shared = await activate("shared")
        assert await in_use() == [shared, shared]
        (entry, *_) = await rig.items("audit-log", action="method.activate")
        assert "in place of the own versions of ftir, sound" in entry["detail"]
        for expected in ([newer, other], [own, other], [own, first], [first, first]):
            await rig.post("methods/etch/rollback", reason="r")
            assert await in_use() == expected
        await rig.post("methods/etch/rollback", 409, reason="r")

        now = rig.clock.now()
        await rig.post("characterizations", 422, instrument="ftir", start=now, end=now)


def trait(name, value, sigma, learnt=True, at_per_cm=None):
    fields = {"stated": 0, "note": "", "learnt": learnt, "at_per_cm": at_per_cm}
    return InstrumentTrait(name=name, value=value, sigma=sigma, **fields)


@pytest.mark.parametrize(
    ("found", "is_covered"),
    [
        (trait("stretch_ppm", 108, 0.5), True),
        (trait("stretch_ppm", 130, 0.5), False),
        (trait("stretch_ppm", 130, 10), True),
        (trait("stretch_ppm", 0, 0.5, learnt=False), False),
        (trait("stretch_ppm", None, None, learnt=False), True),
        (trait("field_of_view_mrad", 20, 1), False),
        (trait("field_of_view_mrad", 2, 1, learnt=False), True),
        (trait("zero_offset", 0.06, 1e-4, at_per_cm=1250), True),
        (trait("zero_offset", 0.1, 1e-4, at_per_cm=1250), False),
    ],
)
def test_a_waiting_draft_covers_what_agrees_with_it(found, is_covered):
    drafted = [trait("stretch_ppm", 100, 0.5), trait("zero_offset", 0.1, 1e-4, at_per_cm=1000)]
    settings = {"stretch_ppm": 100, "zero_offset": [[1000, 0.1], [1500, 0.02]]}
    assert novelty.is_covered([found], drafted, settings) == is_covered
