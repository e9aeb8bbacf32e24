"""Answers `Analyze` in a workshop, so that no request holds up a live scan."""

import uuid
from typing import Any

from fabtir.bus import Bus, ask
from fabtir.messages.analysis import Analyze, Fit
from fabtir.messages.base import Request
from fabtir.runtime.workshop import Workshop
from fabtir_analyzer import fitting
from fabtir_analyzer.inputs import Inputs

LIMIT_S = 50.0  # under the gateway's patience, so that the caller is told of the limit


class Requests:
    """Has each request fitted, and fetches what the fit asks for."""

    def __init__(self, bus: Bus, inputs: Inputs) -> None:
        self._bus = bus
        self._inputs = inputs
        self._workshop = Workshop(LIMIT_S)
        self._id = uuid.uuid4().hex

    async def answer(self, request: Analyze) -> Fit:
        scan, background = request.scans()
        version = request.method_version or self._inputs.version_for(scan)
        order = fitting.Order(self._id, version, scan, background, request.curves, request.identify)
        return await self._workshop.run(fitting.fit, order, supply=self._supply)

    async def _supply(self, wanted: Request[Any] | fitting.WantedBackground) -> object:
        if isinstance(wanted, fitting.WantedBackground):
            return await self._inputs.background_scan(*wanted)
        return (await ask(self._bus, wanted)).encode()
