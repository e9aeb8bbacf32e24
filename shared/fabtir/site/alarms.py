"""Alarm rules. `docs/alarms.md` explains each key."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from pydantic import Field

from fabtir.config.tomlfile import Table
from fabtir.site.channels import Channel, Email, Slack, Teams, Webhook
from fabtir.site.channels import Severity as Severity
from fabtir.text.names import Id, Name
from fabtir.text.wording import one_of

_DAY_S = 86400


class Rule(Table):
    """When one kind of alarm is raised and cleared."""

    enabled: bool = True
    severity: Severity = "warning"
    # How long the condition must last, without a break, to raise the alarm.
    delay_s: float = Field(default=0, ge=0, le=_DAY_S)
    # How long it must be gone to clear it.
    clear_delay_s: float = Field(default=10, ge=0, le=_DAY_S)


class Limit(Rule):
    """An upper limit on one gas."""

    gas: Name
    points: tuple[Id, ...] = ()  # none: all
    delay_s: float = Field(default=10, ge=0, le=_DAY_S)
    # To clear, a value must fall this share of the limit below it.
    hysteresis: float = Field(default=0.1, ge=0, lt=1)


class ConcentrationLimit(Limit):
    """A limit on a gas's calibrated concentration."""

    above_ppm: float = Field(gt=0)

    @property
    def name(self) -> str:
        return f"{self.gas} above {self.above_ppm:.15g} ppm"


class MassRateLimit(Limit):
    """A limit on the mass of a gas that passes a point."""

    above_kg_per_h: float = Field(gt=0)

    @property
    def name(self) -> str:
        return f"{self.gas} above {self.above_kg_per_h:.15g} kg/h"


class DreLimit(Rule):
    """A lower limit on the destruction or removal efficiency (DRE) of abatement units."""

    # The least DRE of each gas, as a fraction.
    below: float = Field(default=0.6, gt=0, lt=1)
    # To clear, what gets through must fall this share under its limit: with 0.6, at a DRE of 0.64.
    hysteresis: float = Field(default=0.1, ge=0, lt=1)
    gases: tuple[Name, ...] = ()  # none: every fluorinated gas with a GWP of 1 or more
    abatements: tuple[Id, ...] = ()  # none: all
    severity: Severity = "critical"
    # Under this at the inlet, a gas is not judged.
    min_inlet_ppm: float = Field(default=10, ge=0)
    # The most by which the outlet's readings trail the inlet's, sample lines included.
    outlet_lag_s: float = Field(default=10, ge=0, le=600)
    # The most by which they lead. The alarm waits this long.
    outlet_lead_s: float = Field(default=2, ge=0, le=600)

    @property
    def name(self) -> str:
        gases = ", ".join(self.gases) or "DRE"
        return f"{gases} below {self.below:.15g}"


class AbatementDown(Rule):
    """The rule for a unit whose status signal says that it is down."""

    severity: Severity = "critical"
    delay_s: float = Field(default=3, ge=0, le=_DAY_S)


class Lasting(Rule):
    """A rule for a condition that matters only if it persists."""

    delay_s: float = Field(default=10, ge=0, le=_DAY_S)
    clear_delay_s: float = Field(default=30, ge=0, le=_DAY_S)


class Late(Rule):
    """A rule for something that has been awaited for more than `after_s`."""

    after_s: float = Field(default=60, gt=0, le=_DAY_S)


class Lost(Rule):
    """A rule for a loss of data. That is over at once, so its alarm is held for longer."""

    clear_delay_s: float = Field(default=300, ge=0, le=_DAY_S)


class Alarms(Table):
    """The rules for every kind of alarm, and the channels that alarms are sent by."""

    # An older reading raises and clears nothing.
    max_age_s: float = Field(default=300, gt=0, le=_DAY_S)
    concentration: tuple[ConcentrationLimit, ...] = ()
    mass_rate: tuple[MassRateLimit, ...] = ()
    dre: tuple[DreLimit, ...] = (DreLimit(),)
    abatement_down: AbatementDown = AbatementDown()
    poor_fit: Lasting = Lasting()  # a point's scans are flagged for their fit or their signal
    unjudged: Lasting = Lasting()  # readings are too doubtful to judge a limit or a DRE by
    background: Rule = Rule()  # an instrument's background holds a gas that it measures
    check: Rule = Rule()  # a quality check failed or is overdue
    silent: Late = Late()  # an instrument gives no heartbeat, or no recent reading
    fault: Lasting = Lasting()  # an acquirer reports a fault, or cannot read a plant signal
    lag: Late = Late()  # a message waits in NATS, or NATS does not answer
    spool_full: Rule = Rule()
    dropped: Lost = Lost()  # an instrument lost scans to a full spool or disk
    discarded: Lost = Lost()  # a full NATS stream of 0.1.0 discarded messages
    dead_letters: Lost = Lost()  # input was refused
    webhooks: tuple[Webhook, ...] = Field(default=(), alias="webhook")
    emails: tuple[Email, ...] = Field(default=(), alias="email")
    teams: tuple[Teams, ...] = ()
    slack: tuple[Slack, ...] = ()

    @property
    def channels(self) -> tuple[Channel, ...]:
        return (*self.webhooks, *self.emails, *self.teams, *self.slack)

    def mistakes(self, ids: Mapping[str, Sequence[str]]) -> Iterator[str]:
        """A message for each rule that names no real place, and each rule or channel given twice.

        `ids` has the site's ids by table. A rule for a place that does not exist would stay
        quiet for ever.
        """
        concentration = [_Scope(rule.name, rule.points) for rule in self.concentration]
        mass_rate = [_Scope(rule.name, rule.points) for rule in self.mass_rate]
        dre = [_Scope(rule.name, rule.abatements) for rule in self.dre]
        yield from _scope_mistakes("concentration", concentration, "point", ids)
        yield from _scope_mistakes("mass_rate", mass_rate, "point", ids)
        yield from _scope_mistakes("dre", dre, "abatement", ids)
        yield from _channel_mistakes(self.channels, ids["point"])


class _Scope(NamedTuple):
    """What one rule watches."""

    limit: str
    places: tuple[str, ...]  # none: all


def _scope_mistakes(
    table: str, scopes: Sequence[_Scope], target: str, ids: Mapping[str, Sequence[str]]
) -> Iterator[str]:
    """The mistakes in one list of rules, whose places are entries of the table `target`."""
    watched_earlier: set[tuple[str, str]] = set()
    for number, scope in enumerate(scopes, start=1):
        key = f"alarms.{table}[{number}]"
        for place in scope.places:
            if place not in ids[target]:
                allowed = one_of(place, ids[target])
                yield f"{key}.{target}s = {place!r}: no [[{target}]] has that id; {allowed}"
        watched = {(scope.limit, place) for place in scope.places or ids[target]}
        if watched & watched_earlier:
            yield f"{key}: an earlier rule has the same limit at the same {target}; keep one"
        watched_earlier |= watched


def _channel_mistakes(channels: Sequence[Channel], points: Sequence[str]) -> Iterator[str]:
    earlier: set[str] = set()
    for channel in channels:
        key = f"alarms.{channel.TABLE}"
        if channel.id in earlier:
            yield f"{key}.id is used more than once; each must differ: {channel.id!r}"
        earlier.add(channel.id)
        for point in channel.points:
            if point not in points:
                yield f"{key}.points = {point!r}: no [[point]] has that id; {one_of(point, points)}"
