"""Telling acquirers what is withdrawn, so that they free its time and can take its input again."""

import asyncio

from sqlalchemy import text

from fabtir.api.corrections import Correction
from fabtir.bus import ask
from fabtir.errors import ConflictError, FabtirError, UnavailableError
from fabtir.messages.instrument import MAX_WITHDRAWALS, SetWithdrawals, Withdrawal
from fabtir.runtime.retry import every
from fabtir_gateway.context import Gateway
from fabtir_gateway.storage import audit, corrections

_PAUSE_S = 15  # how late an acquirer that was away learns of a withdrawal
_PATIENCE_S = 5

# Each instrument that has ever had a reading withdrawn, even if that was undone.
_INSTRUMENTS = text("""
    SELECT DISTINCT instrument FROM gateway.corrections JOIN gateway.feeds USING (point)
    WHERE kind = 'withdraw' AND (CAST(:point AS text) IS NULL OR point = :point)
""")
_WITHDRAWALS = text(f"""
    SELECT id, first_at AS start, last_at AS end, made_at, retakes
    FROM gateway.withdrawals w JOIN gateway.corrections USING (id)
    WHERE w.point IN (SELECT point FROM gateway.feeds WHERE instrument = :instrument)
    ORDER BY id DESC LIMIT {MAX_WITHDRAWALS}
""")
_ASK_AGAIN = text("UPDATE gateway.withdrawals SET retakes = retakes + 1 WHERE id = :id RETURNING 1")


async def keep_telling(gateway: Gateway) -> None:
    """Until cancelled, repeat the news. An acquirer that knows it already changes nothing."""

    async def tell_all() -> None:
        await tell(gateway, None)

    await every(_PAUSE_S, tell_all)


async def tell(gateway: Gateway, point: str | None) -> list[str]:
    """Tell the instruments of a point, or of all. Gives those that did not answer."""
    present = {instrument.id for instrument in gateway.site.instruments}
    messages = []
    async with gateway.engine.connect() as connection:
        for instrument in present.intersection(
            await connection.scalars(_INSTRUMENTS, {"point": point})
        ):
            found = await connection.execute(_WITHDRAWALS, {"instrument": instrument})
            withdrawals = tuple(Withdrawal(**row) for row in found.mappings())
            messages.append(SetWithdrawals(instrument=instrument, withdrawals=withdrawals))
    answers = await asyncio.gather(*(_is_accepted(gateway, message) for message in messages))
    answered = zip(messages, answers, strict=True)
    return sorted(message.instrument for message, is_accepted in answered if not is_accepted)


async def retake(gateway: Gateway, withdrawal_id: int, reason: str, author: str) -> Correction:
    """Have a withdrawal's files or rows read again, from where they lie."""
    async with gateway.engine.begin() as connection:
        withdrawal = await corrections.get(connection, withdrawal_id)
        if not await connection.scalar(_ASK_AGAIN, {"id": withdrawal_id}):
            raise ConflictError(f"correction {withdrawal_id} is no withdrawal that is in force")
        detail = f"the input of withdrawal {withdrawal_id} is to be taken again. {reason}"
        await audit.record(connection, author, "correction.retake", withdrawal.point, detail)
    if silent := await tell(gateway, withdrawal.point):
        raise UnavailableError(
            f"the request is stored, but the acquirer of {', '.join(silent)} does not answer; "
            "it will act once it does"
        )
    return withdrawal


async def _is_accepted(gateway: Gateway, message: SetWithdrawals) -> bool:
    try:
        await ask(gateway.bus, message, _PATIENCE_S)
    except FabtirError:
        return False
    return True
