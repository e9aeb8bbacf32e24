"""Delay and hysteresis: from what is observed to whether an alarm should stand."""

from dataclasses import dataclass
from datetime import datetime
from typing import NamedTuple

from fabtir.api.alarms import Alarm, AlarmKind
from fabtir.site.alarms import Rule

_ROUNDING_S = 1e-6  # ten observations of 0.1 s must fill a delay of 1 s


class WatchKey(NamedTuple):
    """Names one condition, which has at most one active alarm. These are fields of `Alarm`."""

    kind: AlarmKind
    subject: str
    rule: str = ""

    @property
    def unjudged(self) -> "WatchKey":
        """The condition that doubtful readings keep this one from being judged."""
        return WatchKey("unjudged", self.subject, self.rule)


class ObservedPeriod(NamedTuple):
    """The time that an observation stands for."""

    start: datetime
    end: datetime

    @property
    def seconds(self) -> float:
        return (self.end - self.start).total_seconds()


@dataclass(frozen=True)
class AlarmEvidence:
    """What an alarm says of its cause. These are fields of `Alarm`."""

    message: str
    gas: str | None = None
    value: float | None = None
    threshold: float | None = None
    unit: str | None = None
    instrument: str | None = None
    scan_id: str | None = None


@dataclass
class Watch:
    """A condition that has been seen to be bad, and whether its alarm should be `standing`."""

    since: datetime
    severity: str
    evidence: AlarmEvidence
    standing: bool = False
    held_s: float = 0.0  # how long what is observed has disagreed with `standing`
    alarm_id: int | None = None  # of its active alarm in the database


class Watches:
    """Every condition's state. Tell it of each observation: `bad`, `good` or `between`.

    Delays count observed time, so a point that is not being sampled neither raises nor clears.
    """

    def __init__(self, active: list[Alarm]) -> None:
        self.by_key = {
            WatchKey(alarm.kind, alarm.subject, alarm.rule): Watch(
                alarm.since,
                alarm.severity,
                AlarmEvidence(alarm.message, alarm.gas),
                standing=True,
                alarm_id=alarm.id,
            )
            for alarm in active
        }

    def bad(self, key: WatchKey, rule: Rule, when: ObservedPeriod, evidence: AlarmEvidence) -> None:
        """The condition holds: count towards raising the alarm, or start its clearing again."""
        if not rule.enabled:
            return
        watch = self.by_key.setdefault(key, Watch(when.start, rule.severity, evidence))
        if watch.standing:
            watch.held_s = 0.0
            return
        if not watch.held_s:
            watch.since = when.start
        watch.evidence = evidence
        self._hold(watch, when, rule.delay_s)

    def good(self, key: WatchKey, rule: Rule, when: ObservedPeriod) -> None:
        """The condition is gone: count towards clearing the alarm, or start its delay again."""
        watch = self.by_key.get(key)
        if watch is None:
            return
        if not watch.standing:
            watch.held_s = 0.0
        elif when.end > watch.since:  # what came before an alarm says nothing of its end
            self._hold(watch, when, rule.clear_delay_s)

    def between(self, key: WatchKey) -> None:
        """Within the hysteresis: things stay as they are, and any delay starts again."""
        if watch := self.by_key.get(key):
            watch.held_s = 0.0

    def judge(
        self, key: WatchKey, rule: Rule, when: ObservedPeriod, evidence: AlarmEvidence | None
    ) -> None:
        """For a condition without hysteresis: `bad` if there is evidence, and else `good`."""
        if evidence:
            self.bad(key, rule, when, evidence)
        else:
            self.good(key, rule, when)

    def changes(self) -> list[tuple[WatchKey, Watch]]:
        """The watches whose alarm must be raised or cleared in the database.

        One that came and went since the last call is not among them.
        """
        return [
            (key, watch)
            for key, watch in self.by_key.items()
            if watch.standing != (watch.alarm_id is not None)
        ]

    @staticmethod
    def _hold(watch: Watch, when: ObservedPeriod, delay_s: float) -> None:
        watch.held_s += when.seconds
        if watch.held_s >= delay_s - _ROUNDING_S:
            watch.standing = not watch.standing
            watch.held_s = 0.0
