"""Methods as the analyzers get them, through real NATS and PostgreSQL."""

import asyncio
import contextlib
from datetime import UTC, datetime, timedelta

import asyncpg
import pytest

from fabtir.bus import ask
from fabtir.errors import ConflictError, NotFoundError, UnavailableError
from fabtir.messages.methods import Catalog, GetCatalog, GetMethodBundle
from fabtir.messages.versions import (
    Draft,
    DraftMethod,
    GetMethodVersion,
    ListMethods,
    Rollback,
    RollBackMethod,
)
from fabtir.methods import Method, load_method, revisions
from fabtir.runtime.clock import VirtualClock
from fabtir_calibrator import service
from fabtir_calibrator.context import Calibrator
from tests.support import eventually, running

START = datetime(2026, 3, 1, tzinfo=UTC)
LONG_AGO = datetime(1999, 1, 1, tzinfo=UTC)
METHOD = 'name = "m"\n[cell]\npath_m = {path_m}\n[[gas]]\nname = "CF4"\n'
BROKEN_ENTRY = '[[method]]\nid = "broken"\nfile = "broken.toml"\n'
GOOD_ENTRY = '[[method]]\nid = "m"\nfile = "m.toml"\n'


@pytest.fixture
def folder(settings):
    settings.site.write_text(BROKEN_ENTRY + GOOD_ENTRY)
    (settings.site.parent / "broken.toml").write_text(
        'name = "b"\n[[gas]]\nname = "CF4"\nreferences = ["gone.jdx"]\n'
    )
    (settings.site.parent / "m.toml").write_text(METHOD.format(path_m=1))
    return settings.site.parent


async def methods_once(bus, condition):
    """The methods' states by id, once the calibrator answers and they meet the condition."""

    async def probe():
        try:
            reply = await ask(bus, ListMethods())
        except UnavailableError:
            return None
        found = {state.id: state for state in reply.value.items}
        return found if condition(found) else None

    return await eventually(probe)


async def once_active(bus, other_than=None):
    """The state of the method `m`, once it has an active version."""
    found = await methods_once(
        bus, lambda found: found["m"].active_version not in (None, other_than)
    )
    return found["m"]


async def test_a_broken_method_does_not_stop_the_others_being_served(settings, bus, folder):
    heard = []

    async def hear(catalog):
        heard.append(catalog)

    async with running(bus.watch(Catalog, hear), service.run(settings)):
        found = await methods_once(bus, lambda found: found["m"].active_version)
        version = (await ask(bus, GetCatalog())).version_at("m", LONG_AGO)
        bundle = await ask(bus, GetMethodBundle(version=version))
        await eventually(lambda: any("m" in catalog.activations for catalog in heard))
        with pytest.raises(NotFoundError, match="no method has a version"):
            await ask(bus, GetMethodBundle(version="nothing"))
    assert Method.from_bytes(bundle.payload).version == version
    assert load_method(folder / "m.toml").version == version
    assert "gone.jdx" in found["broken"].problem
    assert found["broken"].active_version is None


async def test_an_edit_holds_from_now_and_an_unchanged_file_undoes_no_rollback(
    settings, bus, folder
):
    clock = VirtualClock(START)
    rollback = RollBackMethod(method="m", order=Rollback(reason="worse"), actor="ann")
    async with running(service.run(settings, clock)):
        first = (await once_active(bus)).active_version
        with pytest.raises(ConflictError, match="no earlier version"):
            await ask(bus, rollback)

    await clock.sleep(3600)
    (folder / "m.toml").write_text(METHOD.format(path_m=2))
    async with running(service.run(settings, clock)):
        second = (await once_active(bus, other_than=first)).active_version
        await clock.sleep(3600)
        await ask(bus, rollback)

    # The mended file, now last in the site, shows when the restart has been through both.
    (folder / "m.toml").write_text("# only a comment\n" + METHOD.format(path_m=2))
    (folder / "broken.toml").write_text(METHOD.format(path_m=3))
    settings.site.write_text(GOOD_ENTRY + BROKEN_ENTRY)
    async with running(service.run(settings, clock)):
        found = await methods_once(bus, lambda found: found["broken"].active_version)
        catalog = await ask(bus, GetCatalog())
    assert found["broken"].problem is None
    hours = [catalog.version_at("m", START + timedelta(hours=hour)) for hour in (0.5, 1.5, 2.5)]
    assert hours == [first, second, first]


async def test_it_starts_before_nats_does_and_outlives_its_database_connections(
    settings, nats_server, bus, folder
):
    await asyncio.to_thread(nats_server.child.kill)
    async with running(service.run(settings)):
        await asyncio.sleep(0.3)  # lets it try NATS in vain; nothing below depends on how long
        nats_server.child.start()
        assert await once_active(bus)
        database = await asyncpg.connect(settings.database_url.get_secret_value())
        others = (
            "FROM pg_stat_activity WHERE datname = current_database() AND pid <> pg_backend_pid()"
        )
        assert await database.fetch(f"SELECT pg_terminate_backend(pid) {others}")
        await database.close()
        assert await once_active(bus)


async def test_a_job_stops_although_a_library_lost_its_cancellation():
    working = asyncio.Event()

    async def forgetful(_):
        if not working.is_set():
            working.set()
            with contextlib.suppress(asyncio.CancelledError):
                await asyncio.Event().wait()

    job = asyncio.create_task(Calibrator(None, None, None, None).repeat(forgetful))
    await working.wait()
    job.cancel()
    await eventually(job.cancelled, 30)


async def test_an_upgrade_changes_no_running_method_until_its_file_is_drafted(
    settings, bus, folder, monkeypatch
):
    async def draft(**source):
        request = DraftMethod(method="m", draft=Draft(**source), actor="ann")
        return (await ask(bus, request)).value

    async with running(service.run(settings)):
        before = await once_active(bus)
    old = revisions.newest()
    monkeypatch.setitem(revisions.CHANGED_DEFAULTS, old + 1, {})

    async with running(service.run(settings)):
        after = await once_active(bus)
        shown = (await ask(bus, GetMethodVersion(method="m", version=before.active_version))).value
        from_active = await draft()
        from_shown = await draft(toml=shown.toml)
        from_file = await draft(toml=(folder / "m.toml").read_text())
    assert after == before
    assert from_active.version == from_shown.version == before.active_version
    assert (shown.revision, from_file.revision) == (old, old + 1)
    assert from_file.version != before.active_version
