"""Builds an instrument's driver and plant from the site file, and says what it gets wrong."""

from importlib.metadata import EntryPoint, entry_points
from typing import Any

from fabtir.config import tomlfile
from fabtir.errors import InputError
from fabtir.site.instrument import Instrument
from fabtir.text.wording import one_of
from fabtir_acquirer.driver import Context, Driver
from fabtir_acquirer.plant import Plant, Route

ENTRY_POINT_GROUP = "fabtir.drivers"

# Named rather than imported, so that a driver's libraries load only where it is used.
_BUILT_IN = {
    "simulator": "fabtir_acquirer.simulator:Simulator",
    "folder": "fabtir_acquirer.drivers.folder:Folder",
    "results": "fabtir_acquirer.drivers.results:ResultsTable",
    "replay": "fabtir_acquirer.drivers.replay:Replay",
    "bruker-web": "fabtir_acquirer.drivers.bruker_web:BrukerWeb",
    "opus-http": "fabtir_acquirer.drivers.opus_http:OpusHttp",
}


def assemble(context: Context) -> tuple[Driver[Any], Plant]:
    """Build the driver and the plant, or raise `InputError`. This touches no hardware."""
    site = context.site
    instrument = context.instrument
    number = [entry.id for entry in site.instruments].index(instrument.id) + 1
    key = f"instrument[{number}]"
    given = dict(instrument.driver)
    kind = given.pop("kind", None)
    driver_class = _driver_class(kind, f"{site.path}: {key}.driver.kind")
    options = tomlfile.validate(driver_class.OPTIONS, given, str(site.path), f"{key}.driver")
    try:
        driver = driver_class(options, context)
        plant = _plant(driver, context)
        _check_valves(instrument, plant, names_points=driver.names_points)
    except InputError as error:
        raise InputError(f"{site.path}: {key} ({instrument.id}): {error}") from None
    return driver, plant


def _driver_class(kind: object, key: str) -> type[Driver[Any]]:
    """Load a driver by its kind. Other packages are searched only if it is not built in."""
    known = {
        name: EntryPoint(name, target, ENTRY_POINT_GROUP) for name, target in _BUILT_IN.items()
    }
    if not isinstance(kind, str) or kind not in known:
        known |= {entry.name: entry for entry in entry_points(group=ENTRY_POINT_GROUP)}
    if kind is None:
        raise InputError(f"{key} is required but missing; {one_of('', list(known))}")
    if not isinstance(kind, str) or kind not in known:
        raise InputError(f"{key} = {kind!r}: no such driver; {one_of(str(kind), list(known))}")
    entry = known[kind]
    try:
        loaded = entry.load()
    except Exception as error:
        raise InputError(f"{key} = {kind!r}: {entry.value} cannot be loaded: {error}") from error
    if not (isinstance(loaded, type) and issubclass(loaded, Driver)):
        raise InputError(
            f"{key} = {kind!r}: {entry.value} is not a subclass of fabtir_acquirer.driver.Driver"
        )
    return loaded


def _plant(driver: Driver[Any], context: Context) -> Plant:
    modbus = context.instrument.modbus
    if modbus is None:
        return driver.plant or Plant()
    if driver.plant:
        raise InputError("this driver has valves and gauges of its own; remove [instrument.modbus]")
    # Imported here, so that pymodbus loads only where it is used.
    from fabtir_acquirer.modbus import ModbusPlant

    return ModbusPlant(modbus, context)


def _check_valves(instrument: Instrument, plant: Plant, *, names_points: bool) -> None:
    if names_points and plant.has_valves:
        raise InputError("its driver says which point each row is of; remove the valves")
    if not plant.has_valves:
        point_count = 1 if names_points else len(instrument.points)
        for key, count in (("points", point_count), ("cells", len(instrument.cells))):
            if count > 1:
                raise InputError(
                    f"it has {count} {key} and no valves to choose one; "
                    "add [instrument.modbus.valves], or for a table of sample lines, driver.lines"
                )
        return
    if not instrument.cells:
        raise InputError(
            "it needs an [[instrument.cell]] with path_m and volume_l, "
            "from which the purge is timed"
        )
    for cell in instrument.cells:
        for point in instrument.points:
            plant.check(Route(cell.id, point))
