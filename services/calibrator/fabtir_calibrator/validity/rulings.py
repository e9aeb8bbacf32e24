"""People's rulings on validity, and the periods that hold now."""

from sqlalchemy import insert

from fabtir.bodies import Page
from fabtir.errors import InputError
from fabtir.messages.validity import GetValidity, InstrumentValidity, SetValidity
from fabtir_calibrator.context import Calibrator
from fabtir_calibrator.storage import audit, outbox, tables
from fabtir_calibrator.validity import standing

_ACTIONS = {
    "invalid": "validity.invalidate",
    "suspect": "validity.suspect",
    "valid": "validity.restore",
}


async def set_validity(calibrator: Calibrator, request: SetValidity) -> InstrumentValidity:
    """Store a ruling, and give the instrument's periods as they stand with it."""
    ruling = request.ruling
    instrument = calibrator.instrument(ruling.instrument).id
    if ruling.end and ruling.end <= ruling.start:
        raise InputError(
            f"end = {ruling.end.isoformat()} must be after start = {ruling.start.isoformat()}"
        )
    async with calibrator.change(standing.lock_name(instrument)) as db:
        new = insert(tables.ruling).values(
            at=calibrator.clock.now(), actor=request.actor, **ruling.model_dump()
        )
        await db.execute(new)
        action = _ACTIONS[ruling.state]
        detail = f"{standing.describe_period(ruling.start, ruling.end)}: {ruling.reason}"
        await audit.record(calibrator, db, request.actor, action, instrument, detail)
        periods = await standing.review(calibrator, db, instrument)
        return InstrumentValidity(instrument=instrument, periods=periods)


async def get_validity(calibrator: Calibrator, request: GetValidity) -> Page[InstrumentValidity]:
    """The periods that are not valid, of one instrument or of each."""
    items = []
    async with calibrator.transaction() as db:
        for instrument in calibrator.instruments(request.instrument):
            validity = await outbox.latest_validity(db, instrument.id)
            periods = validity.periods if validity else ()
            items.append(InstrumentValidity(instrument=instrument.id, periods=periods))
    return Page(items=items)
