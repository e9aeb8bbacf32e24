"""Connecting to PostgreSQL and bringing a service's schema up to date."""

import asyncio
import logging
from pathlib import Path

import asyncpg
from alembic import command
from alembic.config import Config
from alembic.runtime.migration import MigrationContext
from alembic.script import ScriptDirectory
from sqlalchemy import Connection, exc, make_url, text
from sqlalchemy.ext.asyncio import AsyncEngine, create_async_engine
from sqlalchemy.schema import CreateSchema

from fabtir.errors import FabtirError, InputError
from fabtir.settings import Settings

log = logging.getLogger(__name__)

_MIGRATION_LOCK = 0xFAB712


def create_engine(settings: Settings) -> AsyncEngine:
    if settings.database_url is None:
        raise InputError("FABTIR_DATABASE_URL is not set; give postgresql://USER:PASSWORD@HOST:PORT/DATABASE")
    try:
        url = make_url(settings.database_url.get_secret_value()).set(drivername="postgresql+asyncpg")
    except (exc.ArgumentError, ValueError):
        raise InputError("FABTIR_DATABASE_URL must look like postgresql://USER:PASSWORD@HOST:PORT/DATABASE") from None
    # JIT compilation costs more than any of our queries gains from it.
    options = {"timeout": 10, "server_settings": {"timezone": "UTC", "jit": "off"}}
    return create_async_engine(url, pool_pre_ping=True, connect_args=options)


async def migrate(engine: AsyncEngine, scripts: Path, schema: str) -> None:
    """Wait for the database, then run the Alembic revisions in `scripts` that `schema` lacks, in one transaction.

    The folder's `env.py` finds the connection and the schema in `context.config.attributes`.
    """
    await _wait_for(engine)
    async with engine.begin() as connection:
        await connection.execute(text("SELECT pg_advisory_xact_lock(:key)"), {"key": _MIGRATION_LOCK})
        await connection.execute(CreateSchema(schema, if_not_exists=True))
        await connection.run_sync(_upgrade, scripts, schema)


async def _wait_for(engine: AsyncEngine) -> None:
    attempt = 0
    while True:
        try:
            async with engine.connect():
                return
        except (OSError, asyncpg.PostgresError, exc.DBAPIError) as error:
            state = str(getattr(getattr(error, "orig", error), "sqlstate", ""))
            if state.startswith(("28", "3D")):  # a wrong password, or no such database
                raise InputError(f"the database refused FABTIR_DATABASE_URL: {getattr(error, 'orig', error)}") from None
            if attempt % 60 == 10:
                log.warning("waiting for the database: %s", error)
        attempt += 1
        await asyncio.sleep(0.5)


def _upgrade(connection: Connection, scripts: Path, schema: str) -> None:
    config = Config(attributes={"connection": connection, "schema": schema})
    config.set_main_option("script_location", str(scripts).replace("%", "%%"))
    known = {script.revision for script in ScriptDirectory.from_config(config).walk_revisions()}
    current = MigrationContext.configure(connection, opts={"version_table_schema": schema}).get_current_revision()
    if current is not None and current not in known:
        raise FabtirError(
            f"schema {schema!r} is at revision {current}, which this release does not know: a newer fabtir wrote it. "
            "Upgrade fabtir here (pip install --upgrade, or a newer image), or restore a backup made by this release"
        )
    command.upgrade(config, "head")
