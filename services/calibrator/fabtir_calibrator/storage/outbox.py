"""Events for the gateway.

Each is stored with the change that caused it, and sent once NATS will take it. An event's topic
says what it replaces: a calibration's id, a check's series, and nothing for validity.
"""

from typing import TypeVar

from sqlalchemy import select, update
from sqlalchemy.dialects.postgresql import insert
from sqlalchemy.ext.asyncio import AsyncConnection

from fabtir.messages.events import Calibration, CheckState, Validity
from fabtir_calibrator.context import Calibrator, rows
from fabtir_calibrator.storage.tables import announcement

Event = Validity | Calibration | CheckState
_KINDS: dict[str, type[Event]] = {kind.KIND: kind for kind in (Validity, Calibration, CheckState)}
_Event = TypeVar("_Event", Validity, Calibration, CheckState)


async def latest(db: AsyncConnection, kind: type[_Event], instrument: str) -> dict[str, _Event]:
    """The last event announced on each topic."""
    prefix = f"{kind.KIND}/{instrument}/"
    matches = announcement.c.key.startswith(prefix, autoescape=True)
    found = await rows(db, select(announcement).where(matches))
    return {row["key"].removeprefix(prefix): kind.model_validate(row["message"]) for row in found}


async def latest_validity(db: AsyncConnection, instrument: str) -> Validity | None:
    """The instrument's validity as last announced; None if all its data has always been valid."""
    by_topic = await latest(db, Validity, instrument)
    return by_topic.get("")


async def announce(db: AsyncConnection, event: Event, topic: str = "") -> None:
    """Queue an event in place of the last of its kind, instrument and topic, sent or not."""
    values = {"kind": event.KIND, "message": event.model_dump(mode="json"), "sent": False}
    new = insert(announcement).values(key=f"{event.KIND}/{event.instrument}/{topic}", **values)
    await db.execute(new.on_conflict_do_update(index_elements=["key"], set_=values))


async def repeat_states(db: AsyncConnection) -> None:
    """Say again what holds now, in case that NATS lost it before the gateway read it."""
    closed = announcement.c.message["end"].astext.is_not(None)
    await db.execute(update(announcement).where(~closed).values(sent=False))


async def send_events(calibrator: Calibrator) -> None:
    """Publish each queued event, and then note that it has gone."""
    async with calibrator.transaction() as db:
        waiting = await rows(db, select(announcement).where(~announcement.c.sent))
    for row in waiting:
        event = _KINDS[row["kind"]].model_validate(row["message"])
        await calibrator.bus.publish(event)
        # A newer event that took its place meanwhile has still to go.
        unchanged = update(announcement).filter_by(key=row["key"], message=row["message"])
        async with calibrator.transaction() as db:
            await db.execute(unchanged.values(sent=True))
