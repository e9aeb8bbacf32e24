"""Separate services, each with its own copy of the site file, follow the accepted site."""

import asyncio
import contextlib

import pytest
import tomli_w

from fabtir.messages.instrument import Heartbeat
from fabtir.messages.scans import Scan
from fabtir.runtime.settings import Settings
from fabtir.site.fingerprints import fingerprints
from fabtir.site.in_force import SiteInForce, start_on_purpose
from fabtir.site.model import parse_site
from fabtir.site.sharing import completed, shareable
from fabtir_acquirer import service as acquirer
from fabtir_acquirer.simulator.manifold import Manifold
from tests.acquirer.rig import DUCTING, SIMULATOR, instrument
from tests.gateway.support import start_gateway
from tests.support import eventually, running

QUICK = {"cell": [{"path_m": 0.01, "volume_l": 0.001}], "heartbeat_every_s": 0.05}
DRIVER = SIMULATOR | {"sweep_s": 0.2, "max_opd_cm": 0.1}


def simulated(id_, point, **keys):
    return instrument(DRIVER, id=id_, points=[point], background_coadd=2, **QUICK | keys)


def site_text(*instruments, slm=50, secret="sesame", **keys):
    hook = {
        "id": "chat",
        "url": "http://127.0.0.1:9/",
        "secret": secret,
        "events": ["acknowledged"],
    }
    content = DUCTING | {"alarms": {"webhook": [hook]}, "instrument": list(instruments)} | keys
    return tomli_w.dumps(content).replace("slm = 50", f"slm = {slm}")


def on_own_machine(settings, folder, text):
    folder.mkdir()
    (folder / "site.toml").write_text(text)
    return Settings(**settings.model_dump() | {"site": folder / "site.toml", "data_dir": folder})


async def test_every_service_follows_and_no_secret_travels(settings, bus, tmp_path, monkeypatch):
    steady, changed = simulated("steady", "etch-out"), simulated("changed", "cvd-out")
    first = site_text(steady, changed, simulated("removed", "roof"))
    after = (steady, changed | {"dwell_s": 10}, simulated("added", "burner-out"))
    pc = on_own_machine(settings, tmp_path / "pc", first)
    second = on_own_machine(settings, tmp_path / "second", first)
    heard, scans, beats, routes = [], [], [], []
    set_route = Manifold.set_route

    async def note_route(self, route):
        routes.append((self._instrument.id, route))
        await set_route(self, route)

    monkeypatch.setattr(Manifold, "set_route", note_route)

    async def listen():
        async for raw in bus.subscribe("fabtir.>"):
            heard.append(raw.data)
            if raw.subject.startswith("fabtir.scan."):
                scans.append(Scan.decode(raw.data))
            elif raw.subject.startswith("fabtir.heartbeat."):
                beats.append(Heartbeat.decode(raw.data))

    def flows(id_):
        return [one.flow.slm for one in scans if (one.instrument, one.purpose) == (id_, "sample")]

    async def stands(*expected):
        services = (await api.get("site/standing"))["services"]
        found = [(one["service"], one["state"]) for one in services if one["state"] != "absent"]
        return sorted(found) == sorted(expected)

    async def post(text, status=200, **body):
        settings.site.write_text(text)
        response = await api.http.post("/api/v1/site/versions", json=body)
        assert response.status_code == status, response.text
        return response.json()

    taken = [("acquirer", "taken"), ("gateway", "taken"), ("gateway", "taken")]
    async with (
        start_gateway(settings, first) as api,
        start_gateway(second, None) as other,
        running(listen(), acquirer.run(pc)),
    ):
        await eventually(lambda: flows("steady") and flows("changed") and flows("removed"))
        await eventually(lambda: stands(*taken))
        routes.clear()

        mistaken = site_text(steady, changed | {"driver": DRIVER | {"swep_s": 1}})
        assert "did you mean 'sweep_s'" in (await post(mistaken, 422))["detail"]
        assert "no [[instrument]]" in (await post("", 422))["detail"]
        shown = await post(site_text(*after, slm=400), dry_run=True)
        await post(site_text(*after, slm=500), 409, token=shown["token"])
        assert routes == []

        await post(site_text(*after, slm=500))
        await eventually(lambda: stands(*taken))
        await eventually(lambda: flows("added") and flows("steady")[-1] == 500)
        assert other.gateway.site == other.gateway.site.model_copy(update=dict(api.gateway.site))
        moves = list(routes)

        # A secret reaches another gateway only in its own file.
        await post(site_text(*after, slm=500, secret="swordfish"))
        await eventually(lambda: stands(*taken[:2], ("gateway", "behind")))
        second.site.write_text(settings.site.read_text())
        await eventually(lambda: stands(*taken))

    boots = {id_: {one.boot_id for one in beats if one.instrument == id_} for id_, _ in moves}
    assert {id_: len(ids) for id_, ids in boots.items()} == {"changed": 2, "removed": 1, "added": 1}
    assert [route for id_, route in moves if id_ == "removed"] == [None]
    assert next(route for id_, route in moves if id_ == "changed") is None
    assert moves.index(("removed", None)) < moves.index(("added", None))
    assert not any(word in data for data in heard for word in (b"sesame", b"swordfish"))
    # The PC's file is out of date, and a restart must not bring its flow back.
    with SiteInForce(pc, "acquirer") as in_force:
        assert in_force.site.points[0].flow.slm == 500


def test_a_drivers_secrets_come_from_the_receivers_own_file():
    def site(word, timeout_s):
        driver = {"kind": "acme", "url": f"http://me:{word}@host", "password": word}
        return parse_site(site_text(instrument(driver | {"timeout_s": timeout_s})).encode(), "s")

    wanted = site("sesame", 20)
    sent = shareable(wanted)
    assert "sesame" not in str(sent)
    assert "hidden-" not in str(sent)
    assert completed(sent, site("sesame", 10)).instruments == wanted.instruments
    assert fingerprints(completed(sent, site("other", 10))) != fingerprints(wanted)


@pytest.mark.parametrize(
    ("ending", "supervised", "edit", "name"),
    [
        (asyncio.CancelledError, False, 'name = "new"', "new"),
        (MemoryError, False, 'name = "new"', "old"),
        (MemoryError, False, 'name = "ne', "old"),
        (asyncio.CancelledError, True, 'name = "new"', "old"),
    ],
)
def test_only_a_start_on_purpose_takes_an_edit(tmp_path, ending, supervised, edit, name):
    settings = Settings(site=tmp_path / "site.toml", data_dir=tmp_path, supervised=supervised)
    settings.site.write_text('name = "old"')
    with contextlib.suppress(ending), SiteInForce(settings, "gateway"):
        raise ending
    settings.site.write_text(edit)
    with SiteInForce(settings, "gateway") as in_force:
        assert in_force.site.name == name

    settings.site.write_text('name = "newest"')
    start_on_purpose(tmp_path)
    with SiteInForce(settings, "gateway") as in_force:
        assert in_force.site.name == "newest"


async def test_a_gateway_that_crashed_takes_no_edit_and_undoes_none(settings, tmp_path):
    texts = [site_text(instrument(), slm=slm) for slm in (50, 500, 5)]
    crashed = on_own_machine(settings, tmp_path / "crashed", texts[0])
    with contextlib.suppress(MemoryError), SiteInForce(crashed, "gateway"):
        raise MemoryError
    async with start_gateway(settings, texts[1]), start_gateway(crashed, texts[2]) as api:
        assert api.gateway.site.points[0].flow.slm == 500
        assert len((await api.get("site/versions"))["items"]) == 1
        assert (await api.get("site/standing"))["file"] == "edited"
