"""Faults of an instrument's clock: input that is held back, and readings whose time was taken."""

from datetime import timedelta

from sqlalchemy import text
from sqlalchemy.ext.asyncio import AsyncConnection

from fabtir_gateway.alarms.watches import AlarmEvidence, ObservedPeriod, Watches, WatchKey
from fabtir_gateway.context import Gateway
from fabtir_gateway.storage import overlaps

# An overlap is a fault for this long after it was stored, beyond the rule's delay: as long as a
# dead letter's alarm stands.
_OVERLAP_STANDS = timedelta(seconds=300)

_PROBLEMS = text("""
    SELECT instrument, heartbeat ->> 'clock_problem' AS problem FROM gateway.heartbeats
    WHERE heartbeat ->> 'state' NOT IN ('starting', 'stopped')
""")


async def judge_clocks(
    gateway: Gateway, watches: Watches, connection: AsyncConnection, when: ObservedPeriod
) -> None:
    """Raise and clear the `fault` alarms with the rules `clock` and `overlap`."""
    rule = gateway.site.alarms.fault
    problems = {row.instrument: row.problem for row in await connection.execute(_PROBLEMS)}
    since = when.end - _OVERLAP_STANDS - timedelta(seconds=rule.delay_s)
    overlapping = await overlaps.stored_since(connection, since)

    for instrument in (instrument.id for instrument in gateway.site.instruments):
        if instrument in problems:
            problem = problems[instrument]
            evidence = AlarmEvidence(f"{instrument}: {problem}", instrument=instrument)
            key = WatchKey("fault", instrument, "clock")
            watches.judge(key, rule, when, evidence if problem else None)

        key = WatchKey("fault", instrument, "overlap")
        if instrument not in overlapping:
            watches.good(key, rule, when)
            continue
        message = (
            f"readings of {instrument} from {overlapping[instrument]:%Y-%m-%d %H:%M:%S} UTC on do "
            "not count, since others stand for their time: its clock was set back, or the same "
            "time was delivered twice with other values"
        )
        watches.bad(key, rule, when, AlarmEvidence(message, instrument=instrument))
