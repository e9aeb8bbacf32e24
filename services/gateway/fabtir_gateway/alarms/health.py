"""Conditions of the instruments and of the pipeline, judged from tables that other jobs fill."""

from datetime import datetime, timedelta
from typing import NamedTuple

from sqlalchemy import text
from sqlalchemy.ext.asyncio import AsyncConnection

from fabtir.bus import consume
from fabtir.messages.events import CheckState
from fabtir.site.instrument import Instrument
from fabtir_gateway.alarms.clocks import judge_clocks
from fabtir_gateway.alarms.disk import judge_disk
from fabtir_gateway.alarms.samples import Feed
from fabtir_gateway.alarms.undelivered import judge_channels
from fabtir_gateway.alarms.watches import AlarmEvidence, ObservedPeriod, Watches, WatchKey
from fabtir_gateway.context import Gateway
from fabtir_gateway.storage import pipeline
from fabtir_gateway.storage.pipeline import StageRow

_MEASURING = ("sampling", "purging")
_MISSED_HEARTBEATS = 3  # before an instrument is silent, however short the rule's `after_s`
_LATE_SCANS = 2  # a reading may take this many of the longest scans, beyond `max_age_s`
_LEAST_NATS_PATIENCE_S = 10  # a few of the pauses between measurements of the pipeline
_BACKLOG_BYTES = 2**16  # less may be a line that is being written
_LAG_CLEARS_AT = 0.5  # of the rule's `after_s`
_LOSS_MESSAGES = {
    "dropped": "{subject} is dropping scans, as its spool or disk is full ({count} so far)",
    "discarded": "NATS discarded {count} {subject} messages before the upgrade from 0.1.0",
    "dead_letters": "input from {subject} was refused ({count} so far); the latest: {detail}",
}

_HEARTBEATS = text("""
    SELECT instrument, received_at, b.*, coalesce(
        (SELECT max(longest) FROM gateway.feeds f WHERE f.instrument = h.instrument), interval '0'
    ) AS longest_reading
    FROM gateway.heartbeats h, jsonb_to_record(heartbeat)
        AS b(state text, last_error text, spool_full boolean, stale_signals text[],
            unread_bytes bigint)
""")
_STORE_CHECK_STATE = text("""
    INSERT INTO gateway.check_states AS old VALUES (:instrument, :check, :at, :verdict, :summary)
    ON CONFLICT (instrument, series) DO UPDATE
    SET at = excluded.at, verdict = excluded.verdict, summary = excluded.summary
    WHERE old.at <= excluded.at
""")
_CHECKS_NOT_PASSED = text("""
    SELECT instrument, series, verdict, summary FROM gateway.check_states
    WHERE verdict <> 'pass' AND instrument = ANY(:instruments)
""")
# Adds what each acquirer's own `counter` has gained to our `count`. The counter falls only when its
# spool is replaced, and then starts from nothing.
_COUNT_DROPPED = text("""
    INSERT INTO gateway.losses AS l (cause, subject, count, counter)
    SELECT 'dropped', instrument, dropped, dropped
    FROM gateway.heartbeats, jsonb_to_record(heartbeat) AS b(dropped bigint)
    WHERE dropped <> coalesce(
        (SELECT counter FROM gateway.losses WHERE cause = 'dropped' AND subject = instrument), 0
    )
    ON CONFLICT (cause, subject) DO UPDATE SET
        count = l.count + excluded.counter
            - CASE WHEN excluded.counter > l.counter THEN l.counter ELSE 0 END,
        last_at = CASE WHEN excluded.counter > 0 THEN now() ELSE l.last_at END,
        counter = excluded.counter
""")
_MARK_ALARMED = text(
    "UPDATE gateway.losses SET alarmed = :count WHERE cause = :cause AND subject = :subject"
)


class _Beat(NamedTuple):
    """What alarms need of an instrument's latest heartbeat, and its longest reading so far."""

    instrument: str
    received_at: datetime
    state: str
    last_error: str | None
    spool_full: bool | None
    stale_signals: list[str] | None
    unread_bytes: int | None
    longest_reading: timedelta


async def store_check_states(gateway: Gateway) -> None:
    """Keep the calibrator's latest word on each series of checks, in whatever order it comes."""

    async def handle(states: list[CheckState]) -> None:
        async with gateway.engine.begin() as connection:
            await connection.execute(_STORE_CHECK_STATE, [dict(state) for state in states])

    await consume(gateway.bus, CheckState, "gateway-checks", handle)


