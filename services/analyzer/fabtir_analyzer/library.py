"""What residuals are searched in: the calibrator's preferred references, and the built-in gases."""

import asyncio
import logging

from fabtir.analysis import Analyzer, Identifier
from fabtir.bus import Bus, ask
from fabtir.errors import FabtirError
from fabtir.library import ReferenceFile
from fabtir.library.collection import collect
from fabtir.messages.library import (
    GetReference,
    ListReferences,
    Reference,
    ReferenceFacts,
    ReferenceQuery,
)
from fabtir_analyzer.cache import IdleCache

_MAX_BYTES = 96 * 2**20  # keeps the analyzer within its memory
_MAX_REFERENCES = 1000  # the largest page that the calibrator gives
_log = logging.getLogger(__name__)


class Library:
    """Builds and keeps the identifiers that search a method's residuals."""

    def __init__(self, bus: Bus) -> None:
        self._bus = bus
        # Few, since each holds the whole library.
        self._identifiers: IdleCache[Identifier] = IdleCache(size=2, idle_s=900)

    async def identifier(self, analyzer: Analyzer) -> Identifier:
        """An identifier of the gases that the analyzer's method lacks.

        With the calibrator away it has the built-in gases alone, whose candidates say that they
        are modelled.
        """
        try:
            imported = await self._preferred_imports()
            return await self._identifier_with(analyzer, imported)
        except FabtirError as error:
            _log.warning("searching the built-in library alone: %s", error)
            return await self._identifier_with(analyzer, [])

    async def _preferred_imports(self) -> list[Reference]:
        query = ReferenceQuery(limit=_MAX_REFERENCES)
        listed = await ask(self._bus, ListReferences(query=query))
        # A built-in reference has no time of import.
        return [
            reference for reference in listed.value.items if reference.preferred and reference.at
        ]

    async def _identifier_with(self, analyzer: Analyzer, imported: list[Reference]) -> Identifier:
        async def build() -> Identifier:
            measured = analyzer.method.gases
            others = [reference for reference in imported if reference.gas not in measured]
            files = await self._files(others)
            collection = await asyncio.to_thread(collect, files)
            for problem in collection.problems:
                _log.warning("left out of the search: %s", problem)
            return await asyncio.to_thread(Identifier, analyzer, collection.absorbers)

        reference_ids = [reference.id for reference in imported]
        key = (analyzer.method.version, *reference_ids)
        return await self._identifiers.get(key, build)

    async def _files(self, imported: list[Reference]) -> list[tuple[str, ReferenceFile]]:
        """Fetch each reference's file, paired with its gas, for as many as fit in memory."""
        files: list[tuple[str, ReferenceFile]] = []
        total_bytes = 0
        for reference in imported:
            reply = await ask(self._bus, GetReference(id=reference.id, with_file=True))
            total_bytes += len(reply.payload)
            if total_bytes > _MAX_BYTES:
                _log.warning(
                    "searching only %d of %d imported references, for lack of memory",
                    len(files),
                    len(imported),
                )
                break
            facts = reference.model_dump(include=set(ReferenceFacts.model_fields))
            file = ReferenceFile(reference.name, reply.payload, **facts)
            files.append((reference.gas or reference.name, file))
        return files
