"""Which channels an alarm goes to, and one attempt to send to one. It needs no database."""

import asyncio
import threading
import time
import uuid
from collections.abc import Callable, Collection
from concurrent.futures import Future
from datetime import datetime

from fabtir.api.alarms import Alarm, ChannelTest, Notification
from fabtir.api.site import PointInfo
from fabtir.errors import FabtirError, InputError, NotFoundError
from fabtir.site import Site
from fabtir.site.channels import Channel, Chat, Email, Webhook
from fabtir.site.secrets import read_secret
from fabtir.text.wording import one_of
from fabtir_gateway.alarms import notices, webhooks

_TEST_S = 45  # with one more attempt, it stays within the time that a client waits


def channels_for(site: Site, points: Collection[PointInfo], alarm: Alarm) -> list[Channel]:
    """The channels that take this alarm, whatever the event.

    An alarm on an instrument or an abatement unit concerns the points that it serves. One on no
    place, such as lag, concerns them all.
    """
    concerned = {
        point.id
        for point in points
        if alarm.subject in (point.id, point.instrument, point.abatement)
    }
    has_place = concerned or any(unit.id == alarm.subject for unit in site.abatements)
    return [
        channel
        for channel in site.alarms.channels
        if alarm.severity in channel.severities
        and (not channel.kinds or alarm.kind in channel.kinds)
        and (not channel.points or not has_place or concerned.intersection(channel.points))
    ]


async def send(
    site: Site, channel: Channel, recipient: str | None, notification: Notification
) -> str | None:
    """Make one attempt, within the channel's timeout. Gives what went wrong, with no secret."""
    try:
        if isinstance(channel, Webhook):
            await _post(site, channel, notification)
        else:
            assert isinstance(channel, Email | Chat)
            await _tell(site, channel, recipient, notification)
    except TimeoutError:
        return f"no answer within {channel.timeout_s:g} s"
    except FabtirError as error:
        return str(error)
    except Exception as error:  # a library's own words may hold the address
        return f"the sending failed ({type(error).__name__})"
    return None


async def _post(site: Site, webhook: Webhook, notification: Notification) -> None:
    secret = read_secret(webhook, "secret", site.resolve) or ""
    async with webhooks.new_client() as http, asyncio.timeout(webhook.timeout_s):
        await webhooks.post(http, webhook, secret, notification.id, notification.model_dump_json())


async def _tell(
    site: Site, channel: Email | Chat, recipient: str | None, notification: Notification
) -> None:
    notice = notices.compose(site, notification)

    def deliver() -> None:
        from fabtir_gateway.alarms import messengers  # only a site that uses apprise loads it

        messengers.deliver(site, channel, recipient, notice)

    async with asyncio.timeout(channel.timeout_s):
        await _in_own_thread(deliver)


async def _in_own_thread(work: Callable[[], None]) -> None:
    """Unlike `asyncio.to_thread`, one that hangs fills no shared pool, and holds up no exit."""
    outcome: Future[None] = Future()
    outcome.set_running_or_notify_cancel()

    def run() -> None:
        try:
            work()
        except Exception as error:
            outcome.set_exception(error)
        else:
            outcome.set_result(None)

    threading.Thread(target=run, daemon=True).start()
    await asyncio.wrap_future(outcome)


async def send_tests(
    site: Site, channel_id: str | None, actor: str, now: datetime
) -> list[ChannelTest]:
    """Send a test to one channel, or to all that people read.

    A webhook gets one only if it is named, since a program may act on it.
    """
    channels = site.alarms.channels
    if channel_id is None:
        chosen = [channel for channel in channels if not isinstance(channel, Webhook)]
    else:
        chosen = [channel for channel in channels if channel.id == channel_id]
    if not channels:
        raise InputError("the site has no [[alarms.email]], teams, slack or webhook to test")
    if not chosen and channel_id:
        known = one_of(channel_id, [channel.id for channel in channels])
        raise NotFoundError(f"there is no channel {channel_id!r}; {known}")
    if not chosen:
        raise InputError(f"the site has only webhooks; name one, such as {channels[0].id}")
    notification = _test_notification(site, actor, now)
    tested = await asyncio.gather(*(_test(site, channel, notification) for channel in chosen))
    return [outcome for outcomes in tested for outcome in outcomes]


async def _test(site: Site, channel: Channel, notification: Notification) -> list[ChannelTest]:
    """Each recipient in turn, as mail servers limit connections."""
    outcomes = []
    deadline = time.monotonic() + _TEST_S
    for recipient in channel.recipients:
        error: str | None = "not tried, as the earlier ones took too long"
        if time.monotonic() < deadline:
            error = await send(site, channel, recipient, notification)
        outcomes.append(
            ChannelTest(channel=channel.id, kind=channel.TABLE, recipient=recipient, error=error)
        )
    return outcomes


def _test_notification(site: Site, actor: str, now: datetime) -> Notification:
    fields = {
        "id": 0,
        "kind": "fault",
        "rule": "test",
        "subject": "test",
        "severity": "warning",
        "message": f"This is a test from {actor}. Nothing is wrong.",
        "since": now,
        "raised_at": now,
    }
    alarm = Alarm.model_validate(dict.fromkeys(Alarm.model_fields) | fields)
    return Notification(id=uuid.uuid4().hex, event="raised", site=site.name, alarm=alarm, test=True)
