"""A channel that keeps failing, which the console and the other channels are told of."""

from sqlalchemy import text
from sqlalchemy.ext.asyncio import AsyncConnection

from fabtir_gateway.alarms.watches import AlarmEvidence, ObservedPeriod, Watches, WatchKey
from fabtir_gateway.context import Gateway

_RECENT = 2000  # deliveries that are looked at, so that the cost does not grow with the years

# For each recipient, the latest error of an old delivery, if no later one has been taken.
_FAILING = text(f"""
    SELECT DISTINCT ON (webhook, recipient) webhook, recipient, error FROM (
        SELECT *, max(number) FILTER (WHERE state = 'delivered')
            OVER (PARTITION BY webhook, recipient) AS last_taken
        FROM (
            SELECT number, webhook, recipient, state, error, created_at FROM gateway.deliveries
            ORDER BY number DESC LIMIT {_RECENT}
        ) recent
    ) marked
    WHERE error IS NOT NULL AND number > coalesce(last_taken, 0)
        AND created_at < now() - make_interval(secs => :after_s)
    ORDER BY webhook, recipient, number DESC
""")


async def judge_channels(
    gateway: Gateway, watches: Watches, connection: AsyncConnection, when: ObservedPeriod
) -> None:
    """Raise and clear the `undelivered` alarms: one a channel, however many recipients fail."""
    rule = gateway.site.alarms.undelivered
    channels = gateway.site.alarms.channels
    if not channels:
        return
    rows = await connection.execute(_FAILING, {"after_s": rule.after_s})
    errors = {(row.webhook, row.recipient): row.error for row in rows}
    for channel in channels:
        failing = [each for each in channel.recipients if (channel.id, each) in errors]
        evidence = None
        if failing:
            whom = f" to {', '.join(filter(None, failing))}" if any(failing) else ""
            error = errors[channel.id, failing[0]]
            evidence = AlarmEvidence(
                f"{channel.TABLE} {channel.id} delivers nothing{whom}: {error}"
            )
        watches.judge(WatchKey("undelivered", channel.id), rule, when, evidence)
