"""People's rulings on validity, and the periods that hold now."""

from sqlalchemy import insert

from fabtir.bodies import Page
from fabtir.errors import InputError
from fabtir.messages.events import Validity
from fabtir.messages.validity import GetValidity, InstrumentValidity, SetValidity
from fabtir_calibrator.context import Calibrator
from fabtir_calibrator.storage import audit, outbox
from fabtir_calibrator.storage.tables import ruling
from fabtir_calibrator.validity import standing

_ACTIONS = {
    "invalid": "validity.invalidate",
    "suspect": "validity.suspect",
    "valid": "validity.restore",
}


async def set_validity(context: Calibrator, request: SetValidity) -> InstrumentValidity:
    made = request.ruling
    instrument = context.instrument(made.instrument).id
    if made.end and made.end <= made.start:
        raise InputError(
            f"end = {made.end.isoformat()} must be after start = {made.start.isoformat()}"
        )
    async with context.change(standing.lock_name(instrument)) as db:
        await db.execute(
            insert(ruling).values(at=context.clock.now(), actor=request.actor, **made.model_dump())
        )
        detail = f"{standing.describe_period(made.start, made.end)}: {made.reason}"
        await audit.record(context, db, request.actor, _ACTIONS[made.state], instrument, detail)
        return InstrumentValidity(
            instrument=instrument, periods=await standing.review(context, db, instrument)
        )


async def get_validity(context: Calibrator, request: GetValidity) -> Page[InstrumentValidity]:
    items = []
    async with context.transaction() as db:
        for instrument in (
            [context.instrument(request.instrument)]
            if request.instrument
            else context.site.instruments
        ):
            last = (await outbox.latest(db, Validity, instrument.id)).get("")
            items.append(
                InstrumentValidity(instrument=instrument.id, periods=last.periods if last else ())
            )
    return Page(items=items)
