"""Input that a service refused, with the cause."""

from typing import Annotated

from fastapi import APIRouter, Query, Response
from pydantic import TypeAdapter

from fabtir.api.dead_letters import DeadLetterInfo
from fabtir.bodies import Page, Time
from fabtir.text.names import Id
from fabtir_gateway.context import GatewayDep
from fabtir_gateway.paging import PageQuery
from fabtir_gateway.storage import dead_letters

router = APIRouter(prefix="/dead-letters", tags=["dead letters"])

_POSITION = TypeAdapter(tuple[Time, Id])
_BYTES = "application/octet-stream"


class DeadLettersQuery(PageQuery):
    """Whose dead letters to list."""

    instrument: Id | None = None


@router.get("")
async def list_dead_letters(
    gateway: GatewayDep, query: Annotated[DeadLettersQuery, Query()]
) -> Page[DeadLetterInfo]:
    """List the input that was refused, the newest first."""
    async with gateway.engine.connect() as connection:
        after = query.after(_POSITION)
        letters = await dead_letters.newest(connection, query.instrument, query.limit + 1, after)
    return query.page(letters, lambda letter: (letter.at, letter.id))


@router.get(
    "/{letter_id}/payload", response_class=Response, responses={200: {"content": {_BYTES: {}}}}
)
async def get_payload(gateway: GatewayDep, letter_id: Id) -> Response:
    """The refused message or file, as it came. The newest 1 GiB of them is kept."""
    async with gateway.engine.connect() as connection:
        payload = await dead_letters.payload(connection, letter_id)
    headers = {
        "Content-Disposition": f'attachment; filename="{letter_id}.bin"',
        "X-Content-Type-Options": "nosniff",
    }
    return Response(payload, media_type=_BYTES, headers=headers)
