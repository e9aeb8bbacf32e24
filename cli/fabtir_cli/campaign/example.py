"""Writes a small simulated campaign: one tool, two recipes, an abatement unit and checks."""

import asyncio
import csv
from datetime import UTC, datetime, timedelta
from importlib import resources
from pathlib import Path

from fabtir.config import tomlfile
from fabtir.errors import InputError
from fabtir.formats import Document, spc
from fabtir.methods.ready import ready_method
from fabtir.runtime.clock import VirtualClock
from fabtir.site import Site
from fabtir_acquirer.driver import Capture, Cell, Concentrations, Context, Route
from fabtir_acquirer.simulator import Fab, Simulator
from fabtir_acquirer.simulator.fab import Run
from fabtir_acquirer.simulator.options import SimulatorOptions
from fabtir_acquirer.simulator.recipes import RecipeName
from fabtir_cli.campaign.plan import EXHAUST, OUTLET

_START = datetime(2026, 3, 2, 9, tzinfo=UTC)
_RECIPES: tuple[RecipeName, ...] = ("oxide-etch", "tungsten-etch")
_ABSENT_GASES = ("C3F8", "NF3", "N2O")
_RUNS_OF_EACH = 2
_SWEEPS = 5  # of a second each, in one scan
# A finer resolution, or a cell whose gas is still changing in more scans, takes longer to fit.
_MAX_OPD_CM = 0.5
_CELL_L = 0.01
_BACKGROUND_SWEEPS = 64
_FLUSH_S = 60
_IDLE = timedelta(seconds=15)  # measured before a recipe's first run, and about so after its last
_FLOW_SLM = {EXHAUST: 50, OUTLET: 500}
_CYLINDER = "cts"
_FIRST_LINE = "# A simulated campaign"


def write_example(folder: Path) -> Path:
    """Write the files, and give the path of the campaign file."""
    path = folder / "campaign.toml"
    is_ours = path.is_file() and path.read_text("utf-8", "replace").startswith(_FIRST_LINE)
    if folder.is_dir() and any(folder.iterdir()) and not is_ours:
        raise InputError(f"{folder} holds other files; name an empty folder with --output")
    folder.mkdir(parents=True, exist_ok=True)
    text = (resources.files("fabtir_cli.campaign") / "example.toml").read_text(encoding="utf-8")
    path.write_text(text, encoding="utf-8")
    (folder / "method.toml").write_text(_method(), encoding="utf-8")
    _write_runs(folder / "runs.csv", asyncio.run(_simulate(folder)))
    return path


def _method() -> str:
    """The ready method for a tool, less the gases that these recipes lack, which take time."""
    head, *gases = ready_method("tool-exhaust").split("[[gas]]")
    kept = [gas for gas in gases if not any(f'"{name}"' in gas for name in _ABSENT_GASES)]
    return "[[gas]]".join([head, *kept])


async def _simulate(folder: Path) -> list[Run]:
    runs: list[Run] = []
    start = _START
    for recipe in _RECIPES:
        site = simulated_site(recipe)
        fab = Fab.of(site)
        coming = fab.runs("etcher", start, start + timedelta(hours=1))
        own = [run for run in coming if run.start > start + _IDLE][:_RUNS_OF_EACH]
        # The analyser ran on while the tool was idle, so the fab's earlier run must be over.
        start = own[0].start - _IDLE
        scans = (own[-1].end + _IDLE - start) // timedelta(seconds=_SWEEPS)
        end = start + timedelta(seconds=scans * _SWEEPS)
        for place in _FLOW_SLM:
            analyser = _Analyser(site, place, start)
            await analyser.record(Route("main", place), folder / place, "scan", scans)
        runs += own
        start = end + timedelta(minutes=20)
    await _record_checks(site, folder, end)
    return runs


