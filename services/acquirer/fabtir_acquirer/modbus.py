"""Valves and gauges on a plant controller, over Modbus TCP."""

import logging
import math
import struct
from collections.abc import Awaitable, Callable, Mapping, Sequence
from datetime import datetime

from pymodbus.client import AsyncModbusTcpClient
from pymodbus.exceptions import ModbusException
from pymodbus.pdu import ModbusPDU

from fabtir.errors import InputError, UnavailableError
from fabtir.site.modbus import Modbus, ModbusSignal, Valve
from fabtir.spectroscopy.data import Cell
from fabtir.text.wording import one_of
from fabtir_acquirer.driver import Context
from fabtir_acquirer.plant import Plant, Route, Signals

log = logging.getLogger(__name__)
logging.getLogger("pymodbus").setLevel(
    logging.CRITICAL
)  # it logs each failure, which we report once ourselves

_FORMATS = {
    "uint16": ">H",
    "int16": ">h",
    "uint32": ">I",
    "int32": ">i",
    "float32": ">f",
    "float64": ">d",
}
# Beyond these, the gauge is broken or its scale is wrong.
_PLAUSIBLE = {"temperature": (150.0, 1000.0), "pressure": (0.01, 2000.0), "flow": (0.0, 1e9)}
_RECONNECT_S = 5.0  # so that a silent controller does not cost every scan a timeout


class _RefusedError(UnavailableError):
    """The controller is there, but will not serve this address."""


