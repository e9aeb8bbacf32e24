"""Alarm rules."""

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

    enabled: bool = Field(default=True, description="Whether this alarm is raised at all.")
    severity: Severity = Field(
        default="warning", description="How urgent the alarm is. Channels can choose by it."
    )
    delay_s: float = Field(
        default=0,
        ge=0,
        le=_DAY_S,
        description=(
            "How long the condition must last, without a break, to raise the alarm. Only watched "
            "time counts."
        ),
    )
    clear_delay_s: float = Field(
        default=10, ge=0, le=_DAY_S, description="How long the condition must be gone to clear it."
    )


class Limit(Rule):
    """An upper limit on one gas."""

    gas: Name = Field(
        description="The gas. At a point that does not measure it, the limit never fires."
    )
    points: tuple[Id, ...] = Field(
        default=(), description="The points that the limit applies to. If empty, all."
    )
    delay_s: float = Field(default=10, ge=0, le=_DAY_S)
    hysteresis: float = Field(
        default=0.1,
        ge=0,
        lt=1,
        description=(
            "To clear, a value must fall this share of the limit below it: with 0.1, a limit of 5 "
            "clears at 4.5."
        ),
    )


class ConcentrationLimit(Limit):
    """A limit on a gas's calibrated concentration."""

    above_ppm: float = Field(gt=0, description="The limit, on the calibrated concentration.")

    @property
    def name(self) -> str:
        return f"{self.gas} above {self.above_ppm:.15g} ppm"


class MassRateLimit(Limit):
    """A limit on the mass of a gas that passes a point."""

    above_kg_per_h: float = Field(gt=0, description="The limit, on the calibrated mass rate.")

    @property
    def name(self) -> str:
        return f"{self.gas} above {self.above_kg_per_h:.15g} kg/h"


class DreLimit(Rule):
    """A lower limit on the destruction or removal efficiency (DRE) of abatement units."""

    below: float = Field(
        default=0.6, gt=0, lt=1, description="The least DRE of each gas, as a fraction."
    )
    hysteresis: float = Field(
        default=0.1,
        ge=0,
        lt=1,
        description=(
            "To clear, what gets through must fall this share under its limit: with 0.1 and `below "
            "= 0.6`, at a DRE of 0.64."
        ),
    )
    gases: tuple[Name, ...] = Field(
        default=(),
        description=(
            "The gases that are judged. Leave out one that the unit makes, or is not meant to "
            "treat. If empty, the fluorinated gases whose GWP is 1 or more, or is set by the site."
        ),
    )
    abatements: tuple[Id, ...] = Field(
        default=(), description="The units that the rule applies to. If empty, all."
    )
    severity: Severity = "critical"
    min_inlet_ppm: float = Field(
        default=10, ge=0, description="Under this at the inlet, a gas is not judged."
    )
    outlet_lag_s: float = Field(
        default=10,
        ge=0,
        le=600,
        description=(
            "The most by which the outlet's readings trail the inlet's, sample lines included."
        ),
    )
    outlet_lead_s: float = Field(
        default=2,
        ge=0,
        le=600,
        description=(
            "The most by which the outlet's readings lead the inlet's. The alarm waits this long."
        ),
    )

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

    after_s: float = Field(
        default=60, gt=0, le=_DAY_S, description="The longest wait that is still normal."
    )


class Lost(Rule):
    """A rule for a loss of data. That is over at once, so its alarm is held for longer."""

    clear_delay_s: float = Field(default=300, ge=0, le=_DAY_S)


class Outage(Rule):
    """The database is away, or cannot write. The delay lets a restart pass."""

    severity: Severity = "critical"
    delay_s: float = Field(default=20, ge=0, le=_DAY_S)


class LowDisk(Rule):
    """The disk of the gateway's data folder is nearly full."""

    severity: Severity = "critical"
    below_gb: float = Field(
        default=1, gt=0, description="The least free room. The alarm clears at 1.5 times this."
    )


