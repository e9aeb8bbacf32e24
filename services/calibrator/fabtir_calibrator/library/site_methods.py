"""Takes the site's method files at start-up. `method_edits` takes those that are edited later."""

import asyncio
import hashlib
import json
import logging
from functools import partial
from pathlib import Path
from typing import NamedTuple

from sqlalchemy import select
from sqlalchemy.dialects.postgresql import insert
from sqlalchemy.ext.asyncio import AsyncConnection

from fabtir.config import tomlfile
from fabtir.config.spelling import local_path
from fabtir.errors import InputError, UnavailableError
from fabtir.library import ReferenceFile
from fabtir.messages.base import storable
from fabtir.site.model import MethodFile
from fabtir_calibrator.context import Calibrator
from fabtir_calibrator.library import activations, drafts
from fabtir_calibrator.storage import audit
from fabtir_calibrator.storage.tables import site_method

log = logging.getLogger(__name__)

ACTOR = "site file"


class Written(NamedTuple):
    """A method file as its author wrote it."""

    data: bytes
    files: dict[str, ReferenceFile]  # the references that it names
    # A hash of its settings and those files. That is not the version, which also follows the
    # library: an import or an upgrade must not look like an edit.
    fingerprint: str


async def register_all(calibrator: Calibrator, *, edits_too: bool) -> None:
    """Store and activate each method file that has never been taken, so that no scan waits.

    With `edits_too`, also each that has changed since it was last taken.
    """
    for entry in calibrator.site.methods:
        await calibrator.insist(partial(_register_or_refuse, entry=entry, edits_too=edits_too))


async def _register_or_refuse(calibrator: Calibrator, entry: MethodFile, edits_too: bool) -> None:
    async with calibrator.transaction() as db:
        taken = await db.scalar(select(site_method.c.fingerprint).filter_by(method=entry.id))
    if taken and not edits_too:
        return
    try:
        await _register(calibrator, entry)
    except UnavailableError:
        raise
    except Exception as error:
        # Whatever is wrong with it, the others and its own last good version are still served.
        trace = None if isinstance(error, InputError) else error
        log.error("method %s was not taken: %s", entry.id, error, exc_info=trace)
        problem = storable(str(error))
        async with calibrator.change() as db:
            noted = await db.scalar(select(site_method.c.problem).filter_by(method=entry.id))
            if problem != noted:
                await note(db, entry.id, problem=problem)
                await audit.record(calibrator, db, ACTOR, "method.refuse", entry.id, problem)


async def _register(calibrator: Calibrator, entry: MethodFile) -> None:
    path = calibrator.site.resolve(entry.file)
    written = await asyncio.to_thread(read, path)
    last_taken = select(site_method.c.fingerprint).filter_by(method=entry.id)
    async with calibrator.transaction() as db:
        if await db.scalar(last_taken) == written.fingerprint:
            await note(db, entry.id, problem=None)
            return
    method = await drafts.build(calibrator, written.data, str(path), written.files)
    async with calibrator.change(activations.LOCK) as db:
        # Another calibrator may have been quicker.
        if await db.scalar(last_taken) != written.fingerprint:
            await drafts.store(calibrator, db, entry.id, method, ACTOR)
            reason = f"read from {path.name}"
            choice = activations.Choice(method.version)
            await activations.activate(
                calibrator, db, entry.id, choice, start=None, actor=ACTOR, reason=reason
            )
            await note(db, entry.id, fingerprint=written.fingerprint, problem=None)
    log.info("method %s is at version %s", entry.id, method.version)


def read(path: Path) -> Written:
    """Read a method file, and the references that it names as files."""
    settings = tomlfile.read(path)
    data = path.read_bytes()
    names = drafts.file_names(drafts.read_definition(data, str(path)))
    files = {name: ReferenceFile.read(path.parent / local_path(name)) for name in names}
    file_hashes = [hashlib.sha256(file.data).hexdigest() for file in files.values()]
    content = json.dumps([settings, file_hashes], sort_keys=True)
    return Written(data, files, hashlib.sha256(content.encode()).hexdigest())


async def note(db: AsyncConnection, method: str, **values: str | None) -> None:
    """Record the `fingerprint` that was last taken, or the `problem` with the file."""
    new = insert(site_method).values(method=method, **values)
    await db.execute(new.on_conflict_do_update(index_elements=["method"], set_=values))