class ModbusPlant(Plant):
    def __init__(self, modbus: Modbus, context: Context) -> None:
        self._map, self._valves, self._clock = modbus, modbus.valves, context.clock
        self._instrument = context.instrument
        self._name = f"the Modbus server at {modbus.host}:{modbus.port}"
        unit_of = {tool.id: tool.abatement for tool in context.site.tools}
        self._unit_at = {
            point.id: point.abatement or unit_of.get(point.tool or "")
            for point in context.site.points
        }
        self._client: AsyncModbusTcpClient | None = None
        self._failed_at: datetime | None = None
        self._open_valves: list[Valve] = []
        self._watchdog: tuple[float, datetime] | None = None
        self._stale: tuple[str, ...] = ()
        self.has_valves = bool(self._valves.all())
        self._check_names([unit.id for unit in context.site.abatements])

    def check(self, route: Route) -> None:
        self._opened_for(route)

    async def set_route(self, route: Route | None) -> None:
        """Closes before it opens, so that two gases never meet. Making safe goes on past a valve that fails."""
        if not self.has_valves:
            return
        valves = self._valves.all()
        self._open_valves = (
            self._opened_for(route)
            if route
            else [valve for valve in valves if valve.safe == "open"]
        )
        refusal = None
        for valve in sorted(valves, key=lambda valve: valve in self._open_valves):
            try:
                await self._write(valve, valve in self._open_valves)
            except _RefusedError as error:
                if route:
                    raise
                refusal = error
        if refusal:
            raise refusal
        await self._verify_valves()

    async def read(self, route: Route) -> Signals:
        wanted = {
            "temperature": self._map.temperature_k,
            "pressure": self._map.pressure_kpa,
            "flow": self._map.flow_slm.get(route.point or ""),
            "abatement": self._map.abatement_up.get(self._unit_at.get(route.point or "") or ""),
        }
        signals = {name: signal for name, signal in wanted.items() if signal}
        values: dict[str, float] = {}
        valves_known = not self.has_valves
        cause = "a value is out of range, or its address is refused"
        try:
            await self._check_running()
            await self._read_into(values, signals)
            await self._verify_valves()
            valves_known = True
        except UnavailableError as error:
            cause = str(error)
        stale = (
            *(name for name in signals if name not in values),
            *(() if valves_known else ("valves",)),
        )
        if stale and stale != self._stale:
            log.warning(
                "%s: no %s from the plant: %s", self._instrument.id, ", ".join(stale), cause
            )
        self._stale = stale
        abatement_up = bool(values["abatement"]) if "abatement" in values else None
        cell = Cell(None, values.get("temperature"), values.get("pressure"))
        return Signals(cell, values.get("flow"), abatement_up, stale)

    async def close(self) -> None:
        client, self._client = self._client, None
        if client:
            client.close()

    def _check_names(self, units: Sequence[str]) -> None:
        instrument, valves = self._instrument, self._valves
        tables: dict[str, tuple[Mapping[str, object], Sequence[str]]] = {
            "flow_slm": (self._map.flow_slm, instrument.points),
            "abatement_up": (self._map.abatement_up, units),
            "valves.points": (valves.points, instrument.points),
            "valves.to_probe": (valves.to_probe, instrument.points),
            "valves.cells": (valves.cells, [cell.id for cell in instrument.cells]),
            "valves.cylinders": (
                valves.cylinders,
                [cylinder.id for cylinder in instrument.cylinders],
            ),
        }
        for key, (names, allowed) in tables.items():
            for name in (name for name in names if name not in allowed):
                raise InputError(f"modbus.{key}.{name}: unknown id; {one_of(name, allowed)}")
        if self.has_valves and any(
            "volume_l" not in cell.model_fields_set for cell in instrument.cells
        ):
            raise InputError(
                "cell.volume_l is required with valves, since the purge is timed from it"
            )

    def _opened_for(self, route: Route) -> list[Valve]:
        valves, needed = self._valves, {}
        if route.cell and (valves.cells or len(self._instrument.cells) > 1):
            needed[f"cells.{route.cell}"] = valves.cells.get(route.cell)
        if route.point and (valves.points or len(self._instrument.points) > 1):
            needed[f"points.{route.point}"] = valves.points.get(route.point)
        if route.cylinder:
            needed[f"cylinders.{route.cylinder}"] = valves.cylinders.get(route.cylinder)
            if route.point:
                needed[f"to_probe.{route.point}"] = valves.to_probe.get(route.point)
                needed |= self._for_share(route.share)
            elif valves.to_cell or valves.to_probe:
                needed["to_cell"] = valves.to_cell
        elif route.point is None:
            needed["zero"] = valves.zero
        if missing := [key for key, valve in needed.items() if valve is None]:
            raise InputError(
                f"modbus.valves.{missing[0]} is needed for this, and the site file has none"
            )
        return list(filter(None, needed.values()))

    def _for_share(self, share: float) -> dict[str, Valve | None]:
        instrument = self._instrument
        if share >= 1:
            return {"flood": self._valves.flood}
        if not math.isclose(
            share * instrument.sample_flow_slm, instrument.spike_flow_slm, rel_tol=1e-3
        ):
            raise InputError(
                f"a flow of {share * instrument.sample_flow_slm:g} slm cannot be set: the spike's flow controller is "
                f"fixed at spike_flow_slm = {instrument.spike_flow_slm:g}"
            )
        return {}

    async def _check_running(self) -> None:
        now = self._clock.now()
        if (
            self._failed_at
            and not self.has_valves
            and 0 <= (now - self._failed_at).total_seconds() < _RECONNECT_S
        ):
            raise UnavailableError(f"{self._name} is away")
        if self._map.watchdog:
            value = await self._value(self._map.watchdog)
            if self._watchdog is None or self._watchdog[0] != value:
                self._watchdog = value, now
            if (now - self._watchdog[1]).total_seconds() > self._map.stale_after_s:
                raise UnavailableError(
                    f"the watchdog of {self._name} has stood at {value:g}: its program has stopped"
                )

    async def _read_into(
        self, values: dict[str, float], signals: Mapping[str, ModbusSignal]
    ) -> None:
        for name, signal in signals.items():
            try:
                value = await self._value(signal)
            except _RefusedError:
                continue
            low, high = _PLAUSIBLE.get(name, (-math.inf, math.inf))
            low = low if signal.min is None else max(low, signal.min)
            high = high if signal.max is None else min(high, signal.max)
            if low <= value <= high:
                values[name] = value

    async def _verify_valves(self) -> None:
        """A controller that restarts forgets its outputs."""
        for valve in self._valves.all():
            if bool(await self._value(ModbusSignal(address=valve.address, table=valve.table))) != (
                valve in self._open_valves
            ):
                raise UnavailableError(
                    f"the valve at {valve.table} {valve.address} of {self._name} is not as it was set"
                )

    async def _write(self, valve: Valve, is_open: bool) -> None:
        device, what = self._map.device_id, f"writing {valve.table} {valve.address}"
        if valve.table == "coil":
            await self._ask(
                lambda client: client.write_coil(valve.address, is_open, device_id=device), what
            )
        else:
            await self._ask(
                lambda client: client.write_register(valve.address, int(is_open), device_id=device),
                what,
            )

    async def _value(self, signal: ModbusSignal) -> float:
        is_bit, layout = signal.table in ("coil", "discrete"), _FORMATS[signal.type]
        count = 1 if is_bit else struct.calcsize(layout) // 2

        def request(client: AsyncModbusTcpClient) -> Awaitable[ModbusPDU]:
            read = {
                "coil": client.read_coils,
                "discrete": client.read_discrete_inputs,
                "holding": client.read_holding_registers,
                "input": client.read_input_registers,
            }[signal.table]
            return read(signal.address, count=count, device_id=self._map.device_id)

        reply = await self._ask(request, f"reading {signal.table} {signal.address}")
        words = (
            reply.bits[:1]
            if is_bit
            else reply.registers[:: 1 if signal.word_order == "big" else -1]
        )
        if len(words) != count:
            raise _RefusedError(
                f"{self._name} sent {len(words)} values for {signal.table} {signal.address}"
            )
        raw = words[0] if is_bit else struct.unpack(layout, struct.pack(f">{count}H", *words))[0]
        return float(raw) * signal.scale + signal.offset

    async def _ask(
        self, request: Callable[[AsyncModbusTcpClient], Awaitable[ModbusPDU]], what: str
    ) -> ModbusPDU:
        try:
            reply = await request(await self._connected())
        except (ModbusException, OSError) as error:
            await self.close()
            self._failed_at = self._clock.now()
            raise UnavailableError(f"{what} on {self._name} failed: {error}") from error
        if reply.isError():
            raise _RefusedError(
                f"{self._name} refused {what}, with exception code {reply.exception_code}"
            )
        return reply

    async def _connected(self) -> AsyncModbusTcpClient:
        if self._client is None or not self._client.connected:
            await self.close()
            self._client = AsyncModbusTcpClient(
                self._map.host,
                port=self._map.port,
                timeout=self._map.timeout_s,
                retries=0,
                reconnect_delay=0,
            )
            if not await self._client.connect():
                raise ConnectionError("no connection")
        return self._client
