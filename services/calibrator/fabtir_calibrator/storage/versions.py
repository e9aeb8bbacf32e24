"""Reading method versions and the record of their activations."""

import asyncio
from collections.abc import Sequence
from datetime import UTC, datetime

from sqlalchemy import RowMapping, select
from sqlalchemy.ext.asyncio import AsyncConnection

from fabtir.bodies import Page
from fabtir.errors import NotFoundError
from fabtir.messages.methods import Activation, Catalog, GetCatalog, GetMethodBundle, MethodBundle
from fabtir.messages.versions import (
    ActivationRecord,
    GetMethodVersion,
    ListMethods,
    MethodState,
    MethodVersion,
    MethodVersionDetail,
)
from fabtir.methods import Method, MethodDefinition
from fabtir.methods.definition import as_toml
from fabtir_calibrator.context import Calibrator, rows
from fabtir_calibrator.storage.tables import activation, method_version, site_method, validation

# The start of an activation that reaches back to all time: the earliest time that the API takes.
ALL_TIME = datetime(1900, 1, 1, tzinfo=UTC)

_PASSED_LAST_VALIDATION = (
    select(validation.c.passed)
    .where(validation.c.version == method_version.c.version)
    .order_by(validation.c.number.desc())
    .limit(1)
)
_VERSIONS = select(
    *(column for column in method_version.c if column.name != "bundle"),
    _PASSED_LAST_VALIDATION.scalar_subquery().label("validated"),
).order_by(method_version.c.at)


async def read_catalog(db: AsyncConnection) -> Catalog:
    """Every method's activations, in the order in which they were made."""
    by_method: dict[str, tuple[Activation, ...]] = {}
    for row in await rows(db, select(activation).order_by(activation.c.number)):
        earlier = by_method.get(row["method"], ())
        by_method[row["method"]] = (*earlier, Activation.model_validate(row))
    return Catalog(activations=by_method)


async def activations_of(
    db: AsyncConnection, method: str, instrument: str | None
) -> tuple[Activation, ...]:
    """A method's activations as one instrument sees them: as if they held for all."""
    catalog = await read_catalog(db)
    return tuple(
        Activation(start=one.start, version=one.version)
        for one in catalog.activations.get(method, ())
        if one.holds_for(instrument)
    )


async def activation_rows(db: AsyncConnection, method: str) -> Sequence[RowMapping]:
    """The whole record of a method's activations, in the order in which they were made."""
    return await rows(db, select(activation).filter_by(method=method).order_by(activation.c.number))


async def get_catalog(calibrator: Calibrator, _: GetCatalog) -> Catalog:
    async with calibrator.transaction() as db:
        return await read_catalog(db)


async def get_bundle(calibrator: Calibrator, request: GetMethodBundle) -> MethodBundle:
    """A version with its references. It is a hash of its content, so any method's copy will do."""
    query = select(method_version.c.bundle).filter_by(version=request.version).limit(1)
    async with calibrator.transaction() as db:
        bundle = await db.scalar(query)
    if bundle is None:
        raise NotFoundError(
            f"no method has a version {request.version!r}; `fabtir method list` shows them"
        )
    return MethodBundle(payload=bundle)


async def active_version(calibrator: Calibrator, method: str, instrument: str | None = None) -> str:
    """The version that holds now, for all or for one instrument; or raise `NotFoundError`."""
    catalog = await get_catalog(calibrator, GetCatalog())
    version = catalog.version_at(method, calibrator.clock.now(), instrument)
    if version is None:
        raise NotFoundError(
            f"no version of a method {method!r} is active; `fabtir method list` shows the methods"
        )
    return version


async def load(calibrator: Calibrator, method: str, version: str) -> Method:
    """Load a version with its references, or raise `NotFoundError` if it is not this method's."""
    async with calibrator.transaction() as db:
        await describe(db, method, version)
    bundle = await get_bundle(calibrator, GetMethodBundle(version=version))
    return await asyncio.to_thread(Method.from_bytes, bundle.payload)


async def definition(db: AsyncConnection, version: str | None) -> MethodDefinition | None:
    """A version's settings, without the cost of its references."""
    query = (
        select(method_version.c.description["settings"])
        .where(method_version.c.version == version)
        .limit(1)
    )
    settings = await db.scalar(query)
    if not settings:
        return None
    return MethodDefinition.from_stored(settings, f"method version {version}")


async def describe(db: AsyncConnection, method: str, version: str) -> MethodVersion:
    """Summarise a stored version, or raise `NotFoundError`."""
    return MethodVersion.model_validate(await _find(db, method, version))


async def get_version(calibrator: Calibrator, request: GetMethodVersion) -> MethodVersionDetail:
    """A version with its text and its last validation."""
    last_report = (
        select(validation.c.report)
        .filter_by(version=request.version)
        .order_by(validation.c.number.desc())
        .limit(1)
    )
    async with calibrator.transaction() as db:
        fields = await _find(db, request.method, request.version)
        fields["validation"] = await db.scalar(last_report)
        settings = await definition(db, request.version)
        if settings:
            # The text that 0.1.0 stored names no revision, and so would mean the newest.
            fields["toml"] = as_toml(settings.pinned())
        return MethodVersionDetail.model_validate(fields)


async def list_methods(calibrator: Calibrator, _: ListMethods) -> Page[MethodState]:
    """Each method that has a stored version or is in the site file."""
    async with calibrator.transaction() as db:
        ids = set(await db.scalars(select(method_version.c.method)))
        ids.update(entry.id for entry in calibrator.site.methods)
        return Page(items=[await state(calibrator, db, id_) for id_ in sorted(ids)])


async def state(calibrator: Calibrator, db: AsyncConnection, method: str) -> MethodState:
    """A method's versions and activations, and which version holds at present."""
    history = await activation_rows(db, method)
    stored = await rows(db, _VERSIONS.where(method_version.c.method == method))
    catalog = await read_catalog(db)
    now = calibrator.clock.now()
    shared = catalog.version_at(method, now)
    in_use = {
        instrument.id: catalog.version_at(method, now, instrument.id)
        for instrument in calibrator.instruments_using(method)
    }
    return MethodState(
        id=method,
        active_version=shared,
        instrument_versions={id_: own for id_, own in in_use.items() if own and own != shared},
        problem=await db.scalar(select(site_method.c.problem).filter_by(method=method)),
        versions=tuple(MethodVersion.model_validate(_with_description(row)) for row in stored),
        activations=tuple(_activation_record(row) for row in history),
    )


def _activation_record(row: RowMapping) -> ActivationRecord:
    start = None if row["start"] == ALL_TIME else row["start"]
    return ActivationRecord.model_validate({**row, "start": start})


async def _find(db: AsyncConnection, method: str, version: str) -> dict[str, object]:
    query = _VERSIONS.where(method_version.c.method == method, method_version.c.version == version)
    found = await rows(db, query)
    if not found:
        raise NotFoundError(
            f"there is no version {version!r} of a method {method!r}; "
            "`fabtir method list` shows them"
        )
    return _with_description(found[0])


def _with_description(row: RowMapping) -> dict[str, object]:
    return {**row, **row["description"]}
