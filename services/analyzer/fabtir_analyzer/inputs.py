"""Finds what a scan names: its method's version, and its background."""

import asyncio
import contextlib
from functools import partial

from fabtir.analysis import Analyzer, Background
from fabtir.bus import Bus, ask
from fabtir.errors import InputError, NotFoundError, UnavailableError
from fabtir.messages.methods import Catalog, GetCatalog, GetMethodBundle
from fabtir.messages.scans import GetArchivedScan, Scan
from fabtir.methods import Method
from fabtir.runtime.tasks import stop_if_cancelled
from fabtir_analyzer.cache import IdleCache

_CATALOG_EVERY_S = 5.0
_EMPTY_CATALOG_EVERY_S = 0.2  # every scan waits until a method is active
_ARCHIVE_TIMEOUT_S = 2  # short, as the rest of the batch waits meanwhile
_IDLE_S = 900  # what no scan has named for this long has most likely been replaced


class Inputs:
    """Fetches and keeps what the analysis of a scan needs.

    Whatever has not arrived yet raises `UnavailableError`, so that the scan waits.
    """

    def __init__(self, bus: Bus) -> None:
        self._bus = bus
        self._catalog = Catalog(activations={})
        # A site has few methods, but a background for each instrument and method.
        self._analyzers: IdleCache[Analyzer] = IdleCache(size=32, idle_s=_IDLE_S)
        self._backgrounds: IdleCache[Background] = IdleCache(size=2048, idle_s=_IDLE_S)

    async def follow_catalog(self) -> None:
        """Until cancelled, keep track of which version of each method is active when.

        Broadcasts bring changes at once; asking makes up for one that was missed.
        """
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._bus.watch(Catalog, self._take_catalog))
            while True:
                stop_if_cancelled()
                with contextlib.suppress(UnavailableError, InputError):
                    self._catalog = await ask(self._bus, GetCatalog())
                pause_s = _CATALOG_EVERY_S if self._catalog.activations else _EMPTY_CATALOG_EVERY_S
                await asyncio.sleep(pause_s)

    def version_for(self, scan: Scan) -> str:
        """The version of the scan's method that was active at its start."""
        version = self._catalog.version_at(scan.method, scan.start, scan.instrument)
        if version is None:
            raise UnavailableError(f"waiting for the calibrator to activate method {scan.method!r}")
        return version

    async def analyzer(self, scan: Scan) -> Analyzer:
        version = self.version_for(scan)
        return await self._analyzers.get(version, partial(self._load, version))

    async def background(self, scan: Scan, analyzer: Analyzer) -> Background | None:
        """The scan's background, prepared. `None` if it names none, or the method needs none."""
        background_id = scan.background_id
        if background_id is None or analyzer.method.definition.analysis.background == "self":
            return None
        key = (analyzer.method.version, scan.instrument, background_id)
        prepare = partial(self._prepare, analyzer, scan.instrument, background_id)
        return await self._backgrounds.get(key, prepare)

    async def background_scan(self, instrument: str, scan_id: str) -> Scan:
        """A background, from NATS or, once it has aged out there, from the archive."""
        data = await self._bus.get_blob(instrument, scan_id)
        return Scan.decode(data) if data else await self._archived(instrument, scan_id)

    async def _take_catalog(self, catalog: Catalog) -> None:
        self._catalog = catalog

    async def _load(self, version: str) -> Analyzer:
        """Fetch a version and build its analyzer. A bad one is waited out: no scan is at fault."""
        try:
            bundle = await ask(self._bus, GetMethodBundle(version=version))
            return await asyncio.to_thread(lambda: Analyzer(Method.from_bytes(bundle.payload)))
        except InputError as error:
            raise UnavailableError(
                f"waiting for a usable method version {version}: {error}"
            ) from error

    async def _prepare(self, analyzer: Analyzer, instrument: str, scan_id: str) -> Background:
        try:
            scan = await self.background_scan(instrument, scan_id)
            return await asyncio.to_thread(analyzer.prepare_background, scan.measurement())
        except InputError as error:
            raise InputError(f"its background {scan_id} cannot be used: {error}") from error

    async def _archived(self, instrument: str, scan_id: str) -> Scan:
        try:
            request = GetArchivedScan(of_instrument=instrument, scan_id=scan_id)
            return await ask(self._bus, request, timeout_s=_ARCHIVE_TIMEOUT_S)
        except (NotFoundError, UnavailableError):
            raise UnavailableError(f"waiting for background {scan_id} of {instrument}") from None
