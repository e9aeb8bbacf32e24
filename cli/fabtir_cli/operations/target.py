"""Which database a command works on: an embedded stack's, running or not, or one given by URL."""

import argparse
import contextlib
from collections.abc import AsyncIterator, Iterator
from importlib import resources
from pathlib import Path
from typing import Any

import asyncpg
from pydantic import SecretStr
from sqlalchemy import exc
from sqlalchemy.ext.asyncio import AsyncConnection

from fabtir.errors import UnavailableError
from fabtir.runtime import database
from fabtir.runtime.settings import Settings, load_settings
from fabtir_cli.arguments.remote import running_stack
from fabtir_cli.embedded.postgres import RECOVERY_TIMEOUT_S, Postgres
from fabtir_cli.embedded.stack import claim
from fabtir_cli.embedded.state import StackFile

# Each service's schema -> its Alembic folder.
SCHEMAS = {
    name: Path(str(resources.files(f"fabtir_{name}"))) / "migrations"
    for name in ("gateway", "calibrator")
}


def add_database_arguments(parser: argparse.ArgumentParser) -> None:
    choice = parser.add_mutually_exclusive_group()
    choice.add_argument("--data-dir", type=Path, help="the folder of an embedded stack")
    choice.add_argument(
        "--database-url", help="postgresql://USER:PASSWORD@HOST:PORT/NAME (or FABTIR_DATABASE_URL)"
    )


def settings_by_url(url: str | None) -> Settings:
    """This process's settings, with `url` as the database if it is given."""
    settings = load_settings()
    return _with_url(settings, url) if url else settings


def settings_of(state: StackFile) -> Settings:
    """An embedded stack's own settings, whatever this process's environment says."""
    values: dict[str, Any] = {name: field.default for name, field in Settings.model_fields.items()}
    for variable, value in state.environment.items():
        values[variable.removeprefix("FABTIR_").lower()] = value
    return Settings(**values)


@contextlib.contextmanager
def embedded(data_dir: Path) -> Iterator[Settings]:
    """Give an embedded stack's settings. If it is not running, its database is run meanwhile."""
    state = running_stack(data_dir)
    if state:
        yield settings_of(state)
        return
    with claim(data_dir):
        logs = data_dir / "logs"
        logs.mkdir(mode=0o700, exist_ok=True)
        server = Postgres(data_dir / "postgres", logs / "postgres.log")
        with contextlib.closing(server):
            server.child.start()
            try:
                server.child.wait_until(server.ready, timeout_s=RECOVERY_TIMEOUT_S)
                yield _with_url(Settings(), server.url())
            finally:
                server.child.stop()


@contextlib.asynccontextmanager
async def transaction(
    settings: Settings, isolation: str = "READ COMMITTED"
) -> AsyncIterator[AsyncConnection]:
    """Open one transaction. Any failure of the database comes out as an `UnavailableError`."""
    engine = database.create_engine(settings)
    where = f"the database {engine.url.database} at {engine.url.host}:{engine.url.port or 5432}"
    try:
        async with contextlib.AsyncExitStack() as stack:
            try:
                isolated = engine.execution_options(isolation_level=isolation)
                connection = await stack.enter_async_context(isolated.begin())
            except OSError as error:  # only while connecting: later, it may be the caller's file
                cause = str(error) or "timed out"
                raise UnavailableError(f"{where} does not answer: {cause}") from None
            yield connection
    except (asyncpg.PostgresError, asyncpg.InterfaceError, exc.DBAPIError) as error:
        raise UnavailableError(f"{where} says: {getattr(error, 'orig', error)}") from None
    finally:
        await engine.dispose()


def _with_url(settings: Settings, url: str) -> Settings:
    return settings.model_copy(update={"database_url": SecretStr(url), "database_password": None})
