"""Valves and gauges on a plant controller, over Modbus TCP."""

import logging
import math
import struct
from collections.abc import Awaitable, Callable, Mapping, Sequence
from datetime import datetime
from typing import NamedTuple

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
# It logs each failure, which we report once ourselves.
logging.getLogger("pymodbus").setLevel(logging.CRITICAL)

_REGISTER_BYTES = 2
_STRUCT_FORMATS = {
    "uint16": ">H",
    "int16": ">h",
    "uint32": ">I",
    "int32": ">i",
    "float32": ">f",
    "float64": ">d",
}
# In K, kPa and slm. Beyond these, the gauge is broken or its scale is wrong.
_PLAUSIBLE = {"temperature": (150.0, 1000.0), "pressure": (0.01, 2000.0), "flow": (0.0, 1e9)}
_RECONNECT_S = 5.0  # so that a silent controller does not cost every scan a timeout
_SAME_FLOW = 1e-3  # relative; lets a flow through that differs from the spike's by rounding only

_Request = Callable[[AsyncModbusTcpClient], Awaitable[ModbusPDU]]


class _RefusedError(UnavailableError):
    """The controller is there, but will not serve this address."""


class _Watchdog(NamedTuple):
    """The watchdog's latest value, and since when it has had it."""

    value: float
    since: datetime


