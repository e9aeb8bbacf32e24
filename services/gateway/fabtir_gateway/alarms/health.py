"""Conditions of the instruments and of the pipeline, judged from the tables that other jobs fill."""

from datetime import datetime, timedelta
from typing import Any

from sqlalchemy import Row, text
from sqlalchemy.ext.asyncio import AsyncConnection

from fabtir.bus import consume
from fabtir.messages.events import CheckState
from fabtir.site.instrument import Instrument
from fabtir_gateway.alarms.samples import Feed
from fabtir_gateway.alarms.watches import AlarmEvidence, ObservedPeriod, Watches, WatchKey
from fabtir_gateway.context import Gateway

_HEARTBEATS = text("""
    SELECT instrument, received_at, b.*, coalesce(
        (SELECT max(longest) FROM gateway.feeds f WHERE f.instrument = h.instrument), interval '0'
    ) AS longest FROM gateway.heartbeats h,
        jsonb_to_record(heartbeat) AS b(state text, last_error text, spool_full boolean, stale_signals text[])
""")
# An acquirer's count falls only when its spool is replaced, and then starts from nothing.
_COUNT_DROPPED = text("""
    INSERT INTO gateway.losses AS l (cause, subject, count, counter)
    SELECT 'dropped', instrument, dropped, dropped
    FROM gateway.heartbeats, jsonb_to_record(heartbeat) AS b(dropped bigint)
    WHERE dropped <> coalesce((SELECT counter FROM gateway.losses WHERE cause = 'dropped' AND subject = instrument), 0)
    ON CONFLICT (cause, subject) DO UPDATE SET
        count = l.count + excluded.counter - CASE WHEN excluded.counter > l.counter THEN l.counter ELSE 0 END,
        last_at = CASE WHEN excluded.counter > 0 THEN now() ELSE l.last_at END, counter = excluded.counter
""")
_TOLD = text(
    "UPDATE gateway.losses SET alarmed = :count WHERE cause = :cause AND subject = :subject"
)
_STAGES = text(
    "SELECT *, date_part('epoch', now() - checked_at) AS unchecked_s FROM gateway.pipeline"
)
_LOSSES = {
    "dropped": "{subject} is dropping scans, as its spool or disk is full ({count} so far)",
    "discarded": "NATS is full, and discards {subject} messages that were never dealt with ({count} so far)",
    "dead_letters": "input from {subject} was refused ({count} so far); the latest: {detail}",
}
_MEASURING = ("sampling", "purging")


async def store_check_states(gateway: Gateway) -> None:
    upsert = text("""
        INSERT INTO gateway.check_states AS old VALUES (:instrument, :check, :at, :verdict, :summary)
        ON CONFLICT (instrument, series) DO UPDATE
        SET at = excluded.at, verdict = excluded.verdict, summary = excluded.summary WHERE old.at <= excluded.at
    """)

    async def handle(states: list[CheckState]) -> None:
        async with gateway.engine.begin() as connection:
            await connection.execute(upsert, [dict(state) for state in states])

    await consume(gateway.bus, CheckState, "gateway-checks", handle)


