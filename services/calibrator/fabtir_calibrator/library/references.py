"""References, stored for good under the hash of their content."""

import asyncio
from typing import Any

from sqlalchemy import RowMapping, select, update
from sqlalchemy.dialects.postgresql import insert
from sqlalchemy.ext.asyncio import AsyncConnection

from fabtir.bodies import Page
from fabtir.errors import InputError, NotFoundError
from fabtir.gases import find_gas
from fabtir.library import BUILTIN_GASES, ReferenceFile, builtin_reference
from fabtir.messages.library import (
    MAX_IMPORT_BYTES,
    GetReference,
    ImportReference,
    Inspection,
    InspectReference,
    ListReferences,
    Reference,
    SetPreference,
)
from fabtir.messages.records import Value
from fabtir_calibrator.context import Calibrator, newest_first, rows
from fabtir_calibrator.library.inspection import inspect, vet
from fabtir_calibrator.storage import audit
from fabtir_calibrator.storage.tables import reference

MODELLED = "modelled-"  # before a gas, the id of its built-in reference
_SHORTEST_ID = 8
_LIGHT = select(*(column for column in reference.c if column.name != "data"))


def gas_key(name: str) -> str:
    return gas.name if (gas := find_gas(name)) else name


async def inspect_file(_: Calibrator, request: InspectReference) -> Inspection:
    return await asyncio.to_thread(inspect, _uploaded(request))


async def import_file(context: Calibrator, request: ImportReference) -> Reference:
    file = _uploaded(request)
    found = await asyncio.to_thread(inspect, file)
    if found.kind == "modelled":
        raise InputError(
            f"{file.name}: is a modelled reference, and those are built in; import measured ones"
        )
    if found.missing:
        notes = "".join(f" ({finding.detail})" for finding in found.findings)
        raise InputError(
            f"{file.name}: the file does not give its {', '.join(found.missing)}; state that too{notes}"
        )
    assert found.gas
    async with context.transaction() as db:
        others = [
            one
            for one in await preferred_for(db, found.gas, kind=found.kind)
            if one.digest != file.digest
        ]
    found, fit = await asyncio.to_thread(
        vet, file, found, others if request.upload.preferred else [], context.site.quality.audit
    )
    async with context.change() as db:
        await store(
            context, db, file, found, request.actor, preferred=request.upload.preferred and fit
        )
        return _describe(await _find(db, file.digest))


async def store(
    context: Calibrator,
    db: AsyncConnection,
    file: ReferenceFile,
    found: Inspection,
    actor: str,
    *,
    preferred: bool,
) -> None:
    """Storing a file again changes nothing, but for making it preferred if that is asked for."""
    gas = gas_key(found.gas or "")
    content = {
        "name": file.name,
        "stated": file.known(),
        "data": file.data,
        "description": found.model_dump(mode="json"),
    }
    new = insert(reference).values(
        id=file.digest,
        gas=gas,
        kind=found.kind,
        preferred=preferred,
        at=context.clock.now(),
        actor=actor,
        **content,
    )
    promoted = new.excluded.preferred & ~reference.c.preferred
    stored = new.on_conflict_do_update(
        index_elements=["id"], set_={"preferred": True}, where=promoted
    )
    if await db.scalar(stored.returning(reference.c.id)):
        detail = f"{gas} from {file.name}" + (", preferred" if preferred else "")
        await audit.record(context, db, actor, "reference.import", file.digest, detail)


async def list_references(context: Calibrator, request: ListReferences) -> Page[Reference]:
    asked = request.query
    query = _LIGHT.filter_by(gas=gas_key(asked.gas)) if asked.gas else _LIGHT
    async with context.transaction() as db:
        page, cursor = await newest_first(db, query, reference.c.number, asked)
    items = [_describe(row) for row in page]
    if cursor is None:
        wanted = [gas for gas in BUILTIN_GASES if not asked.gas or gas == gas_key(asked.gas)]
        items += await _modelled(context, wanted)
    return Page(items=items, next_cursor=cursor)


