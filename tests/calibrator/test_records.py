"""What the calibrator keeps and announces, when results are repeated, reordered, late or lost."""

from datetime import timedelta
from functools import partial

import asyncpg
import pytest

from fabtir.bus import ask, consume
from fabtir.errors import UnavailableError
from fabtir.messages.checks import CheckOrder, GetCheck, ListChecks, StartCheck
from fabtir.messages.events import AuditEntry, CheckState, Validity
from fabtir.messages.scans import CheckTag
from fabtir.messages.validity import GetAuditLog, GetValidity
from fabtir.runtime.clock import VirtualClock
from fabtir.spectroscopy.data import Cell
from fabtir_calibrator import service
from tests.calibrator.rig import START, figures, time, write_site
from tests.gateway.support import result
from tests.support import eventually, running


async def answer(bus, request, condition=lambda value: True):
    """The value of the reply, once the calibrator answers and it meets the condition."""

    async def probe():
        try:
            reply = await ask(bus, request, 2)
        except UnavailableError:
            return None
        return reply.value if condition(reply.value) else None

    return await eventually(probe)


async def start_cts(bus):
    await answer(bus, GetValidity())  # so that the check is asked for only once
    order = CheckOrder(instrument="ftir", kind="cts")
    reply = await ask(bus, StartCheck(order=order, actor="ann"))
    return reply.value


def cts_results(check_id, ppm):
    tags = [CheckTag(id=check_id, step="direct", index=index) for index in range(3)]
    return [
        result(60 + tag.index, 1, {"C2H4": ppm}, purpose="cts", check=tag, cell=Cell(0.01))
        for tag in tags
    ]


async def test_a_check_times_out_and_is_still_judged_when_its_scans_come_late_and_twice(
    settings, bus
):
    write_site(settings)
    clock = VirtualClock(START)
    async with running(service.run(settings, clock)):
        asked = await start_cts(bus)
        await clock.sleep(31 * 60)
        given_up = await answer(
            bus, GetCheck(id=asked.id), lambda check: check.verdict != "pending"
        )
        assert given_up.verdict == "inconclusive"
        assert given_up.summary == "timed out after 30 min: the acquirer did not answer"
        assert (await answer(bus, GetValidity())).items[0].periods == ()

        first, second, third = cts_results(asked.id, 45_000)
        for late in (third, first, third, first, second, second):
            # With no id, so that NATS drops no repeat.
            await bus.jetstream.publish(late.subject, late.encode())
        judged = await answer(
            bus, GetCheck(id=asked.id), lambda check: check.verdict != "inconclusive"
        )
        assert (judged.verdict, judged.end, len(judged.scans)) == ("fail", third.end, 3)
        assert len((await answer(bus, ListChecks(query={}))).items) == 1
        log = await answer(bus, GetAuditLog(query={"target": "ftir"}))
    assert [(entry.actor, entry.action) for entry in reversed(log.items)] == [
        ("ann", "check.start"),
        ("calibrator", "check.inconclusive"),
        ("calibrator", "check.fail"),
        ("calibrator", "validity.change"),
    ]


async def test_events_are_sent_after_a_stop_between_the_commit_and_the_publishing(
    settings, bus, monkeypatch
):
    write_site(settings)
    clock = VirtualClock(START)
    heard = []

    async def away(_):
        raise UnavailableError("NATS is away")

    async def hear(events):
        heard.extend(events)

    with monkeypatch.context() as patch:
        patch.setattr(service.outbox, "send_events", away)
        async with running(service.run(settings, clock)):
            asked = await start_cts(bus)
            for cts_result in cts_results(asked.id, 40_000):
                await bus.publish(cts_result)
            await answer(bus, GetCheck(id=asked.id), lambda check: check.verdict == "fail")
    assert (await bus.jetstream.stream_info("EVENTS")).state.messages == 0

    async with running(
        service.run(settings, clock),
        consume(bus, Validity, "v", hear),
        consume(bus, CheckState, "c", hear),
    ):
        await eventually(lambda: {type(event) for event in heard} == {Validity, CheckState})
    by_kind = {type(event): event for event in heard}
    (period,) = by_kind[Validity].periods
    assert (period.state, period.end) == ("invalid", None)
    assert (by_kind[CheckState].check, by_kind[CheckState].verdict) == ("cts", "fail")


