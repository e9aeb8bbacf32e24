"""Connecting to PostgreSQL and bringing a service's schema up to date."""

import asyncio
import logging
from pathlib import Path
from typing import Any

import asyncpg
from alembic import command
from alembic.config import Config
from alembic.runtime.migration import MigrationContext
from alembic.script import ScriptDirectory
from sqlalchemy import URL, Connection, event, exc, make_url, text
from sqlalchemy.ext.asyncio import AsyncConnection, AsyncEngine, create_async_engine
from sqlalchemy.schema import CreateSchema

from fabtir.errors import FabtirError, InputError
from fabtir.runtime import health
from fabtir.runtime.retry import cause_of, root_cause, sql_state
from fabtir.runtime.roles import CREATE_READER, MIGRATION_LOCK, READER
from fabtir.runtime.settings import Settings

log = logging.getLogger(__name__)

_SESSION = {
    "timezone": "UTC",
    "jit": "off",  # compiling costs more than any of our queries gains from it
    # A change to old readings must go through, however many rows it unpacks. Plain PostgreSQL
    # ignores this.
    "timescaledb.max_tuples_decompressed_per_dml_transaction": "0",
}
# A plan for any values covers every chunk, and locks it: it would grow with the database's age,
# and wait for whoever works on an old chunk. Plain PostgreSQL has no chunks, and gains by reuse.
_PLAN_FOR_EACH_CALL = """
    SELECT set_config('plan_cache_mode', 'force_custom_plan', false)
    WHERE current_setting('timescaledb.disable_load', true) IS NOT NULL
"""
# A connection keeps memory for every chunk that it has read, so it is not kept for ever.
_CONNECTION_LIFE_S = 1800
_SSL_MODES = ("disable", "allow", "prefer", "require", "verify-ca", "verify-full")

_CONNECT_TIMEOUT_S = 10
# Classes of SQLSTATE that waiting will not mend: a wrong password, or no such database.
_REFUSED_STATES = ("28", "3D")
_RETRY_PAUSE_S = 0.5
# A database that is still starting is not worth a warning. So the first comes after about five
# seconds, and then one every half minute.
_QUIET_TRIES = 10
_TRIES_PER_WARNING = 60

# Only Grafana needs the role, so a user who may not manage it goes on without. A service with a
# role of its own can share only its own views.
_SHARE_VIEWS = f"""
DO $$ DECLARE own regclass; BEGIN
    {CREATE_READER}
    GRANT USAGE ON SCHEMA views TO {READER};
    FOR own IN
        SELECT oid FROM pg_class
        WHERE relnamespace = to_regnamespace('views') AND relkind IN ('r', 'v', 'm')
            AND pg_has_role(relowner, 'USAGE')
    LOOP
        EXECUTE format('GRANT SELECT ON %s TO {READER}', own);
    END LOOP;
EXCEPTION WHEN insufficient_privilege OR invalid_schema_name THEN NULL;
END $$
"""
_SET_READER_PASSWORD = f"""
DO $$ BEGIN
    EXECUTE format('ALTER ROLE {READER} LOGIN PASSWORD %L', current_setting('fabtir.password'));
    PERFORM set_config('fabtir.password', '', true);
EXCEPTION WHEN insufficient_privilege OR undefined_object THEN NULL;
END $$
"""


def create_engine(settings: Settings) -> AsyncEngine:
    """A pool of connections to the database that the settings name. It connects at first use."""
    url = _database_url(settings)
    options: dict[str, object] = {"timeout": _CONNECT_TIMEOUT_S, "server_settings": _SESSION}
    ssl_mode = url.query.get("sslmode")
    if ssl_mode:
        if ssl_mode not in _SSL_MODES:
            allowed = ", ".join(_SSL_MODES)
            raise InputError(
                f"FABTIR_DATABASE_URL has sslmode={ssl_mode}; it must be one of {allowed}"
            )
        options["ssl"] = ssl_mode
    url = url.difference_update_query(["sslmode"])  # asyncpg knows it only as `ssl`
    # A connection for each of the gateway's jobs: a new one must prepare every statement again.
    engine = create_async_engine(
        url,
        pool_size=15,
        max_overflow=5,
        pool_pre_ping=True,
        pool_recycle=_CONNECTION_LIFE_S,
        connect_args=options,
    )
    event.listen(engine.sync_engine, "connect", _choose_planning)
    return engine


def _choose_planning(connection: Any, _: object) -> None:
    # On the driver's own connection, outside any transaction that could be rolled back.
    connection.run_async(lambda driver: driver.execute(_PLAN_FOR_EACH_CALL))


