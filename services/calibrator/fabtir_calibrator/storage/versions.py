"""Reading method versions and the record of their activations."""

import asyncio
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

ALL_TIME = datetime(1900, 1, 1, tzinfo=UTC)

_LAST_VALIDATION = (
    select(validation)
    .where(validation.c.version == method_version.c.version)
    .order_by(validation.c.number.desc())
).limit(1)
_VERSIONS = select(
    *(column for column in method_version.c if column.name != "bundle"),
    _LAST_VALIDATION.with_only_columns(validation.c.passed).scalar_subquery().label("validated"),
).order_by(method_version.c.at)


async def read_catalog(db: AsyncConnection) -> Catalog:
    activations: dict[str, tuple[Activation, ...]] = {}
    for row in await rows(db, select(activation).order_by(activation.c.number)):
        activations[row["method"]] = (
            *activations.get(row["method"], ()),
            Activation.model_validate(row),
        )
    return Catalog(activations=activations)


async def get_catalog(context: Calibrator, _: GetCatalog) -> Catalog:
    async with context.transaction() as db:
        return await read_catalog(db)


async def get_bundle(context: Calibrator, request: GetMethodBundle) -> MethodBundle:
    async with context.transaction() as db:
        bundle = await db.scalar(
            select(method_version.c.bundle).filter_by(version=request.version).limit(1)
        )
    if bundle is None:
        raise NotFoundError(
            f"no method has a version {request.version!r}; `fabtir method list` shows them"
        )
    return MethodBundle(payload=bundle)


async def active_version(context: Calibrator, method: str) -> str:
    version = (await get_catalog(context, GetCatalog())).version_at(method, context.clock.now())
    if version is None:
        raise NotFoundError(
            f"no version of a method {method!r} is active; `fabtir method list` shows the methods"
        )
    return version


async def load(context: Calibrator, method: str, version: str) -> Method:
    async with context.transaction() as db:
        await describe(db, method, version)
    bundle = await get_bundle(context, GetMethodBundle(version=version))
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
    return MethodVersion.model_validate(await _find(db, method, version))


async def get_version(context: Calibrator, request: GetMethodVersion) -> MethodVersionDetail:
    async with context.transaction() as db:
        found = await _find(db, request.method, request.version)
        reports = (
            select(validation.c.report)
            .filter_by(version=request.version)
            .order_by(validation.c.number.desc())
        )
        found["validation"] = await db.scalar(reports.limit(1))
        # The text that 0.1.0 stored names no revision, and so would mean the newest.
        if settings := await definition(db, request.version):
            found["toml"] = as_toml(settings.pinned())
        return MethodVersionDetail.model_validate(found)


async def list_methods(context: Calibrator, _: ListMethods) -> Page[MethodState]:
    async with context.transaction() as db:
        ids = {
            *await db.scalars(select(method_version.c.method)),
            *(entry.id for entry in context.site.methods),
        }
        return Page(items=[await state(context, db, id_) for id_ in sorted(ids)])


async def state(context: Calibrator, db: AsyncConnection, method: str) -> MethodState:
    history = await rows(
        db, select(activation).filter_by(method=method).order_by(activation.c.number)
    )
    stored = await rows(db, _VERSIONS.where(method_version.c.method == method))
    return MethodState(
        id=method,
        active_version=(await read_catalog(db)).version_at(method, context.clock.now()),
        problem=await db.scalar(select(site_method.c.problem).filter_by(method=method)),
        versions=tuple(MethodVersion.model_validate(_flat(row)) for row in stored),
        activations=tuple(
            ActivationRecord.model_validate(
                {**row, "start": None if row["start"] == ALL_TIME else row["start"]}
            )
            for row in history
        ),
    )


async def _find(db: AsyncConnection, method: str, version: str) -> dict[str, object]:
    found = await rows(
        db, _VERSIONS.where(method_version.c.method == method, method_version.c.version == version)
    )
    if not found:
        raise NotFoundError(
            f"there is no version {version!r} of a method {method!r}; `fabtir method list` shows them"
        )
    return _flat(found[0])


def _flat(row: RowMapping) -> dict[str, object]:
    return {**row, **row["description"]}
