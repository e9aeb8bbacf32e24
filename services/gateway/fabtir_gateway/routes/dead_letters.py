"""Input that a service refused, with the cause."""

from typing import Annotated

from fastapi import APIRouter, Query, Response
from pydantic import TypeAdapter
from sqlalchemy import text

from fabtir.api.common import Page, Time
from fabtir.api.dead_letters import DeadLetterInfo
from fabtir.errors import NotFoundError
from fabtir.names import Id
from fabtir_gateway.context import GatewayDep
from fabtir_gateway.paging import PageQuery

router = APIRouter(prefix="/dead-letters", tags=["dead letters"])

_POSITION = TypeAdapter(tuple[Time, Id])
_BYTES = "application/octet-stream"


class DeadLettersQuery(PageQuery):
    instrument: Id | None = None


@router.get("")
async def list_dead_letters(gateway: GatewayDep, query: Annotated[DeadLettersQuery, Query()]) -> Page[DeadLetterInfo]:
    """The newest first."""
    at, id_ = query.after(_POSITION) or (None, None)
    select = text("""
        SELECT id, at, stage, source, cause, instrument, scan_id, length(payload) AS size_bytes
        FROM gateway.dead_letters
        WHERE (CAST(:instrument AS text) IS NULL OR instrument = :instrument)
            AND (CAST(:at AS timestamptz) IS NULL OR (at, id) < (:at, :id))
        ORDER BY at DESC, id DESC LIMIT :limit
    """)
    async with gateway.engine.connect() as connection:
        values = {"instrument": query.instrument, "at": at, "id": id_, "limit": query.limit + 1}
        rows = (await connection.execute(select, values)).mappings()
    return query.page([DeadLetterInfo.model_validate(dict(row)) for row in rows], lambda letter: (letter.at, letter.id))


@router.get("/{letter_id}/payload", response_class=Response, responses={200: {"content": {_BYTES: {}}}})
async def get_payload(gateway: GatewayDep, letter_id: Id) -> Response:
    """The refused message or file, as it came."""
    async with gateway.engine.connect() as connection:
        select = text("SELECT payload FROM gateway.dead_letters WHERE id = :id")
        payload = await connection.scalar(select, {"id": letter_id})
    if payload is None:
        raise NotFoundError(f"there is no dead letter {letter_id!r}")
    headers = {"Content-Disposition": f'attachment; filename="{letter_id}.bin"', "X-Content-Type-Options": "nosniff"}
    return Response(payload, media_type=_BYTES, headers=headers)
