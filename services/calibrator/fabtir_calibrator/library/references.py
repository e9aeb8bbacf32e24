"""References, stored for good under the hash of their content."""

import asyncio

from sqlalchemy import ColumnElement, RowMapping, select, update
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
_SHORTEST_ID = 8  # so that the start of an id is unlikely ever to match a later import as well
_WITHOUT_DATA = select(*(column for column in reference.c if column.name != "data"))

_Regions = tuple[tuple[float, float], ...]


def gas_key(name: str) -> str:
    """The name that a gas's references are filed under, however the gas was spelt."""
    gas = find_gas(name)
    return gas.name if gas else name


async def inspect_file(calibrator: Calibrator, request: InspectReference) -> Inspection:
    """Describe an uploaded file, and store nothing."""
    return await calibrator.workshop.run(inspect, _uploaded(request))


async def import_file(calibrator: Calibrator, request: ImportReference) -> Reference:
    """Store an uploaded file. It is preferred if that is asked for, and its audit allows it."""
    file = _uploaded(request)
    inspection = await calibrator.workshop.run(inspect, file)
    if inspection.kind == "modelled":
        raise InputError(
            f"{file.name}: is a modelled reference, and those are built in; import measured ones"
        )
    if inspection.missing:
        missing = ", ".join(inspection.missing)
        notes = "".join(f" ({finding.detail})" for finding in inspection.findings)
        raise InputError(
            f"{file.name}: the file does not give its {missing}; state that too{notes}"
        )
    assert inspection.gas

    async with calibrator.transaction() as db:
        in_use = await preferred_for(db, inspection.gas, kind=inspection.kind)
    others = []
    if request.upload.preferred:
        others = [other for other in in_use if other.digest != file.digest]
    limits = calibrator.site.quality.audit
    inspection, may_be_preferred = await calibrator.workshop.run(
        vet, file, inspection, others, limits
    )

    preferred = request.upload.preferred and may_be_preferred
    async with calibrator.change() as db:
        await store(calibrator, db, file, inspection, request.actor, preferred=preferred)
        return _describe(await _find(db, file.digest))


async def store(
    calibrator: Calibrator,
    db: AsyncConnection,
    file: ReferenceFile,
    inspection: Inspection,
    actor: str,
    *,
    preferred: bool,
) -> None:
    """Keep a file. Storing it again changes nothing, but for making it preferred if asked to."""
    gas = gas_key(inspection.gas or "")
    new = insert(reference).values(
        id=file.digest,
        gas=gas,
        kind=inspection.kind,
        name=file.name,
        stated=file.known(),
        data=file.data,
        description=inspection.model_dump(mode="json"),
        preferred=preferred,
        at=calibrator.clock.now(),
        actor=actor,
    )
    promoted = new.excluded.preferred & ~reference.c.preferred
    stored = new.on_conflict_do_update(
        index_elements=["id"], set_={"preferred": True}, where=promoted
    )
    if await db.scalar(stored.returning(reference.c.id)):
        detail = f"{gas} from {file.name}"
        if preferred:
            detail += ", preferred"
        await audit.record(calibrator, db, actor, "reference.import", file.digest, detail)


async def list_references(calibrator: Calibrator, request: ListReferences) -> Page[Reference]:
    """One page of stored references, newest first. The built-in ones follow on the last page."""
    asked = request.query
    query = _WITHOUT_DATA
    if asked.gas:
        query = query.where(_is_of(asked.gas))
    async with calibrator.transaction() as db:
        page, cursor = await newest_first(db, query, reference.c.number, asked)
    items = [_describe(row) for row in page]
    if cursor is None:
        wanted = [gas for gas in BUILTIN_GASES if not asked.gas or gas == gas_key(asked.gas)]
        items += await _describe_builtin(calibrator, wanted)
    return Page(items=items, next_cursor=cursor)


async def get_reference(calibrator: Calibrator, request: GetReference) -> Value[Reference]:
    """Describe a stored or built-in reference, with its file as the payload if asked to."""
    data = b""
    async with calibrator.transaction() as db:
        if request.with_file:
            file = await load(db, request.id)
            data = file.data
        if not request.id.startswith(MODELLED):
            return Value[Reference](value=_describe(await _find(db, request.id)), payload=data)
    (builtin,) = await _describe_builtin(calibrator, [request.id.removeprefix(MODELLED)])
    return Value[Reference](value=builtin, payload=data)


