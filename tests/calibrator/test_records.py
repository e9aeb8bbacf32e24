"""What the calibrator keeps and announces, with results that are repeated, reordered, late or never come."""

import contextlib
from datetime import timedelta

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
    async def probe():
        with contextlib.suppress(UnavailableError):
            value = (await ask(bus, request, 2)).value
            return condition(value) and value

    return await eventually(probe)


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
        await answer(bus, GetValidity())
        asked = (
            await ask(bus, StartCheck(order=CheckOrder(instrument="ftir", kind="cts"), actor="ann"))
        ).value
        await clock.sleep(31 * 60)
        given_up = await answer(
            bus, GetCheck(id=asked.id), lambda check: check.verdict != "pending"
        )
        assert (given_up.verdict, given_up.summary) == (
            "inconclusive",
            "timed out after 30 min: the acquirer did not answer",
        )
        assert (await answer(bus, GetValidity())).items[0].periods == ()

        first, second, third = cts_results(asked.id, 45_000)
        for late in (third, first, third, first, second, second):
            await bus.jetstream.publish(
                late.subject, late.encode()
            )  # with no id, so NATS drops no repeat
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
    clock, heard = VirtualClock(START), []

    async def away(_):
        raise UnavailableError("NATS is away")

    async def hear(events):
        heard.extend(events)

    with monkeypatch.context() as patch:
        patch.setattr(service.outbox, "send_events", away)
        async with running(service.run(settings, clock)):
            await answer(bus, GetValidity())
            asked = (
                await ask(
                    bus, StartCheck(order=CheckOrder(instrument="ftir", kind="cts"), actor="ann")
                )
            ).value
            for one in cts_results(asked.id, 40_000):
                await bus.publish(one)
            await answer(bus, GetCheck(id=asked.id), lambda check: check.verdict == "fail")
    assert (await bus.jetstream.stream_info("EVENTS")).state.messages == 0

    async with running(
        service.run(settings, clock),
        consume(bus, Validity, "v", hear),
        consume(bus, CheckState, "c", hear),
    ):
        await eventually(lambda: len(heard) >= 2)
    by_kind = {type(event): event for event in heard}
    assert [(period.state, period.end) for period in by_kind[Validity].periods] == [
        ("invalid", None)
    ]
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
        assert [
            one.target for one in (await answer(bus, GetAuditLog(query={"actor": "bob"}))).items
        ] == [entry.target]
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
    start, end = await rig.sample(24)
    whole, middle = await rig.total((start, end)), start + timedelta(seconds=8)
    reader, operator = [(await rig.api.new_key(scope))["key"] for scope in ("read", "operate")]
    ruling = {
        "instrument": "ftir",
        "state": "invalid",
        "start": start.isoformat(),
        "reason": "<b>fogged</b> window",
    }
    for key, status in ((reader, 403), (operator, 200)):
        response = await rig.api.http.post(
            "/api/v1/validity", json=ruling, headers={"Authorization": f"Bearer {key}"}
        )
        assert response.status_code == status
    assert (await rig.total((start, end), lambda total: total["invalid_s"]))[
        "invalid_s"
    ] == pytest.approx(24)

    await rig.post(
        "validity", instrument="ftir", state="valid", start=middle, reason="it was clear again"
    )
    await rig.total((start, end), lambda total: total["invalid_s"] == pytest.approx(8))
    await rig.post(
        "validity", instrument="ftir", state="valid", start=start, end=middle, reason="a mistake"
    )
    restored = await rig.total((start, end), lambda total: total["invalid_s"] == 0)
    assert restored["measured_kg"] == pytest.approx(whole["measured_kg"])

    page = await rig.get("audit-log", action="validity.restore", limit=1)
    older = await rig.get(
        "audit-log", action="validity.restore", limit=1, cursor=page["next_cursor"]
    )
    assert [one["items"][0]["detail"].rpartition(": ")[2] for one in (page, older)] == [
        "a mistake",
        "it was clear again",
    ]
    (entry,) = (await rig.get("audit-log", action="validity.invalidate"))["items"]
    assert (entry["actor"], entry["detail"].endswith("<b>fogged</b> window")) == (
        "a key to operate",
        True,
    )

    await rig.post("validity", 422, **ruling | {"reason": " "})
    await rig.post("validity", 422, **ruling | {"end": start - timedelta(hours=1)})
    await rig.post("validity", 404, **ruling | {"instrument": "other"})
    await rig.post("checks", 422, instrument="ftir", kind="cts", cylinder="argon")


async def test_span_tanks_correct_the_readings_between_them(rig):
    first = await rig.check("span")
    period = await rig.sample()
    raw = (await rig.total(period))["measured_kg"]
    await rig.post("instruments/ftir/faults", kind="short-path", size=0.03)
    second = await rig.check("span")
    assert figures(second)["scale", "CF4"] == pytest.approx(1 / 0.97, rel=3e-3)
    await rig.total(period, lambda total: total["measured_kg"] > 1.005 * raw)

    after = await rig.sample()
    lines = [
        [figures(check)[name, "CF4"] for name in ("scale", "offset")] for check in (first, second)
    ]
    for start, end in (period, after):
        (reading, *_) = (await rig.get("readings", point="duct", start=start, end=end, gas="CF4"))[
            "items"
        ]
        middle = time(reading["start"]) + (time(reading["end"]) - time(reading["start"])) / 2
        share = min(1, (middle - time(first["end"])) / (time(second["end"]) - time(first["end"])))
        scale, offset = (a + share * (b - a) for a, b in zip(*lines, strict=True))
        assert reading["gases"]["CF4"]["ppm"] == pytest.approx(
            scale * reading["gases"]["CF4"]["raw_ppm"] + offset, rel=1e-5
        )
