"""Alarm rules, and where alarms are sent. `docs/alarms.md` explains each key."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Literal, Self

from pydantic import Field, HttpUrl, SecretStr, model_validator

from fabtir.config.tomlfile import Table
from fabtir.text.names import Id, Name
from fabtir.text.wording import one_of

Severity = Literal["warning", "critical"]
AlarmEvent = Literal["raised", "cleared", "acknowledged"]

_DAY_S = 86400


class Rule(Table):
    """A condition must last `delay_s` to raise its alarm, and be gone for `clear_delay_s` to clear it."""

    enabled: bool = True
    severity: Severity = "warning"
    delay_s: float = Field(default=0, ge=0, le=_DAY_S)
    clear_delay_s: float = Field(default=10, ge=0, le=_DAY_S)


class Limit(Rule):
    gas: Name
    points: tuple[Id, ...] = ()  # none: all
    delay_s: float = Field(default=10, ge=0, le=_DAY_S)
    hysteresis: float = Field(
        default=0.1, ge=0, lt=1
    )  # the share of the limit by which a value must fall below it


class ConcentrationLimit(Limit):
    above_ppm: float = Field(gt=0)

    @property
    def name(self) -> str:
        return f"{self.gas} above {self.above_ppm:.15g} ppm"


class MassRateLimit(Limit):
    above_kg_per_h: float = Field(gt=0)

    @property
    def name(self) -> str:
        return f"{self.gas} above {self.above_kg_per_h:.15g} kg/h"


class DreLimit(Rule):
    below: float = Field(default=0.6, gt=0, lt=1)
    hysteresis: float = Field(
        default=0.1, ge=0, lt=1
    )  # the share by which what gets through must fall again
    gases: tuple[Name, ...] = ()  # none: every fluorinated gas that has a GWP
    abatements: tuple[Id, ...] = ()  # none: all
    severity: Severity = "critical"
    min_inlet_ppm: float = Field(default=10, ge=0)
    outlet_lag_s: float = Field(
        default=10, ge=0, le=600
    )  # the most by which the outlet's readings trail the inlet's
    outlet_lead_s: float = Field(default=2, ge=0, le=600)

    @property
    def name(self) -> str:
        return f"{', '.join(self.gases) or 'DRE'} below {self.below:.15g}"


class AbatementDown(Rule):
    severity: Severity = "critical"
    delay_s: float = Field(default=3, ge=0, le=_DAY_S)


class Lasting(Rule):
    delay_s: float = Field(default=10, ge=0, le=_DAY_S)
    clear_delay_s: float = Field(default=30, ge=0, le=_DAY_S)


class Late(Rule):
    after_s: float = Field(default=60, gt=0, le=_DAY_S)


class Lost(Rule):
    clear_delay_s: float = Field(default=300, ge=0, le=_DAY_S)


class Webhook(Table):
    id: Id
    url: HttpUrl
    secret: SecretStr | None = None
    secret_env: Name | None = None  # the name of a variable in the gateway's environment
    events: tuple[AlarmEvent, ...] = ("raised", "cleared", "acknowledged")
    severities: tuple[Severity, ...] = ("warning", "critical")
    timeout_s: float = Field(default=10, gt=0, le=60)
    retry_for_s: float = Field(default=_DAY_S, ge=0, le=30 * _DAY_S)

    @model_validator(mode="after")
    def _one_secret(self) -> Self:
        if bool(self.secret) == bool(self.secret_env):
            raise ValueError("give exactly one of `secret` and `secret_env`, to sign with")
        return self


class Alarms(Table):
    max_age_s: float = Field(
        default=300, gt=0, le=_DAY_S
    )  # an older reading raises and clears nothing
    concentration: tuple[ConcentrationLimit, ...] = ()
    mass_rate: tuple[MassRateLimit, ...] = ()
    dre: tuple[DreLimit, ...] = (DreLimit(),)
    abatement_down: AbatementDown = AbatementDown()
    poor_fit: Lasting = Lasting()
    check: Rule = Rule()
    silent: Late = Late()
    fault: Lasting = Lasting()
    lag: Late = Late()
    spool_full: Rule = Rule()
    dropped: Lost = Lost()
    discarded: Lost = Lost()
    dead_letters: Lost = Lost()
    webhooks: tuple[Webhook, ...] = Field(default=(), alias="webhook")

    def mistakes(self, ids: Mapping[str, Sequence[str]]) -> Iterator[str]:
        """Given the site's ids by table. A rule for a place that does not exist would stay quiet for ever."""
        tables: dict[str, list[tuple[str, str, tuple[str, ...]]]] = {
            "concentration": [(rule.name, "point", rule.points) for rule in self.concentration],
            "mass_rate": [(rule.name, "point", rule.points) for rule in self.mass_rate],
            "dre": [(rule.name, "abatement", rule.abatements) for rule in self.dre],
        }
        for table, rules in tables.items():
            seen: set[tuple[str, str]] = set()
            for number, (name, target, places) in enumerate(rules, 1):
                key = f"alarms.{table}[{number}]"
                for place in (place for place in places if place not in ids[target]):
                    yield f"{key}.{target}s = {place!r}: no [[{target}]] has that id; {one_of(place, ids[target])}"
                watched = {(name, place) for place in places or ids[target]}
                if watched & seen:
                    yield f"{key}: an earlier rule has the same limit at the same {target}; keep one"
                seen |= watched
        if len({webhook.id for webhook in self.webhooks}) < len(self.webhooks):
            yield "alarms.webhook.id is used more than once; each must differ"
