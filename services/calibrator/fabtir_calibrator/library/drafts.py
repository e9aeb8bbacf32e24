"""Turns a method file and the library into an immutable version."""

import asyncio
from collections.abc import Mapping, Sequence

from sqlalchemy import select
from sqlalchemy.dialects.postgresql import insert
from sqlalchemy.ext.asyncio import AsyncConnection

from fabtir.config import tomlfile
from fabtir.errors import InputError
from fabtir.library import ReferenceFile, builtin_reference
from fabtir.messages.versions import DraftMethod, MethodGas, MethodVersion
from fabtir.methods import Method, MethodDefinition, parse_method
from fabtir_calibrator.context import Calibrator
from fabtir_calibrator.library import references
from fabtir_calibrator.library.inspection import inspect
from fabtir_calibrator.storage import audit, versions
from fabtir_calibrator.storage.tables import method_version, reference

LIBRARY = "library:"  # in a method file, before the id of a stored reference


def read_definition(data: bytes, source: str) -> MethodDefinition:
    """Read a method file's settings, without its references. `source` names it in errors."""
    return tomlfile.validate(MethodDefinition, tomlfile.parse(data, source), source)


def file_names(definition: MethodDefinition) -> list[str]:
    """The references that a method names as files, and not by their id in the library."""
    names: list[str] = []
    for gas in definition.gas:
        names += [name for name in gas.references if not name.startswith(LIBRARY)]
    return names


async def draft_method(calibrator: Calibrator, request: DraftMethod) -> MethodVersion:
    """Store a version, of the given text or else of the active one, without activating it."""
    draft = request.draft
    source = f"method {request.method}"
    if draft.toml is None:
        method = await _rebuild_active(calibrator, request.method, source)
    else:
        async with calibrator.transaction() as db:
            files = {name: await references.load(db, id_) for name, id_ in draft.files.items()}
        method = await build(calibrator, draft.toml.encode(errors="replace"), source, files)
    async with calibrator.change() as db:
        await store(calibrator, db, request.method, method, request.actor)
        return await versions.describe(db, request.method, method.version)


async def _rebuild_active(calibrator: Calibrator, id_: str, source: str) -> Method:
    """The active version, with the library's present choice for each gas that names none."""
    version = await versions.active_version(calibrator, id_)
    active = await versions.load(calibrator, id_, version)
    named = {
        gas.name: active.references[gas.name] for gas in active.definition.gas if gas.references
    }
    return await _resolve(calibrator, active.to_toml().encode(), source, named)


async def build(
    calibrator: Calibrator, data: bytes, source: str, files: Mapping[str, ReferenceFile]
) -> Method:
    """Make a method of a method file, the `files` that it names, and the library.

    No name in a method is ever looked for on this machine's disk.
    """
    definition = await asyncio.to_thread(read_definition, data, source)
    for name in file_names(definition):
        if name not in files:
            raise InputError(
                f"{source}: names the file {name!r}, which was not given; import it, and then "
                f'list its id under `files` or name it as "{LIBRARY}<id>"'
            )
    named = {}
    async with calibrator.transaction() as db:
        for gas in definition.gas:
            named[gas.name] = [
                files.get(name) or await references.load(db, name.removeprefix(LIBRARY))
                for name in gas.references
            ]
    return await _resolve(calibrator, data, source, named)


async def _resolve(
    calibrator: Calibrator, data: bytes, source: str, named: Mapping[str, Sequence[ReferenceFile]]
) -> Method:
    """Each gas takes its named references, else the preferred ones, else the built-in model."""
    definition = await asyncio.to_thread(read_definition, data, source)
    regions = definition.analysis.regions
    chosen = {}
    async with calibrator.transaction() as db:
        for gas in definition.gas:
            files = named.get(gas.name)
            chosen[gas.name] = files or await references.preferred_for(db, gas.name, regions)
    return await asyncio.to_thread(
        parse_method, data, source, lambda gas, _: chosen[gas] or [builtin_reference(gas)]
    )


async def store(
    calibrator: Calibrator,
    db: AsyncConnection,
    id_: str,
    method: Method,
    actor: str,
    instrument: str | None = None,
) -> None:
    """Keep the version, and any of its references that the library lacks.

    With `instrument`, it has that one's traits, and no activation gives it to another.
    """
    bundle = await asyncio.to_thread(method.to_bytes)
    description = await asyncio.to_thread(_description, method)
    if "\0" in method.definition.description:  # which PostgreSQL cannot store in JSON
        raise InputError(f"method {id_}: its description must not hold a NUL character")
    await _store_references(calibrator, db, method, actor)
    new = insert(method_version).values(
        method=id_,
        version=method.version,
        bundle=bundle,
        description=description | {"instrument": instrument},
        at=calibrator.clock.now(),
        actor=actor,
    )
    if await db.scalar(new.on_conflict_do_nothing().returning(method_version.c.version)):
        await audit.record(calibrator, db, actor, "method.draft", id_, f"version {method.version}")


async def _store_references(
    calibrator: Calibrator, db: AsyncConnection, method: Method, actor: str
) -> None:
    for gas in method.gases:
        if gas in method.modelled_gases:
            continue
        for file in method.references[gas]:
            if not await db.scalar(select(reference.c.id).filter_by(id=file.digest)):
                inspection = await asyncio.to_thread(inspect, file, gas)
                await references.store(calibrator, db, file, inspection, actor, preferred=False)


def _describe_gas(method: Method, gas: str) -> MethodGas:
    if gas in method.modelled_gases:
        model_id = references.MODELLED + references.gas_key(gas)
        return MethodGas(name=gas, modelled=True, references=(model_id,))
    ids = tuple(file.digest for file in method.references[gas])
    return MethodGas(name=gas, modelled=False, references=ids)


def _description(method: Method) -> dict[str, object]:
    """What is told of a version without loading its references."""
    gases = [_describe_gas(method, gas) for gas in method.gases]
    return {
        "name": method.name,
        "engine": method.definition.analysis.engine,
        "revision": method.revision,
        "gases": [gas.model_dump(mode="json") for gas in gases],
        "toml": method.to_toml(),
        "settings": method.definition.stored(),
    }
