"""Words a notification for people, as plain text."""

from datetime import datetime
from typing import NamedTuple
from zoneinfo import ZoneInfo

from fabtir.api.alarms import Notification
from fabtir.site import Site

_MAX_TITLE = 150  # characters; the message is in the body in full


class Notice(NamedTuple):
    """What a person reads. `tone` is one of apprise's types, which chat services show as colour."""

    title: str
    body: str
    tone: str


def compose(site: Site, notification: Notification) -> Notice:
    """Every time is the event's own, as a notice may arrive long after it."""
    alarm = notification.alarm
    zone = ZoneInfo(site.timezone)

    def when(time: datetime) -> str:
        return f"{time.astimezone(zone):%F %T} {site.timezone}"

    state, tone = _state(notification)
    lines = [
        alarm.message,
        "",
        f"Site: {notification.site}",
        f"Alarm {alarm.id}: {alarm.kind} at {alarm.subject}, {alarm.severity}",
        f"Raised: {when(alarm.raised_at)}",
    ]
    if alarm.acknowledged_at:
        lines.append(f"Acknowledged: {when(alarm.acknowledged_at)} by {alarm.acknowledged_by}")
    if alarm.note:
        lines.append(f"Note: {alarm.note}")
    if alarm.cleared_at:
        lines.append(f"Cleared: {when(alarm.cleared_at)}")
    if notification.reminder:
        lines.append(f"Reminder {notification.reminder}: nobody has acknowledged it.")
    if notification.test:
        lines = [alarm.message, "", f"Site: {notification.site}", f"Sent: {when(alarm.raised_at)}"]
    if site.console_url:
        lines.append(f"Console: {site.console_url}/")
    title = _one_line(f"{state} [{notification.site}] {alarm.message}")
    if len(title) > _MAX_TITLE:
        title = title[: _MAX_TITLE - 3] + "..."
    return Notice(title, "\n".join(map(_one_line, lines)), tone)


def _state(notification: Notification) -> tuple[str, str]:
    """The title's first words, and the tone."""
    if notification.test:
        return "Test", "info"
    if notification.event == "cleared":
        return "Cleared", "success"
    if notification.event == "acknowledged":
        return "Acknowledged", "info"
    severity = notification.alarm.severity
    state = f"Still {severity}" if notification.reminder else severity.capitalize()
    return state, "failure" if severity == "critical" else "warning"


def _one_line(text: str) -> str:
    """Users' text with no way to start a header, or a line that passes for one of ours."""
    visible = "".join(letter if letter.isprintable() else " " for letter in text)
    return " ".join(visible.split())