async def get_reference(context: Calibrator, request: GetReference) -> Value[Reference]:
    async with context.transaction() as db:
        data = (await load(db, request.id)).data if request.with_file else b""
        found = None if request.id.startswith(MODELLED) else _describe(await _find(db, request.id))
    value = found or (await _modelled(context, [request.id.removeprefix(MODELLED)]))[0]
    return Value[Reference](value=value, payload=data)


async def set_preference(context: Calibrator, request: SetPreference) -> Reference:
    preferred = request.preference.preferred
    async with context.change() as db:
        row = await _find(db, request.id)
        await db.execute(update(reference).filter_by(id=row["id"]).values(preferred=preferred))
        action = "reference.prefer" if preferred else "reference.withdraw"
        await audit.record(context, db, request.actor, action, row["id"], request.preference.reason)
        return _describe(await _find(db, row["id"]))


async def load(db: AsyncConnection, id_: str) -> ReferenceFile:
    """By its id, the start of that, or `modelled-<gas>`."""
    if id_.startswith(MODELLED):
        return _builtin(id_.removeprefix(MODELLED))
    return (await _files(db, id=(await _find(db, id_))["id"]))[0]


async def preferred_for(
    db: AsyncConnection,
    gas: str,
    regions: tuple[tuple[float, float], ...] = (),
    kind: str | None = None,
) -> list[ReferenceFile]:
    """The gas's preferred references that reach into the regions. Spectra and line lists do not mix: the newer win."""
    found = await rows(
        db, _LIGHT.filter_by(gas=gas_key(gas), preferred=True).order_by(reference.c.number)
    )
    usable = [row for row in found if _reaches(row["description"]["range_per_cm"], regions)]
    chosen = sorted(row["id"] for row in usable if row["kind"] == (kind or usable[-1]["kind"]))
    return [file for id_ in chosen for file in await _files(db, id=id_)]


async def preferred_gases(db: AsyncConnection) -> list[str]:
    return sorted(await db.scalars(select(reference.c.gas).where(reference.c.preferred).distinct()))


def _reaches(span: list[float], regions: tuple[tuple[float, float], ...]) -> bool:
    return not regions or any(span[0] < high and low < span[1] for low, high in regions)


async def _files(db: AsyncConnection, **conditions: Any) -> list[ReferenceFile]:
    found = await rows(db, select(reference).filter_by(**conditions))
    return [ReferenceFile(row["name"], row["data"], **row["stated"]) for row in found]


async def _find(db: AsyncConnection, id_: str) -> RowMapping:
    found = await rows(db, _LIGHT.where(reference.c.id.startswith(id_, autoescape=True)).limit(2))
    if len(found) != 1 or len(id_) < _SHORTEST_ID:
        raise NotFoundError(
            f"no one stored reference has the id {id_!r}; give at least {_SHORTEST_ID} characters of an id "
            "that `fabtir library list` shows"
        )
    return found[0]


async def _modelled(context: Calibrator, gases: list[str]) -> list[Reference]:
    async with context.transaction() as db:
        replaced = await preferred_gases(db)
    found = await asyncio.to_thread(lambda: [inspect(_builtin(gas)) for gas in gases])
    return [
        Reference(
            **dict(one), id=MODELLED + gas, preferred=gas not in replaced, at=None, actor="built in"
        )
        for gas, one in zip(gases, found, strict=True)
    ]


def _builtin(gas: str) -> ReferenceFile:
    try:
        return builtin_reference(gas)
    except InputError as error:
        raise NotFoundError(str(error)) from None


def _describe(row: RowMapping) -> Reference:
    return Reference.model_validate(
        row["description"] | {key: row[key] for key in ("id", "preferred", "at", "actor")}
    )


def _uploaded(request: InspectReference | ImportReference) -> ReferenceFile:
    name = request.upload.name.replace("\\", "/").rpartition("/")[2]
    if not 0 < len(request.payload) <= MAX_IMPORT_BYTES:
        raise InputError(
            f"{name}: has {len(request.payload)} bytes; it must have 1 to {MAX_IMPORT_BYTES // 2**20} MiB"
        )
    return ReferenceFile(
        name, request.payload, **request.upload.model_dump(exclude={"name", "preferred"})
    )
