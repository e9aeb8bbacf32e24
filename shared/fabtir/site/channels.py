"""Where alarms are sent, and which go where."""

import re
from pathlib import Path
from typing import Annotated, ClassVar, Literal, Self

from pydantic import AfterValidator, Field, HttpUrl, SecretStr, field_validator, model_validator

from fabtir.config.tomlfile import Table
from fabtir.site.secrets import Variable, count_sources, is_hidden, is_loopback, is_private_link
from fabtir.text.names import Id, Name

AlarmKind = Literal[
    "concentration",
    "mass_rate",
    "dre",
    "abatement_down",
    "poor_fit",
    "unjudged",
    "background",
    "check",
    "silent",
    "fault",
    "lag",
    "spool_full",
    "dropped",
    "discarded",
    "dead_letters",
    "outage",
    "disk",
    "undelivered",
]
Severity = Literal["warning", "critical"]
AlarmEvent = Literal["raised", "cleared", "acknowledged"]

_DAY_S = 86400
_MAX_RECIPIENTS = 50  # each gets a message of their own; a longer list belongs on the mail server
_HOST = r"[A-Za-z0-9_-]+(?:\.[A-Za-z0-9_-]+)*"


def _check_address(address: str) -> str:
    if len(address) > 254 or not re.fullmatch(rf"[A-Za-z0-9_][A-Za-z0-9_.+'-]*@{_HOST}", address):
        raise ValueError("must be one plain e-mail address, such as ops@example.com")
    return address


_Address = Annotated[str, AfterValidator(_check_address)]


class Channel(Table):
    """What every way of sending has: which alarms it takes, and how hard it tries."""

    TABLE: ClassVar[str]

    id: Id = Field(description="It must differ from every other channel's.")
    events: tuple[AlarmEvent, ...] = Field(
        default=("raised", "cleared", "acknowledged"),
        description="Which changes of an alarm are sent.",
    )
    severities: tuple[Severity, ...] = Field(
        default=("warning", "critical"), description="Only alarms of these severities are sent."
    )
    kinds: tuple[AlarmKind, ...] = Field(
        default=(), description="Only alarms of these kinds are sent. If empty, all."
    )
    points: tuple[Id, ...] = Field(
        default=(),
        description=(
            "Only alarms on these points are sent, with those on the instruments that sample them "
            "and on the abatement units that they belong or lead to. An alarm on no place, such as "
            "`lag`, concerns every point. If empty, all."
        ),
    )
    repeat_s: float | None = Field(
        default=None,
        ge=60,
        le=30 * _DAY_S,
        description=(
            "Sends a reminder this often, until the alarm is acknowledged or clears. With `events "
            "= []`, the channel hears only of alarms that have gone unanswered this long. If left "
            "out, never."
        ),
    )
    timeout_s: float = Field(
        default=30, gt=0, le=60, description="The longest that one attempt to send may take."
    )
    retry_for_s: float = Field(
        default=_DAY_S,
        ge=0,
        le=30 * _DAY_S,
        description="How long a delivery that fails is tried again, after 1, 2, 4 … 300 s.",
    )

    @property
    def recipients(self) -> tuple[str | None, ...]:
        """Those who each get a delivery of their own. `None` stands for the channel as a whole."""
        return (None,)


class Webhook(Channel):
    """An address to which alarms are posted, with a signature."""

    TABLE = "webhook"

    url: HttpUrl = Field(description="The address to post to.")
    secret: SecretStr | None = Field(
        default=None,
        description=(
            "The key with which each message is signed. Give exactly one of this, `secret_env` and "
            "`secret_file`."
        ),
    )
    secret_env: Name | None = Field(default=None, description="The variable that holds the key.")
    secret_file: Path | None = Field(default=None, description="The file that holds the key.")
    timeout_s: float = Field(default=10, gt=0, le=60)

    @model_validator(mode="after")
    def _one_secret(self) -> Self:
        if count_sources(self, "secret") != 1:
            raise ValueError(
                "give exactly one of `secret` and `secret_env`, or else `secret_file`, to sign with"
            )
        return self


