"""The calls for checks, validity, references, methods and instruments, against the services."""

import asyncio
from collections.abc import Iterator
from datetime import UTC, date, datetime, timedelta

import pytest

import fabtir
from fabtir.client import workflows
from tests.calibrator.rig import METHOD, SITE, patiently, start_rig
from tests.docs.files import pnnl
from tests.gateway.support import ADMIN_KEY


class InThread:
    """A client whose calls are awaited, since the services need this thread. Listings are lists."""

    def __init__(self, client):
        self.blocking = client

    def __getattr__(self, name):
        def call(*arguments, **keywords):
            answer = getattr(self.blocking, name)(*arguments, **keywords)
            return list(answer) if isinstance(answer, Iterator) else answer

        return lambda *arguments, **keywords: asyncio.to_thread(call, *arguments, **keywords)


@pytest.fixture
async def rig(settings):
    """A site an hour ahead of UTC, whose clock starts at 01:00 on 1 March 2025."""
    async with start_rig(settings, site='timezone = "Europe/Berlin"\n' + SITE) as started:
        yield started


@pytest.fixture
def client(rig):
    with fabtir.Client(rig.api.url, ADMIN_KEY) as connected:
        yield InThread(connected)


@pytest.fixture
def cf4_file(tmp_path):
    path = tmp_path / "CF4_25T.TXT"
    pnnl(path, "CF4")
    return path


async def test_a_check_is_run_entered_listed_and_charted(rig, client):
    queued = await client.start_check("ftir", "cts", cylinder="ethylene", cell=None)
    assert queued.verdict == "pending"
    judged, _ = await asyncio.gather(client.wait_for_check(queued.id), rig.run_next_check())
    assert (judged.verdict, len(judged.scans)) == ("pass", 3)
    assert await client.check(queued.id) == judged

    await rig.clock.sleep(3600)
    entered = await client.enter_check("ftir", "cts", "fail", note="dim", at="2025-03-01 01:30")
    assert entered.end == datetime(2025, 3, 1, 0, 30, tzinfo=UTC)
    a_page_each = await client.checks(date(2025, 3, 1), instrument="ftir", limit=1)
    assert [check.id for check in a_page_each] == [entered.id, queued.id]
    assert await client.checks(end=date(2025, 3, 1)) == []

    (state,) = await client.check_schedule(instrument="ftir")
    assert (state.series, state.verdict) == ("cts", "fail")
    charts = await client.control_charts("ftir", date(2025, 3, 1), kind="cts")
    assert {chart.points[0].check_id for chart in charts} == {queued.id}

    with pytest.raises(fabtir.NotFoundError, match="no check 'lost'"):
        await client.wait_for_check("lost")
    with pytest.raises(fabtir.InputError, match="cylindre"):
        await client.start_check("ftir", "cts", cylindre="ethylene")


async def test_a_ruling_is_in_the_sites_zone_and_in_the_audit_log(client):
    ruled = await client.set_validity(
        "ftir", "invalid", date(2025, 2, 1), "2025-02-01 12:00", reason="a blocked probe"
    )
    (period,) = ruled.periods
    assert period.start == datetime(2025, 1, 31, 23, tzinfo=UTC)
    assert period.end == datetime(2025, 2, 1, 11, tzinfo=UTC)
    assert await client.validity(instrument="ftir") == [ruled]

    restored = await client.set_validity("ftir", "valid", "2025-01-01", reason="it was clear")
    assert restored.periods == ()
    records = await client.audit_log("2025-03-01", actor="admin", limit=1)
    assert [record.action for record in records] == ["validity.restore", "validity.invalidate"]
    assert await client.audit_log(end="2025-03-01") == []


async def test_a_reference_is_inspected_imported_and_studied(client, cf4_file):
    content = cf4_file.read_bytes()
    inspection = await client.inspect_reference("bare.txt", content, gas="CF4", unit="absorbance")
    assert "path_m" in inspection.missing

    stored = await client.import_reference(cf4_file.name, content, relative_uncertainty=0.03)
    assert (stored.gas, stored.relative_uncertainty, stored.preferred) == ("CF4", 0.03, True)
    assert (await client.reference(stored.id[:8])).id == stored.id
    assert await client.reference_file(stored.id) == content
    listed = await client.references(gas="CF4", limit=1)
    assert [reference.id for reference in listed] == [stored.id, "modelled-CF4"]

    curve = await client.reference_curve(stored.id, points=50)
    assert 0 < len(curve.wavenumber_per_cm) <= 50
    comparison = await client.compare_references(stored.id, "modelled-CF4")
    assert comparison.scale == pytest.approx(1, abs=0.02)
    findings = await client.audit_references(gas="CF4", engine="cls")
    assert "levels" in {finding.rule for finding in findings}  # a rule of CLS alone