class Health:
    def __init__(self, gateway: Gateway, watches: Watches, feed: Feed, now: datetime) -> None:
        self._gateway, self._watches, self._feed, self._rules = (
            gateway,
            watches,
            feed,
            gateway.site.alarms,
        )
        # An instrument cannot be blamed for time in which nobody listened, or in which it was not meant to measure.
        self._began = self._listening_since = now
        self._measuring_since: dict[str, datetime] = {}

    async def observe(self, connection: AsyncConnection, when: ObservedPeriod) -> None:
        if not self._gateway.bus.connected:
            self._listening_since = when.end
        behind = await self._lag(connection, when)
        beats = {row.instrument: row for row in await connection.execute(_HEARTBEATS)}
        for instrument in self._gateway.site.instruments:
            self._instrument(instrument, beats.get(instrument.id), when, behind)
        await self._checks(connection, when)
        await self._losses(connection, when)

    def _instrument(
        self, instrument: Instrument, beat: Row[Any] | None, when: ObservedPeriod, behind: bool
    ) -> None:
        name, rule = instrument.id, self._rules.silent
        patience = timedelta(seconds=max(rule.after_s, 3 * instrument.heartbeat_every_s))
        heard = beat is not None and when.end - beat.received_at <= patience
        if not heard or (beat and beat.state not in _MEASURING):
            self._measuring_since[name] = when.end
        if beat and heard:
            self._heartbeat(name, beat, when)
            self._readings(instrument, beat, when, behind)
        elif when.end - self._listening_since > patience:
            since = f"since {beat.received_at:%Y-%m-%d %H:%M:%S} UTC" if beat else "yet"
            evidence = AlarmEvidence(f"{name} has sent no heartbeat {since}", instrument=name)
            self._watches.bad(WatchKey("silent", name, "heartbeat"), rule, when, evidence)

    def _heartbeat(self, name: str, beat: Row[Any], when: ObservedPeriod) -> None:
        self._watches.good(WatchKey("silent", name, "heartbeat"), self._rules.silent, when)
        full = (
            AlarmEvidence(f"the spool of {name} is full", instrument=name)
            if beat.spool_full
            else None
        )
        self._watches.judge(WatchKey("spool_full", name), self._rules.spool_full, when, full)
        if beat.state == "fault" or beat.stale_signals:
            cause = (
                beat.last_error
                if beat.state == "fault"
                else f"cannot read {', '.join(beat.stale_signals)}"
            )
            evidence = AlarmEvidence(
                f"{name} has a fault: {cause or 'see its log'}", instrument=name
            )
            self._watches.bad(WatchKey("fault", name), self._rules.fault, when, evidence)
        elif beat.state != "starting":
            self._watches.good(WatchKey("fault", name), self._rules.fault, when)

    def _readings(
        self, instrument: Instrument, beat: Row[Any], when: ObservedPeriod, behind: bool
    ) -> None:
        """An instrument whose readings are too old to be judged must not look as if all were well."""
        name, key = instrument.id, WatchKey("silent", instrument.id, "readings")
        patience = timedelta(seconds=self._rules.max_age_s) + 2 * beat.longest
        newest = (self._feed.newest.get(point) for point in instrument.points)
        if any(reading and when.end - reading.end <= patience for reading in newest):
            self._watches.good(key, self._rules.silent, when)
        elif not behind and when.end - self._measuring_since.get(name, self._began) > patience:
            message = (
                f"{name} runs, but has no reading from the last {patience.total_seconds():.0f} s"
            )
            evidence = AlarmEvidence(
                f"{message}; check its source, its clock and the dead letters", instrument=name
            )
            self._watches.bad(key, self._rules.silent, when, evidence)

    async def _lag(self, connection: AsyncConnection, when: ObservedPeriod) -> bool:
        """Whether the pipeline is behind, which would explain any instrument's lack of readings."""
        rule, stages = self._rules.lag, (await connection.execute(_STAGES)).all()
        running_s = ObservedPeriod(self._began, when.end).seconds
        unchecked_s = min((stage.unchecked_s for stage in stages), default=float("inf"))
        away = min(unchecked_s, running_s) > max(rule.after_s, 10)
        if away:
            self._watches.bad(
                WatchKey("lag", "nats"),
                rule,
                when,
                AlarmEvidence("NATS does not answer, so nothing is stored"),
            )
        elif unchecked_s <= rule.after_s:
            self._watches.good(WatchKey("lag", "nats"), rule, when)
        for stage in (
            stage for stage in stages if stage.unchecked_s <= min(rule.after_s, running_s)
        ):
            key = WatchKey("lag", stage.stage)
            if stage.lag_s > rule.after_s:
                message = f"{stage.waiting} {stage.stage} messages wait in NATS, the oldest for {stage.lag_s:.0f} s"
                self._watches.bad(
                    key, rule, when, AlarmEvidence(message, None, stage.lag_s, rule.after_s, "s")
                )
            elif stage.lag_s <= rule.after_s / 2:
                self._watches.good(key, rule, when)
            else:
                self._watches.between(key)
        return away or any(stage.lag_s > rule.after_s for stage in stages)

    async def _checks(self, connection: AsyncConnection, when: ObservedPeriod) -> None:
        select = text(
            "SELECT * FROM gateway.check_states WHERE verdict <> 'pass' AND instrument = ANY(:instruments)"
        )
        unwell = set()
        for row in await connection.execute(
            select, {"instruments": [i.id for i in self._gateway.site.instruments]}
        ):
            unwell.add(key := WatchKey("check", row.instrument, row.series))
            verdict = "failed" if row.verdict == "fail" else "is overdue"
            message = f"the {row.series} check of {row.instrument} {verdict}: {row.summary}"
            self._watches.bad(
                key, self._rules.check, when, AlarmEvidence(message, instrument=row.instrument)
            )
        for key in (
            key for key in self._watches.by_key if key.kind == "check" and key not in unwell
        ):
            self._watches.good(key, self._rules.check, when)

    async def _losses(self, connection: AsyncConnection, when: ObservedPeriod) -> None:
        await connection.execute(_COUNT_DROPPED)
        for row in (
            (await connection.execute(text("SELECT * FROM gateway.losses"))).mappings().all()
        ):
            key, rule = WatchKey(row["cause"], row["subject"]), getattr(self._rules, row["cause"])
            if row["count"] == row["alarmed"]:
                self._watches.good(key, rule, when)
                continue
            self._watches.bad(
                key, rule, when, AlarmEvidence(_LOSSES[key.kind].format(**row), value=row["count"])
            )
            if not rule.enabled or self._watches.by_key[key].standing:
                await connection.execute(_TOLD, dict(row))
