"""Takes the site's method files at start-up."""

import asyncio
import hashlib
import json
import logging
from functools import partial
from pathlib import Path

from sqlalchemy import select
from sqlalchemy.dialects.postgresql import insert
from sqlalchemy.ext.asyncio import AsyncConnection

from fabtir.config import tomlfile
from fabtir.config.spelling import local_path
from fabtir.errors import InputError, UnavailableError
from fabtir.library import ReferenceFile
from fabtir.site.model import MethodFile
from fabtir_calibrator.context import Calibrator
from fabtir_calibrator.library import activations, drafts
from fabtir_calibrator.storage import audit
from fabtir_calibrator.storage.tables import site_method

log = logging.getLogger(__name__)

ACTOR = "site file"


async def register_all(context: Calibrator) -> None:
    for entry in context.site.methods:
        await context.insist(partial(_register_or_refuse, entry=entry))


async def _register_or_refuse(context: Calibrator, entry: MethodFile) -> None:
    try:
        await _register(context, entry)
    except UnavailableError:
        raise
    except Exception as error:
        # Whatever is wrong with this one, the others and its own last good version are still served.
        trace = None if isinstance(error, InputError) else error
        log.error("method %s was not taken: %s", entry.id, error, exc_info=trace)
        problem = audit.storable(str(error))
        async with context.change() as db:
            if problem != await db.scalar(select(site_method.c.problem).filter_by(method=entry.id)):
                await _note(db, entry.id, problem=problem)
                await audit.record(context, db, ACTOR, "method.refuse", entry.id, problem)


async def _register(context: Calibrator, entry: MethodFile) -> None:
    path = context.site.resolve(entry.file)
    data, files, fingerprint = await asyncio.to_thread(_read, path)
    taken = select(site_method.c.fingerprint).filter_by(method=entry.id)
    async with context.transaction() as db:
        if await db.scalar(taken) == fingerprint:
            await _note(db, entry.id, problem=None)
            return
    method = await drafts.build(context, data, str(path), files)
    async with context.change(activations.LOCK) as db:
        if await db.scalar(taken) != fingerprint:  # or else another calibrator was quicker
            await drafts.store(context, db, entry.id, method, ACTOR)
            await activations.activate(
                context, db, entry.id, method.version, None, ACTOR, f"read from {path.name}"
            )
            await _note(db, entry.id, fingerprint=fingerprint, problem=None)
    log.info("method %s is at version %s", entry.id, method.version)


def _read(path: Path) -> tuple[bytes, dict[str, ReferenceFile], str]:
    """The file, the references that it names, and a hash of what its author wrote.

    That is not the version, which also follows the library: an import or an upgrade must not look like an edit.
    """
    content = tomlfile.read(path)
    data = path.read_bytes()
    names = drafts.file_names(drafts.read_definition(data, str(path)))
    files = {name: ReferenceFile.read(path.parent / local_path(name)) for name in names}
    written = json.dumps(
        [content, [hashlib.sha256(file.data).hexdigest() for file in files.values()]],
        sort_keys=True,
    )
    return data, files, hashlib.sha256(written.encode()).hexdigest()


async def _note(db: AsyncConnection, method: str, **values: str | None) -> None:
    new = insert(site_method).values(method=method, **values)
    await db.execute(new.on_conflict_do_update(index_elements=["method"], set_=values))