async def test_a_reference_is_recorded_withdrawn_and_preferred(rig, client):
    queued = await client.record_reference("ftir", "low", scans=4)
    recorded, _ = await asyncio.gather(client.wait_for_check(queued.id), rig.run_next_check())
    assert (await client.reference(recorded.reference_id)).concentration_ppm == 300

    withdrawn = await client.withdraw_reference(recorded.reference_id, reason="too noisy")
    assert not withdrawn.preferred
    preferred = await client.prefer_reference(recorded.reference_id, reason="good enough")
    assert preferred.preferred


async def test_a_method_is_drafted_validated_activated_and_rolled_back(client, cf4_file):
    (before,) = await client.methods()
    own = await client.import_reference(cf4_file.name, cf4_file.read_bytes(), preferred=False)
    assert (await client.draft_method("etch")).version == before.active_version

    text = METHOD.replace('"CF4"', '"CF4", references = ["own.txt"]')
    version = (await client.draft_method("etch", text, files={"own.txt": own.id})).version
    with pytest.raises(fabtir.ConflictError, match="has not been validated"):
        await client.activate_method("etch", version, reason="better")
    validation = await client.validate_method("etch", version, range_ppm={"NH3": (0.001, 100)})
    assert not validation.passed
    detail = await client.method_version("etch", version)
    assert detail.validation == validation
    assert detail.gases[0].references == (own.id,)
    assert "modelled" in {finding.rule for finding in await client.audit_method("etch", version)}

    forced = await client.activate_method("etch", version, "2025-02-01", reason="why", force=True)
    assert forced.active_version == version
    assert forced.activations[-1].start == datetime(2025, 1, 31, 23, tzinfo=UTC)
    rolled_back = await client.roll_back_method("etch", reason="not yet approved")
    assert rolled_back.active_version == before.active_version


async def test_an_import_is_taken_up_by_the_methods_that_measure_its_gas(client, cf4_file):
    def update(gas):
        return asyncio.to_thread(workflows.update_methods, client.blocking, {gas})

    await client.import_reference(cf4_file.name, cf4_file.read_bytes())
    assert await update("SF6") == []
    updates = await update("CF4")
    (method,) = await client.methods()
    assert updates == [workflows.MethodUpdate("etch", method.active_version, activated=True)]
    assert await update("CF4") == []


async def test_an_instrument_is_paused_resumed_and_has_a_background_taken(rig, client):
    await client.pause("ftir")
    await rig.station.step()
    assert rig.station.heartbeat().state == "paused"
    assert (await client.take_background("ftir")).state == "paused"
    await client.resume("ftir")
    await rig.sample()

    async def logged():
        actions = {record.action for record in await client.audit_log(actor="admin")}
        return actions == {"instrument.pause", "instrument.background", "instrument.resume"}

    await patiently(logged)
    with pytest.raises(fabtir.NotFoundError, match="no instrument 'lost'"):
        await client.pause("lost")


async def test_reprocessing_jobs_are_listed_followed_and_cancelled(rig, client):
    end = rig.clock.now()
    older = await client.reprocess("etch", end - timedelta(days=1), end, reason="one")
    newer = await client.reprocess("etch", end - timedelta(days=2), end, reason="two")
    assert [job.id for job in await client.reprocessings(limit=1)] == [newer.id, older.id]

    # It has nothing to analyse, so it may have ended before the cancellation comes.
    assert (await client.cancel_reprocessing(newer.id)).state in ("cancelled", "done")
    answers = workflows.follow_reprocessing(client.blocking, older.id)
    ended = (await asyncio.to_thread(list, answers))[-1]
    assert ended.state == "done"
    assert await client.reprocessing(older.id) == ended