class Health:
    """Judges the conditions that no sample shows: silence, faults, checks, lag and losses."""

    def __init__(self, gateway: Gateway, watches: Watches, feed: Feed, now: datetime) -> None:
        self._gateway = gateway
        self._watches = watches
        self._feed = feed
        self._rules = gateway.site.alarms
        # An instrument cannot be blamed for time in which nobody listened, or in which it was not
        # meant to measure.
        self._began = now
        self._listening_since = now
        self._measuring_since: dict[str, datetime] = {}
        self._unread_bytes: dict[str, int] = {}  # at the heartbeat before

    async def observe(self, connection: AsyncConnection, when: ObservedPeriod) -> None:
        """Judge how things stand, and count that as having held throughout `when`."""
        if not self._gateway.bus.connected:
            self._listening_since = when.end
        behind = self._judge_lag(await pipeline.stages(connection), when)
        beats = {row.instrument: _Beat(*row) for row in await connection.execute(_HEARTBEATS)}
        for instrument in self._gateway.site.instruments:
            self._judge_instrument(instrument, beats.get(instrument.id), when, behind)
        await judge_clocks(self._gateway, self._watches, connection, when)
        await self._judge_checks(connection, when)
        await self._judge_losses(connection, when)
        await judge_channels(self._gateway, self._watches, connection, when)
        judge_disk(self._gateway, self._watches, when)

    def _judge_instrument(
        self, instrument: Instrument, beat: _Beat | None, when: ObservedPeriod, behind: bool
    ) -> None:
        rule = self._rules.silent
        key = WatchKey("silent", instrument.id, "heartbeat")
        patience_s = max(rule.after_s, _MISSED_HEARTBEATS * instrument.heartbeat_every_s)
        patience = timedelta(seconds=patience_s)

        if beat is None or when.end - beat.received_at > patience:
            self._measuring_since[instrument.id] = when.end
            if when.end - self._listening_since > patience:
                since = f"since {beat.received_at:%Y-%m-%d %H:%M:%S} UTC" if beat else "yet"
                message = f"{instrument.id} has sent no heartbeat {since}"
                self._watches.bad(key, rule, when, AlarmEvidence(message, instrument=instrument.id))
            return

        if self._is_catching_up(beat) or beat.state not in _MEASURING:
            self._measuring_since[instrument.id] = when.end
        self._watches.good(key, rule, when)
        self._judge_spool(beat, when)
        self._judge_fault(beat, when)
        self._judge_readings(instrument, beat, when, behind)

    def _is_catching_up(self, beat: _Beat) -> bool:
        """Whether it is working through a backlog, whose readings are old."""
        before_bytes = self._unread_bytes.get(beat.instrument, 0)
        self._unread_bytes[beat.instrument] = unread_bytes = beat.unread_bytes or 0
        return _BACKLOG_BYTES < unread_bytes < before_bytes

    def _judge_spool(self, beat: _Beat, when: ObservedPeriod) -> None:
        evidence = None
        if beat.spool_full:
            message = f"the spool of {beat.instrument} is full"
            evidence = AlarmEvidence(message, instrument=beat.instrument)
        key = WatchKey("spool_full", beat.instrument)
        self._watches.judge(key, self._rules.spool_full, when, evidence)

    def _judge_fault(self, beat: _Beat, when: ObservedPeriod) -> None:
        key = WatchKey("fault", beat.instrument)
        if beat.state == "fault":
            cause = beat.last_error or "see its log"
        elif beat.stale_signals:
            cause = f"cannot read {', '.join(beat.stale_signals)}"
        else:
            if beat.state != "starting":  # starting again does not show that the fault is gone
                self._watches.good(key, self._rules.fault, when)
            return
        message = f"{beat.instrument} has a fault: {cause}"
        evidence = AlarmEvidence(message, instrument=beat.instrument)
        self._watches.bad(key, self._rules.fault, when, evidence)

    def _judge_readings(
        self, instrument: Instrument, beat: _Beat, when: ObservedPeriod, behind: bool
    ) -> None:
        """Raise `silent` for an instrument that runs, but has no reading recent enough to judge.

        It would otherwise look as if all were well. A pipeline that is `behind` excuses it.
        """
        key = WatchKey("silent", instrument.id, "readings")
        patience = timedelta(seconds=self._rules.max_age_s) + _LATE_SCANS * beat.longest_reading
        newest = self._feed.newest
        ages = [when.end - newest[point].end for point in instrument.points if point in newest]
        measuring_for = when.end - self._measuring_since.get(instrument.id, self._began)
        if any(age <= patience for age in ages):
            self._watches.good(key, self._rules.silent, when)
        elif not behind and measuring_for > patience:
            message = (
                f"{instrument.id} runs, but has no reading from the last "
                f"{patience.total_seconds():.0f} s; "
                "check its source, its clock and the dead letters"
            )
            evidence = AlarmEvidence(message, instrument=instrument.id)
            self._watches.bad(key, self._rules.silent, when, evidence)

    def _judge_lag(self, stages: list[StageRow], when: ObservedPeriod) -> bool:
        """Judge NATS and each stage, and give whether the pipeline is behind.

        NATS is taken to be away if no stage has been measured for a while.
        """
        rule = self._rules.lag
        key = WatchKey("lag", "nats")
        running_s = ObservedPeriod(self._began, when.end).seconds
        unchecked_s = min((stage.unchecked_s for stage in stages), default=float("inf"))
        nats_away = min(unchecked_s, running_s) > max(rule.after_s, _LEAST_NATS_PATIENCE_S)
        if nats_away:
            evidence = AlarmEvidence("NATS does not answer, so nothing is stored")
            self._watches.bad(key, rule, when, evidence)
        elif unchecked_s <= rule.after_s:
            self._watches.good(key, rule, when)

        for stage in stages:
            # A measurement that is old, or from before this gateway's turn, says nothing of now.
            if stage.unchecked_s <= min(rule.after_s, running_s):
                self._judge_stage(stage, when)
        return nats_away or any(stage.lag_s > rule.after_s for stage in stages)

    def _judge_stage(self, stage: StageRow, when: ObservedPeriod) -> None:
        rule = self._rules.lag
        key = WatchKey("lag", stage.stage)
        if stage.lag_s > rule.after_s:
            message = (
                f"{stage.waiting} {stage.stage} messages wait in NATS, "
                f"the oldest for {stage.lag_s:.0f} s"
            )
            evidence = AlarmEvidence(message, value=stage.lag_s, threshold=rule.after_s, unit="s")
            self._watches.bad(key, rule, when, evidence)
        elif stage.lag_s <= _LAG_CLEARS_AT * rule.after_s:
            self._watches.good(key, rule, when)
        else:
            self._watches.between(key)

    async def _judge_checks(self, connection: AsyncConnection, when: ObservedPeriod) -> None:
        rule = self._rules.check
        instruments = [instrument.id for instrument in self._gateway.site.instruments]
        rows = await connection.execute(_CHECKS_NOT_PASSED, {"instruments": instruments})
        not_passed = set()
        for instrument, series, verdict, summary in rows:
            key = WatchKey("check", instrument, series)
            not_passed.add(key)
            outcome = "failed" if verdict == "fail" else "is overdue"
            message = f"the {series} check of {instrument} {outcome}: {summary}"
            self._watches.bad(key, rule, when, AlarmEvidence(message, instrument=instrument))
        for key in self._watches.by_key:
            if key.kind == "check" and key not in not_passed:
                self._watches.good(key, rule, when)

    async def _judge_losses(self, connection: AsyncConnection, when: ObservedPeriod) -> None:
        """A loss is bad until an alarm has told of it, so the alarm clears once losses stop."""
        await connection.execute(_COUNT_DROPPED)
        for loss in await pipeline.losses(connection):
            key = WatchKey(loss.cause, loss.subject)
            rule = getattr(self._rules, loss.cause)
            if loss.count == loss.alarmed:
                self._watches.good(key, rule, when)
                continue
            message = _LOSS_MESSAGES[loss.cause].format(
                subject=loss.subject, count=loss.count, detail=loss.detail
            )
            self._watches.bad(key, rule, when, AlarmEvidence(message, value=loss.count))
            if not rule.enabled or self._watches.by_key[key].standing:
                values = {"cause": loss.cause, "subject": loss.subject, "count": loss.count}
                await connection.execute(_MARK_ALARMED, values)