class Alarms(Table):
    """The rules for every kind of alarm, and the channels that alarms are sent by."""

    max_age_s: float = Field(
        default=300,
        gt=0,
        le=_DAY_S,
        description=(
            "A reading that ended longer ago raises and clears nothing, so a backlog leaves live "
            "alarms alone."
        ),
    )
    concentration: tuple[ConcentrationLimit, ...] = Field(
        default=(), description="Raised for a point when a gas is above a concentration."
    )
    mass_rate: tuple[MassRateLimit, ...] = Field(
        default=(), description="Raised for a point when a gas is above a mass rate."
    )
    dre: tuple[DreLimit, ...] = Field(
        default=(DreLimit(),),
        description=(
            "Raised for an abatement unit when its destruction or removal efficiency (DRE) of a "
            "gas is too low. Its inlet and outlet each need a flow, and must be watched at the "
            "same time. Rules that you write replace the default one, and `dre = []` turns it off."
        ),
    )
    abatement_down: AbatementDown = Field(
        default=AbatementDown(),
        description="Raised for an abatement unit when its status signal says that it is down.",
    )
    poor_fit: Lasting = Field(
        default=Lasting(),
        description=(
            "Raised for a point when its scans, or any of their gases, have a flag of a poor fit "
            "or signal. For `residual`, the library is searched first, for up to 30 s, and the "
            "alarm names a gas whose probability is at least 0.5."
        ),
    )
    unjudged: Lasting = Field(
        default=Lasting(),
        description=(
            "Raised for a point or an abatement unit when its readings are so doubtful that they "
            "may hide the breach of a limit or of a DRE rule."
        ),
    )
    background: Rule = Field(
        default=Rule(),
        description=(
            "Raised for an instrument when its background holds a gas that it measures. The "
            "alarm's `value` is the ppm by which every reading is too low."
        ),
    )
    check: Rule = Field(
        default=Rule(),
        description="Raised for an instrument when a quality check has failed or is overdue.",
    )
    silent: Late = Field(
        default=Late(),
        description=(
            "Raised for an instrument when it gives no heartbeat for `after_s`, or runs but gives "
            "no recent reading."
        ),
    )
    fault: Lasting = Field(
        default=Lasting(),
        description=(
            "Raised for an instrument when its acquirer reports a fault, cannot read a plant "
            "signal or holds input back. With the rule `clock` or `overlap`, its times are wrong."
        ),
    )
    lag: Late = Field(
        default=Late(),
        description=(
            "Raised for a stage of the pipeline when a message has waited in NATS for `after_s`, "
            "or NATS does not answer. It clears at half of `after_s`."
        ),
    )
    spool_full: Rule = Field(
        default=Rule(), description="Raised for an instrument when its spool is full."
    )
    dropped: Lost = Field(
        default=Lost(),
        description="Raised for an instrument when it has lost scans to a full spool or disk.",
    )
    discarded: Lost = Field(
        default=Lost(),
        description=(
            "Raised for a stage of the pipeline when a full NATS stream of fabtir 0.1.0 discarded "
            "messages before the upgrade. A full stream now discards none."
        ),
    )
    dead_letters: Lost = Field(
        default=Lost(), description="Raised for an instrument when some of its input was refused."
    )
    outage: Outage = Field(
        default=Outage(),
        description=(
            "Raised when the database does not answer, or cannot write. It is sent without the "
            "database, and stored once it is over."
        ),
    )
    disk: LowDisk = Field(
        default=LowDisk(),
        description="Raised when the disk of the gateway's data folder is nearly full.",
    )
    undelivered: Late = Field(
        default=Late(),
        description=(
            "Raised for a channel when a delivery has failed for `after_s`, and the channel has "
            "taken no later one."
        ),
    )
    webhooks: tuple[Webhook, ...] = Field(
        default=(),
        alias="webhook",
        description=(
            "Channels that post each alarm to an address, as signed JSON. Any answer but 2xx is a "
            "failure."
        ),
    )
    emails: tuple[Email, ...] = Field(
        default=(), alias="email", description="Channels that send alarms by e-mail."
    )
    teams: tuple[Teams, ...] = Field(
        default=(),
        description=(
            "Channels that post to Teams, by the address of a workflow that starts when a webhook "
            "request is received. The older Office 365 connectors are not supported."
        ),
    )
    slack: tuple[Slack, ...] = Field(
        default=(),
        description=(
            "Channels that post to Slack, by the address of an incoming webhook: "
            "`https://hooks.slack.com/services/…`."
        ),
    )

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
