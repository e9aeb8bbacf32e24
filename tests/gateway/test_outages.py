"""Somebody is told when the database, NATS, the disk or a channel is in trouble."""

import contextlib
import json
import signal
from functools import partial
from unittest.mock import AsyncMock

import psutil
import pytest
from sqlalchemy import exc, text

from fabtir.runtime.settings import Settings
from fabtir_cli.embedded.postgres import Postgres
from fabtir_gateway import service
from fabtir_gateway.alarms import outages
from fabtir_gateway.following import SiteFollowing
from tests.gateway.alarms import active, cleared, raised
from tests.gateway.support import SITE, start_gateway
from tests.people.mocks import Chat, web_server
from tests.support import eventually, running


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setattr(outages, "_PAUSE_S", 0.1)
    monkeypatch.setattr(SiteFollowing, "catch_up", AsyncMock())  # it would undo `set_rule`


@pytest.fixture
def pager():
    chat = Chat()
    with web_server(chat) as chat.url:
        yield chat


@pytest.fixture
def postgres(tmp_path):
    """A server of this test's own, not yet started."""
    with contextlib.closing(Postgres(tmp_path / "postgres", tmp_path / "postgres.log")) as server:
        server.child.command = [*server.child.command, "--fsync=off"]
        yield server
        server.child.kill()


def site_with(rules, *channels):
    site = f"{SITE}[alarms]\n{rules}\n"
    for number, (chat, keys) in enumerate(channels):
        site += (
            f'[[alarms.webhook]]\nid = "hook{number}"\nurl = "{chat.url}"\nsecret = "s"\n{keys}\n'
        )
    return site


def told(chat, kind):
    bodies = (json.loads(request.body) for request in chat.taken)
    return [body for body in bodies if body["alarm"]["kind"] == kind]


def events(chat, kind):
    return [body["event"] for body in told(chat, kind)]


@contextlib.asynccontextmanager
async def starting_gateway(settings):
    async with service.open_gateway(settings) as gateway:
        with service.listen(settings) as listener:
            async with running(service.serve(gateway, listener)):
                yield gateway


@contextlib.contextmanager
def frozen(postgres):
    server = psutil.Process(postgres.child.process.pid)
    server.send_signal(signal.SIGSTOP)
    family = [server, *server.children()]
    try:
        for process in family:
            with contextlib.suppress(psutil.NoSuchProcess):
                process.suspend()
        yield
    finally:
        for process in family:
            with contextlib.suppress(psutil.NoSuchProcess):
                process.resume()


async def stored_outages(gateway):
    if not gateway.ready:
        return []
    async with gateway.engine.connect() as connection:
        query = "SELECT message FROM gateway.alarms WHERE kind = 'outage' AND cleared_at > since"
        return list(await connection.scalars(text(query)))


async def test_two_gateways_that_start_with_no_database_tell_of_it_once_and_of_its_end(
    nats_settings, postgres, pager, caplog, monkeypatch
):
    rule = "outage = { enabled = false, clear_delay_s = 0 }"
    nats_settings.site.write_text(site_with(rule, (pager, "")))
    settings = Settings(**nats_settings.model_dump() | {"database_url": postgres.url(), "port": 0})
    pager.status = 500  # the first attempt fails
    heard = set()  # the gateways that have heard of the other while they saw the outage
    note_sighting = outages._Watchdog.note_sighting

    async def noting(watchdog, other):
        await note_sighting(watchdog, other)
        if watchdog._watches.by_key and other.gateway != watchdog._id:
            heard.add(watchdog._id)

    monkeypatch.setattr(outages._Watchdog, "note_sighting", noting)
    async with starting_gateway(settings) as first, starting_gateway(settings) as second:
        await first.bus.wait_connected()
        await second.bus.wait_connected()
        for gateway in (first, second):
            set_rule(gateway, "outage", enabled=True, delay_s=3600)
        await eventually(lambda: len(heard) == 2)
        for gateway in (first, second):
            set_rule(gateway, "outage", delay_s=0)
        await eventually(lambda: "hook0 was not told of the outage" in caplog.text)
        pager.status = None
        await eventually(lambda: told(pager, "outage"))
        postgres.child.start()
        await eventually(lambda: "cleared" in events(pager, "outage"))
        (message,) = await eventually(partial(stored_outages, first))
    began, ended = told(pager, "outage")
    assert (began["event"], began["alarm"]["severity"]) == ("raised", "critical")
    assert began["alarm"]["message"] == message
    assert message.startswith("the database is away (") and "NATS" not in message
    assert ended["alarm"]["cleared_at"] > began["alarm"]["raised_at"]