async def test_the_database_refuses_to_change_the_record(settings, bus, database_url):
    write_site(settings)
    entry = AuditEntry(
        id="e1", at=START, actor="bob", action="key.create", target="'; DROP TABLE audit; --"
    )
    async with running(service.run(settings)):
        for event in (entry, entry, entry.model_copy(update={"id": "e2", "actor": "last"})):
            await bus.publish(event)
        await answer(bus, GetAuditLog(query={"actor": "last"}), lambda page: page.items)
        log = await answer(bus, GetAuditLog(query={"actor": "bob"}))
        assert [record.target for record in log.items] == [entry.target]
    database = await asyncpg.connect(database_url)
    try:
        for statement in (
            "UPDATE calibrator.audit SET actor = 'eve'",
            "DELETE FROM calibrator.audit",
            "TRUNCATE calibrator.audit",
            "UPDATE calibrator.method_version SET bundle = ''",
            "UPDATE calibrator.reference SET data = ''",
            "DELETE FROM calibrator.quality_check",
            "DELETE FROM calibrator.ruling",
        ):
            with pytest.raises(asyncpg.RaiseError, match="cannot be changed or removed"):
                await database.execute(statement)
    finally:
        await database.close()


async def test_a_person_invalidates_and_restores_a_period_and_the_log_names_them(rig):
    period = await rig.sample(24)
    start, _ = period
    middle = start + timedelta(seconds=8)
    whole = await rig.total(period)
    ruling = {
        "instrument": "ftir",
        "state": "invalid",
        "start": start.isoformat(),
        "reason": "<b>fogged</b> window",
    }
    for scope, status in (("read", 403), ("operate", 200)):
        key = await rig.api.new_key(scope)
        headers = {"Authorization": f"Bearer {key['key']}"}
        response = await rig.api.http.post("/api/v1/validity", json=ruling, headers=headers)
        assert response.status_code == status
    invalidated = await rig.total(period, lambda total: total["invalid_s"])
    assert invalidated["invalid_s"] == pytest.approx(24)

    restore = partial(rig.post, "validity", instrument="ftir", state="valid")
    await restore(start=middle, reason="it was clear again")
    await rig.total(period, lambda total: total["invalid_s"] == pytest.approx(8))
    await restore(start=start, end=middle, reason="a mistake")
    restored = await rig.total(period, lambda total: total["invalid_s"] == 0)
    assert restored["measured_kg"] == pytest.approx(whole["measured_kg"])

    restorations = partial(rig.get, "audit-log", action="validity.restore", limit=1)
    newest = await restorations()
    older = await restorations(cursor=newest["next_cursor"])
    assert newest["items"][0]["detail"].endswith(": a mistake")
    assert older["items"][0]["detail"].endswith(": it was clear again")
    (entry,) = await rig.items("audit-log", action="validity.invalidate")
    assert entry["actor"] == "a key to operate"
    assert entry["detail"].endswith("<b>fogged</b> window")


async def test_a_ruling_or_a_check_with_a_mistake_is_refused(rig):
    ruling = {"instrument": "ftir", "state": "invalid", "start": START, "reason": "fogged window"}
    await rig.post("validity", 422, **ruling | {"reason": " "})
    await rig.post("validity", 422, **ruling | {"end": START - timedelta(hours=1)})
    await rig.post("validity", 404, **ruling | {"instrument": "other"})
    await rig.post("checks", 422, instrument="ftir", kind="cts", cylinder="argon")


async def test_span_tanks_correct_the_readings_between_them(rig):
    first = await rig.check("span")
    between = await rig.sample()
    raw_kg = (await rig.total(between))["measured_kg"]
    await rig.post("instruments/ftir/faults", kind="short-path", size=0.03)
    second = await rig.check("span")
    assert figures(second)["scale", "CF4"] == pytest.approx(1 / 0.97, rel=3e-3)
    await rig.total(between, lambda total: total["measured_kg"] > 1.005 * raw_kg)
    after = await rig.sample()
    await rig.settle()

    def interpolated(name, at):
        share = min(1, (at - time(first["end"])) / (time(second["end"]) - time(first["end"])))
        earlier = figures(first)[name, "CF4"]
        later = figures(second)[name, "CF4"]
        return earlier + share * (later - earlier)

    for start, end in (between, after):
        reading, *_ = await rig.items("readings", point="duct", start=start, end=end, gas="CF4")
        middle = time(reading["start"]) + (time(reading["end"]) - time(reading["start"])) / 2
        cf4 = reading["gases"]["CF4"]
        expected = interpolated("scale", middle) * cf4["raw_ppm"] + interpolated("offset", middle)
        assert cf4["ppm"] == pytest.approx(expected, rel=1e-5)
