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
    return tomlfile.validate(MethodDefinition, tomlfile.parse(data, source), source)


def file_names(definition: MethodDefinition) -> list[str]:
    return [
        name for gas in definition.gas for name in gas.references if not name.startswith(LIBRARY)
    ]


async def draft_method(context: Calibrator, request: DraftMethod) -> MethodVersion:
    draft, source = request.draft, f"method {request.method}"
    if draft.toml is None:
        active = await versions.load(
            context, request.method, await versions.active_version(context, request.method)
        )
        data = active.to_toml().encode()
        named = {
            gas.name: active.references[gas.name] for gas in active.definition.gas if gas.references
        }
        method = await _resolve(context, data, source, named)
    else:
        data = draft.toml.encode(errors="replace")
        async with context.transaction() as db:
            files = {name: await references.load(db, id_) for name, id_ in draft.files.items()}
        method = await build(context, data, source, files)
    async with context.change() as db:
        await store(context, db, request.method, method, request.actor)
        return await versions.describe(db, request.method, method.version)


async def build(
    context: Calibrator, data: bytes, source: str, files: Mapping[str, ReferenceFile]
) -> Method:
    """`files` has the files that the method names. No name in a method is ever looked for on this machine's disk."""
    definition = await asyncio.to_thread(read_definition, data, source)
    if lacking := [name for name in file_names(definition) if name not in files]:
        raise InputError(
            f"{source}: names the file {lacking[0]!r}, which was not given; import it, and then list its id under "
            f'`files` or name it as "{LIBRARY}<id>"'
        )
    async with context.transaction() as db:
        named = {
            gas.name: [
                files.get(name) or await references.load(db, name[len(LIBRARY) :])
                for name in gas.references
            ]
            for gas in definition.gas
        }
    return await _resolve(context, data, source, named)


async def _resolve(
    context: Calibrator, data: bytes, source: str, named: Mapping[str, Sequence[ReferenceFile]]
) -> Method:
    definition = await asyncio.to_thread(read_definition, data, source)
    async with context.transaction() as db:
        chosen = {
            gas.name: named.get(gas.name)
            or await references.preferred_for(db, gas.name, definition.analysis.regions)
            for gas in definition.gas
        }
    return await asyncio.to_thread(
        parse_method, data, source, lambda gas, _: chosen[gas] or [builtin_reference(gas)]
    )


async def store(
    context: Calibrator, db: AsyncConnection, id_: str, method: Method, actor: str
) -> None:
    """Keep the version, and any of its references that the library lacks."""
    bundle, description = await asyncio.to_thread(lambda: (method.to_bytes(), _description(method)))
    if "\0" in method.definition.description:
        raise InputError(f"method {id_}: its description must not hold a NUL character")
    for gas in (gas for gas in method.gases if gas not in method.modelled_gases):
        for file in method.references[gas]:
            if not await db.scalar(select(reference.c.id).filter_by(id=file.digest)):
                found = await asyncio.to_thread(inspect, file, gas)
                await references.store(context, db, file, found, actor, preferred=False)
    new = insert(method_version).values(
        method=id_,
        version=method.version,
        bundle=bundle,
        description=description,
        at=context.clock.now(),
        actor=actor,
    )
    if await db.scalar(new.on_conflict_do_nothing().returning(method_version.c.version)):
        await audit.record(context, db, actor, "method.draft", id_, f"version {method.version}")


def _description(method: Method) -> dict[str, object]:
    gases = [
        MethodGas(
            name=gas, modelled=True, references=(references.MODELLED + references.gas_key(gas),)
        )
        if gas in method.modelled_gases
        else MethodGas(
            name=gas,
            modelled=False,
            references=tuple(file.digest for file in method.references[gas]),
        )
        for gas in method.gases
    ]
    return {
        "name": method.name,
        "engine": method.definition.analysis.engine,
        "revision": method.revision,
        "gases": [gas.model_dump(mode="json") for gas in gases],
        "toml": method.to_toml(),
        "settings": method.definition.stored(),
    }