async def test_a_frozen_database_is_told_with_its_cause_and_the_other_troubles(
    nats_settings, nats_server, postgres, pager, caplog
):
    postgres.child.start()
    postgres.child.wait_until(postgres.ready)
    nats_settings.data_dir.mkdir()
    rules = (
        "outage = { enabled = false, delay_s = 0, clear_delay_s = 0 }\ndisk = { below_gb = 1e6 }"
    )
    site = site_with(rules, (pager, ""))
    async with start_gateway(nats_settings, site, database_url=postgres.url()) as api:
        nats_server.child.kill()
        await eventually(lambda: not api.gateway.bus.connected)
        with frozen(postgres):
            set_rule(api.gateway, "outage", enabled=True)
            probe = await api.http.get("/readyz")
            (began,) = await eventually(lambda: told(pager, "outage"))
        await eventually(lambda: "cleared" in events(pager, "outage"))
    assert probe.status_code == 503
    assert "the database is away (no answer within 3 s)" in probe.json()["detail"]
    assert "could not answer /readyz: the database is away (no answer within 3 s)" in caplog.text
    for cause in ("no answer within 5 s", "GB free", "NATS does not answer"):
        assert cause in began["alarm"]["message"]


async def test_a_database_that_answers_but_cannot_write_is_out(settings, pager, monkeypatch):
    site = site_with("outage = { delay_s = 0, clear_delay_s = 0 }", (pager, ""))
    monkeypatch.setattr(outages, "_PATIENCE_S", 600)
    monkeypatch.setattr(outages, "_REFUSAL_STANDS_S", 600)
    async with start_gateway(settings, site) as api:
        with pytest.raises(exc.DBAPIError):
            async with api.gateway.engine.begin() as connection:
                await connection.execute(text("DO $$ BEGIN RAISE disk_full; END $$"))
        (began,) = await eventually(lambda: told(pager, "outage"))
        monkeypatch.setattr(outages, "_REFUSAL_STANDS_S", 0)
        await eventually(lambda: events(pager, "outage") == ["raised", "cleared"])
    assert "cannot write (disk_full)" in began["alarm"]["message"]


async def test_nats_being_away_is_told_and_so_is_its_return(
    settings, nats_server, pager, monkeypatch
):
    monkeypatch.setattr("fabtir_gateway.alarms.health._LEAST_NATS_PATIENCE_S", 0)
    site = site_with("lag = { enabled = false, after_s = 1, clear_delay_s = 0 }", (pager, ""))
    async with start_gateway(settings, site) as api:
        nats_server.child.kill()
        set_rule(api.gateway, "lag", enabled=True)
        began, *_ = await eventually(lambda: told(pager, "lag"))
        nats_server.child.start()
        await eventually(lambda: "cleared" in events(pager, "lag"))
    assert "NATS does not answer" in began["alarm"]["message"]


async def test_a_low_disk_and_a_failing_channel_are_told_until_they_are_mended(settings, pager):
    broken = Chat(status=500)
    settings.data_dir.mkdir()
    rules = """
        disk = { below_gb = 1e6, clear_delay_s = 0 }
        undelivered = { after_s = 0.1, clear_delay_s = 0 }
    """
    with web_server(broken) as broken.url:
        site = site_with(rules, (pager, ""), (broken, ""))
        async with start_gateway(settings, site) as api:
            assert "GB free" in (await raised(api, "disk"))["message"]
            (began,) = await eventually(lambda: told(pager, "undelivered"))
            assert began["alarm"]["subject"] == "hook1"
            assert "500" in began["alarm"]["message"]
            broken.status = None
            await cleared(api, "undelivered")
            assert await active(api, kind="disk")
            set_rule(api.gateway, "disk", below_gb=1e-6)
            await eventually(lambda: events(pager, "disk") == ["raised", "cleared"])


def set_rule(gateway, kind, **keys):
    """Change a rule in a running gateway. An applied edit would need the database and NATS."""
    alarms = gateway.site.alarms
    alarms = alarms.model_copy(update={kind: getattr(alarms, kind).model_copy(update=keys)})
    gateway.site = gateway.site.model_copy(update={"alarms": alarms})
