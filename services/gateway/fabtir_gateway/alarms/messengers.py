"""Sends one notice by e-mail, Teams or Slack, through apprise. It blocks, and is slow to import.

Each of apprise's plugins is built directly. From a URL, apprise would choose hosts by itself, and
mangle a password that holds a percent sign.
"""

import logging
import re
import smtplib
import socket
import ssl
import sys
import threading
from typing import Any
from urllib.parse import parse_qs, urlsplit

from apprise import AppriseAsset, NotifyBase, NotifyFormat, NotifyType
from apprise.plugins.email import NotifyEmail
from apprise.plugins.slack import NotifySlack
from apprise.plugins.workflows import NotifyWorkflows

from fabtir.errors import InputError, UnavailableError
from fabtir.site import Site
from fabtir.site.channels import Chat, Email, Slack
from fabtir.site.secrets import read_secret
from fabtir_gateway.alarms.notices import Notice

_SECURE_MODES = {"starttls": "starttls", "tls": "ssl", "none": "insecure"}
_ASSET = AppriseAsset(app_id="fabtir")
# The first that matches counts. An error's own words may repeat an address or a login.
_CAUSES: dict[type[BaseException], str] = {
    smtplib.SMTPNotSupportedError: "the server offers no STARTTLS or no login; check `security`",
    ssl.SSLError: "TLS could not be agreed on; check the port",
    socket.gaierror: "the host's name is not known",
    ConnectionRefusedError: "the connection was refused",
    TimeoutError: "no answer in time",
    UnicodeError: "the user or the password has letters outside ASCII",
}


class _Causes(logging.Handler):
    """Notes why each thread's attempt failed, which apprise tells only its log."""

    def __init__(self) -> None:
        super().__init__()
        self.of_thread = threading.local()

    def emit(self, record: logging.LogRecord) -> None:
        error = sys.exception()  # apprise logs while it handles one
        status = re.search(r"error=(\d{3})\.$", record.getMessage())
        if error:
            self.of_thread.cause = _explain(error)
        elif status and record.levelno >= logging.WARNING:
            self.of_thread.cause = f"the receiver answered {status[1]}"


_causes = _Causes()
# Both libraries log the addresses that they post to, so none of that may reach the service's log.
for _logger in map(logging.getLogger, ("apprise", "urllib3")):
    _logger.propagate = False
logging.getLogger("apprise").addHandler(_causes)
logging.getLogger("apprise").setLevel(logging.DEBUG)


def deliver(site: Site, channel: Email | Chat, recipient: str | None, notice: Notice) -> None:
    """Make one attempt. A failure raises a `FabtirError` that holds no secret."""
    title = notice.title
    if isinstance(channel, Email):
        plugin = _email(site, channel, recipient)
        title = title.replace("=?", "= ?")  # a mail program would decode it, as in RFC 2047
    else:
        plugin = _chat(site, channel)
    _causes.of_thread.cause = "the receiver did not take it"
    try:
        sent = plugin.notify(
            title=title,
            body=notice.body,
            notify_type=NotifyType(notice.tone),
            body_format=NotifyFormat.TEXT,
        )
    except (OSError, ValueError) as error:
        raise UnavailableError(_explain(error)) from None
    if not sent:
        raise UnavailableError(_causes.of_thread.cause)


def _email(site: Site, channel: Email, recipient: str | None) -> NotifyBase:
    plugin: Any = NotifyEmail(  # type: ignore[no-untyped-call]
        asset=_ASSET,
        smtp_host=channel.host,
        port=channel.port,
        secure_mode=_SECURE_MODES[channel.security],
        from_addr="fabtir@example.com",
        headers={"Auto-Submitted": "auto-generated"},  # no out-of-office replies
        cto=channel.timeout_s,
    )
    # Set afterwards, so that apprise takes each as it is written.
    plugin.from_addr = ("fabtir", channel.sender)
    plugin.targets = [(False, recipient)]
    plugin.user = channel.user
    plugin.password = read_secret(channel, "password", site.resolve)
    return plugin  # type: ignore[no-any-return]


def _chat(site: Site, channel: Chat) -> NotifyBase:
    try:
        parts = channel.match(read_secret(channel, "url", site.resolve) or "")
    except ValueError as error:
        raise InputError(str(error)) from None
    options = {
        "asset": _ASSET,
        "include_image": False,  # it would be fetched from apprise's own site
        "redirect": False,
        "cto": channel.timeout_s,
        "rto": channel.timeout_s,
    }
    plugin = _slack(parts, options) if isinstance(channel, Slack) else _teams(parts, options)
    # The authorities that e-mail and webhooks go by, SSL_CERT_FILE's among them.
    plugin.verify_certificate = ssl.get_default_verify_paths().cafile or True
    return plugin  # type: ignore[no-any-return]


def _slack(parts: re.Match[str], options: dict[str, Any]) -> Any:
    plugin = NotifySlack(  # type: ignore[no-untyped-call]
        token_a=parts["team"], token_b=parts["bot"], token_c=parts["token"], **options
    )
    plugin.webhook_url = f"{parts['origin']}/services"
    return plugin


def _teams(parts: re.Match[str], options: dict[str, Any]) -> Any:
    origin = urlsplit(parts["origin"])
    query = parse_qs(parts["query"])
    return _PlainWorkflows(  # type: ignore[no-untyped-call]
        host=origin.hostname,
        port=origin.port,
        workflow=parts["workflow"],
        signature=query["sig"][0],
        version=query.get("api-version", [None])[0],
        power_automate=bool(parts["automate"]),
        routing_id=parts["routing"],
        **options,
    )


class _PlainWorkflows(NotifyWorkflows):
    """Teams, with a card of text runs. Unlike apprise's card, it reads no Markdown or mentions."""

    notify_format = NotifyFormat.TEXT
    body_maxlen = 10_000  # more than any notice

    def gen_payload(self, body: str, title: str = "", *_: Any, **__: Any) -> dict[str, Any]:
        runs = [{"type": "TextRun", "text": title, "weight": "Bolder"}]
        runs += [{"type": "TextRun", "text": line} for line in body.splitlines() if line]
        payload: dict[str, Any] = super().gen_payload("")  # type: ignore[no-untyped-call]
        blocks = [{"type": "RichTextBlock", "inlines": [run]} for run in runs]
        payload["attachments"][0]["content"]["body"] = blocks
        return payload


def _explain(error: BaseException) -> str:
    """Why an attempt failed, by the first error in its chain that tells."""
    link: BaseException | None = error
    while link:
        if isinstance(link, ssl.SSLCertVerificationError):
            return f"the server's certificate is not trusted: {link.verify_message}"
        if isinstance(link, smtplib.SMTPAuthenticationError):
            return f"the server refused the user or the password ({link.smtp_code})"
        if isinstance(link, smtplib.SMTPRecipientsRefused):
            code, _ = next(iter(link.recipients.values()))
            return f"the server refused the recipient ({code})"
        if isinstance(link, smtplib.SMTPSenderRefused):
            return f"the server refused the sender, or wants a login ({link.smtp_code})"
        if isinstance(link, smtplib.SMTPResponseException):
            return f"the server answered {link.smtp_code}"
        for kind, cause in _CAUSES.items():
            if isinstance(link, kind):
                return cause
        link = link.__cause__ or link.__context__
    return f"the receiver could not be reached ({type(error).__name__})"