async def set_preference(calibrator: Calibrator, request: SetPreference) -> Reference:
    """Prefer or withdraw a reference. No method changes until it is drafted again."""
    preference = request.preference
    action = "reference.prefer" if preference.preferred else "reference.withdraw"
    async with calibrator.change() as db:
        row = await _find(db, request.id)
        id_ = row["id"]
        await db.execute(update(reference).filter_by(id=id_).values(preferred=preference.preferred))
        await audit.record(calibrator, db, request.actor, action, id_, preference.reason)
        return _describe(await _find(db, id_))


async def load(db: AsyncConnection, id_: str) -> ReferenceFile:
    """Load a reference by its id, by the start of that, or as `modelled-<gas>`."""
    if id_.startswith(MODELLED):
        return _builtin(id_.removeprefix(MODELLED))
    row = await _find(db, id_)
    return await _stored_file(db, row["id"])


async def preferred_for(
    db: AsyncConnection, gas: str, regions: _Regions = (), kind: str | None = None
) -> list[ReferenceFile]:
    """The gas's preferred references that reach into the regions, in order of id.

    Spectra and line lists do not mix. With no `kind`, that of the newest is taken.
    """
    query = _WITHOUT_DATA.where(_is_of(gas), reference.c.preferred).order_by(reference.c.number)
    found = await rows(db, query)
    usable = [row for row in found if _reaches(row["description"]["range_per_cm"], regions)]
    if not usable:
        return []
    kind = kind or usable[-1]["kind"]
    ids = sorted(row["id"] for row in usable if row["kind"] == kind)
    return [await _stored_file(db, id_) for id_ in ids]


async def preferred_gases(db: AsyncConnection) -> list[str]:
    """The gases that have a preferred reference."""
    return sorted(await db.scalars(select(reference.c.gas).where(reference.c.preferred).distinct()))


def _is_of(gas: str) -> ColumnElement[bool]:
    """What was imported before fabtir listed its gas is filed under the name as it was spelt."""
    return reference.c.gas.in_((gas_key(gas), gas))


def _reaches(range_per_cm: list[float], regions: _Regions) -> bool:
    if not regions:
        return True
    first, last = range_per_cm
    return any(first < high and low < last for low, high in regions)


async def _stored_file(db: AsyncConnection, whole_id: str) -> ReferenceFile:
    (row,) = await rows(db, select(reference).filter_by(id=whole_id))
    return ReferenceFile(row["name"], row["data"], **row["stated"])


async def _find(db: AsyncConnection, id_: str) -> RowMapping:
    """The row, without its file, of the one reference whose id starts so."""
    matches = reference.c.id.startswith(id_, autoescape=True)
    found = await rows(db, _WITHOUT_DATA.where(matches).limit(2))
    if len(found) != 1 or len(id_) < _SHORTEST_ID:
        raise NotFoundError(
            f"no one stored reference has the id {id_!r}; give at least {_SHORTEST_ID} "
            "characters of an id that `fabtir library list` shows"
        )
    return found[0]


async def _describe_builtin(calibrator: Calibrator, gases: list[str]) -> list[Reference]:
    """A built-in reference counts as preferred until a stored one of its gas is."""
    async with calibrator.transaction() as db:
        replaced = await preferred_gases(db)

    def describe(gas: str) -> Reference:
        inspection = inspect(_builtin(gas))
        preferred = gas not in replaced
        return Reference(
            **dict(inspection), id=MODELLED + gas, preferred=preferred, at=None, actor="built in"
        )

    return await asyncio.to_thread(lambda: [describe(gas) for gas in gases])


def _builtin(gas: str) -> ReferenceFile:
    try:
        return builtin_reference(gas)
    except InputError as error:
        raise NotFoundError(str(error)) from None


def _describe(row: RowMapping) -> Reference:
    columns = {key: row[key] for key in ("id", "preferred", "at", "actor")}
    return Reference.model_validate(row["description"] | columns)


def _uploaded(request: InspectReference | ImportReference) -> ReferenceFile:
    name = request.upload.name.replace("\\", "/").rpartition("/")[2]  # without its folder
    if not 0 < len(request.payload) <= MAX_IMPORT_BYTES:
        raise InputError(
            f"{name}: has {len(request.payload)} bytes; "
            f"it must have 1 to {MAX_IMPORT_BYTES // 2**20} MiB"
        )
    stated = request.upload.model_dump(exclude={"name", "preferred"})
    return ReferenceFile(name, request.payload, **stated)
