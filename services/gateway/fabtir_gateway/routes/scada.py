"""The map of what a plant's SCADA can read."""

from fastapi import APIRouter

from fabtir.api.scada import ScadaMap
from fabtir_gateway.context import GatewayDep
from fabtir_gateway.scada.service import describe

router = APIRouter(tags=["site"])


@router.get("/scada")
async def get_scada_map(gateway: GatewayDep) -> ScadaMap:
    """The Modbus and OPC UA servers, and the register and node of every value.

    A point has its registers from when it enters the site file, and a gas from its first reading.
    """
    return await describe(gateway)
