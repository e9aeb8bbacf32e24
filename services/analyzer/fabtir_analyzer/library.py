"""The library that residuals are searched in: the calibrator's preferred references, and the built-in gases."""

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
_log = logging.getLogger(__name__)


class Library:
    def __init__(self, bus: Bus) -> None:
        self._bus = bus
        self._identifiers: IdleCache[Identifier] = IdleCache(size=2, idle_s=900)

    async def identifier(self, analyzer: Analyzer) -> Identifier:
        """With the calibrator away it has the built-in gases alone, whose candidates say that they are modelled."""
        try:
            listed = await ask(self._bus, ListReferences(query=ReferenceQuery(limit=1000)))
            imported = [one for one in listed.value.items if one.preferred and one.at]
            return await self._of(analyzer, imported)
        except FabtirError as error:
            _log.warning("searching the built-in library alone: %s", error)
            return await self._of(analyzer, [])

    async def _of(self, analyzer: Analyzer, imported: list[Reference]) -> Identifier:
        async def load() -> Identifier:
            files = await self._files(
                [one for one in imported if one.gas not in analyzer.method.gases]
            )
            collection = await asyncio.to_thread(collect, files)
            for problem in collection.problems:
                _log.warning("left out of the search: %s", problem)
            return await asyncio.to_thread(Identifier, analyzer, collection.absorbers)

        return await self._identifiers.get(
            (analyzer.method.version, *(one.id for one in imported)), load
        )

    async def _files(self, imported: list[Reference]) -> list[tuple[str, ReferenceFile]]:
        files: list[tuple[str, ReferenceFile]] = []
        size = 0
        for one in imported:
            data = (await ask(self._bus, GetReference(id=one.id, with_file=True))).payload
            if (size := size + len(data)) > _MAX_BYTES:
                _log.warning(
                    "searching only %d of %d imported references, for lack of memory",
                    len(files),
                    len(imported),
                )
                break
            facts = one.model_dump(include=set(ReferenceFacts.model_fields))
            files.append((one.gas or one.name, ReferenceFile(one.name, data, **facts)))
        return files
