"""Each release's database upgrades whole from compressed chunks.

It needs TimescaleDB's full edition. The checks are those of a restored backup.
"""

import asyncio
import zipfile
from datetime import UTC, datetime

import pytest
from sqlalchemy import text

from fabtir.runtime import database
from fabtir.runtime.roles import GATEWAY
from fabtir.runtime.settings import Settings
from fabtir_cli.operations import backups, target
from fabtir_gateway.storage import chunks
from tests.compatibility import test_stored_backup as restored
from tests.compatibility.stored.sets import every_set
from tests.deploy import test_roles
from tests.deploy.chunks import edition

pytestmark = every_set

backup = restored.backup
urls = test_roles.urls
_POLICIES = """
    SELECT count(*) FROM timescaledb_information.jobs WHERE hypertable_schema = 'gateway'
"""
_COMPRESS = """
    SELECT count(compress_chunk(chunk, true))
    FROM unnest(ARRAY['gateway.readings', 'gateway.minutes', 'gateway.condensed']) AS name,
        show_chunks(name) AS chunk
"""
# It changes no value, and leaves chunks with some rows compressed and some not.
_TOUCH = "UPDATE gateway.readings SET archived = true WHERE archived"


async def load_as_released(settings, archive, monkeypatch):
    upgrade = database.upgrade

    async def only_to_the_release(connection, scripts, schema, revision=None):
        if revision:
            await upgrade(connection, scripts, schema, revision)

    with monkeypatch.context() as patched:
        patched.setattr(database, "upgrade", only_to_the_release)
        async with target.transaction(settings) as connection:
            await backups.load(connection, archive, backups.read_manifest(archive))


@pytest.fixture
async def full_edition(database_url):
    async with test_roles.connected(database_url) as connection:
        if await connection.fetchval("SELECT current_setting('timescaledb.disable_load', true)"):
            await connection.execute("CREATE EXTENSION IF NOT EXISTS timescaledb")
    if await edition(database_url) != "timescale":
        pytest.skip("this needs TimescaleDB's full edition at FABTIR_TEST_DATABASE_URL")


@pytest.fixture
async def site(full_edition, stored, database_url, urls, tmp_path, monkeypatch):
    """Build the release's database, compress it, and upgrade it as compose does.

    Gives its site's folder.
    """
    settings = Settings(database_url=database_url)

    async def sql(statement):
        async with target.transaction(settings) as connection:
            found = await connection.execute(text(statement))
            return found.scalar() if found.returns_rows else found.rowcount

    with zipfile.ZipFile(stored / "backup.zip") as archive:
        await load_as_released(settings, archive, monkeypatch)
        for name, data in backups.read_site_files(archive).items():
            (tmp_path / "site" / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / "site" / name).write_bytes(data)
    assert await sql(_COMPRESS)
    assert await sql(_TOUCH)

    assert await test_roles.fabtir("roles", tmp_path, "--database-url", database_url) == 0
    await test_roles.migrate_as_the_services(urls)
    assert await sql(_POLICIES) == 0
    engine = database.create_engine(Settings(database_url=urls[GATEWAY]))
    assert await chunks.tend(engine, datetime.now(UTC) + 2 * chunks.COMPRESS_AFTER)
    await engine.dispose()
    return tmp_path / "site"


async def test_every_row_stays(site, backup, database_url):
    await restored.test_every_row_and_file_comes_back(site, backup, database_url)


async def test_the_services_give_the_same_answers(stored, site, database_url, nats_server):
    check = restored.test_the_services_give_the_same_answers
    await asyncio.to_thread(check, stored, site, database_url, nats_server)