async def _record_checks(site: Site, folder: Path, end: datetime) -> None:
    before = _START - timedelta(minutes=10)
    for place in _FLOW_SLM:
        analyser = _Analyser(site, place, before)
        await analyser.record(Route("main"), folder / place, "background", 1, _BACKGROUND_SWEEPS)
    checks = folder / "checks"
    standard = Route("main", cylinder=_CYLINDER)
    await _Analyser(site, EXHAUST, before + timedelta(minutes=2)).record(
        Route("main"), checks, "zero", 7
    )
    analyser = _Analyser(site, EXHAUST, before + timedelta(minutes=4))
    await analyser.record(standard, checks, "cts-before", 3)
    analyser = _Analyser(site, EXHAUST, end + timedelta(minutes=2))
    await analyser.record(Route("main", EXHAUST, _CYLINDER, 0.1), checks, "spiked", 4)
    await analyser.record(Route("main", EXHAUST), checks, "unspiked", 4)
    await analyser.record(standard, checks, "cts-after", 3)


class _Analyser:
    """A simulated spectrometer whose first recording begins at `start`."""

    def __init__(self, site: Site, place: str, start: datetime) -> None:
        instrument = next(each for each in site.instruments if each.id == place)
        self._clock = VirtualClock(start - timedelta(seconds=_FLUSH_S))
        self._path_m = instrument.cells[0].path_m
        # Each has noise of its own.
        options = SimulatorOptions(seed=int(start.timestamp()) % 2**16, max_opd_cm=_MAX_OPD_CM)
        self._driver = Simulator(options, Context(site, instrument, self._clock, lambda _: None))

    async def record(
        self, route: Route, folder: Path, name: str, scans: int, sweeps: int = _SWEEPS
    ) -> None:
        """Flush the cell, and then write a file for each scan, with its time in its name."""
        plant = self._driver.plant
        assert plant
        folder.mkdir(exist_ok=True)
        await plant.set_route(route)
        await self._clock.sleep(_FLUSH_S)
        for _ in range(scans):
            (capture,) = (await self._driver.acquire(sweeps)).items
            assert isinstance(capture, Capture)
            assert not isinstance(capture.measurement, Concentrations)
            cell = (await plant.read(route)).cell.or_else(Cell(self._path_m))
            about = Document("simulated", cell=cell, acquired_at=capture.end)
            data = spc.write({"simulated by fabtir": capture.measurement}, about)
            (folder / f"{name}_{capture.end:%Y%m%d_%H%M%S}.spc").write_bytes(data)


def simulated_site(recipe: RecipeName) -> Site:
    """The example's tool, abatement unit and analysers, while the tool runs one recipe."""
    points = {EXHAUST: {"tool": "etcher"}, OUTLET: {"abatement": "burner", "side": "outlet"}}
    instrument = {
        "method": "tool-exhaust",
        "driver": {"kind": "simulator", "recipes": {"etcher": recipe}},
        "cylinder": [{"id": _CYLINDER, "role": "cts", "ppm": {"C2H4": 5000}}],
    }
    path_m = {EXHAUST: 0.01, OUTLET: 0.1}
    content = {
        "abatement": [{"id": "burner"}],
        "tool": [{"id": "etcher", "abatement": "burner"}],
        "point": [{"id": id_, "flow": {"slm": _FLOW_SLM[id_]}, **at} for id_, at in points.items()],
        "instrument": [
            {
                "id": id_,
                "points": [id_],
                "cell": [{"path_m": path_m[id_], "volume_l": _CELL_L}],
                **instrument,
            }
            for id_ in points
        ],
    }
    return tomlfile.validate(Site, content, "the example")


def _write_runs(path: Path, runs: list[Run]) -> None:
    gases = sorted({gas for run in runs for gas in run.feed_kg})
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(["run", "recipe", "start", "end", *(f"{gas} (g)" for gas in gases)])
        for number, run in enumerate(runs, 1):
            times = (f"{time:%Y-%m-%d %H:%M:%S}" for time in (run.start, run.end))
            feeds = (f"{1000 * run.feed_kg.get(gas, 0):.5f}" for gas in gases)
            writer.writerow([f"wafer-{number}", run.recipe, *times, *feeds])