class Email(Channel):
    """People who are told by e-mail, and the SMTP server that takes it."""

    TABLE = "email"

    to: tuple[_Address, ...] = Field(
        min_length=1,
        max_length=_MAX_RECIPIENTS,
        description=(
            "Plain e-mail addresses. Each gets a message of its own, so a wrong one stops no other."
        ),
    )
    sender: _Address = Field(alias="from", description="The sender's plain address.")
    host: Name = Field(description="The SMTP server's name or address.")
    security: Literal["starttls", "tls", "none"] = Field(
        default="starttls",
        description=(
            "`starttls` encrypts after connecting, and `tls` from the start. `none` is for a relay "
            "that takes no password."
        ),
    )
    port: int | None = Field(
        default=None,
        ge=1,
        le=65535,
        description=(
            "The server's port. If left out, 587 for `starttls`, 465 for `tls` and 25 for `none`."
        ),
    )
    user: Name | None = Field(
        default=None,
        description=(
            "The name to log in with, in ASCII. It needs one of the three keys for a password. "
            "OAuth is not supported."
        ),
    )
    password: SecretStr | None = Field(default=None, description="The password, in ASCII.")
    password_env: Variable | None = Field(
        default=None, description="The variable that holds the password."
    )
    password_file: Path | None = Field(
        default=None, description="The file that holds the password."
    )

    @property
    def recipients(self) -> tuple[str | None, ...]:
        return tuple(dict.fromkeys(self.to))

    @field_validator("to", mode="before")
    @classmethod
    def _as_list(cls, to: object) -> object:
        """Take a line as a mail program would: `a@example.com; b@example.com`."""
        return re.findall(r"[^\s,;]+", to) if isinstance(to, str) else to

    @field_validator("host")
    @classmethod
    def _bare_host(cls, host: str) -> str:
        if not re.fullmatch(rf"{_HOST}|[0-9a-fA-F]*:[0-9a-fA-F]*:[0-9a-fA-F:]+", host):
            raise ValueError("must be a name or an address, with no scheme; a port goes in `port`")
        return host

    @model_validator(mode="after")
    def _whole_login(self) -> Self:
        if count_sources(self, "password") != bool(self.user):
            raise ValueError(
                "to log in, give `user` and one of `password`, `password_env` and `password_file`"
            )
        if self.user and self.security == "none" and not is_loopback(self.host):
            raise ValueError('security = "none" would send the password unencrypted')
        return self


class Chat(Channel):
    """A chat service's incoming webhook. Whoever has its address can post, so that is a secret."""

    PATH: ClassVar[re.Pattern[str]]  # the address from its path on
    FORM: ClassVar[str]

    url: SecretStr | None = Field(
        default=None,
        description=(
            "The whole address to post to, which is a secret. Give exactly one of this, `url_env` "
            "and `url_file`."
        ),
    )
    url_env: Variable | None = Field(
        default=None, description="The variable that holds the address."
    )
    url_file: Path | None = Field(default=None, description="The file that holds the address.")

    @classmethod
    def match(cls, url: str) -> re.Match[str]:
        """An address's parts, by the groups of `PATH`. Raises `ValueError` for another form."""
        url = url.strip()
        found = re.fullmatch(rf"(?P<origin>https?://[^/@\s]+){cls.PATH.pattern}", url)
        if found is None or not is_private_link(url):
            raise ValueError(f"the address must have the form {cls.FORM}")
        return found

    @model_validator(mode="after")
    def _one_url(self) -> Self:
        if count_sources(self, "url") != 1:
            raise ValueError("give exactly one of `url`, `url_env` and `url_file`")
        if self.url and not is_hidden(self.url):
            self.match(self.url.get_secret_value())
        return self


class Teams(Chat):
    """A Teams channel, by the address of its workflow."""

    TABLE = "teams"
    PATH = re.compile(
        r"(?P<automate>/powerautomate/automations/direct(?:/cu/(?P<routing>\d+))?)?"
        r"/workflows/(?P<workflow>[\w-]+)/triggers/manual/paths/invoke/?"
        r"\?(?P<query>(?:\S*&)?sig=[\w-]+(?:&\S*)?)"
    )
    FORM = "https://HOST/…/workflows/ID/triggers/manual/paths/invoke?…&sig=…, as Workflows gives it"


class Slack(Chat):
    """A Slack channel, by the address of its incoming webhook."""

    TABLE = "slack"
    PATH = re.compile(r"/services/(?P<team>[A-Z0-9]+)/(?P<bot>[A-Z0-9]+)/(?P<token>[A-Za-z0-9]+)/?")
    FORM = "https://hooks.slack.com/services/T…/B…/…, as an incoming webhook's has"