class ModbusPlant(Plant):
    """The valves and gauges that `[instrument.modbus]` maps. It connects when it first needs to."""

    def __init__(self, modbus: Modbus, context: Context) -> None:
        self._map = modbus
        self._valves = modbus.valves
        self._clock = context.clock
        self._instrument = context.instrument
        self._name = f"the Modbus server at {modbus.host}:{modbus.port}"
        unit_of_tool = {tool.id: tool.abatement for tool in context.site.tools}
        self._unit_at_point = {
            point.id: point.abatement or unit_of_tool.get(point.tool or "")
            for point in context.site.points
        }
        self._client: AsyncModbusTcpClient | None = None
        self._failed_at: datetime | None = None
        self._open_valves: list[Valve] = []
        self._watchdog: _Watchdog | None = None
        self._stale: tuple[str, ...] = ()
        self.has_valves = bool(self._valves.all())
        self._check_names([unit.id for unit in context.site.abatements])

    def check(self, route: Route) -> None:
        self._opened_for(route)

    async def set_route(self, route: Route | None) -> None:
        """Set every valve, and read them all back.

        It closes before it opens, so that two gases never meet. Making safe goes on past a valve
        that fails.
        """
        if not self.has_valves:
            return
        valves = self._valves.all()
        if route:
            self._open_valves = self._opened_for(route)
        else:
            self._open_valves = [valve for valve in valves if valve.safe == "open"]
        closed_first = sorted(valves, key=lambda valve: valve in self._open_valves)
        refusal = None
        for valve in closed_first:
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
        """Read the gauges and the valves. What cannot be read is named as stale."""
        gauges = self._gauges_for(route)
        values: dict[str, float] = {}
        valves_known = not self.has_valves
        cause = "a value is out of range, or its address is refused"
        try:
            await self._check_running()
            await self._read_into(values, gauges)
            await self._verify_valves()
            valves_known = True
        except UnavailableError as error:
            cause = str(error)

        stale = tuple(name for name in gauges if name not in values)
        if not valves_known:
            stale += ("valves",)
        if stale and stale != self._stale:
            log.warning(
                "%s: no %s from the plant: %s", self._instrument.id, ", ".join(stale), cause
            )
        self._stale = stale
        abatement_up = bool(values["abatement"]) if "abatement" in values else None
        cell = Cell(temperature_k=values.get("temperature"), pressure_kpa=values.get("pressure"))
        return Signals(cell, values.get("flow"), abatement_up, stale)

    async def close(self) -> None:
        client = self._client
        self._client = None
        if client:
            client.close()

    def _check_names(self, units: Sequence[str]) -> None:
        instrument = self._instrument
        valves = self._valves
        cells = [cell.id for cell in instrument.cells]
        cylinders = [cylinder.id for cylinder in instrument.cylinders]
        _require_known("flow_slm", self._map.flow_slm, instrument.points)
        _require_known("abatement_up", self._map.abatement_up, units)
        _require_known("valves.points", valves.points, instrument.points)
        _require_known("valves.to_probe", valves.to_probe, instrument.points)
        _require_known("valves.cells", valves.cells, cells)
        _require_known("valves.cylinders", valves.cylinders, cylinders)
        volumes_stated = all("volume_l" in cell.model_fields_set for cell in instrument.cells)
        if self.has_valves and not volumes_stated:
            raise InputError(
                "cell.volume_l is required with valves, since the purge is timed from it"
            )

    def _gauges_for(self, route: Route) -> dict[str, ModbusSignal]:
        """The mapped signals that a scan of this route needs, by their names in `Signals.stale`."""
        point = route.point or ""
        unit = self._unit_at_point.get(point) or ""
        wanted = {
            "temperature": self._map.temperature_k,
            "pressure": self._map.pressure_kpa,
            "flow": self._map.flow_slm.get(point),
            "abatement": self._map.abatement_up.get(unit),
        }
        return {name: signal for name, signal in wanted.items() if signal}

    def _opened_for(self, route: Route) -> list[Valve]:
        """List the valves that a route opens, as in docs/instruments.md, "Modbus TCP".

        A cell or a point that is the only one needs no valve of its own. Any other valve that is
        not mapped raises `InputError`.
        """
        valves = self._valves
        needed: dict[str, Valve | None] = {}
        if route.cell and (valves.cells or len(self._instrument.cells) > 1):
            needed[f"cells.{route.cell}"] = valves.cells.get(route.cell)
        if route.point and (valves.points or len(self._instrument.points) > 1):
            needed[f"points.{route.point}"] = valves.points.get(route.point)
        if route.cylinder:
            needed[f"cylinders.{route.cylinder}"] = valves.cylinders.get(route.cylinder)
            if route.point:
                needed[f"to_probe.{route.point}"] = valves.to_probe.get(route.point)
                if route.share >= 1:
                    needed["flood"] = valves.flood
                else:
                    self._check_spike_flow(route.share)
            elif valves.to_cell or valves.to_probe:
                needed["to_cell"] = valves.to_cell
        elif route.point is None:
            needed["zero"] = valves.zero

        opened = []
        for key, valve in needed.items():
            if valve is None:
                raise InputError(
                    f"modbus.valves.{key} is needed for this, and the site file has none"
                )
            opened.append(valve)
        return opened

    def _check_spike_flow(self, share: float) -> None:
        wanted_slm = share * self._instrument.sample_flow_slm
        fixed_slm = self._instrument.spike_flow_slm
        if not math.isclose(wanted_slm, fixed_slm, rel_tol=_SAME_FLOW):
            raise InputError(
                f"a flow of {wanted_slm:g} slm cannot be set: the spike's flow controller is "
                f"fixed at spike_flow_slm = {fixed_slm:g}"
            )

    async def _check_running(self) -> None:
        """Raise `UnavailableError` if the controller failed just now, or its watchdog stands.

        One that has valves is always asked, since no scan counts unless they are read back.
        """
        now = self._clock.now()
        if self._failed_at and not self.has_valves:
            since_failure_s = (now - self._failed_at).total_seconds()
            if 0 <= since_failure_s < _RECONNECT_S:
                raise UnavailableError(f"{self._name} is away")
        if self._map.watchdog:
            value = await self._value(self._map.watchdog)
            if self._watchdog is None or self._watchdog.value != value:
                self._watchdog = _Watchdog(value, now)
            if (now - self._watchdog.since).total_seconds() > self._map.stale_after_s:
                raise UnavailableError(
                    f"the watchdog of {self._name} has stood at {value:g}: its program has stopped"
                )

    async def _read_into(
        self, values: dict[str, float], gauges: Mapping[str, ModbusSignal]
    ) -> None:
        """Add each plausible value as it is read, so that it is kept if a later one fails."""
        for name, signal in gauges.items():
            try:
                value = await self._value(signal)
            except _RefusedError:
                continue
            low, high = _PLAUSIBLE.get(name, (-math.inf, math.inf))
            if signal.min is not None:
                low = max(low, signal.min)
            if signal.max is not None:
                high = min(high, signal.max)
            if low <= value <= high:
                values[name] = value

    async def _verify_valves(self) -> None:
        """Read the valves back, since a controller that restarts forgets its outputs."""
        for valve in self._valves.all():
            output = ModbusSignal(address=valve.address, table=valve.table)
            is_open = bool(await self._value(output))
            should_be_open = valve in self._open_valves
            if is_open != should_be_open:
                raise UnavailableError(
                    f"the valve at {valve.table} {valve.address} of {self._name} "
                    "is not as it was set"
                )

    async def _write(self, valve: Valve, is_open: bool) -> None:
        device_id = self._map.device_id

        def request(client: AsyncModbusTcpClient) -> Awaitable[ModbusPDU]:
            if valve.table == "coil":
                return client.write_coil(valve.address, is_open, device_id=device_id)
            return client.write_register(valve.address, int(is_open), device_id=device_id)

        await self._ask(request, f"writing {valve.table} {valve.address}")

    async def _value(self, signal: ModbusSignal) -> float:
        """Read one signal, and scale it."""
        is_bit = signal.table in ("coil", "discrete")
        layout = _STRUCT_FORMATS[signal.type]
        count = 1 if is_bit else struct.calcsize(layout) // _REGISTER_BYTES

        def request(client: AsyncModbusTcpClient) -> Awaitable[ModbusPDU]:
            read = {
                "coil": client.read_coils,
                "discrete": client.read_discrete_inputs,
                "holding": client.read_holding_registers,
                "input": client.read_input_registers,
            }[signal.table]
            return read(signal.address, count=count, device_id=self._map.device_id)

        reply = await self._ask(request, f"reading {signal.table} {signal.address}")
        # Bits come padded to a whole byte.
        words: Sequence[int] = reply.bits[:1] if is_bit else reply.registers
        if len(words) != count:
            raise _RefusedError(
                f"{self._name} sent {len(words)} values for {signal.table} {signal.address}"
            )
        if signal.word_order != "big":
            words = words[::-1]
        if is_bit:
            raw = words[0]
        else:
            (raw,) = struct.unpack(layout, struct.pack(f">{count}H", *words))
        return float(raw) * signal.scale + signal.offset

    async def _ask(self, request: _Request, doing: str) -> ModbusPDU:
        try:
            client = await self._connected()
            reply = await request(client)
        except (ModbusException, OSError) as error:
            await self.close()
            self._failed_at = self._clock.now()
            raise UnavailableError(f"{doing} on {self._name} failed: {error}") from error
        if reply.isError():
            raise _RefusedError(
                f"{self._name} refused {doing}, with exception code {reply.exception_code}"
            )
        return reply

    async def _connected(self) -> AsyncModbusTcpClient:
        if self._client is None or not self._client.connected:
            await self.close()
            # The client neither retries nor reconnects by itself: the next request does that.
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


def _require_known(key: str, table: Mapping[str, object], ids: Sequence[str]) -> None:
    for name in table:
        if name not in ids:
            raise InputError(f"modbus.{key}.{name}: unknown id; {one_of(name, ids)}")
