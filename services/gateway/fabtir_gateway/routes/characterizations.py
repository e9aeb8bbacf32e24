"""Characterizations of instruments, which the calibrator makes and keeps."""

from typing import Annotated

from fastapi import APIRouter, Query

from fabtir.bodies import Page
from fabtir.bus import ask
from fabtir.messages import traits
from fabtir.messages.traits import CharacterizationRun
from fabtir_gateway.auth import Operator
from fabtir_gateway.context import GatewayDep
from fabtir_gateway.paging import SerialInPath

router = APIRouter(prefix="/characterizations", tags=["quality"])


@router.post("", status_code=202)
async def start_characterization(
    gateway: GatewayDep, caller: Operator, order: traits.CharacterizationOrder
) -> CharacterizationRun:
    """Learn an instrument's steady traits from its archived scans, and draft what is new.

    Ask for it by its id until the outcome is no longer `pending`. At most 4 wait for one
    instrument. Needs the operate scope.
    """
    question = traits.StartCharacterization(order=order, actor=caller.name)
    return (await ask(gateway.bus, question)).value


@router.get("")
async def list_characterizations(
    gateway: GatewayDep, query: Annotated[traits.CharacterizationQuery, Query()]
) -> Page[CharacterizationRun]:
    """List characterizations with their traits, the newest first."""
    return (await ask(gateway.bus, traits.ListCharacterizations(query=query))).value


@router.get("/{run}")
async def get_characterization(gateway: GatewayDep, run: SerialInPath) -> CharacterizationRun:
    """Get one characterization."""
    return (await ask(gateway.bus, traits.GetCharacterization(id=run))).value