def _database_url(settings: Settings) -> URL:
    """The settings' URL, checked, with our driver and any separate password put in."""
    if settings.database_url is None:
        raise InputError(
            "FABTIR_DATABASE_URL is not set; give postgresql://USER:PASSWORD@HOST:PORT/DATABASE"
        )
    try:
        url = make_url(settings.database_url.get_secret_value())
    except (exc.ArgumentError, ValueError):
        raise InputError(
            "FABTIR_DATABASE_URL must look like postgresql://USER:PASSWORD@HOST:PORT/DATABASE"
        ) from None
    if settings.database_password:
        url = url.set(password=settings.database_password.get_secret_value())
    unknown = set(url.query) - {"sslmode", "host"}
    if unknown:
        raise InputError(
            f"FABTIR_DATABASE_URL has the option {min(unknown)!r}; it takes only sslmode and host"
        )
    return url.set(drivername="postgresql+asyncpg")


async def migrate(engine: AsyncEngine, scripts: Path, schema: str) -> None:
    """Wait for the database, then run the Alembic revisions in `scripts` that `schema` lacks.

    They run in one transaction. The folder's `env.py` finds the connection and the schema in
    `context.config.attributes`.
    """
    health.needs["the database"] = lambda: False
    await _wait_for(engine)
    async with engine.begin() as connection:
        await lock_schemas(connection)
        await upgrade(connection, scripts, schema)
    health.needs.pop("the database", None)


async def lock_schemas(connection: AsyncConnection) -> None:
    """Until the transaction ends, nothing else migrates this database."""
    await connection.execute(text("SELECT pg_advisory_xact_lock(:key)"), {"key": MIGRATION_LOCK})


async def upgrade(
    connection: AsyncConnection, scripts: Path, schema: str, revision: str = "head"
) -> None:
    """Bring `schema` up to `revision`. The caller holds `lock_schemas`."""
    current = await revision_of(connection, schema)
    require_known(scripts, schema, current)
    await connection.execute(CreateSchema(schema, if_not_exists=True))
    await connection.run_sync(
        lambda plain: command.upgrade(_config(scripts, schema, plain), revision)
    )
    await connection.execute(text(_SHARE_VIEWS))


async def revision_of(connection: AsyncConnection, schema: str) -> str | None:
    """The revision that `schema` is at. `None` if its service has never run on this database."""
    options = {"version_table_schema": schema}
    return await connection.run_sync(
        lambda plain: MigrationContext.configure(plain, opts=options).get_current_revision()
    )


def revisions(scripts: Path) -> list[str]:
    """The revisions in `scripts`, newest first."""
    return [script.revision for script in ScriptDirectory(str(scripts)).walk_revisions()]


def require_known(scripts: Path, schema: str, revision: str | None) -> None:
    """Refuse a schema that a later release has migrated."""
    if revision is not None and revision not in revisions(scripts):
        raise FabtirError(
            f"schema {schema!r} is at revision {revision}, which this release does not know: "
            "a newer fabtir wrote it. "
            "Upgrade fabtir here (pip install --upgrade, or a newer image), "
            "or restore a backup made by this release"
        )


async def let_reader_in(engine: AsyncEngine, password: str) -> None:
    """Give the read-only role this password.

    It travels as a parameter, to stay out of the logged statement.
    """
    async with engine.begin() as connection:
        await lock_schemas(connection)
        await connection.execute(
            text("SELECT set_config('fabtir.password', :password, true)"), {"password": password}
        )
        await connection.execute(text(_SET_READER_PASSWORD))
        # That block empties the setting only if it went through.
        failed = await connection.scalar(text("SELECT current_setting('fabtir.password') <> ''"))
        if failed:
            log.warning(
                "FABTIR_READER_PASSWORD is ignored, "
                "as this database user may not manage the role %s",
                READER,
            )


async def _wait_for(engine: AsyncEngine) -> None:
    attempt = 0
    while True:
        try:
            async with engine.connect():
                return
        except (OSError, asyncpg.PostgresError, exc.DBAPIError) as error:
            if sql_state(error).startswith(_REFUSED_STATES):
                raise InputError(
                    f"the database refused FABTIR_DATABASE_URL: {root_cause(error)}"
                ) from None
            if attempt % _TRIES_PER_WARNING == _QUIET_TRIES:
                log.warning("waiting for the database: %s", cause_of(error))
        attempt += 1
        await asyncio.sleep(_RETRY_PAUSE_S)


def _config(scripts: Path, schema: str, connection: Connection) -> Config:
    config = Config(attributes={"connection": connection, "schema": schema})
    # Alembic's options go through configparser, in which "%" starts a substitution.
    config.set_main_option("script_location", str(scripts).replace("%", "%%"))
    return config
