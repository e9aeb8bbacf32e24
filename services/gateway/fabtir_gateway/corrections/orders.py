"""From what a caller asks for to the record that is to be stored."""

from collections.abc import Sequence

from sqlalchemy import text

from fabtir.adjustments import FullCorrection, TrueFlow
from fabtir.api.corrections import CorrectedRange, Correction, CorrectionOrder
from fabtir.errors import ConflictError, InputError
from fabtir.formats.flow_table import FlowStep
from fabtir.text.wording import one_of
from fabtir_gateway.context import Gateway
from fabtir_gateway.gases import gas_name
from fabtir_gateway.storage import corrections, rollups

_GASES_AT_POINT = text("SELECT DISTINCT gas FROM gateway.months WHERE point = :point ORDER BY 1")
_SUMMARIES = {"withdraw": "withdraw the readings", "idle": "idle: nothing ran"}


async def of_order(gateway: Gateway, order: CorrectionOrder, author: str) -> FullCorrection:
    """The record for an order. Raises `InputError` for a point or a gas that is not known."""
    await gateway.check_ids(point=[order.point])
    fields: dict[str, object] = {"kind": order.kind}
    if order.flow:
        flows = [TrueFlow(order.start, order.end, order.flow.to_flow())]
        return _record(gateway, order, author, fields | {"summary": f"flow {order.flow}"}, flows)
    if order.factor:
        gas = await _stored_gas(gateway, order.point, order.gas) if order.gas else None
        summary = f"scale {gas or 'every gas'} by {order.factor:.10g}"
        fields |= {"summary": summary, "gas": gas, "factor": order.factor}
    else:
        fields["summary"] = _SUMMARIES[order.kind]
    return _record(gateway, order, author, fields)


async def of_table(
    gateway: Gateway, order: CorrectedRange, steps: Sequence[FlowStep], author: str
) -> FullCorrection:
    """The record for a table of flows, of which only the part in the order's range is kept."""
    await gateway.check_ids(point=[order.point])
    cut = (
        TrueFlow(max(start, order.start), min(end or order.end, order.end), flow)
        for start, end, flow in steps
    )
    flows = [each for each in cut if each.start < each.end]
    if not flows:
        raise InputError(
            f"the table has no flow between {order.start.isoformat()} and {order.end.isoformat()}; "
            f"its rows run from {steps[0].start.isoformat()} to {steps[-1].start.isoformat()}"
        )
    figures = [each.flow.slm for each in flows]
    first = flows[0].flow
    summary = (
        f"flows from {len(flows):,} of a table's rows: {min(figures):g} to {max(figures):g} slm at "
        f"{first.standard_temperature_k:g} K and {first.standard_pressure_kpa:g} kPa, {first.basis}"
    )
    return _record(gateway, order, author, {"kind": "flow", "summary": summary}, flows)


async def of_undoing(gateway: Gateway, undone_id: int, reason: str, author: str) -> FullCorrection:
    """The record that undoes another."""
    async with gateway.engine.connect() as connection:
        undone = await corrections.get(connection, undone_id)
    if undone.kind == "undo":
        raise ConflictError(
            f"{undone_id} is the undoing of correction {undone.undoes}; make that one again"
        )
    order = CorrectedRange(point=undone.point, start=undone.start, end=undone.end, reason=reason)
    summary = f"undo correction {undone_id} ({undone.summary})"
    return _record(
        gateway, order, author, {"kind": "undo", "summary": summary, "undoes": undone_id}
    )


def _record(
    gateway: Gateway,
    order: CorrectedRange,
    author: str,
    fields: dict[str, object],
    flows: Sequence[TrueFlow] = (),
) -> FullCorrection:
    common = order.model_dump(include={"point", "start", "end", "reason"})
    made = {"id": 0, "author": author, "made_at": gateway.clock.now()}
    return FullCorrection(
        correction=Correction.model_validate(common | made | fields),
        flows=list(flows),
        water_fraction=gateway.site.accounting.water_fraction,
    )


async def _stored_gas(gateway: Gateway, point: str, asked: str) -> str:
    """The name under which the point's readings have this gas."""
    await rollups.seal(gateway.engine, gateway.calendar, [point])
    async with gateway.engine.connect() as connection:
        measured = list(await connection.scalars(_GASES_AT_POINT, {"point": point}))
    for name in (asked, gas_name(asked)):
        if name in measured:
            return name
    raise InputError(f"{point} has no reading of the gas {asked!r}; {one_of(asked, measured)}")
