"""What residuals are searched in: the calibrator's preferred references, and the built-in gases.

This runs in a workshop's process, whose parent passes the questions on to the calibrator.
"""

import logging
from functools import lru_cache

from fabtir.analysis import Analyzer, Identifier
from fabtir.errors import FabtirError
from fabtir.library import ReferenceFile
from fabtir.library.collection import collect
from fabtir.messages.base import Reply, Request
from fabtir.messages.library import GetReference, ListReferences, ReferenceFacts, ReferenceQuery
from fabtir.runtime.workbench import ask_parent

_MAX_BYTES = 96 * 2**20  # keeps the search well within its limit on memory
_MAX_REFERENCES = 1000  # the largest page that the calibrator gives
_log = logging.getLogger(__name__)


def ask_calibrator(request: Request[Reply]) -> Reply:
    # Encoded, since a reply's generic class cannot be pickled.
    return request.reply_type().decode(ask_parent(request))


def identifier_for(analyzer: Analyzer) -> Identifier:
    """An identifier of the gases that the analyzer's method lacks.

    With the calibrator away it has the built-in gases alone, whose candidates say that they are
    modelled.
    """
    try:
        listed = ask_calibrator(ListReferences(query=ReferenceQuery(limit=_MAX_REFERENCES)))
        ids = tuple(
            reference.id
            for reference in listed.value.items
            # A built-in reference has no time of import.
            if reference.preferred and reference.at and reference.gas not in analyzer.method.gases
        )
        return _identifier_with(analyzer, ids)
    except FabtirError as error:
        _log.warning("searching the built-in library alone: %s", error)
        return _identifier_with(analyzer, ())


@lru_cache(maxsize=2)  # few, since each holds the whole library
def _identifier_with(analyzer: Analyzer, imported_ids: tuple[str, ...]) -> Identifier:
    collection = collect(_files(imported_ids))
    for problem in collection.problems:
        _log.warning("left out of the search: %s", problem)
    return Identifier(analyzer, collection.absorbers)


def _files(ids: tuple[str, ...]) -> list[tuple[str, ReferenceFile]]:
    """Fetch each reference's file, paired with its gas, for as many as fit in memory."""
    files: list[tuple[str, ReferenceFile]] = []
    total_bytes = 0
    for id_ in ids:
        reply = ask_calibrator(GetReference(id=id_, with_file=True))
        total_bytes += len(reply.payload)
        if total_bytes > _MAX_BYTES:
            _log.warning(
                "searching only %d of %d imported references, for lack of memory",
                len(files),
                len(ids),
            )
            break
        reference = reply.value
        facts = reference.model_dump(include=set(ReferenceFacts.model_fields))
        file = ReferenceFile(reference.name, reply.payload, **facts)
        files.append((reference.gas or reference.name, file))
    return files
