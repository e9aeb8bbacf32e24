"""Finds what a scan names: its method's version, and its background."""

import asyncio
import contextlib

from fabtir.analysis import Analyzer, Background
from fabtir.bus import Bus, ask
from fabtir.errors import InputError, NotFoundError, UnavailableError
from fabtir.messages.methods import Catalog, GetCatalog, GetMethodBundle
from fabtir.messages.scans import GetArchivedScan, Scan
from fabtir.methods import Method
from fabtir.runtime.tasks import stop_if_cancelled
from fabtir_analyzer.cache import IdleCache

_CATALOG_EVERY_S = 5.0


class Inputs:
    """Whatever has not arrived yet raises `UnavailableError`, so that the scan waits."""

    def __init__(self, bus: Bus) -> None:
        self._bus = bus
        self._catalog = Catalog(activations={})
        self._analyzers: IdleCache[Analyzer] = IdleCache(size=32, idle_s=900)
        self._backgrounds: IdleCache[Background] = IdleCache(size=2048, idle_s=900)

    async def follow_catalog(self) -> None:
        """Broadcasts bring changes at once; asking makes up for one that was missed."""
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._bus.watch(Catalog, self._take_catalog))
            while True:
                stop_if_cancelled()
                with contextlib.suppress(UnavailableError, InputError):
                    await self._take_catalog(await ask(self._bus, GetCatalog()))
                await asyncio.sleep(_CATALOG_EVERY_S if self._catalog.activations else 0.2)

    async def analyzer(self, scan: Scan, version: str | None = None) -> Analyzer:
        chosen = version or self._catalog.version_at(scan.method, scan.start)
        if chosen is None:
            raise UnavailableError(f"waiting for the calibrator to activate method {scan.method!r}")
        return await self._analyzers.get(
            chosen, lambda: self._load(chosen, may_come=version is None)
        )

    async def background(self, scan: Scan, analyzer: Analyzer) -> Background | None:
        name = scan.background_id
        if name is None or analyzer.method.definition.analysis.background == "self":
            return None
        key = (analyzer.method.version, scan.instrument, name)
        return await self._backgrounds.get(
            key, lambda: self._prepare(analyzer, scan.instrument, name)
        )

    async def _take_catalog(self, catalog: Catalog) -> None:
        self._catalog = catalog

    async def _load(self, version: str, *, may_come: bool) -> Analyzer:
        try:
            bundle = await ask(self._bus, GetMethodBundle(version=version))
            return await asyncio.to_thread(lambda: Analyzer(Method.from_bytes(bundle.payload)))
        except InputError as error:
            if may_come:  # the scan is not at fault
                raise UnavailableError(
                    f"waiting for a usable method version {version}: {error}"
                ) from error
            raise

    async def _prepare(self, analyzer: Analyzer, instrument: str, scan_id: str) -> Background:
        data = await self._bus.get_blob(instrument, scan_id)
        try:
            scan = Scan.decode(data) if data else await self._archived(instrument, scan_id)
            return await asyncio.to_thread(analyzer.prepare_background, scan.measurement())
        except InputError as error:
            raise InputError(f"its background {scan_id} cannot be used: {error}") from error

    async def _archived(self, instrument: str, scan_id: str) -> Scan:
        try:
            return await ask(
                self._bus, GetArchivedScan(of_instrument=instrument, scan_id=scan_id), timeout_s=2
            )
        except (NotFoundError, UnavailableError):
            raise UnavailableError(f"waiting for background {scan_id} of {instrument}") from None
